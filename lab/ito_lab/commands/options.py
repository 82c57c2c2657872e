"""Argument types and options that several commands share."""

import argparse
import ast
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any

_WORDS = {"none": None, "null": None, "true": True, "false": False, "nan": float("nan"), "inf": float("inf")}


def parse_value(text: str) -> Any:
    """Read a number, a fraction such as 1/252, a list, None, true or false; anything else is a word."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        if text.count("/") == 1:
            numerator, denominator = text.split("/")
            return float(numerator) / float(denominator)
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, ZeroDivisionError):
        return text
    return list(value) if isinstance(value, tuple) else value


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
