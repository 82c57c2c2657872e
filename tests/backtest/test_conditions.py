"""Changing rates, calendars, delays, assets that come and go, and the user's own strategies."""

import math

import numpy as np
import pandas as pd
import pytest

from ito_lab.backtest import BacktestSettings, allocate, backtest
from ito_lab.prices import load_prices

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = BacktestSettings(window=5, agents=["anchored"])
RATES = pd.Series([0.01, 0.05], pd.to_datetime(["2012-01-01", "2016-01-15"]))


def momentum(past):
    return (past.iloc[-1] > past.iloc[-4]) / past.shape[1]


class InverseVolatility:
    def fit(self, returns):
        assert not hasattr(self, "weights_")
        self.weights_ = (1 / returns.std() / (1 / returns.std()).sum()).to_numpy()


OWN = {"momentum": momentum, "calm": InverseVolatility()}


def test_cash_earns_the_rate_in_force(prices):
    result = backtest(prices, QUICK, interest_rate=RATES)
    assert result.wealth["cash"].iloc[-1] == pytest.approx(math.exp(0.01 * 1 + 0.05 * 1.5))
    excess = (result.wealth["equal-weight"].pct_change() - result.wealth["cash"].pct_change()).dropna()
    excess.iloc[0] = result.wealth["equal-weight"].iloc[1] - result.wealth["cash"].iloc[1]  # it bears the first cost
    assert result.summary.at["equal-weight", "annual_sharpe"] == pytest.approx(12**0.5 * excess.mean() / excess.std())
    assert math.isnan(result.summary.at["cash", "annual_sharpe"])
    with pytest.raises(ValueError, match="begin on 2016-01-15, after the first decision"):
        backtest(prices, QUICK, interest_rate=RATES[1:])
    assert any("rates end on 2012-01-01" in line for line in backtest(prices, QUICK, interest_rate=RATES[:1]).warnings)


@pytest.mark.parametrize(
    "text",
    [
        "date,rate\n2012-01-01,1%\n2016-01-15,5.0%\n",
        "DATE,DTB3\n2012-01-01,1.00\n2012-01-02,.\n2016-01-15,5.00\n",
        "Datum;Zins\n15.01.2016;0,05\n01.01.2012;0,01\n",
    ],
)
def test_forms_of_a_file_of_rates(tmp_path, text):
    (tmp_path / "rates.csv").write_text(text)
    assert BacktestSettings(interest_rate=tmp_path / "rates.csv") == BacktestSettings(interest_rate=RATES)


@pytest.mark.parametrize(("calendar", "period"), [("weekly", "W"), ("monthly", "M"), ("quarterly", "Q")])
def test_a_calendar_trades_on_each_period_s_first_row(simulate, calendar, period):
    costs = backtest(simulate(600, periods=252), window=1, agents=[], rebalance_every=calendar).costs["equal-weight"]
    assert list(costs > 0) == list(~costs.index.to_period(period).duplicated())


def test_a_delay_fills_the_same_decisions_later(prices):
    now, later = (backtest(prices, QUICK, strategies=OWN, delay=delay).weights["momentum"] for delay in (0, 2))
    pd.testing.assert_frame_equal(later, now.shift(2, fill_value=0.0))


@pytest.fixture(scope="module")
def changing(simulate):
    """AA lists within the first horizon, and B's last price is on row 75."""
    prices = simulate(100, ["C", "AA", "B", *"DEFGHIJ"], mu=np.linspace(0.6, -0.3, 10))
    prices.iloc[:65, 1] = prices.iloc[76:, 2] = np.nan
    return prices


def test_assets_that_list_late_or_stop_trading(changing):
    result = backtest(changing, QUICK, cost=0)
    equal, day = result.weights["equal-weight"], changing.index
    assert equal.index[0] == day[60]
    assert list(equal.loc[day[[71, 72, 77]], "AA"]) == pytest.approx([0, 1 / 10, 1 / 9])
    assert not any(weights.loc[day[77] :, "B"].any() for weights in result.weights.values())
    assert not result.weights["minimum-variance"]["AA"].any()
    bought = (changing.ffill().iloc[-1] / changing.iloc[60]).dropna()
    bought["B"] *= math.exp(0.02 * (99 - 77) / 12)
    assert result.wealth["buy-and-hold"].iloc[-1] == pytest.approx(bought.mean())
    assert any(
        f"Stopped trading, and sold at the last price: B ({day[77]:%Y-%m-%d})" in line for line in result.warnings
    )
    for source in (changing, changing.ffill(), load_prices(changing.drop(columns="AA"))):
        assert allocate(source, QUICK, strategy="equal-weight").weights["B"] == 0


