"""The steps and rewards against formulas written out here."""

import dataclasses

import gymnasium as gym
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, ErgodicLQEnv, MeanVarianceEnv, array_namespace

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)


def errors_from(samples, expected):
    return abs(samples.mean(axis=0) - expected) / samples.std(axis=0, ddof=1) * np.sqrt(len(samples))


def last_observations(env, copies, steps, action):
    vector = DiffusionVectorEnv(env, copies)
    observations, _ = vector.reset(seed=0)
    for _ in range(steps):
        observations = vector.step(np.tile(action, (copies, 1)))[0]
    return observations


def test_prices_are_exact_correlated_geometric_brownian_motions():
    mu, sigma = np.array([0.3, -0.1]), np.array([0.4, 0.2])
    env = MeanVarianceEnv(mu, sigma, correlation=-0.6, interest_rate=0.05, dt=1.0)
    growth = np.column_stack([last_observations(env, 40_000, 1, unit)[:, 1] for unit in np.eye(2)])
    assert errors_from(growth, np.exp(mu - 0.05)).max() < 4
    assert errors_from(growth, 1 + mu - 0.05).max() > 8  # an Euler step
    deviations = np.log(growth) - (mu - 0.05 - sigma**2 / 2)
    assert errors_from(deviations**2, sigma**2).max() < 4
    assert errors_from(deviations.prod(axis=1), -0.6 * sigma.prod()) < 4


def test_the_ornstein_uhlenbeck_moments():
    env = ErgodicLQEnv(A=-1.0, B=0.5, D=0.7, dt=0.005, initial_state=2.0)
    x = last_observations(env, 10_000, 200, [1.0])[:, 0]
    mean = 0.5 + 1.5 * np.exp(-1)
    assert errors_from(x, mean) < 4
    assert errors_from((x - mean) ** 2, 0.7**2 * (1 - np.exp(-2)) / 2) < 4


def fitted_order(error):
    steps = np.array([16, 32, 64, 128, 256])
    return -np.polyfit(np.log(steps), np.log([error(count) for count in steps]), 1)[0]


def euler_end(env, action, noise):
    simulator = env.simulator
    states = np.tile(simulator.initial_state, (noise.shape[1], 1))
    for row in noise:
        states, _ = simulator.transition(simulator.params, 0.0, states, np.full_like(states, action), row[:, None])
    return states[:, 0]


def test_euler_has_strong_order_one_half_and_weak_order_one():
    def growth(steps):
        return ErgodicLQEnv(A=0.5, C=0.8, D=0, dt=1 / steps, initial_state=1.0)

    def strong(steps):
        noise = np.random.default_rng(steps).standard_normal((steps, 4000))
        exact = np.exp(0.5 - 0.8**2 / 2 + 0.8 * noise.sum(axis=0) / np.sqrt(steps))
        return abs(euler_end(growth(steps), 0.0, noise) - exact).mean()

    def weak(steps):  # the scheme is linear, so its mean is its path without noise
        return abs(euler_end(growth(steps), 0.0, np.zeros((steps, 1)))[0] - np.exp(0.5))

    assert fitted_order(strong) == pytest.approx(0.5, abs=0.1)
    assert fitted_order(weak) == pytest.approx(1.0, abs=0.1)


def test_euler_has_strong_order_one_under_additive_noise():
    fine = np.random.default_rng(0).standard_normal((4096, 300)) / 64
    exact = np.exp(-1) + np.exp(-(1 - (np.arange(4096) + 0.5) / 4096)) @ fine

    def strong(steps):
        noise = fine.reshape(steps, -1, 300).sum(axis=1) * np.sqrt(steps)
        return abs(euler_end(ErgodicLQEnv(dt=1 / steps, initial_state=1.0), 1.0, noise) - exact).mean()

    assert fitted_order(strong) == pytest.approx(1.0, abs=0.1)


@quick
@given(n=st.integers(1, 3), m=st.integers(1, 3), motions=st.integers(1, 3), seed=st.integers(0, 999))
def test_a_linear_quadratic_step_of_any_size(n, m, motions, seed):
    rng = np.random.default_rng(seed)
    shapes = [(n, n), (n, m), (motions, n, n), (motions, n, m), (n, n), (m, m), (n, m), n, m, n, m]
    A, B, C, D, M, N, R, P, Q, x, a = (rng.normal(size=shape) for shape in shapes)
    M, N = M + M.T, N + N.T
    env = ErgodicLQEnv(A, B, C, D, M, N, R, P, Q, dt=0.04, initial_state=x)
    env.reset(seed=seed)
    observation, reward, *_ = env.step(a)
    noise = np.random.default_rng(seed).standard_normal(motions)
    shock = sum((C[j] @ x + D[j] @ a) * noise[j] for j in range(motions))
    np.testing.assert_allclose(observation, x + (A @ x + B @ a) * 0.04 + shock * 0.2)
    assert reward == pytest.approx(-(x @ M @ x / 2 + x @ R @ a + a @ N @ a / 2 + P @ x + Q @ a) * 0.04)


@quick
@given(multiplier=st.floats(-5, 5), amount=st.floats(-50, 50))
def test_only_the_last_step_pays_and_the_multiplier_stays_changed(multiplier, amount):
    env = gym.make("MeanVariance-v0", dt=0.5)
    assert env.unwrapped.multiplier == 1.4
    env.reset(seed=0, options={"multiplier": multiplier})
    env.reset(seed=1)
    assert env.step([amount])[1] == 0
    (_, wealth), reward, *_ = env.step([amount])
    assert reward == pytest.approx((multiplier - 1.4) ** 2 - (wealth - multiplier) ** 2)


