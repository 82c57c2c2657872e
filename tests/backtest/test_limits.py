"""Limits are part of each decision, and are not applied afterwards."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.optimize import minimize

from ito_lab.backtest import BacktestSettings, allocate, backtest
from ito_lab.backtest.limits import limits_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@hypothesis.settings(derandomize=True, deadline=None, database=None, max_examples=25)
@hypothesis.given(st.integers(0, 999), st.booleans(), st.floats(0.3, 2), st.floats(0.1, 1), st.sampled_from([0, 0.5]))
def test_the_solver_agrees_with_a_general_optimiser(seed, long_only, leverage, cap, loan_cost):
    rng = np.random.default_rng(seed)
    root, linear = rng.standard_normal((8, 4)), 5 * rng.standard_normal(4)
    bounds = {"max_weight": {"*": cap, "g": 0.3}, "min_weight": {"D": 0.05}, "groups": {"g": ["A", "B"]}}
    limits = limits_of(BacktestSettings(long_only=long_only, max_leverage=leverage, **bounds), list("ABCD"))

    def loss(x):  # x holds the long positions, the short ones and the loan
        weights = x[:4] - x[4:8]
        return weights @ root.T @ root @ weights / 2 - linear @ weights + loan_cost * x[8]

    def slack(x):
        weights = x[:4] - x[4:8]
        return [leverage - x[:8].sum(), 0.3 - weights[:2].sum(), weights[3] - 0.05, x[8] + 1 - weights.sum()]

    box = [(0, cap)] * 4 + [(0, 0 if long_only else cap)] * 4 + [(0, None)]
    best = minimize(loss, np.zeros(9), bounds=box, constraints={"type": "ineq", "fun": slack}, tol=1e-13).x
    found = limits.best(root.T @ root, linear, loan_cost=loan_cost)
    np.testing.assert_allclose(found, best[:4] - best[4:8], atol=1e-4)
    assert limits.allow(found)


def test_every_strategy_keeps_bounds_on_assets_and_groups(simulate, settings):
    prices = simulate(85, "AB", mu=np.array([0.4, -0.2]))
    limits = {"max_weight": {"A": 0.45, "all": 0.6}, "min_weight": {"B": 0.1}, "groups": {"all": ["a", "b"]}}
    result = backtest(
        prices, settings, agents=["anchored", "newton"], strategies={"mine": lambda past: [2, -1]}, **limits
    )
    for name, weights in result.weights.items():
        traded = weights[:1] if name == "buy-and-hold" else weights
        assert traded["A"].max() <= 0.45 + 1e-8 and traded.sum(axis=1).max() <= 0.6 + 1e-8
        assert name == "cash" or traded["B"].min() >= 0.1 - 1e-8
    assert any("room to invest only 60%" in line for line in result.warnings)


def test_what_a_cap_takes_from_one_asset_equal_weight_gives_to_the_others(simulate):
    found = allocate(simulate(121, "ABCD"), strategy="equal-weight", max_weight={"A": 0.1}).weights
    np.testing.assert_allclose(found, [0.1, 0.3, 0.3, 0.3], atol=1e-8)


def test_a_long_only_investor_who_is_ahead_of_the_target_holds_cash(simulate):
    prices = simulate(127, mu=np.array([0.3, -0.1]))
    since = {"horizon_start": prices.index[120], "start_wealth": 100, "strategy": "plug-in"}
    assert allocate(prices, wealth=130, **since).weights["B"] > 0
    assert allocate(prices, wealth=130, long_only=True, **since).cash == 130


def test_the_long_only_plug_in_is_that_of_the_assets_worth_holding(simulate):
    prices = simulate(121, mu=np.array([0.3, -0.1]))
    alone = allocate(prices[["A"]], strategy="plug-in").weights["A"]
    assert list(allocate(prices, strategy="plug-in", long_only=True).weights) == pytest.approx([alone, 0])


def test_the_capped_plug_in_solves_its_problem_within_the_cap(simulate):
    prices = simulate(121, "ABC", mu=np.array([0.3, 0.2, 0.1]), correlation=0.8)
    wanted, found = (
        allocate(prices, strategy="plug-in", target_return=0.5, max_leverage=cap).weights.to_numpy()
        for cap in (None, 1)
    )
    returns = (prices / prices.shift() * np.exp(-0.02 / 12) - 1).dropna().to_numpy()

    def loss(weights):
        return np.mean((returns @ (weights - wanted)) ** 2)

    cap = {"type": "ineq", "fun": lambda x: 1 - x.sum()}
    best = minimize(lambda x: 1e3 * loss(x[:3] - x[3:]), np.zeros(6), bounds=[(0, 1)] * 6, constraints=cap, tol=1e-12).x
    assert loss(found) == pytest.approx(loss(best[:3] - best[3:]), rel=1e-3)
    assert loss(found) < 0.9 * loss(wanted / np.abs(wanted).sum())  # scaling down afterwards is worse


def test_near_duplicates_leave_minimum_variance_fully_invested(simulate):
    prices = simulate(121)
    prices["C"] = prices["A"] ** 1.01 * simulate(121, "C", seed=1, mu=0, sigma=1e-4)["C"]
    assert allocate(prices, strategy="minimum-variance", max_leverage=None).weights.abs().sum() > 20
    weights = allocate(prices, strategy="minimum-variance").weights
    assert weights.sum() == pytest.approx(1) and weights.abs().sum() <= 2 + 1e-9
