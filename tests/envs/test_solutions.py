"""The closed forms against simulation, SciPy's Riccati solvers and the paper's numbers."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_envs import DiffusionVectorEnv, ErgodicLQEnv, MeanVarianceEnv
from ito_envs.solutions import (
    AffinePolicy,
    linear_quadratic_optimum,
    linear_quadratic_value,
    mean_variance_optimum,
    mean_variance_value,
    plug_in_policy,
)

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
TWO_ASSETS = {"mu": [0.2, -0.05], "sigma": [0.3, 0.2], "correlation": 0.4, "dt": 0.125}
NOISY = {
    "A": [[-1.0, 0.3], [0.0, -0.8]],
    "B": [[0.5], [1.0]],
    "C": [[[0.2, 0.0], [0.1, 0.1]], [[0.0, 0.2], [0.0, 0.0]]],
    "D": [[[0.5], [0.0]], [[0.2], [0.6]]],
    "cross_cost": [[0.3], [0.1]],
    "dt": 0.1,
}


def errors_from(samples, expected):
    return abs(samples.mean() - expected) / samples.std(ddof=1) * np.sqrt(len(samples))


def play(env, policy, copies, steps):
    """Returns the last observations and all rewards."""
    vector, rng = DiffusionVectorEnv(env, copies), np.random.default_rng(1)
    observations, rewards = vector.reset(seed=0)[0], []
    for _ in range(steps):
        noise = rng.multivariate_normal(np.zeros(len(policy.covariance)), policy.covariance, copies)
        states = observations[:, -policy.slope.shape[1] :]
        observations, reward, *_ = vector.step(states @ policy.slope.T + policy.intercept + noise)
        rewards.append(reward)
    return observations, np.array(rewards)


def test_terminal_wealth_matches_simulation():
    env = MeanVarianceEnv(**TWO_ASSETS)
    policy = AffinePolicy(np.array([[-1.0], [0.7]]), np.array([2.0, -1.0]), np.array([[0.5, 0.2], [0.2, 0.3]]))
    observations, rewards = play(env, policy, 40_000, 8)
    wealth, exact = observations[:, 1], mean_variance_value(env, policy)
    assert errors_from(wealth, exact.mean) < 4
    assert errors_from((wealth - exact.mean) ** 2, exact.variance) < 4
    assert errors_from(rewards.sum(axis=0), exact.value(1.4, 1.4)) < 4
    assert errors_from((wealth - exact.mean) ** 2, mean_variance_value(env, policy.mean_action()).variance) > 8


@pytest.mark.parametrize("mu", [0.3, -0.3])
def test_the_optimum_tends_to_the_papers(mu):
    optimum, rho = mean_variance_optimum(MeanVarianceEnv(mu, 0.2, dt=1e-4)), (mu - 0.02) / 0.2
    assert optimum.continuous_sharpe == pytest.approx(np.sqrt(np.exp(rho**2) - 1))
    multiplier = (1.4 * np.exp(rho**2) - 1) / (np.exp(rho**2) - 1)
    found = (optimum.slope.item(), optimum.covariance.item(), optimum.decay, optimum.multiplier, optimum.sharpe)
    assert found == pytest.approx((rho / 0.2, 0.1 / (2 * 0.2**2), rho**2, multiplier, optimum.continuous_sharpe), 1e-3)


def test_the_optimum_has_the_value_that_it_states():
    env = MeanVarianceEnv(**TWO_ASSETS)
    best = mean_variance_optimum(env)
    mean_action = mean_variance_value(env, best.policy.mean_action())
    assert (mean_action.mean, mean_action.sharpe) == pytest.approx((1.4, best.sharpe))
    (linear, quadratic, decay), w = best.critic, best.multiplier
    cost = (1 - w) ** 2 * np.exp(-decay) - quadratic - linear - (w - 1.4) ** 2
    assert mean_variance_value(env, best.policy).value(w, 1.4, temperature=0.1) == pytest.approx(-cost)


def nudged(policy, seed, size):
    rng = np.random.default_rng(seed)
    slope, intercept = (part + size * rng.normal(size=part.shape) for part in (policy.slope, policy.intercept))
    return AffinePolicy(slope, intercept, policy.covariance * np.exp(size * rng.normal()))


@quick
@given(seed=st.integers(0, 999), size=st.sampled_from([1e-4, 0.01, 1.0]))
def test_no_other_portfolio_rule_does_better(seed, size):
    env = MeanVarianceEnv(**TWO_ASSETS)
    best = mean_variance_optimum(env)
    policies = (best.policy, nudged(best.policy, seed, size))
    ours, other = (mean_variance_value(env, policy).value(best.multiplier, 1.4, 0.1) for policy in policies)
    assert other < ours
    assert mean_variance_value(env, policies[1].mean_action()).sharpe < best.sharpe


def test_holding_nothing_has_no_sharpe_ratio():
    assert mean_variance_value(MeanVarianceEnv(), AffinePolicy(0.0, 0.0)).sharpe is None
    assert mean_variance_optimum(MeanVarianceEnv(mu=0.02)).sharpe == 0


def test_the_plug_in_slope_is_a_regression_of_one_on_the_returns():
    returns = np.random.default_rng(0).normal(0.01, 0.05, (50, 2))
    env = MeanVarianceEnv(prices=np.vstack([[1, 1], np.cumprod(1 + returns, axis=0)]), interest_rate=0, dt=0.1)
    np.testing.assert_allclose(-plug_in_policy(env).slope[:, 0], np.linalg.lstsq(returns, np.ones(50))[0])


def test_the_papers_linear_quadratic_optimum():
    best = linear_quadratic_optimum(ErgodicLQEnv(), continuous=True)
    policy = (best.policy.slope.item(), best.policy.intercept.item(), np.log(best.policy.covariance.item()))
    assert policy == pytest.approx((-0.35424869, -0.70849738, -3.34034119))
    assert (best.critic_quadratic.item(), best.critic_linear.item()) == pytest.approx((-0.82287566, -0.29150262))
    assert (best.average_reward, best.exploring_average_reward) == pytest.approx((0.70849738, 0.65849738))


@quick
@given(n=st.integers(1, 3), m=st.integers(1, 2), seed=st.integers(0, 999), continuous=st.booleans())
def test_the_optimum_solves_the_riccati_equation(n, m, seed, continuous):
    rng = np.random.default_rng(seed)
    A, B, R = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.uniform(-0.3, 0.3, (n, m))  # often unstable
    M, N, dt = 2 * np.eye(n), np.eye(m), 0.05
    best = linear_quadratic_optimum(ErgodicLQEnv(A, B, 0, 0, M, N, R, dt=dt), continuous=continuous)
    if continuous:
        P = scipy.linalg.solve_continuous_are(A, B, M, N, s=R)
        gain = np.linalg.solve(N, B.T @ P + R.T)
    else:
        F, G = np.eye(n) + A * dt, B * dt
        P = scipy.linalg.solve_discrete_are(F, G, M * dt, N * dt, s=R * dt)
        gain = np.linalg.solve(N * dt + G.T @ P @ G, G.T @ P @ F + R.T * dt)
    np.testing.assert_allclose(best.critic_quadratic, -P, rtol=1e-6)
    np.testing.assert_allclose(best.policy.slope, -gain, rtol=1e-6)


def test_the_average_reward_matches_simulation():
    env, policy = ErgodicLQEnv(**NOISY), AffinePolicy(np.array([[-0.3, 0.1]]), np.array([-0.5]), np.array([[0.2]]))
    rates = play(env, policy, 2000, 500)[1][100:].mean(axis=0) / 0.1
    assert errors_from(rates, linear_quadratic_value(env, policy).average_reward) < 4
    assert errors_from(rates, linear_quadratic_value(env, policy.mean_action()).average_reward) > 8


@quick
@given(seed=st.integers(0, 999), size=st.sampled_from([1e-4, 0.01, 1.0]))
def test_no_other_control_does_better(seed, size):
    env = ErgodicLQEnv(**NOISY)
    best = linear_quadratic_optimum(env).policy
    ours, other = (linear_quadratic_value(env, policy) for policy in (best, nudged(best, seed, size)))
    assert other.average_reward + 0.1 * other.entropy < ours.average_reward + 0.1 * ours.entropy


def test_a_policy_whose_noise_feeds_on_itself_is_worth_minus_infinity():
    # The variance grows at the rate 2 A + (D slope)^2.
    values = [linear_quadratic_value(ErgodicLQEnv(), AffinePolicy(slope, 1.0)).average_reward for slope in (1.4, 1.42)]
    assert values[0] > values[1] == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear_quadratic_optimum(ErgodicLQEnv(A=1.0)), "No policy keeps this system stable"),
        (lambda: linear_quadratic_optimum(ErgodicLQEnv(action_cost=-5)), "no maximum"),
        (lambda: linear_quadratic_optimum(MeanVarianceEnv()), "is for ErgodicLQEnv"),
        (lambda: mean_variance_optimum(MeanVarianceEnv(prices=np.ones(300))), "no closed form"),
        (lambda: mean_variance_value(MeanVarianceEnv(), AffinePolicy([1, 2], 0)), "slope has shape"),
        (lambda: plug_in_policy(MeanVarianceEnv()), "needs a history"),
    ],
)
def test_what_has_no_closed_form_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
