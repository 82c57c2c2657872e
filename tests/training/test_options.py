"""How `--env` and `--set` read a value."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_lab.commands.options import parse_value

WORDS = st.text("abcxyz_-", max_size=5)
DATA = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(DATA)
def test_data_may_be_written_as_json_or_as_python(value):
    assert parse_value(json.dumps(value)) == parse_value(repr(value)) == value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/4", 0.25),
        ("((1, -1/2), (0, 1))", [[1, -0.5], [0, 1]]),
        ("0.1,0.2", [0.1, 0.2]),
        ("NONE", None),
        *((word, word) for word in ("quadratic-gram", "1/0", "a/b", "{1, 2}", "2j", "", "print(1)")),
    ],
)
def test_fractions_tuples_and_words(text, value):
    assert parse_value(text) == value
