"""The updates against plain loops and closed forms."""

import itertools

import gymnasium as gym
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent_problems import system
from ito_agents import QLearning, Replay, Task
from ito_agents.algorithms.q_learning import family_rule
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.equations.directions import Method
from ito_agents.equations.regularizers import sampled_entropy
from ito_agents.experience.replay import successors
from ito_agents.experience.seeds import persistent_noise
from ito_agents.families.classical import AffinePolicy, QuadraticCritic
from ito_envs import solutions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TASK = Task(dt=0.1, observation_size=1, action_size=1, temperature=0.3)
SMALL = {"policy": "affine", "critic": "quadratic"}


def rows_of(state, action, reward, next_state, dt):
    never = np.zeros(len(dt), dtype=bool)
    return Transitions(
        0 * dt, state[:, None], action[:, None], reward, dt, next_state[:, None], dt, never, never, ~never
    )


def test_the_published_increment_and_its_test_functions():
    x, a, r, y, dt = np.random.default_rng(0).uniform(0.1, 1, (5, 7))
    slope, intercept, log_variance, quadratic, linear, average = 0.4, -0.2, -0.5, -1.3, 0.7, 0.25
    policy = {
        "slope": np.array([[slope]]),
        "intercept": np.array([intercept]),
        "log_variance": np.array([log_variance]),
    }
    parameters = Parameters({"quadratic": np.array([quadratic]), "linear": np.array([linear])}, policy, average, 0.0)
    with jax.enable_x64(True):
        method = Method(TASK, AffinePolicy(), QuadraticCritic(), sampled_entropy)
        found = jax.jit(family_rule.conditions, static_argnums=0)(method, parameters, rows_of(x, a, r, y, dt))
    gap, variance = a - slope * x - intercept, np.exp(log_variance)
    q = TASK.temperature * (-(gap**2) / variance - np.log(2 * np.pi * variance)) / 2
    delta = quadratic * (y**2 - x**2) / 2 + linear * (y - x) + r - (q + average) * dt
    scores = TASK.temperature * np.array([gap / variance, (gap**2 / variance - 1) / 2, x * gap / variance])
    np.testing.assert_allclose(np.column_stack(found).T, [delta, x, x**2 / 2, *scores, np.ones(7)], rtol=1e-10)


def test_small_families_reach_the_closed_form_from_the_actions_of_another_policy():
    env, rng = system(200, truncate_after=None), np.random.default_rng(1)
    observations, rows = env.reset(seed=0)[0], []
    for actions in rng.normal(0.5, 1.0, (500, 200, 1)):
        reached, rewards, *_ = env.step(actions)
        rows.append((observations, actions, rewards, observations := reached))
    names = ("observation", "action", "reward", "next_observation")
    log = dict(zip(names, map(np.concatenate, zip(*rows, strict=True)), strict=True))
    agent = QLearning(system(), seed=0, **SMALL).learn_from(log)
    assert solutions.score(system(), agent, episodes=64).share_missed < 0.01


def test_with_the_update_reversed_small_families_move_away(monkeypatch):
    stepped = family_rule._stepped
    monkeypatch.setattr(family_rule, "_stepped", lambda part, squares, direction: stepped(part, squares, -direction))
    # A rate of its own compiles anew. A trial would hand the first policy back.
    agent = QLearning(system(), seed=0, learning_rate=0.003, trial_episodes=0, **SMALL).learn(2000)
    assert solutions.score(system(), agent, episodes=64).share_missed > 1


def test_small_families_meet_the_constraint_of_the_portfolio():
    env = gym.make("MeanVariance-v0", dt=0.05)
    agent = QLearning(env, seed=0, policy="mean-variance").learn(150_000)
    result = solutions.score(env, agent, episodes=2048)
    assert result.share_missed < 0.03 and abs(result.constraint_gap) < 0.04


def test_persistent_noise_is_standard_and_forgets_at_its_rate():
    rng = np.random.default_rng(0)
    noise = persistent_noise(rng.standard_normal((11, 20_000)), rng.standard_normal(20_000), kept=0.9)
    for products, truth in ((noise[-1] ** 2, 1), (noise[0] * noise[-1], 0.9**10)):
        assert abs(products.mean() - truth) < 4 * products.std() / np.sqrt(products.size)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(limit=st.integers(1, 12), sizes=st.lists(st.integers(1, 15), min_size=1, max_size=6))
def test_a_ring_keeps_the_latest_rows_in_order_and_can_be_restored(limit, sizes):
    ring, numbers = Replay(TASK, limit), itertools.count(1.0)
    for size in sizes:
        ring = ring.add(rows_of(*[np.fromiter(numbers, float, size)] * 5))
    latest = np.arange(1.0, sum(sizes) + 1)[-limit:]
    for each in (ring, Replay(TASK, limit).restored(ring.arrays(), ring.total)):
        np.testing.assert_array_equal(each.rows().reward, latest)
        drawn, _ = each.draw_windows(np.random.default_rng(0), (400,))
        assert set(Transitions.columns(TASK, drawn).reward) == set(latest)


def test_under_a_horizon_a_path_does_not_jump_to_the_same_state_at_another_time():
    rows = rows_of(*[np.ones(3)] * 5)._replace(time=np.array([0.0, 5, 1]), next_time=np.array([1.0, 6, 2]))
    task = Task(dt=1.0, observation_size=1, action_size=1, objective="episodic", horizon=9.0)
    assert successors(task, rows).tolist() == [2, 0, 0]


def test_a_window_follows_its_own_copy_and_stops_with_its_episode():
    task = Task(dt=0.1, observation_size=1, action_size=1, objective="discounted", discount_rate=2.0)
    ring = Replay(task, 100, window=3)
    for step in range(8):  # two copies, whose states count on from 0 and from 100
        state, ends = np.array([step, 100.0 + step]), np.array([step == 3, False])
        rows = rows_of(state, state, state, state + 1, np.full(2, 0.1))
        ring = ring.add(rows._replace(terminated=ends, ended=ends))
    steps, windows = (Transitions.unpacked(task, each) for each in ring.draw_windows(np.random.default_rng(0), (3000,)))
    for index, first in enumerate(windows.state[:, 0].astype(int)):
        path = np.arange(first, min(first + 3, 4 if first < 4 else 8 if first < 8 else 108))
        assert windows.reward[index] == pytest.approx(path @ np.exp(-0.2 * (path - first)))
        assert (windows.next_state[index], windows.terminated[index]) == (path[-1] + 1, path[-1] == 3)
        assert windows.dt[index] == pytest.approx(0.1 * len(path)) and steps.state[index] in path
    # Three times the valid step's length estimates the window's, so the same holds for the sum of q.
    errors = 3 * steps.valid * steps.dt - windows.dt
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))
