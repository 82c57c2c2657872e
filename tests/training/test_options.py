"""How options read a value, and how a command is printed."""

import argparse
import json
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_lab.commands.options import number, parse_value, whole_number
from ito_lab.console import command_line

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
        ("50,000", 50_000),
        ("-1,250,000.5", -1_250_000.5),
        ("64,128", [64, 128]),
        *((word, word) for word in ("quadratic-gram", "1/0", "a/b", "{1, 2}", "2j", "", "print(1)")),
    ],
)
def test_fractions_tuples_and_words(text, value):
    assert parse_value(text) == value


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 10**12), st.sampled_from(",_ '"))
def test_thousands_may_be_separated(value, separator):
    text = f"{value:,}".replace(",", separator)
    assert whole_number(0)(text) == number(text) == value


@pytest.mark.parametrize("text", ["0,500", "1,5", "12,34,5", "1,000 000", "x%", "9" * 400])
def test_what_is_no_clear_number_is_refused(text):
    for kind in (number, whole_number(0)):
        with pytest.raises(argparse.ArgumentTypeError):
            kind(text)


@pytest.mark.parametrize(("system", "quoted"), [("linux", r"'runs\a' 'my run'"), ("win32", r'runs\a "my run"')])
def test_a_printed_command_has_its_systems_quotes(monkeypatch, system, quoted):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        line = command_line("itogym", r"runs\a", "my run")
    assert line == f"itogym {quoted}"
