"""Argument types and options that several commands share."""

import argparse
import ast
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any

_WORDS = {"none": None, "null": None, "true": True, "false": False, "nan": float("nan"), "inf": float("inf")}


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
    """Read a number, a fraction such as 1/252, None, true, false, or a list or dict of those. Else it is a word."""
    text = text.strip()
    try:
        return _value_of(ast.parse(text, mode="eval").body)
    except (ValueError, SyntaxError, TypeError, ArithmeticError):
        return text


def setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form key=value")
    return key.strip(), parse_value(value)


def whole_number(minimum: int) -> Callable[[str], int]:
    """An argument type that also takes 1e6 and 1_000_000."""

    def parse(text: str) -> int:
        try:
            number = Decimal(text)
            if minimum <= number < 2**63 and number == int(number):
                return int(number)
        except InvalidOperation:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {minimum}")

    return parse


def add_settings(parser: argparse.ArgumentParser, flag: str, help: str) -> None:
    """Add a repeatable `flag key=value`; `dict()` of the parsed list gives the settings."""
    parser.add_argument(flag, type=setting, action="append", default=[], metavar="KEY=VALUE", help=help)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")
