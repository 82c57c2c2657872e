"""The Newton actor-critic on logs of other policies, and on steps of differing lengths."""

import json
from pathlib import Path

import numpy as np
import pytest

from agent_problems import Recorder, flat, market, system
from ito_agents import NewtonActorCritic, load
from ito_envs import solutions
from newton_problems import LOGGED_TASK, irregular_logs, logged_scores

SAMPLES = Path(__file__).parents[1] / "samples" / "newton-v2"
pytestmark = pytest.mark.filterwarnings("ignore:The (learnt )?policy")


@pytest.fixture(scope="module")
def logs():
    return irregular_logs(range(12), 20_000, shortest=0.005)


def part(log, rows):
    return {name: column[rows] for name, column in log.items()}


def recorded(env, steps, policy):
    env, rng = Recorder(env), np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(steps):
        _, _, terminated, truncated, _ = env.step(policy(rng))
        if terminated or truncated:
            env.reset()
    names = {"observation": "before", "next_observation": "after"}
    keys = (*names, "action", "reward", "terminated", "truncated")
    return {key: np.array([getattr(step, names.get(key, key)) for step in env.steps]) for key in keys}


def test_intervals_cover_the_riccati_solution_only_with_each_gap(logs):
    scores = np.array([list(logged_scores(log).values()) for log in logs])
    assert abs(scores.mean(axis=0)).max() < 4 / 12**0.5
    assert np.mean(abs(scores) < 1.96) > 0.85
    evened = np.array([list(logged_scores({**log, "dt": log["dt"].mean()}).values()) for log in logs[:4]])
    assert np.mean(abs(evened) < 1.96) < 0.7


def test_a_log_may_come_in_parts_or_again_whole(logs, tmp_path):
    whole = NewtonActorCritic(LOGGED_TASK, seed=0).learn_from(logs[0])
    NewtonActorCritic(LOGGED_TASK, seed=0).learn_from(part(logs[0], slice(3000))).save(tmp_path / "agent.npz")
    in_parts = load(tmp_path / "agent.npz").learn_from(part(logs[0], slice(3000, None)))
    grown = load(tmp_path / "agent.npz").learn_from(logs[0]).learn_from(logs[0])
    assert in_parts.num_timesteps == grown.num_timesteps == 20_000
    np.testing.assert_array_equal(flat(grown.parameters), flat(in_parts.parameters))
    difference = flat(in_parts.parameters.policy) - flat(whole.parameters.policy)
    assert (abs(difference) < 0.5 * flat(whole.standard_errors.policy)).all()


def test_logs_and_play_mix_and_resume(tmp_path):
    log = recorded(system(), 1500, lambda rng: rng.uniform(-3, 2, 1))
    agent = NewtonActorCritic(system(), seed=0).learn(1000).learn_from(log)
    agent.save(tmp_path / "agent.npz")
    earlier = agent.standard_errors.policy["slope"]
    resumed = load(tmp_path / "agent.npz", system()).learn(3000)
    np.testing.assert_array_equal(flat(resumed.parameters), flat(agent.learn(3000).parameters))
    best, error = solutions.linear_quadratic_optimum(system()).policy.slope, agent.standard_errors.policy["slope"]
    assert agent.num_timesteps == 5500
    assert abs(agent.parameters.policy["slope"] - best) < 4 * error < 4 * earlier


def test_a_log_under_a_constraint_gives_the_policy_and_its_multiplier():
    agent = NewtonActorCritic(market(), seed=0).learn_from(recorded(market(), 6000, lambda rng: rng.uniform(-2, 5, 1)))
    best = solutions.mean_variance_optimum(market())
    assert abs(agent.parameters.policy["slope"] - best.slope) < 4 * agent.standard_errors.policy["slope"] < 1
    assert agent.multiplier == pytest.approx(best.multiplier, abs=0.15)


def test_drawn_step_lengths_reach_the_conditions():
    env = system(dt=0.02, truncate_after=100.0, step_lengths={"distribution": "log-uniform", "ratio": 20})
    agent, best = NewtonActorCritic(env, seed=0).learn(20_000), solutions.linear_quadratic_optimum(system(dt=0.02))
    error = agent.standard_errors.policy["slope"]
    assert abs(agent.parameters.policy["slope"] - best.policy.slope) < 4 * error < 0.2


def test_it_warns_where_the_policy_leaves_the_data():
    log = recorded(system(), 3000, lambda rng: rng.uniform(0, 3, 1))  # the best actions are negative
    with pytest.warns(UserWarning, match="leaves the data"):
        NewtonActorCritic(system(), seed=0).learn_from(log)
    log = recorded(system(), 3000, lambda rng: rng.uniform(-4, 3, 1))
    assert not NewtonActorCritic(system(), seed=0).learn_from(log).notes


def test_a_refused_log_changes_nothing(logs):
    agent = NewtonActorCritic(LOGGED_TASK, seed=0, replay_limit=5000)
    with pytest.raises(ValueError, match="Raise replay_limit"):
        agent.learn_from(logs[0])
    with pytest.raises(ValueError, match="vary too little"):
        agent.learn_from(part({**logs[0], "action": -logs[0]["observation"]}, slice(4000)))
    assert (agent.num_timesteps, agent.outcome) == (0, "unsolved")


@pytest.mark.parametrize("key", ["reward", "dt"])
def test_a_corrected_log_is_not_taken_for_the_old_one(logs, key):
    agent = NewtonActorCritic(LOGGED_TASK, seed=0).learn_from(logs[0])
    with pytest.raises(ValueError, match="other rewards or lengths"):
        agent.learn_from({**logs[0], key: 2 * logs[0][key]})


def test_a_stored_agent_with_a_log_opens_whole_and_learns_on():
    expected = json.loads((SAMPLES / "expected.json").read_text())
    agent = load(SAMPLES / "mixed.npz", system())
    np.testing.assert_array_equal(flat(agent.parameters), expected["parameters"])
    assert agent.diagnose() == pytest.approx(expected["diagnosis"], abs=1e-6)  # which reads every row and its length
    assert (agent.outcome, agent.learn(40).num_timesteps) == ("root", expected["steps"] + 40)
