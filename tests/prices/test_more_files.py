"""Made-up files of returns and other awkward forms, each with the outcome that more_files/manifest.json states."""

import io
import json
from pathlib import Path

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from ito_lab.cli import main
from ito_lab.prices import load_prices

FILES = Path(__file__).parent / "more_files"
MANIFEST = json.loads((FILES / "manifest.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", MANIFEST, ids=lambda case: case["file"])
def test_prints_the_expected_table(case, capsys):
    assert main(["prices", str(FILES / case["file"]), *case["options"], "--json"]) == 0
    found, expected = json.loads(capsys.readouterr().out), pd.read_csv(FILES / case["expected"], index_col="date")
    assert found["dates"] == list(expected.index)
    prices, wanted = np.array(list(found["prices"].values())).T, expected.to_numpy()
    if case["compare"] == "growth":
        prices, wanted = prices[1:] / prices[:-1], wanted[1:] / wanted[:-1]
    np.testing.assert_allclose(prices, wanted, rtol=1e-7)
    low, high = case["periods_per_year"] or (0, np.inf)
    assert low <= found["periods_per_year"] <= high
    assert found["warnings"] or "with a warning" not in case["what"]


@pytest.mark.parametrize("case", [case for case in MANIFEST if case["without_options_names"]], ids=lambda c: c["file"])
def test_without_its_options_the_missing_one_is_named(case, capsys):
    main(["prices", str(FILES / case["file"])])
    complaints = [line for line in io.StringIO(capsys.readouterr().err) if line.startswith(("error:", "warning:"))]
    assert any(case["without_options_names"] in line for line in complaints)


GOOD = [(FILES / case["file"], case["options"]) for case in MANIFEST] + [
    (FILES.parent / "files" / case["file"], [])
    for case in json.loads((FILES.parent / "files" / "manifest.json").read_text(encoding="utf-8"))
    if case["outcome"] == "load"
]
SCRAPS = [
    b"",
    b",",
    b";",
    b"\n",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"%",
    b".",
    b"0",
    b"9" * 30,
    b"e999",
    b"x",
    b"<",
    b"\xc2\xb2",
]
EDIT = st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 2, 9, 60, 10**6]), st.sampled_from(SCRAPS))


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@hypothesis.settings(derandomize=True, deadline=None, database=None, max_examples=200)
@hypothesis.given(good=st.sampled_from(GOOD), edits=st.lists(EDIT, min_size=1, max_size=3), all_rows=st.booleans())
def test_a_damaged_copy_gives_a_table_or_a_clear_error(tmp_path_factory, good, edits, all_rows):
    source, flags = good
    content = source.read_bytes()
    for where, length, scrap in edits:
        at = int(where**2 * len(content))  # mostly near the header
        content = content[:at] + scrap + content[at + length :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    options = {flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    try:
        prices = load_prices(path, all_rows=all_rows, **options).prices
    except ValueError as error:
        # Ours have a cause and then a remedy. A library's own message has neither the form nor the full stop.
        assert type(error) is ValueError and str(error).endswith(".") and ". " in str(error), str(error)
    else:
        values = prices.to_numpy()[prices.notna()] if all_rows else prices.to_numpy()
        assert prices.index.is_monotonic_increasing and np.isfinite(values).all() and (values > 0).all()
