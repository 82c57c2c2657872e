"""The account and the figures, against calculations by hand."""

import math

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar

from ito_lab.backtest import BacktestSettings, allocate, backtest
from ito_lab.backtest.ledger import Ledger, wealth_after_costs
from ito_lab.backtest.measures import sharpe_interval

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def yearly(**columns):
    rows = len(next(iter(columns.values())))
    return pd.DataFrame(columns, pd.date_range("2000-12-31", periods=rows, freq="YE"), dtype=float)


def test_five_rows_with_a_loan_a_short_sale_and_costs():
    """Cash earns 10% a row, a loan costs 20%, and a trade 1%."""
    settings = BacktestSettings(cost=0.01, borrow_spread=math.log(1.2 / 1.1))
    ledger = Ledger(1020.0, np.full(5, math.log(1.1)), 1, settings, dt=1.0)
    for row, (ratio, weight) in enumerate([(None, 2.0), (1.1, None), (1.235, -1.0), (0.9, 0.5), (1.2, 0.0)]):
        ledger.open_row(row, ratio and np.array([ratio]))
        if weight is not None:
            ledger.trade(row, np.array([weight]))
    # 0: buy 2000 for a cost of 20, and owe 1000.   1: hold 2200 and owe 1200.
    # 2: 2717 - 1440 = 1277. Selling 2717 and V more leaves V = 1277 - 27.17 - V / 100.
    second = (1277 - 27.17) / 1.01
    # 3: 2.2 V in cash, and 0.9 V short. Buying that back and V' / 2 more leaves V' = 1.3 V - 0.009 V - V' / 200.
    third = 1.291 * second / 1.005
    # 4: 0.55 V' in cash, and 0.6 V' to sell.
    np.testing.assert_allclose(ledger.wealth, [1000, 1000, second, third, 1.144 * third], rtol=1e-12)
    costs = [20, 0, 1277 - second, 1.3 * second - third, 0.006 * third]
    np.testing.assert_allclose(ledger.costs, costs, rtol=1e-12)
    np.testing.assert_allclose(ledger.weights[:, 0], [2, 2.2, -1, 0.5, 0], rtol=1e-12)


def test_five_rows_of_ledger_csv_and_their_figures(tmp_path):
    prices = yearly(A=[90, 95, 85, 100, 120, 120, 90, 99], B=[40, 47, 52, 50, 40, 44, 44, 48.4])
    result = backtest(prices, wealth=101, window=3, cost=0.01, interest_rate=0, agents=[])
    result.save(tmp_path)
    ledger = pd.read_csv(tmp_path / "ledger.csv")
    assert list(ledger.columns) == ["date", "strategy", "wealth", "cost", "A", "B"]
    equal, held = (ledger[ledger.strategy == name] for name in ("equal-weight", "buy-and-hold"))
    # To level two holdings costs 1% of their difference: 60 and 40, then 49.9 and 54.89, then 3/8 and 1/2 of wealth.
    wealth = np.array([100, 99.8, 104.7401, 104.7401 * 0.87375, 104.7401 * 0.87375 * 1.1])
    costs = np.array([1, 0.2, 0.0499, 104.7401 * 0.00125, 0])
    assert list(equal.date) == [f"{year}-12-31" for year in range(2003, 2008)]
    np.testing.assert_allclose(equal[["wealth", "cost"]].T, [wealth, costs], atol=1e-10)
    np.testing.assert_allclose(held[["wealth", "cost"]].T, [[100, 100, 104, 89, 97.9], [1, 0, 0, 0, 0]], atol=1e-10)

    returns = wealth[1:] / np.append(101, wealth[1:-1]) - 1
    expected = {
        "annual_return": (wealth[-1] / 101) ** 0.25 - 1,
        "annual_volatility": returns.std(ddof=1),
        "annual_sharpe": returns.mean() / returns.std(ddof=1),
        "max_drawdown": 1 - 0.87375,
        "gross_exposure": 1,
        "annual_turnover": (100 * costs / (wealth + costs)).sum() / 4,
        "annual_cost": (costs / (wealth + costs)).sum() / 4,
        "total_cost": costs.sum(),
        "targets_met": 1,
        "horizons": 4,
        "expected_shortfall": 1 - 0.87375,
        "beta": 1,
        "tracking_error": 0,
    }
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="strategy")
    assert summary.loc["equal-weight", list(expected)].to_dict() == pytest.approx(expected)
    of_held = np.array([100 / 101, 1.04, 89 / 104, 1.1]) - 1
    assert summary.at["buy-and-hold", "beta"] == pytest.approx(np.polyfit(returns, of_held, 1)[0])
    assert summary.at["buy-and-hold", "tracking_error"] == pytest.approx((of_held - returns).std(ddof=1))
    years = pd.read_csv(tmp_path / "years.csv", index_col="year")["equal-weight"]
    assert years.to_dict() == pytest.approx(dict(zip(range(2004, 2008), returns, strict=True)))
    parts = pd.read_csv(tmp_path / "contributions.csv", index_col="asset")["equal-weight"]
    assert [parts["A"], parts["B"], parts.sum()] == pytest.approx([0.05 / 8, 0, returns.mean()])
    sharpes = summary["annual_sharpe"]
    assert summary.at["equal-weight", "sharpe_difference"] == pytest.approx(sharpes.iloc[0] - sharpes["equal-weight"])


