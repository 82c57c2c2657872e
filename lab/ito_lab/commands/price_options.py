"""The options of every command that reads prices. Importing this does not import pandas."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ito_lab.prices import PriceHistory

_NAMED_CHARACTERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


def _character(text: str) -> str:
    return _NAMED_CHARACTERS.get(text.lower(), text)


# Each key is a keyword of `load_prices`.
_OPTIONS: dict[str, dict[str, Any]] = {
    "assets": {"metavar": "A,B", "action": "append", "help": "the assets to use, in this order (default: all)"},
    "start": {"metavar": "DATE", "help": "the first date to use: YYYY-MM-DD, YYYY-MM or YYYY"},
    "end": {"metavar": "DATE", "help": "the last date to use"},
    "periods_per_year": {"metavar": "N", "type": float, "help": "rows per year (default: from the dates)"},
    "returns": {
        "choices": ["percent", "decimal", "gross", "none"],
        "help": "the file holds returns, with a gain of 2%% written as 2, 0.02 or 1.02; none insists on prices",
    },
    "price_column": {"metavar": "NAME", "help": "the prices to use (default: adjusted close, else close)"},
    "date_column": {"metavar": "NAME", "help": "the column of dates"},
    "asset_column": {"metavar": "NAME", "help": "the column that names each row's asset"},
    "date_order": {"choices": ["dmy", "mdy", "ymd"], "help": "how to read a date such as 01/02/2021"},
    "date_format": {"metavar": "FORMAT", "help": "a strptime format for unusual dates, such as %%d%%m%%Y"},
    "decimal": {"metavar": "MARK", "type": _character, "help": "the decimal mark: . or ,"},
    "missing": {"metavar": "TEXT", "action": "append", "help": "a further text that means a missing price"},
    "delimiter": {"metavar": "CHARACTER", "type": _character, "help": "what separates the cells, such as ; or tab"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1250"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
}


def add_price_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading prices", "Needed only to choose, or to settle what a file leaves open.")
    for keyword, details in _OPTIONS.items():
        group.add_argument("--" + keyword.replace("_", "-"), **details)


def price_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as plain data and as keywords of `load_prices`."""
    return {keyword: value for keyword in _OPTIONS if (value := getattr(arguments, keyword, None)) is not None}


def read_prices(source: str, arguments: argparse.Namespace, *, all_rows: bool = False) -> "PriceHistory":
    """Load the prices, and say on standard error what was read."""
    from ito_lab.prices import load_prices

    history = load_prices(source, all_rows=all_rows, **price_keywords(arguments))
    print(history.summary(with_warnings=False), file=sys.stderr)  # the warnings have just been shown
    return history
