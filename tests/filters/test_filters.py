"""Learnt filters against Kalman's, and a policy's memory wherever it must be carried."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import ito_envs
from fitted_data import transitions
from ito_agents import FittedActorCritic, Task, fit_model, load
from ito_agents.experience.replay import path_order
from ito_agents.planning.symmetry import queue_stretch
from ito_lab.evaluation import evaluate
from ito_wrappers import Sensors

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
DT, ROWS = 0.05, 4000
TASK = Task(dt=DT, observation_size=1, action_size=1, objective="discounted", discount_rate=1.0)


def log_of(motion, push, shock, error, delay=0):
    """A linear system under feedback and dither, whose first state is read."""
    rng, state, seen, actions = np.random.default_rng(0), np.zeros(len(push)), [], [0.0] * delay
    for _ in range(ROWS + 1):
        seen.append(state[0] + error * rng.normal())
        actions.append(rng.normal() - seen[-1])
        state = motion @ state + push * actions[-1 - delay] + shock * rng.normal()
    rewards = -np.square(actions[:ROWS]) * DT
    return {"observation": seen[:-1], "action": actions[delay:-1], "reward": rewards, "next_observation": seen[1:]}


ONE = np.array([[0.95]]), np.array([0.1]), np.array([0.1])
SPRING = np.array([[1, 0.1], [-0.1, 0.9]]), np.array([0, 0.3]), np.array([0, 0.2])


@pytest.mark.parametrize(("system", "error"), [(ONE, 0.3), (SPRING, 0.02)])
def test_it_finds_the_size_and_the_accuracy_of_kalmans_filter(system, error):
    (motion, _, shock), log = system, log_of(*system, error)
    model = fit_model(log, TASK)
    own, reads = model.front.filter, np.eye(len(shock), 1)
    best = np.sqrt(solve_discrete_are(motion.T, reads, np.outer(shock, shock), [[error**2]])[0, 0] + error**2)
    allowed = 4 * best / np.sqrt(2 * ROWS)
    assert model.task.state_size == len(shock)
    assert own["surprise"].item() * own["frame"]["spread"][0] == pytest.approx(best, abs=allowed)
    assert np.diff(log["observation"]).std() > best + allowed
    env = model.as_env()
    assert env.reset(seed=0)[0].shape == env.step(np.zeros(1))[0].shape == (1,)


def test_exact_readings_get_no_filter():
    assert fit_model(log_of(*ONE, 0.0), TASK).front is None


def test_a_reward_for_a_late_action_is_fitted_exactly():
    model = fit_model(log_of(*ONE, 0.0, delay=2), TASK)
    seen = np.column_stack([model.rows.state, model.rows.action])[10:]
    assert (queue_stretch(model) > 1).tolist() == [False, True, True]  # the critic ignores the two late actions
    assert model.reward_rate(seen[:, :3], seen[:, 3:]).value * DT == pytest.approx(model.rows.reward[10:], abs=1e-4)


def test_copies_with_the_same_coarse_readings_keep_their_own_paths():
    readings = np.random.default_rng(0).integers(2, size=(31, 3, 1)).astype(float)
    rows = transitions(readings[:-1].reshape(-1, 1), np.zeros((90, 1)), np.zeros(90), readings[1:].reshape(-1, 1))
    times = np.arange(90) // 3 * DT
    order, follows = path_order(TASK, rows._replace(time=times, next_time=times + DT))
    assert (order.tolist(), follows.sum()) == (np.arange(90).reshape(30, 3).T.ravel().tolist(), 87)


def noisy():
    return Sensors(gym.make("DoubleWell-v0"), noise=0.2)


@pytest.fixture(scope="module")
def agent():
    return FittedActorCritic(noisy(), seed=0, updates=50).learn(3000)


def test_a_batch_remembers_as_its_rows_do_and_a_start_forgets(agent, tmp_path):
    agent.save(tmp_path / "agent.npz")
    seen, state, single = np.random.default_rng(0).normal(-0.5, 0.5, (6, 2, 1)), None, None
    for step, rows in enumerate(seen):
        actions, state = agent.predict(rows, state, [False, step == 5], deterministic=True)
        action, single = load(tmp_path / "agent.npz").predict(rows[0], single, deterministic=True)
    fresh = agent.predict(seen[-1], deterministic=True)[0]
    assert actions.ravel() == pytest.approx([action[0], fresh[1, 0]], abs=1e-6)
    assert abs(actions[0, 0] - fresh[0, 0]) > 1e-3
    with pytest.raises(ValueError, match="state that the last call returned"):
        agent.predict(seen[0], single)


def test_a_loop_that_drops_the_memory_is_told(agent):
    with pytest.warns(UserWarning, match="Pass the state"):
        for _ in range(100):
            agent.predict([0.0])


def test_continuing_behind_a_filter_changes_nothing_that_was_stored(agent, tmp_path):
    agent.save(tmp_path / "agent.npz")
    again = load(tmp_path / "agent.npz", noisy()).learn(0)
    assert (again.has_memory, again.objective) == (True, agent.objective)


class Counting:
    """It pushes only after its tenth call, which it knows by its memory alone."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        count = np.zeros((len(observation), 1)) if state is None else state
        return 2.0 * (count >= 10), count + 1


def test_scoring_carries_a_memory():
    arguments = {"discount_rate": 3.0}
    env = gym.make("DoubleWell-v0", **arguments)
    own, idle = (ito_envs.solutions.score(env, each, episodes=32) for each in (Counting(), lambda seen: 0 * seen))
    assert abs(own.objective - idle.objective) > 4 * np.hypot(own.objective_error, idle.objective_error)
    by_lab = evaluate(Counting(), "DoubleWell-v0", arguments, episodes=32, seed=0)
    assert by_lab.figures["objective"] == pytest.approx(own.objective)
