"""The anchored agent: its evidence, its aim and its patience."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar

from ito_lab.backtest import BacktestSettings, allocate, backtest
from ito_lab.backtest.anchored import Aim, credible_alphas, find_aim, kept_share, learn_patience
from ito_lab.backtest.limits import limits_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EQUAL = np.full(4, 0.25)
COVARIANCE = 0.02 + np.diag([0.01, 0.02, 0.04, 0.06])


@pytest.mark.parametrize("rows", [12, 120])
def test_luck_moves_it_as_often_as_the_significance_says(rows):
    draws = np.random.default_rng(0).multivariate_normal(COVARIANCE @ EQUAL / 5, COVARIANCE / 12, (1000, rows))
    moved = np.mean([credible_alphas(returns, EQUAL, 0.15).any() for returns in draws])
    assert moved == pytest.approx(0.15, abs=4 * np.sqrt(0.15 * 0.85 / 1000))


def test_it_finds_an_edge_and_takes_no_more_risk_than_the_reference(simulate):
    prices = simulate(241, "ABCD", mu=np.array([0.3, 0.08, 0.08, -0.1]))
    weights, covariance = allocate(prices, window=20).weights, prices.pct_change().cov()
    assert weights["A"] > 0.6 and weights["D"] < -0.3
    assert weights @ covariance @ weights == pytest.approx(EQUAL @ covariance @ EQUAL, rel=0.01)


@pytest.mark.parametrize("reference", ["equal-weight", "minimum-variance", {"A": 0.7, "C": 0.3}])
def test_without_evidence_it_holds_the_reference(simulate, reference):
    prices, own = simulate(121, "ABCD"), {"anchored": {"significance": 1e-6}}
    found = allocate(prices, reference=reference, agent_settings=own)
    assert found.weights.equals(allocate(prices, found.settings, strategy=found.settings.reference_name).weights)
    assert found.weights.sum() == pytest.approx(1)


def test_the_aim_is_the_best_mean_for_the_reference_s_variance_within_the_limits():
    limits = limits_of(BacktestSettings(long_only=True, max_weight=0.7), list("ABCD"))
    alphas, variance = np.array([0.12, 0.02, -0.04, -0.1]), EQUAL @ COVARIANCE @ EQUAL
    means = 0.4 * COVARIANCE @ EQUAL / np.sqrt(variance) + alphas
    best = minimize(
        lambda w: 0.01 * max(0, w.sum() - 1) - w @ means,
        EQUAL,
        bounds=[(0, 0.7)] * 4,
        constraints={"type": "ineq", "fun": lambda w: 1 - w @ COVARIANCE @ w / variance},
        tol=1e-12,
    ).x
    np.testing.assert_allclose(find_aim(EQUAL, alphas, COVARIANCE, 0.4, limits, 0.01).weights, best, atol=2e-3)


@pytest.mark.parametrize(("linear", "quadratic", "cost"), [(0, 4, 1), (0.2, 4, 1), (3, 1, 1), (0, 0.1, 1)])
def test_the_kept_share_balances_cost_against_loss(linear, quadratic, cost):
    best = minimize_scalar(lambda k: (1 - k) * cost + 2 * (k * linear + k**2 * quadratic / 2), bounds=(0, 1)).x
    assert kept_share(linear, quadratic, cost, 2) == pytest.approx(best, abs=1e-4)


def test_the_learnt_patience_gives_the_band_that_theory_gives():
    """With one asset, the best band has the half-width (3 cost w^2 (1 - w)^2 / (2 aversion))^(1/3)."""
    aim, returns = (
        Aim(np.array([0.5]), np.array([[3 * 0.09]]), np.zeros(1)),
        np.random.default_rng(0).normal(0, 0.3 / 252**0.5, (8000, 1)),
    )
    for cost in (0.0005, 0.02):
        band = cost / learn_patience(aim, returns, cost, 1 / 252) / aim.penalty[0, 0]
        assert 0.5 < band / (3 * cost * 0.25**2 / (2 * 3)) ** (1 / 3) < 2  # the patiences tried differ by factors of 2


def test_it_trades_less_as_costs_rise_and_less_than_its_reference(simulate):
    prices, own = simulate(1000, "ABCD", periods=252, sigma=0.4), {"anchored": {"significance": 1e-6}}
    results = [backtest(prices, window=2, cost=c, agents=["anchored"], agent_settings=own) for c in (0, 0.001, 0.01)]
    free, cheap, dear = (
        each.summary["annual_turnover"] - each.summary.at["buy-and-hold", "annual_turnover"] for each in results
    )
    assert free["anchored"] == pytest.approx(free["equal-weight"])
    assert dear["anchored"] < cheap["anchored"] < cheap["equal-weight"] / 4


def test_a_loss_does_not_make_it_buy(prices):
    since = {"window": 5, "horizon_start": "2017-01-31", "start_wealth": 100, "max_leverage": None}
    behind, ahead = (
        pd.DataFrame(
            {name: allocate(prices, strategy=name, wealth=wealth, **since).weights for name in ("anchored", "plug-in")}
        )
        for wealth in (80, 100)
    )
    assert behind["anchored"].equals(ahead["anchored"])
    assert behind["plug-in"].abs().sum() > 1.5 * ahead["plug-in"].abs().sum()
