"""What the strategies hold, against the theory."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from ito_lab.backtest import allocate, backtest, learners, market
from ito_lab.backtest.learners import uncorrelated_portfolios

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def informed_returns(prices, mu, sigma):
    """Each year's return of Li and Ng's optimal rule with the true moments, and that return's true variance."""
    mean = math.expm1((mu - 0.02) / 12)
    square = math.exp((2 * (mu - 0.02) + sigma**2) / 12) - 2 * mean - 1
    left, gain = (1 - mean**2 / square) ** 12, 1.08 * math.exp(-0.02) - 1
    returns = (prices[1:] / prices[:-1] * math.exp(-0.02 / 12) - 1).reshape(-1, 12)
    wealth = 1 + gain / (1 - left) * (1 - np.prod(1 - mean / square * returns, axis=1))
    return wealth * math.exp(0.02) - 1, gain**2 * left / (1 - left) * math.exp(0.04)


def test_on_simulated_prices_the_backtest_approaches_the_theory(simulate):
    years, distances = 30, {}
    prices = simulate(12 * (320 + years) + 1, ["A"], mu=0.18)
    best, variance = informed_returns(prices["A"].to_numpy()[12 * 320 :], 0.18, 0.2)
    frictionless = {"cost": 0, "borrow_spread": 0, "max_leverage": None}
    for window in (20, 320):
        own = {"newton": {"steps": 12_000}}
        result = backtest(prices[12 * (320 - window) :], window=window, agent_settings=own, **frictionless)
        for name in ("newton", "plug-in"):
            returns = result.horizons.query("strategy == @name")["return"].to_numpy()[:years]
            distances[name, window] = math.sqrt(np.mean((returns - best) ** 2) / variance)
            print(f"{name}, {window} years: mean {returns.mean():.4f}, distance {distances[name, window]:.3f}")
            if window == 320:
                assert abs(returns.mean() - 0.08) < 4 * math.sqrt(variance / years)
                squares = (returns - 0.08) ** 2
                assert abs(squares.mean() - variance) < 4 * squares.std() / math.sqrt(years)
    for name in ("newton", "plug-in"):
        # An estimate's error falls with the root of the window. At 320 years the slope's is 1 / (rho sqrt(320)).
        assert distances[name, 320] < min(distances[name, 20] / 2, 4 / (0.8 * math.sqrt(320)))


def test_newton_finds_the_hedge_between_correlated_assets(simulate):
    prices = simulate(12 * 320 + 1, mu=np.array([0.18, 0.02]), sigma=np.array([0.2, 0.02]), correlation=0.7)
    # The second earns only the interest rate, so a policy that ignored the correlation would hold none of it.
    weights = allocate(prices, window=320, max_leverage=None, strategy="newton").weights
    covariance = np.array([[0.04, 0.0028], [0.0028, 0.0004]])
    slope = np.linalg.solve(covariance, [0.16, 0.0])
    errors = np.sqrt(np.diag(np.linalg.inv(covariance)) / 320) / abs(slope)
    assert weights["B"] / weights["A"] == pytest.approx(slope[1] / slope[0], rel=4 * errors.max())


def test_retrainings_compile_nothing_new(prices, settings):
    backtest(prices, settings)  # not the shared result: another test may have cleared JAX's caches since
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        backtest(prices * np.linspace(1, 2, len(prices))[:, None], settings)
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("crash", [1.0, 0.01])
def test_portfolios_are_uncorrelated_and_earn_what_their_assets_do(simulate, crash):
    window = simulate(601, "ABC", sigma=np.array([0.01, 0.2, 0.5]), correlation=0.9).to_numpy(copy=True)
    window[300:, 0] *= crash
    amounts, prices = uncorrelated_portfolios(window, 0.02, 1 / 12)
    of_assets, returns = (each[1:] / each[:-1] * math.exp(-0.02 / 12) - 1 for each in (window, prices))
    np.testing.assert_allclose(returns, of_assets @ amounts, atol=1e-12)
    moments = returns.T @ returns
    np.testing.assert_allclose(moments / moments[0, 0], np.eye(3), atol=1e-9)
    assert (prices > 0).all()


@pytest.mark.parametrize("long_only", [False, True])
def test_minimum_variance_matches_a_general_optimiser(simulate, long_only):
    prices = simulate(61, "ABCD", sigma=np.array([0.1, 0.12, 0.3, 0.4]), correlation=0.7)
    covariance = 1000 * prices.pct_change().cov().to_numpy()
    limits = {
        "bounds": [(0 if long_only else None, None)] * 4,
        "constraints": {"type": "eq", "fun": lambda w: sum(w) - 1},
    }
    best = minimize(lambda w: w @ covariance @ w, np.full(4, 0.25), tol=1e-14, **limits).x
    found = allocate(prices, window=5, strategy="minimum-variance", long_only=long_only, max_leverage=None).weights
    np.testing.assert_allclose(found, best, atol=1e-5)
    assert (found.min() < 0) != long_only


def test_all_strategies_keep_the_limits(prices, settings):
    falling = prices.assign(A=prices["A"] * np.exp(-0.03 * np.arange(len(prices))))
    free = backtest(falling, settings, target_return=0.9, max_leverage=None).weights["newton"]
    assert free.min().min() < 0 and free.abs().sum(axis=1).max() > 2
    assert backtest(falling, settings, target_return=0.9).weights["newton"].abs().sum(axis=1).max() == pytest.approx(2)
    limited = backtest(falling, settings, target_return=0.9, long_only=True, max_leverage=0.5, rebalance_every=5)
    is_due = np.isin(np.arange(31) % 12, [0, 5, 10])
    assert list(limited.costs["equal-weight"] > 0) == list(is_due)
    for name, weights in limited.weights.items():
        traded = weights[:1] if name == "buy-and-hold" else weights[is_due]
        assert weights.min().min() >= 0 and traded.sum(axis=1).max() <= 0.5 + 1e-12
        assert not limited.costs[name][~is_due].any()


def test_a_copy_of_an_asset_and_the_order_of_columns_change_nothing(prices, settings, result):
    again = backtest(prices[["A", "B"]].assign(C=3 * prices["A"]), settings, wealth=1000)
    pd.testing.assert_frame_equal(again.wealth, result.wealth, rtol=1e-9)
    assert any("No position in C" in line for line in again.warnings)


def test_an_agent_that_diverges_holds_cash_and_says_so(prices):
    own = {"offline": {"steps": 20_000, "learning_rate": 1e6}}
    with pytest.warns(UserWarning, match="offline, in 3 of 3 horizons.*diverged.*offline.learning_rate"):
        result = backtest(prices["A"], window=5, agents=["offline"], agent_settings=own)
    assert result.wealth["offline"].equals(result.wealth["cash"])


def test_too_many_assets_are_refused_before_any_training(simulate, monkeypatch):
    prices = simulate(70, [f"A{number}" for number in range(33)])
    monkeypatch.setattr(learners.Learner, "fit", lambda *arguments: pytest.fail("an agent was trained"))
    by_default = backtest(prices, window=5)
    assert by_default.settings.agents == ("anchored",) and "Left out newton" in by_default.warnings[0]
    for run in (backtest, allocate):
        with pytest.raises(ValueError, match=r"33 assets.*at most 32.*--assets.*--agents none"):
            run(prices, window=5, agents=["newton"])
    monkeypatch.setattr(market, "MOST_ASSETS", 32)
    with pytest.raises(ValueError, match="limits are 32 assets at a time"):
        backtest(prices, window=5)