@hypothesis.settings(derandomize=True, deadline=None, database=None)
@hypothesis.given(st.lists(st.tuples(st.floats(-2, 2), st.floats(-9, 9)), min_size=1, max_size=4), st.floats(0, 0.1))
def test_a_trade_costs_its_share_of_the_amounts_traded(positions, cost):
    holdings, weights = np.array(positions).T
    left = wealth_after_costs(1.0, holdings, weights, cost)
    assert 0 < left <= 1
    assert 1 - left == pytest.approx(cost * np.abs(weights * left - holdings).sum(), abs=1e-12)


@pytest.mark.parametrize(("cap", "is_ruined"), [(3, True), (1, False)])
def test_a_fall_of_60_percent_ruins_three_times_leverage_for_good(cap, is_ruined):
    prices = yearly(A=[100, 112, 110, 121, 48.4, 100, 200, 300])
    result = backtest(prices, window=3, target_return=1, max_leverage=cap, long_only=True, agents=[])
    assert result.weights["plug-in"].iloc[0, 0] == pytest.approx(cap)
    assert list(result.summary.index[result.summary.ruined]) == ["plug-in"] * is_ruined
    assert any("plug-in was ruined on 2004-12-31" in line for line in result.warnings) == is_ruined
    if is_ruined:
        assert not result.wealth["plug-in"].iloc[1:].any() and not result.weights["plug-in"].iloc[1:].to_numpy().any()
        assert list(result.summary.loc["plug-in", ["annual_return", "max_drawdown", "targets_met"]]) == [-1, 1, 0]
        assert not result.ledger.isna().to_numpy().any()
        assert "plug-in (ruined)" in str(result) and "nan" not in str(result).lower()
        assert "plug-in is ruined" in [text.get_text() for text in result.plot().legends[0].get_texts()]


def test_a_flat_series_gives_no_position_and_no_sharpe_ratio(prices, settings):
    flat = prices * 0 + 50
    result = backtest(flat, settings)
    assert not any(weights.to_numpy().any() for weights in result.weights.values())
    assert result.summary["annual_sharpe"].isna().all() and "nan" not in str(result).lower()
    np.testing.assert_allclose(result.wealth.iloc[-1], math.exp(0.02 * 2.5))
    assert "No position in A, B" in result.warnings[0]
    assert allocate(flat, settings, wealth=7).cash == 7