@quick
@given(amount=st.floats(allow_nan=False, allow_infinity=False))
def test_any_finite_action_is_clipped_and_reported(amount):
    def step(action):
        env = ErgodicLQEnv(max_action=2.0)
        env.reset(seed=0)
        observation, reward, *_, info = env.step([action])
        return observation.tolist(), reward, info["action_clipped"]

    assert step(amount) == (*step(min(max(amount, -2.0), 2.0))[:2], abs(amount) > 2)


@pytest.mark.parametrize("kind", [MeanVarianceEnv, ErgodicLQEnv])
def test_lists_and_both_float_types_are_the_same_action(kind):
    results = set()
    for action in ([2], (2.0,), np.array([2], np.float32), np.array([2], np.float64)):
        env = kind(max_action=None)
        env.reset(seed=0)
        observation, reward, *_ = env.step(action)
        results.add((*observation, reward, observation.dtype))
    assert len(results) == 1


def windows_played(env, episodes, **reset):
    """Each episode's returns, seen by holding one unit."""
    played = []
    for episode in range(episodes):
        wealth = [env.reset(**({} if episode else reset))[0][1], env.step([1.0])[0][1], env.step([1.0])[0][1]]
        played.append(tuple(np.round(np.diff(wealth), 9)))
    return played


def test_a_history_is_played_in_windows():
    returns = [0.01, 0.02, 0.03, 0.04, 0.05]
    prices = pd.DataFrame({"a": np.cumprod([1, *np.add(1, returns)]) * np.exp(0.1 * 0.5 * np.arange(6))})
    arguments = {"prices": prices, "interest_rate": 0.1, "dt": 0.5}
    random = windows_played(MeanVarianceEnv(**arguments), 60, seed=0)
    assert set(random) == {(0.01, 0.02), (0.02, 0.03), (0.03, 0.04), (0.04, 0.05)}
    ordered = MeanVarianceEnv(**arguments, windows="sequential")
    assert windows_played(ordered, 3, seed=0) == [(0.01, 0.02), (0.03, 0.04), (0.01, 0.02)]
    assert windows_played(ordered, 1, seed=5) == [(0.01, 0.02)]
    assert windows_played(ordered, 1, options={"episode": 1}) == [(0.03, 0.04)]


OWN = Diffusion(
    drift=lambda params, t, state, action: params["speed"] * action + t,
    volatility=lambda params, t, state, action: array_namespace(state).cos(state),
    reward_rate=lambda params, t, state, action: state[..., 0] * action[..., 0],
    terminal_reward=lambda params, state: 10 * state[..., 0],
    initial_state=1.0,
    params={"speed": 2.0},
)


def test_your_own_diffusion_follows_a_plain_loop():
    env, x = DiffusionEnv(OWN, dt=0.25, horizon=1.0, discount_rate=0.3), 1.0
    env.reset(seed=3)
    for step, noise in enumerate(np.random.default_rng(3).standard_normal(4)):
        observation, reward, *_ = env.step([0.5])
        earned, x = x * 0.5 * 0.25, x + (1.0 + step * 0.25) * 0.25 + np.cos(x) * 0.5 * noise
        assert (observation[1], reward) == pytest.approx((x, earned + 10 * x * (step == 3) * np.exp(-0.3 * 0.25)))


@pytest.mark.parametrize(
    ("arguments", "objective"),
    [({}, "ergodic"), ({"discount_rate": 1}, "discounted"), ({"horizon": 1, "discount_rate": 1}, "episodic")],
)
def test_the_objective_follows_from_horizon_and_discount(arguments, objective):
    assert (
        DiffusionEnv(Diffusion(OWN.drift, initial_state=1.0, params=OWN.params), **arguments).metadata["objective"]
        == objective
    )


@pytest.mark.parametrize("env", [MeanVarianceEnv([0.1, 0.2]), ErgodicLQEnv(B=1, C=0.5), DiffusionEnv(OWN, horizon=1)])
def test_jax_passes_through_the_same_transition(env):
    simulator, size = env.simulator, env.action_space.shape[0]
    inputs = (simulator.params, 0.5, np.array([0.7]), np.full(size, 0.3), np.full(size, -1.1))
    with jax.enable_x64(True):
        traced = np.append(*jax.jit(simulator.transition)(*inputs))
    np.testing.assert_allclose(traced, np.append(*simulator.transition(*inputs)), rtol=1e-13)


@pytest.mark.parametrize("copies", [(), (3,), (2, 3)])
def test_the_scalar_linear_quadratic_step_is_the_general_one(copies):
    env = ErgodicLQEnv(A=-1.3, B=0.7, C=0.2, D=0.9, state_cost=3, cross_cost=0.4, state_linear_cost=0.6)
    general = dataclasses.replace(env.diffusion, exact_transition=None).transition
    inputs = (env.simulator.params, 0.0, *np.random.default_rng(0).normal(size=(3, *copies, 1)))
    assert env.simulator.transition != general
    for ours, theirs in zip(env.simulator.transition(*inputs), general(*inputs), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13, strict=True)
