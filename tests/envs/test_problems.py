"""The nine problems: their equations, and what Gymnasium, Stable-Baselines3 and JAX require of them."""

import json
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from ito_envs import DiffusionVectorEnv, problems

IDS = [f"{name.removesuffix('Env')}-v0" for name in problems.__all__]
every_problem = pytest.mark.parametrize("env_id", IDS)
every_form = pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        *((env_id, {}) for env_id in IDS),
        *((env_id, {"step_lengths": {"distribution": "uniform", "ratio": 3}}) for env_id in IDS),
        ("DoubleWell-v0", {"dimensions": 10}),
        ("MeanVariance-v0", {"mu": [0.1, 0.2], "jump_intensity": 50.0, "step_lengths": "exponential"}),
        ("ErgodicLQ-v0", {"additive_noise": 0.5, "step_lengths": "exponential"}),
    ],
)
EXPECTED_WARNINGS = ("symmetric and normalized", "value is -infinity", "value is infinity", "dtype float64")


@every_form
@pytest.mark.parametrize("library", ["gymnasium", "sb3"])
def test_both_checkers(env_id, arguments, library):
    check = (
        check_env if library == "gymnasium" else pytest.importorskip("stable_baselines3.common.env_checker").check_env
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(gym.make(env_id, **arguments).unwrapped)
    assert [str(w.message) for w in caught if not any(text in str(w.message) for text in EXPECTED_WARNINGS)] == []


@every_problem
def test_sb3s_ppo_starts_unwrapped(env_id):
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.PPO("MlpPolicy", env_id, n_steps=8, n_epochs=1, batch_size=8, seed=0, policy_kwargs={"net_arch": [4]})
    before = model.policy.parameters_to_vector()
    after = model.learn(8).policy.parameters_to_vector()
    assert np.isfinite(after).all() and (after != before).any()


@every_form
def test_single_vector_and_jax_take_the_same_steps(env_id, arguments):
    single, vector = gym.make(env_id, **arguments).unwrapped, gym.make_vec(env_id, 1, **arguments)
    assert isinstance(vector, DiffusionVectorEnv)
    np.testing.assert_allclose(vector.reset(seed=2)[0][0], single.reset(seed=2)[0])
    single.action_space.seed(0)
    for _ in range(5):
        action = single.action_space.sample()
        for one, many in zip(step := single.step(action)[:4], vector.step([action])[:4], strict=True):
            np.testing.assert_allclose(many[0], one, rtol=1e-12)
        if step[2]:
            np.testing.assert_allclose(vector.reset(seed=3)[0][0], single.reset(seed=3)[0])

    dynamics = single.simulator.dynamics

    def play(params, time, state, action, noise):
        step = dynamics.step(params, time, state, action, noise)
        return step, dynamics.start(params, noise), dynamics.observe(params, step.time, step.state)

    inputs = (single.simulator.params, single.time, single.state, action, -np.linspace(2, 3, dynamics.noise_size))
    with jax.enable_x64(True):
        traced = jax.jit(play)(*inputs)
    for ours, theirs in zip(jax.tree.leaves(traced), jax.tree.leaves(play(*inputs)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)


@every_problem
def test_new_numbers_share_compiled_code(env_id):
    assert len({gym.make(env_id, sigma=sigma).unwrapped.simulator.dynamics for sigma in (0.1, 0.2)}) == 1


@every_problem
def test_an_episode_is_short_bounded_and_drawn(env_id):
    env = pickle.loads(pickle.dumps(gym.make(env_id, render_mode="rgb_array").unwrapped))
    assert json.loads(json.dumps(env.metadata)) == env.metadata and env.action_space.is_bounded()
    env.reset(seed=0), env.action_space.seed(0)
    first, steps, ended = env.render(), 0, False
    while not ended:
        observation, _, *ends, _ = env.step(env.action_space.sample())
        steps, ended = steps + 1, any(ends)
        assert observation in env.observation_space and steps <= 500
    assert env.render().shape == first.shape == (240, 400, 3) and (env.render() != first).any()
    assert env.simulator.dynamics.locate(env.simulator.params, observation)[1] == pytest.approx(env.state)


# From each problem's page: the state and the action, then the drift, the covariance and the reward, per unit of time.
@pytest.mark.parametrize(
    ("env_id", "state", "action", "drift", "covariance", "reward_rate"),
    [
        ("Merton-v0", [np.log(2)], [1.5, 0.1], [0.02 + 0.15 - 0.045 - 0.1], [[0.09]], -5),
        ("KimOmberg-v0", [0, 0.09], [0.5], [0.075 - 0.00405, -0.01], [[0.0081, -0.00162], [-0.00162, 0.0009]], 0),
        ("Execution-v0", [0.5, 101, 0.4], [2], [-2, 0.3, -0.8], np.diag([0, 0.25, 2.25]), 1.6 - 0.125),
        ("Harvest-v0", [0.8], [0.4], [-0.24], [[0.24**2]], 0.32),
        ("DoubleWell-v0", [-0.5], [2], [1.25], [[0.25]], -6.25),
        ("SwingUp-v0", [np.pi / 2, 2], [3], [2, 12.4], np.diag([0, 0.49]), -1.13),
        ("Escape-v0", [0.1], [2], [2], [[1]], -3),
        (
            "MarketMaking-v0",
            [2, 100],
            [1, 0.5],
            [140 * (np.exp(-1.5) - np.exp(-0.75)), 0],
            np.diag([sum(rate * (1 - rate * 0.005) for rate in 140 * np.exp([-1.5, -0.75])), 4]),
            140 * (np.exp(-1.5) + 0.5 * np.exp(-0.75)) - 1,
        ),
    ],
)
def test_a_step_has_the_stated_moments(env_id, state, action, drift, covariance, reward_rate):
    simulator = gym.make(env_id).unwrapped.simulator
    dt, size = simulator.params["dt"], simulator.dynamics.smooth_noise_size
    noise = size**0.5 * np.vstack([np.eye(size), -np.eye(size)])  # exact for two moments
    inputs = (np.tile(np.array(value, float), (len(noise), 1)) for value in (state, action))
    branches = simulator.dynamics.branches(simulator.params, 0.0, *inputs, noise)
    weights = np.concatenate([np.broadcast_to(chance, len(noise)) for chance, _ in branches])
    changes = np.concatenate([step.state for _, step in branches]) - state
    rewards = np.concatenate([np.broadcast_to(step.reward, len(noise)) for _, step in branches])
    np.testing.assert_allclose(np.average(changes, 0, weights) / dt, drift, atol=1e-9)
    np.testing.assert_allclose(np.cov(changes.T, aweights=weights, bias=True) / dt, covariance, atol=1e-9)
    assert np.average(rewards, 0, weights) / dt == pytest.approx(reward_rate)


@pytest.mark.parametrize(
    ("env_id", "state", "paid"),
    [
        ("KimOmberg-v0", [np.log(2), 0], -1 / 64),
        ("Execution-v0", [0.5, 102, 0], 0.75),
        ("MarketMaking-v0", [3, 99], -0.18),
    ],
)
def test_the_stated_terminal_reward(env_id, state, paid):
    simulator = gym.make(env_id).unwrapped.simulator
    assert simulator.terminal_reward(simulator.params, np.array(state)) == pytest.approx(paid)


def test_balance_is_gymnasiums_cart_pole_near_upright():
    ours, theirs = problems.BalanceEnv(sigma=0.0, dt=0.02), gym.make("CartPole-v1").unwrapped
    start = 1e-4 * np.array([1.0, -2.0, 3.0, 4.0])
    ours.reset(options={"state": start}), theirs.reset()
    theirs.state, theirs.force_mag = start, 1e-3
    np.testing.assert_allclose(ours.step([1e-3])[0], theirs.step(1)[0], rtol=1e-5)


def test_the_plain_gain_balances_the_pole_and_no_gain_does_not():
    env = problems.BalanceEnv()
    A, B, gain = env.simulator.params["A"], env.simulator.params["B"], env.plain_policy(np.eye(4)).T
    assert np.linalg.eigvals(A + B @ gain).real.max() < -0.4 < 3 < np.linalg.eigvals(A).real.max()


@pytest.mark.parametrize("risk_aversion", [0.5, 2.0, 4.0])
def test_mertons_plain_policy_consumes_the_best_constant_share(risk_aversion):
    env = problems.MertonEnv(risk_aversion=risk_aversion, action_high=[3, 1])
    stock, share = env.plain_policy(np.zeros(1))
    times = 0.1 * np.arange(20_000)

    def value(share):
        exponent = (1 - risk_aversion) * (np.log(share) + (0.02 - share) * times) - 0.2 * times
        return np.exp(exponent).sum() / (1 - risk_aversion)

    assert stock == 0 and value(share) > max(value(share * 0.999), value(share * 1.001))


def test_executions_plain_policy_ends_with_nothing_left():
    env = problems.ExecutionEnv(initial_inventory=3.0, horizon=2.0)
    observation, terminated = env.reset(seed=0)[0], False
    while not terminated:
        observation, _, terminated, *_ = env.step(env.plain_policy(observation))
    assert observation[1] == pytest.approx(0, abs=1e-12)


def test_the_market_makers_inventory_is_whole_and_limited():
    env = gym.make_vec("MarketMaking-v0", 50, max_inventory=2)
    env.reset(seed=0)
    assert {q for _ in range(50) for q in env.step(np.zeros((50, 2)))[0][:, 1]} == {-2, -1, 0, 1, 2}


def test_overharvesting_collapses_the_population():
    env = problems.HarvestEnv()
    env.reset(seed=0)
    assert any(env.step([1.0])[2] for _ in range(40)) and env.state[0] <= 0.05


def test_the_motor_cannot_lift_the_pendulum_directly_but_can_pump_it_up():
    def highest(policy):
        env = problems.SwingUpEnv(sigma=0.0, start_spread=0.0)
        observation, heights = env.reset(seed=0)[0], []
        for _ in range(400):
            observation = env.step([policy(observation)])[0]
            heights.append(observation[0])
            assert abs(env.state[0]) <= np.pi
        return max(heights)

    assert highest(lambda observation: 5.0) < 0 and highest(lambda observation: np.copysign(5, observation[2])) > 0.99


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        ("Merton-v0", {"risk_aversion": 1}, "logarithmic"),
        ("Merton-v0", {"action_low": [0, 0]}, "least consumption"),
        ("KimOmberg-v0", {"correlation": 2}, "between -1 and 1"),
        ("Execution-v0", {"initial_inventory": 1000}, "Raise max_action"),
        ("MarketMaking-v0", {"max_inventory": 2.5}, "whole number"),
        ("Harvest-v0", {"initial_state": 0.01}, "beyond the exit"),
        ("DoubleWell-v0", {"dimensions": 0}, "dimensions"),
        ("SwingUp-v0", {"sigma": -1}, "sigma"),
        ("Balance-v0", {"state_cost": 1}, "four numbers"),
        ("Escape-v0", {"half_width": 0}, "half_width"),
    ],
)
def test_a_bad_argument_is_named(env_id, arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **arguments)


@pytest.mark.parametrize("env_id", ["MeanVariance-v0", "ErgodicLQ-v0", *IDS])
def test_a_page_points_to_the_class_that_lists_its_arguments(env_id):
    pages = (path.read_text() for path in (Path(__file__).parents[2] / "docs/problems").glob("*.md"))
    (page,) = (page for page in pages if page.startswith(f"# {env_id}\n"))
    assert f"[`{type(gym.make(env_id).unwrapped).__name__}`](../reference/" in page
