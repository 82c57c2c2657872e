"""A decision depends on no later price, and `allocate` takes the same one."""

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from ito_lab.agents import BASELINES
from ito_lab.backtest import allocate, backtest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def decisions_up_to(result, day):
    return result.ledger.query("date <= @day").reset_index(drop=True)


def changed_after(prices, row, seed=0):
    factors = np.exp(0.2 * np.random.default_rng(seed).standard_normal(prices.shape))
    factors[: row + 1] = 1
    return prices * factors


def allocation_on(prices, result, name, day):
    horizon = result.horizons.query("strategy == @name and start <= @day").iloc[-1]
    wealth = result.wealth.at[day, name] + result.costs.at[day, name]
    position = {"wealth": wealth, "horizon_start": horizon.start, "start_wealth": horizon.start_wealth}
    return allocate(prices[:day], result.settings, strategy=name, **position)


@hypothesis.settings(derandomize=True, deadline=None, database=None, max_examples=2)
@hypothesis.given(row=st.integers(61, 89), seed=st.integers(0, 99))
@hypothesis.example(row=71, seed=0)
@hypothesis.example(row=72, seed=0)
def test_later_prices_change_no_decision(prices, settings, result, row, seed):
    day, other = prices.index[row], changed_after(prices, row, seed)
    other.iloc[row + 1, seed % 2] = np.nan
    for variant in (prices[:day], other):
        again = backtest(variant, settings, wealth=1000)
        pd.testing.assert_frame_equal(decisions_up_to(again, day), decisions_up_to(result, day), check_exact=True)


def test_the_day_s_own_price_does_change_the_decision(prices, settings, result):
    again, day = backtest(changed_after(prices, 71), settings, wealth=1000), prices.index[72]
    for name in ("newton", "plug-in", "minimum-variance", "buy-and-hold"):
        assert (again.weights[name].loc[day] != result.weights[name].loc[day]).all()


def test_later_dates_do_not_change_the_schedule(prices, settings, result, simulate):
    day = prices.index[60]
    daily = simulate(100, periods=252).set_axis(pd.bdate_range(day + pd.Timedelta(days=1), periods=100))
    again = backtest(pd.concat([prices[:day], daily * prices.loc[day] / 100]), settings, wealth=1000)
    assert (again.history.periods_per_year, again.settings) == (252, result.settings)
    pd.testing.assert_frame_equal(decisions_up_to(again, day), decisions_up_to(result, day), check_exact=True)
    assert any("latest dates suggest 1/252" in line for line in again.warnings)


@pytest.mark.parametrize("name", ["newton", "cash", "equal-weight", "minimum-variance", "plug-in"])
@pytest.mark.parametrize("row", [60, 71, 72, 90])
def test_allocate_on_a_cut_history_is_the_backtest_s_decision(prices, result, name, row):
    day = prices.index[row]
    allocation = allocation_on(prices, result, name, day)
    np.testing.assert_allclose(allocation.weights, result.weights[name].loc[day], rtol=1e-10)
    assert list(allocation.weights.index) == ["B", "A"]
    assert allocation.rows_left == 12 - row % 12
    worth = allocation.table["units"] @ prices.loc[day]
    assert worth + allocation.cash == pytest.approx(allocation.wealth)


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("emv", {"steps": 20_000}),
        ("offline", {"steps": 20_000}),
        ("online", {"steps": 2000}),
        ("network", {"steps": 2000}),
        ("a2c", {"steps": 30}),
        ("td3", {"steps": 30, "learning_starts": 25, "batch_size": 8, "net_arch": [8], "buffer_size": 100}),
        ("ppo", {"steps": 128, "n_steps": 64, "n_epochs": 1}),
        ("sac", {"steps": 30, "learning_starts": 25, "batch_size": 8, "net_arch": [8], "buffer_size": 100}),
    ],
)
def test_the_other_agents_do_not_look_ahead_either(prices, name, own):
    if name in BASELINES:
        pytest.importorskip("stable_baselines3")
    prices, day = prices[["A"]][:78], prices.index[73]
    first, second = (
        backtest(each, window=5, agents=[name], agent_settings={name: own})
        for each in (prices, changed_after(prices, 73))
    )
    pd.testing.assert_frame_equal(decisions_up_to(first, day), decisions_up_to(second, day), check_exact=True)
    weight = first.weights[name].at[day, "A"]
    assert weight != 0
    assert allocation_on(prices, first, name, day).weights["A"] == pytest.approx(weight, rel=1e-6)