def test_a_column_of_bills_is_named_and_not_levered(prices):
    bills = np.exp(np.cumsum(0.05 + 0.005 * np.sin(np.arange(len(prices)) / 9)) / 12)
    result = backtest(prices.assign(Bills=bills), QUICK)
    assert result.summary.at["minimum-variance", "sharpe_low"] > 3
    assert any("minimum-variance" in line and "Nearly free of risk: Bills" in line for line in result.warnings)
    assert any("too high for a real market" in line for line in result.warnings)
    assert result.weights["anchored"]["Bills"].max() < 0.45


EVERYTHING = [
    {"rebalance_every": "quarterly", "delay": 1, "reference": {"C": 0.5, "AA": 0.3, "B": 0.2}, "max_weight": 0.6},
    {
        "long_only": True,
        "max_weight": {"*": 0.3, "g": 0.4},
        "groups": {"g": ["C", "AA"]},
        "reference": "minimum-variance",
    },
    {},
]


@pytest.fixture(scope="module", params=EVERYTHING)
def walked(request, changing):
    rates = pd.Series(np.random.default_rng(0).uniform(0, 0.06, len(changing)), changing.index)
    return backtest(changing, QUICK, strategies=OWN, wealth=100, interest_rate=rates, **request.param), rates


@pytest.mark.parametrize("row", [63, 77])
def test_no_option_looks_ahead(changing, walked, row):
    (result, rates), day = walked, changing.index[row]
    other = changing.fillna(1.0).where(changing.index.to_series() > day, axis=0).combine_first(changing[:day])
    other = (other * np.where(other.index > day, 1.3, 1)[:, None])[changing.columns]
    other["A new one"] = other["C"].where(other.index > day) ** 2
    for prices, known in ((changing[:day], rates[:day]), (other, rates.mask(rates.index > day, 0.2))):
        again = backtest(prices, result.settings, strategies=OWN, wealth=100, interest_rate=known, assets=None)
        ours, theirs = (
            each.ledger.loc[lambda rows: rows["date"] <= day].reset_index(drop=True) for each in (result, again)
        )
        pd.testing.assert_frame_equal(theirs[ours.columns], ours, check_exact=True)


@pytest.mark.parametrize("name", ["anchored", "plug-in", "momentum", "calm"])
def test_allocate_makes_the_backtest_s_trades(changing, walked, name):
    settings, prices = walked[0].settings, changing.ffill()
    result = backtest(changing, settings, strategies=OWN, wealth=100, delay=0) if settings.delay else walked[0]
    for row in (61, 63, 72, 77, 78):
        before, day = changing.index[row - 1 : row + 1]
        units = (result.weights[name].loc[before] * result.wealth.at[before, name] / prices.loc[before]).fillna(0)
        horizon = result.horizons.query("strategy == @name and start <= @day").iloc[-1]
        found = allocate(
            changing[:day],
            settings,
            strategies=OWN,
            strategy=name,
            holdings=units,
            wealth=result.wealth.at[day, name] + result.costs.at[day, name],
            horizon_start=horizon.start,
            start_wealth=horizon.start_wealth,
        )
        np.testing.assert_allclose(found.weights, result.weights[name].loc[day], atol=1e-8)
        assert found.trades["cost"].sum() == pytest.approx(result.costs.at[day, name], abs=1e-8)


def test_own_strategies_see_a_copy_of_the_past_and_share_the_ledger(prices):
    seen = []

    def equal(past):
        seen.append((past.index[-1], list(past.columns)))
        past.iloc[:] = 0
        return {"A": 0.5, "B": 0.5}

    result = backtest(prices, QUICK, strategies={"mine": equal})
    assert seen == [(day, ["B", "A"]) for day in prices.index[60:]]
    assert result.wealth["mine"].equals(result.wealth["equal-weight"])
    assert list(result.summary.loc["equal-weight", ["difference_low", "difference_high"]]) == [0, 0]


def test_an_estimator_of_skfolio(simulate):
    optimization = pytest.importorskip("skfolio.optimization")
    prices = simulate(85, "CAB", sigma=np.array([0.1, 0.2, 0.15]))
    weights = backtest(prices, QUICK, long_only=True, strategies={"theirs": optimization.MeanRisk()}).weights
    np.testing.assert_allclose(weights["theirs"], weights["minimum-variance"], atol=1e-3)


@pytest.mark.parametrize(
    ("strategies", "message"),
    [
        ({"mine": lambda past: [1, 0, 0]}, "On 2015-01-31, the strategy 'mine' was shown 2 assets"),
        ({"mine": lambda past: None}, "one weight for each"),
        ({"mine": lambda past: {"Z": 1}}, "'Z', which is no asset"),
        ({"mine": lambda past: [np.nan, 1]}, "not a finite number"),
        ({"mine": InverseVolatility}, "is a class"),
        ({"mine": 3}, "must be a function"),
        ({"cash": momentum}, "cannot name a strategy"),
    ],
)
def test_a_faulty_strategy_is_named(prices, strategies, message):
    with pytest.raises(ValueError, match=message):
        backtest(prices, QUICK, strategies=strategies)
