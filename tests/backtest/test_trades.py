"""From holdings to a list of trades."""

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from ito_lab.backtest import BacktestSettings, allocate
from ito_lab.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def round_prices(prices):
    """A ends at 50, and B at 20."""
    return prices / prices.iloc[-1] * pd.Series({"B": 20, "A": 50})


@pytest.mark.parametrize(
    "text",
    [
        "asset,units\nA,16\ncash,206\n",
        "My account\n\nSymbol;Name;Quantity;Value\na;Alpha;10;500,0\nA;Alpha;6;300,0\nCash;;;206,0\nTotal;;;1006\n",
        'ticker,amount\nA,$800.00\nB,0\n(cash),"206"\n',
    ],
)
def test_the_command_writes_the_trades(round_prices, tmp_path, monkeypatch, capsys, text):
    monkeypatch.chdir(tmp_path)
    round_prices.to_csv("prices.csv")
    (tmp_path / "held.csv").write_text(text)
    line = "allocate prices.csv --window 5 --strategy equal-weight --cost 0.75% --holdings held.csv --out trades.csv"
    assert main(line.split()) == 0
    assert capsys.readouterr().out.startswith("2 trades")
    trades = pd.read_csv("trades.csv", index_col="asset")  # 800 is traded for a cost of 6, which leaves 500 in each
    assert trades["action"].to_dict() == {"A": "sell", "B": "buy"}
    np.testing.assert_allclose(trades.iloc[:, 1:], [[-6, 50, -300, 2.25, 10], [25, 20, 500, 3.75, 25]])


@hypothesis.settings(derandomize=True, deadline=None, database=None, max_examples=25)
@hypothesis.given(st.floats(0, 30), st.integers(0, 50), st.floats(1, 3000), st.sampled_from([None, 0.4]))
def test_whole_units_neither_borrow_nor_pass_a_cap(round_prices, first, second, cash, cap):
    asked = {
        "window": 5,
        "strategy": "equal-weight",
        "max_weight": cap,
        "holdings": {"A": first, "B": second, "cash": cash},
    }
    exact, whole = (allocate(round_prices, whole_units=flag, **asked) for flag in (False, True))
    trades = whole.trades
    assert ((trades["units"] % 1 == 0) | (trades["units_after"] == 0)).all()
    assert cash - trades["amount"].sum() - trades["cost"].sum() >= -1e-5
    assert whole.weights.between(0, (cap or 1) + 1e-8).all()
    assert (whole.table["units"] - exact.table["units"]).abs().max() < 1.01


def test_a_deposit_is_no_gain(prices):
    since = {"window": 5, "strategy": "plug-in", "horizon_start": "2017-01-31", "start_wealth": 100}
    without, paid_in = (allocate(prices, wealth=102, deposit=deposit, **since) for deposit in (0, 51))
    assert (paid_in.wealth, paid_in.start_wealth) == (153, 150)
    np.testing.assert_allclose(paid_in.weights, without.weights)
    assert not np.allclose(allocate(prices, wealth=153, **since).weights, without.weights)


def test_anchored_invests_a_deposit_without_selling(round_prices):
    found = allocate(round_prices, window=5, cost=0.01, holdings={"A": 102, "B": 245, "cash": 0}, deposit=500)
    assert set(found.trades["action"]) == {"buy"} and found.weights.sum() == pytest.approx(1)


def test_a_day_without_a_trade_says_so_first(round_prices):
    close = allocate(round_prices, window=5, holdings={"A": 100.1, "B": 250, "cash": 0})
    early = allocate(round_prices[:-1], window=5, holdings={"A": 100, "cash": 0}, rebalance_every="quarterly")
    for found, reason in ((close, "worth making"), (early, "No rebalancing is due")):
        assert found.trades.empty and str(found).startswith("No trade on") and reason in str(found).splitlines()[0]
    assert early.table.at["A", "units"] == pytest.approx(100)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_forced_sale_is_not_shown_as_a_rebalancing(round_prices):
    prices = round_prices[:-1].copy()
    prices.loc[prices.index[-8:], "B"] = np.nan
    found = allocate(prices, window=5, holdings={"A": 100, "B": 10, "cash": 900}, rebalance_every="quarterly")
    assert list(found.trades.index) == ["B"]
    assert str(found).startswith("No rebalancing is due")


@pytest.mark.parametrize(
    ("holdings", "options", "message"),
    [
        ({"Z": 1}, {}, "'Z', which is none of the assets"),
        ({"A": 1, "cash": 1}, {"wealth": 100}, "worth 51 with their cash, not 100"),
        ({"A": np.nan}, {}, "finite number"),
        ({"A": -1, "cash": 1}, {}, "less than nothing"),
    ],
)
def test_wrong_holdings_are_refused(round_prices, holdings, options, message):
    with pytest.raises(ValueError, match=message):
        allocate(round_prices, window=5, holdings=holdings, **options)


@pytest.mark.parametrize(
    "text",
    [
        "asset,units\nSUM,10\nTOTAL,10\n",
        "asset,units\nTOTAL,10\nSUM,10\nTotal,20\n",
        "asset,units,value\nCash\nsum,10,500\ntotal,10,200\nCash,,0\nTOTAL,,700\n",
    ],
)
def test_assets_that_are_called_like_a_total_count(round_prices, tmp_path, text):
    (path := tmp_path / "held.csv").write_text(text)
    prices = round_prices.rename(columns={"A": "SUM", "B": "TOTAL"})
    assert allocate(prices, window=5, holdings=path).wealth == pytest.approx(700)


def test_a_reference_may_hold_an_asset_called_total(tmp_path):
    (path := tmp_path / "weights.csv").write_text("asset,weight\nA,0.5\nTOTAL,0.5\nTotal,1\n")
    assert BacktestSettings(reference=path).reference == {"A": 0.5, "TOTAL": 0.5}


@pytest.mark.parametrize("row", ["B,", "B,#N/A", "cash,", "C,#N/A"])
def test_a_holding_without_a_number_is_named(round_prices, tmp_path, row):
    (path := tmp_path / "held.csv").write_text(f"asset,units\nA,1\n{row}\n")
    with pytest.raises(ValueError, match=f"{row.split(',')[0]} in line 3 has no units"):
        allocate(round_prices, window=5, holdings=path)
    with pytest.raises(ValueError, match="B has no units"):
        allocate(round_prices, window=5, holdings=pd.DataFrame({"units": {"A": 1, "B": None}}))


def test_a_last_row_that_could_be_an_asset_or_a_total_is_refused(round_prices, tmp_path):
    (path := tmp_path / "held.csv").write_text("asset,amount\nA,100\ncash,50\nTOTAL,150\n")
    with pytest.raises(ValueError, match="could be the asset TOTAL"):
        allocate(round_prices.rename(columns={"B": "TOTAL"}), window=5, holdings=path)
