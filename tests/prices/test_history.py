"""Cleaning without look-ahead, the frequency, and the samples."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_lab.prices import load_prices
from ito_lab.prices.frequency import infer_periods_per_year

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def walk(rows, seed=0):
    steps = 0.01 * np.random.default_rng(seed).standard_normal((rows, 3))
    return pd.DataFrame(100 * np.exp(steps.cumsum(0)), pd.bdate_range("2021-01-04", periods=rows), ["A", "B", "C"])


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(holes=st.sets(st.tuples(st.integers(0, 19), st.integers(0, 2)), max_size=25), cut=st.integers(6, 20))
def test_each_price_is_the_last_one_written_and_a_cut_file_is_a_prefix(tmp_path_factory, holes, cut):
    written = walk(20)
    for row, column in holes:
        if row not in (4, 5):
            written.iloc[row, column] = np.nan
    path = tmp_path_factory.mktemp("cut") / "prices.csv"
    written.to_csv(path)
    whole = load_prices(path).prices
    for day, row in whole.iterrows():
        assert list(row) == [written.loc[:day, name].dropna().iloc[-1] for name in written]
    last_day = written.index[cut - 1]
    pd.testing.assert_frame_equal(load_prices(path, end=last_day).prices, whole[:last_day], check_exact=True)
    written[:cut].to_csv(path)
    pd.testing.assert_frame_equal(load_prices(path).prices, whole[:last_day], check_exact=True)


def test_an_asset_that_stops_trading_is_named():
    written = walk(20)
    written.iloc[12:, 1] = np.nan
    assert any("in a row: B." in message for message in load_prices(written).warnings)


@pytest.mark.parametrize(("factor", "warns"), [(1 / 2, True), (2 / 3, True), (10, True), (0.8, False)])
def test_a_split_is_flagged_and_a_crash_is_not(factor, warns):
    written = walk(40)
    written.iloc[20:, 2] *= factor
    history = load_prices(written)
    assert any("split" in message and "2021-02-01" in message for message in history.warnings) == warns
    np.testing.assert_array_equal(history.prices, written)


@pytest.mark.parametrize(
    ("rule", "periods"), [("B", 252), ("D", 365), ("W-FRI", 52), ("2W", 26), ("BME", 12), ("QS", 4), ("YE", 1)]
)
def test_frequency_of_a_calendar_and_of_its_prefixes(rule, periods):
    dates = pd.date_range("2001-01-05", periods=40, freq=rule)
    assert {infer_periods_per_year(dates[:length]) for length in range(3, 41)} == {periods}
    history = load_prices(walk(40).set_axis(dates))
    assert (history.dt, history.warnings) == (1 / periods, ())


def test_a_week_from_sunday_to_thursday_has_252_days_a_year():
    assert infer_periods_per_year(pd.bdate_range("2021-01-03", periods=60, freq="C", weekmask="1111001")) == 252


def test_frequency_can_be_set_and_needs_two_dates():
    assert load_prices(walk(9), periods_per_year=260).dt == 1 / 260
    with pytest.raises(ValueError, match="two or more"):
        infer_periods_per_year(walk(1).index)


@pytest.mark.parametrize(
    "options",
    [
        {"periods_per_year": 0},
        {"periods_per_year": float("nan")},
        {"start": "01/02/2021"},
        {"end": "2020"},
        {"assets": ["Z"]},
        {"assets": []},
        {"price_column": "Close"},
        {"date_column": "Tag"},
        {"date_order": "ydm"},
        {"decimal": ";"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"in Python, {next(iter(options))}="):
        load_prices(walk(9), **options)


@pytest.mark.skipif(find_spec("skfolio") is None, reason="needs the [data] extra")
def test_samples():
    index, stocks = load_prices("sample:sp500"), load_prices("sample:stocks")
    assert (index.prices.shape[1], index.periods_per_year, index.warnings) == (1, 252, ())
    assert stocks.prices.shape[1] == 20
    assert ["survivors" in message for message in stocks.warnings] == [True]
