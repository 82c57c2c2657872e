"""Returns in place of prices, odd calendars, assets that come and go, and workbooks' traps."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from ito_lab.prices import load_prices
from ito_lab.prices.frequency import infer_periods_per_year

pytestmark = pytest.mark.filterwarnings("error")


def returns(rows=60, freq="B", seed=0):
    dates = pd.date_range("2021-01-04", periods=rows, freq=freq, name="date").as_unit("us")
    return pd.DataFrame(np.random.default_rng(seed).normal(0.001, 0.01, (rows, 2)), dates, ["A", "B"])


def prices(*arguments, **keywords):
    return 100 * (1 + returns(*arguments, **keywords)).cumprod()


@pytest.mark.parametrize(
    ("kind", "written"),
    [
        ("percent", 100 * returns()),
        ("decimal", returns()),
        ("gross", 1 + returns()),
        ("percent", returns().map("{:.12%}".format)),
        ("decimal", returns().map("{:.12%}".format)),
    ],
)
def test_returns_are_compounded_and_never_taken_for_prices(kind, written):
    pd.testing.assert_frame_equal(load_prices(written, returns=kind).prices, prices(), check_freq=False)
    with pytest.raises(ValueError, match="--returns"):
        load_prices(written)


def test_prices_near_one_are_still_prices():
    for seed in range(20):
        load_prices(prices(seed=seed) / 100)
    assert load_prices(1 + returns(), returns="none").prices.iloc[0, 0] == 1 + returns().iloc[0, 0]
    with pytest.warns(UserWarning, match="numbers of B scatter around 1"):
        load_prices(prices().assign(B=1 + returns()["B"]))


def test_the_wrong_kind_of_returns_is_noticed():
    with pytest.raises(ValueError, match="loses everything or more"):
        load_prices(100 * returns(), returns="decimal")
    for written, kind in ((returns(), "percent"), (1 + returns(), "decimal"), (prices(), "percent")):
        with pytest.warns(UserWarning, match="the usual move in one row"):
            load_prices(written, returns=kind)


def test_a_return_of_minus_99_99_is_missing():
    written = 100 * returns()
    written.iloc[:7, 1] = -99.99
    found = load_prices(written, returns="percent", all_rows=True).prices
    assert found["B"].isna().sum() == 7
    np.testing.assert_allclose(found["B"].pct_change()[8:], returns()["B"][8:])


def test_all_rows_carries_short_gaps_only_and_a_cut_file_is_a_prefix():
    written = prices(30).assign(C=5.0)
    written.iloc[:4, 0] = written.iloc[10:12, 0] = written.iloc[20:, 1] = np.nan
    with pytest.warns(UserWarning) as caught:
        whole = load_prices(written, all_rows=True).prices
        for cut in range(2, 30):
            pd.testing.assert_frame_equal(load_prices(written[:cut], all_rows=True).prices, whole[:cut])
    assert list(np.flatnonzero(whole["A"].isna())) == [0, 1, 2, 3]
    assert list(np.flatnonzero(whole["B"].isna())) == list(range(24, 30))
    assert any("cannot be bought: B" in str(each.message) for each in caught)


@pytest.mark.parametrize(("weekmask", "periods"), [("1111110", 302), ("1111101", 302), ("1111100", 252)])
def test_days_in_a_week(weekmask, periods):
    dates = pd.bdate_range("2021-01-04", periods=90, freq="C", weekmask=weekmask)
    assert infer_periods_per_year(dates.union([pd.Timestamp("2021-02-06")])) == periods  # one odd Saturday


@pytest.mark.parametrize(("freq", "days"), [("W-FRI", 3), ("ME", 12), ("MS", 14)])
def test_a_last_row_within_a_period_is_named(freq, days):
    written = prices(20, freq)
    load_prices(written)
    written.loc[written.index[-1] + pd.Timedelta(days=days)] = written.iloc[-1]
    with pytest.warns(UserWarning, match=f"covers only {days} days.*--end.*{written.index[-2]:%Y-%m-%d}"):
        load_prices(written)


@pytest.mark.filterwarnings("ignore:Carried")
def test_two_markets_in_one_time_zone():
    tokyo, york = prices()["A"].tz_localize("Asia/Tokyo"), prices()["B"].tz_localize("America/New_York")
    load_prices(pd.concat([tokyo.tz_localize(None), york.tz_localize(None)], axis=1, sort=True))
    with pytest.warns(UserWarning) as caught:
        load_prices(pd.concat([tokyo.tz_convert("UTC"), york.tz_convert("UTC")], axis=1, sort=True))
    assert any("closes of A on weekends, and none of B" in str(each.message) for each in caught)


@pytest.mark.parametrize("options", [{}, {"price_column": "Close"}, {"assets": "Close"}])
def test_two_columns_called_close(options):
    with pytest.raises(ValueError, match=r"both named 'Close'.*name each after its asset"):
        load_prices(prices().set_axis(["Close", "Close"], axis=1), **options)


def test_four_assets_without_a_header_are_not_taken_for_bars(tmp_path):
    table = pd.concat(
        [prices() * [1, 3], prices(seed=1) * [0.3, 1.5]], axis=1
    )  # the second is highest, the third lowest
    table.to_csv(tmp_path / "four.csv", header=False)
    with pytest.warns(UserWarning, match="no header"):
        assert load_prices(tmp_path / "four.csv").prices.shape[1] == 4


def test_dates_in_three_columns():
    dates = prices().index
    parts = prices().assign(Day=dates.day, Month=dates.month_name(), Year=dates.year).reset_index(drop=True)
    pd.testing.assert_frame_equal(load_prices(parts).prices, prices(), check_freq=False)


def workbook(path, rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in [["Date", "A"], *rows]:
        book.active.append(row)
    book.create_chartsheet("Chart")
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_a_late_formula_without_a_saved_value_is_refused(tmp_path):
    rows = [[day, price if row < 250 else f"=B{row + 1}"] for row, (day, price) in enumerate(prices(300)["A"].items())]
    with pytest.raises(ValueError, match=r"row 252 .* formula without a saved value"):
        load_prices(workbook(tmp_path, rows))


def test_serial_days_count_from_the_workbook_s_epoch(tmp_path):
    rows = [[(day - pd.Timestamp("1904-01-01")).days, price] for day, price in prices()["A"].items()]
    assert list(load_prices(workbook(tmp_path, rows, MAC_EPOCH)).prices.index) == list(prices().index)
