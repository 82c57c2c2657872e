"""Argument types and options that several commands share."""

import argparse
import ast
import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any

_WORDS = {"none": None, "null": None, "true": True, "false": False, "nan": float("nan"), "inf": float("inf")}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?")  # as in 50,000


def _ungrouped(text: str) -> str:
    match = _GROUPED.fullmatch(text.strip())
    return text.replace(match[1], "") if match else text.strip()


def _value_of(node: ast.expr) -> Any:
    match node:
        case ast.Name(id=word) if word.lower() in _WORDS:
            return _WORDS[word.lower()]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_value_of(item) for item in items]
        case ast.Dict(keys=keys, values=items):
            return {ast.literal_eval(key or ""): _value_of(item) for key, item in zip(keys, items, strict=True)}
        case ast.BinOp(left=numerator, op=ast.Div(), right=denominator):
            return float(ast.literal_eval(numerator)) / float(ast.literal_eval(denominator))
    value = ast.literal_eval(node)
    if not isinstance(value, int | float | str | None):
        raise ValueError("A run could not store it as JSON.")
    return value


def parse_value(text: str) -> Any:
    """Read a number, a fraction such as 1/252, None, true, false, or a list or dict of those. Else it is a word.

    `64,128` is a list. `50,000` is a number, since nobody writes the items of a list with leading zeros.
    """
    text = _ungrouped(text) if re.search(r",0\d\d", text) else text.strip()
    try:
        return _value_of(ast.parse(text, mode="eval").body)
    except (ValueError, SyntaxError, TypeError, ArithmeticError, RecursionError, MemoryError):
        return text


def setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form key=value")
    return key.strip(), parse_value(value)


def number(text: str) -> float:
    """An argument type that also takes 50,000, 1/12 and 8%."""
    try:
        value = float(Decimal(text[:-1]) / 100) if text.endswith("%") else parse_value(_ungrouped(text))
        if type(value) in (int, float):
            return float(value)
    except (ArithmeticError, ValueError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 2500, 50,000, 0.08, 8% or 1/12")


def whole_number(minimum: int) -> Callable[[str], int]:
    """An argument type that also takes 1e6, 1,000,000 and 1_000_000."""

    def parse(text: str) -> int:
        try:
            value = Decimal(_ungrouped(text))
            if minimum <= value < 2**63 and value == int(value):
                return int(value)
        except InvalidOperation:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {minimum}")

    return parse


def add_settings(parser: argparse.ArgumentParser, flag: str, help: str) -> None:
    """Add a repeatable `flag key=value`; `dict()` of the parsed list gives the settings."""
    parser.add_argument(flag, type=setting, action="append", default=[], metavar="KEY=VALUE", help=help)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")


def add_reference(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--reference",
        metavar="FILE.py:NAME",
        help="a policy of yours to measure against, where the solver finds no optimum",
    )
