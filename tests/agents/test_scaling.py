"""Networks learn alike in any units, and say so when they end worse than they began."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are

from agent_problems import flat, tracking
from ito_agents import OfflineActorCritic, OnlineActorCritic, Task, fit_critic, load
from ito_agents.base.decline import decline_note
from ito_agents.networks.scaling import Moments, Units
from ito_envs import solutions

NETWORK = {"name": "network", "hidden": [16]}
ODD = {"origin": -3e5, "unit": 40.0, "price": 3e3}


def learner(env, **settings):
    return OnlineActorCritic(env, **{"seed": 0, "policy": NETWORK, "critic": NETWORK, **settings})


def best_action(x):
    """By the Riccati equation in (x, 1), with half of the discount rate in the drift."""
    drift, control = np.diag([-1.0, 0.0]) - np.eye(2) / 2, np.array([[1.0], [0.0]])
    cost = solve_continuous_are(drift, control, np.array([[1.0, -1.0], [-1.0, 1.0]]), [[0.1]])
    return -(cost[0, 0] * x + cost[0, 1]) / 0.1


def miss(agent, origin=0.0, unit=1.0, price=1.0):
    x = np.array([0.6, 0.9, 1.2])
    return np.abs(agent.mean_action(origin + unit * x[:, None])[:, 0] - best_action(x)).max()


@pytest.mark.parametrize(
    "units", [{"origin": 100.0}, {"unit": 1e4, "price": 1e6}, {"origin": 1.1, "unit": 1e-3, "price": 1e-6}, ODD]
)
def test_the_optimum_is_found_in_any_units(units):
    assert miss(learner(tracking(**units)).learn(60_000), **units) < 0.4


def test_without_scaling_it_is_not():
    assert miss(learner(tracking(**ODD, truncate_after=10.0), scale_networks=False).learn(60_000), **ODD) > 2


def test_an_agent_says_when_its_rewards_end_worse_than_they_began():
    agent = learner(tracking(truncate_after=10.0)).learn(8000)
    assert agent.notes == []
    policy = agent.parameters.policy
    policy["layers"][-1]["bias"] += 50
    agent.set_parameters(policy=policy)
    with pytest.warns(UserWarning, match="ends worse than it began: its reward per unit of time fell"):
        agent.learn(2000)


def test_execution_at_a_price_of_100_beats_selling_at_a_constant_rate():
    env = gym.make("Execution-v0", dt=0.05)
    agent = OfflineActorCritic(env, seed=0, policy=NETWORK, critic=NETWORK).learn(600_000)
    assert solutions.score(env, agent, episodes=256).share_missed < 0.6


def test_both_engines_and_a_saved_agent_scale_alike(tmp_path):
    straight = learner(tracking(**ODD)).learn(300)
    learner(tracking(**ODD), engine="gym").learn(110).save(tmp_path / "agent.npz")
    continued = load(tmp_path / "agent.npz", tracking(**ODD), engine="gym").learn(190)
    points = [[-3e5], [-3e5 + 40]]
    assert np.ptp(straight.mean_action(points)) > 1e-3
    np.testing.assert_allclose(continued.mean_action(points), straight.mean_action(points), rtol=1e-7)
    np.testing.assert_allclose(continued.value(points), straight.value(points), rtol=1e-7)


def test_data_of_a_plain_size_are_left_alone():
    scaled, plain = (learner(tracking(truncate_after=10.0), scale_networks=flag).learn(600) for flag in (True, False))
    np.testing.assert_allclose(flat(scaled.parameters), flat(plain.parameters), rtol=1e-9, atol=1e-12)


def test_a_policy_that_the_user_gives_keeps_its_actions_while_the_units_are_measured():
    trained, points = learner(tracking(**ODD)).learn(5000), [[-3e5], [-3e5 + 40]]
    given = {"policy_parameters": trained.parameters.policy, "critic": NETWORK, "online": True, "seed": 1}
    fitted = fit_critic(tracking(**ODD), NETWORK, 3000, **given)
    np.testing.assert_allclose(fitted.mean_action(points), trained.mean_action(points), rtol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(1, 9))
def test_moments_and_units_against_numpy(centre, spread, cut):
    rng = np.random.default_rng(0)
    values, valid = centre + spread * rng.normal(size=(10, 3, 2)), rng.random((10, 3)) < 0.8
    layer = {"weights": rng.normal(size=(2, 1)), "bias": rng.normal(size=1)}
    with jax.enable_x64(True):
        moments = Moments(0.0, np.zeros(2), np.zeros(2))
        for part in (slice(cut), slice(cut, None)):
            moments = moments.merged(moments.sums(values[part], valid[part]))
        units = Units(np.full(2, centre), np.full(2, spread), 7.0)
        (raw,) = jax.device_get(units.to_raw({"layers": [layer]}))["layers"]
        back = flat(units.from_raw({"layers": [raw]}))
    np.testing.assert_allclose(moments.mean, values[valid].mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(moments.variance, values[valid].var(axis=0), rtol=1e-3)
    expected = 7 * ((values - centre) / spread @ layer["weights"] + layer["bias"])
    np.testing.assert_allclose(values @ raw["weights"] + raw["bias"], expected, atol=1e-6)
    np.testing.assert_allclose(back, flat(layer), atol=1e-6)


def note_on(rewards):
    task = Task(0.1, 1, 1, objective="episodic", horizon=1.0, temperature=0.0)
    totals = enumerate(np.cumsum(rewards), 1)
    rows = [{"steps": 10 * n, "episodes": n, "total_time": n, "total_reward": total} for n, total in totals]
    return decline_note(task, rows, "episodes", 1)


@pytest.mark.parametrize("noise", [0.1, 1.0, 10.0])
def test_noise_alone_seldom_gives_a_warning_and_a_collapse_does(noise):
    shocks = noise * np.random.default_rng(0).normal(size=(200, 30)) * np.geomspace(1, 0.1, 30)
    assert np.mean([note_on(each - 1) is not None for each in shocks]) < 0.05
    assert all(note_on(each - np.geomspace(1, 1e4, 30)) for each in shocks)
