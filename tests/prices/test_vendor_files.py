"""Made-up files in vendors' layouts, each with the outcome that files/manifest.json states."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ito_lab.cli import main
from ito_lab.prices import load_prices

FILES = Path(__file__).parent / "files"
MANIFEST = json.loads((FILES / "manifest.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cases(outcome):
    return pytest.mark.parametrize("case", [c for c in MANIFEST if c["outcome"] == outcome], ids=lambda c: c["file"])


@cases("load")
def test_loads_as_stated(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        history = load_prices(FILES / case["file"])
    expected = pd.read_csv(FILES / case["expected"], index_col="date")
    prices = history.prices
    if case["compare"] == "names":
        assert sorted(prices.columns) == sorted(expected.columns)
        prices = prices[expected.columns]
    assert list(prices.index.strftime("%Y-%m-%d")) == list(expected.index)
    np.testing.assert_allclose(prices.to_numpy(), expected.to_numpy(), rtol=0, atol=case["atol"])
    assert case["periods_per_year"] in (None, history.periods_per_year)
    assert tuple(str(warning.message) for warning in caught) == history.warnings
    assert bool(history.warnings) == (case["must_warn"] or case["file"] == "exact_duplicates.csv")


@cases("refuse")
def test_is_refused_with_its_cause(case, capsys):
    assert main(["prices", str(FILES / case["file"])]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert any(word in printed.err.lower() for word in case["message_has_any_of"])


@cases("load")
def test_printed_table_loads_back_unchanged(case, capsys, tmp_path):
    assert main(["prices", str(FILES / case["file"])]) == 0
    (tmp_path / "again.csv").write_text(capsys.readouterr().out, encoding="utf-8")
    pd.testing.assert_frame_equal(
        load_prices(tmp_path / "again.csv").prices, load_prices(FILES / case["file"]).prices, check_exact=True
    )