def test_daily_weekly_and_monthly_samples_annualise_alike(simulate):
    days = pd.bdate_range("1990-01-01", "2019-12-31", freq="C", holidays=USFederalHolidayCalendar().holidays())
    daily = simulate(len(days), ["A"], periods=252).set_axis(days)
    samples = {252: daily, 52: daily.resample("W-FRI").last(), 12: daily.resample("ME").last()}
    figures = {}
    for periods, sample in samples.items():
        result = backtest(sample, window=1, agents=[], rebalance_every=periods)
        assert result.settings.periods_per_year == periods
        assert result.summary.at["cash", "annual_return"] == pytest.approx(math.expm1(0.02))
        figures[periods] = own = result.summary.loc["buy-and-hold"]
        error = 1 / math.sqrt(2 * 29 * periods)  # relative, of a volatility
        assert own.annual_volatility == pytest.approx(0.2, rel=4 * error)
        assert own.annual_sharpe == pytest.approx(figures[252].annual_sharpe, rel=4 * error)
        # The samples' first and last days differ by up to a month.
        assert own.annual_return == pytest.approx(figures[252].annual_return, abs=4 * 0.2 * math.sqrt(2 / 12) / 29)


def test_the_interval_covers_the_true_sharpe_ratio_of_dependent_returns():
    noise = np.random.default_rng(0).standard_normal((200, 1001))
    returns = 0.001 + 0.01 * (noise[:, 1:] + noise[:, :-1]) / math.sqrt(2)  # neighbours have a correlation of 1/2
    estimate, low, high = np.array([sharpe_interval(each, 100) for each in returns]).T
    least = 0.95 - 3 * math.sqrt(0.95 * 0.05 / 200)
    assert np.mean((low < 1) & (high > 1)) > least
    assert np.mean(abs(estimate - 1) < 1.96 * math.sqrt(100 / 1000)) < least  # as if they were independent
    assert np.mean(high - low) == pytest.approx(2 * 1.96 * estimate.std(), rel=4 / math.sqrt(2 * 200))


def test_the_interval_of_a_difference_is_paired():
    returns = 0.01 * np.random.default_rng(0).standard_normal(500)
    estimate, low, high = sharpe_interval(returns + 0.0001, 252, less=returns)
    assert estimate == pytest.approx(0.0001 * math.sqrt(252) / returns.std(ddof=1))
    assert 0.8 * estimate < low < estimate < high < 1.2 * estimate


def test_years_come_from_the_dates_when_the_week_gets_shorter(simulate):
    six = pd.bdate_range("1946-01-01", "1949-12-31", freq="C", weekmask="1111110")
    dates = six.append(pd.bdate_range("1950-01-01", "1957-12-31"))
    prices = simulate(len(dates), ["A"], periods=252).set_axis(dates)
    options = {"window": 2, "agents": [], "cost": 0, "rebalance_every": "yearly"}
    result = backtest(prices, **options)
    first, figures = result.wealth.index[0], result.summary["annual_return"]
    years, growth = (dates[-1] - first).days / 365.25, prices["A"].iloc[-1] / prices["A"][first]
    assert figures["buy-and-hold"] == pytest.approx(growth ** (1 / years) - 1)
    assert figures["cash"] == pytest.approx(math.expm1(0.02))
    assert result.wealth["cash"].iloc[-1] == pytest.approx(math.exp(0.02 * years))
    told = backtest(prices, periods_per_year=200, **options).wealth["cash"]  # the user's word stands
    assert told.iloc[-1] == pytest.approx(math.exp(0.02 * (len(told) - 1) / 200))


def test_a_horizon_that_outlasts_its_year_is_named_although_most_of_the_window_has_six_days():
    days = pd.date_range("2000-01-01", "2011-12-31")
    days = days[(days.day_of_week < 5) | ((days.day_of_week == 5) & (days.year < 2009))]
    prices = pd.DataFrame({"A": np.random.default_rng(0).lognormal(0, 0.01, len(days)).cumprod()}, days)
    assert any("suggest 1/252" in line for line in allocate(prices, strategy="equal-weight").warnings)
