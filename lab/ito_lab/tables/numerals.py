"""Turning written numbers into floats."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from ito_lab.tables.grid import Cell
from ito_lab.tables.request import option, quoted

MISSING = frozenset({"", ".", "null", "nan", "n/a", "#n/a", "na", "<na>", "#n/a n/a"})

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪￥]|zł|kr\.?|Fr\.|"
    r"USD|EUR|GB[PpX]|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR)"
)
_PLAIN = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # minus and full-width forms
_DECORATION = re.compile(rf"^'?(-?)\s*{_CURRENCY}?\s*|\s*{_CURRENCY}$")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    group = rf"[{thousands}\s'\u2019]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"  # the last is Indian
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_NOT_IN_NUMBER = {".": re.compile(r"[^-+\deE.]"), ",": re.compile(r"[^-+\deE,]")}


def looks_like_number(text: str) -> bool:
    bare = _bare(text.removesuffix("%"))
    return any(pattern.fullmatch(bare) for pattern in _NUMBER.values())


def find_decimal_mark(cells: Iterable[Cell], delimiter: str | None) -> str:
    """Go by the first number that can be read in only one way."""
    undecided = None
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_bare(cell.removesuffix("%")))]
            if len(marks) == 1:
                return marks[0]
            # Semicolons are the sign of a locale in which a point may separate thousands.
            if marks and undecided is None and ("," in cell or delimiter == ";"):
                undecided = cell
    if undecided is not None:
        raise ValueError(
            f"Numbers such as {quoted(undecided)} are ambiguous: the mark could separate decimals or thousands. "
            f"Set {option('decimal')} to the decimal mark, '.' or ','."
        )
    return "."


def parse_numbers(
    cells: np.ndarray, decimal: str, missing: frozenset[str], place: Callable[[int], str], percent: float | None = None
) -> np.ndarray:
    """Return float64 numbers, with NaN where one is missing. `place` says where a cell stands.

    `percent` is the value of "1%". Without it, a percentage is refused.
    """
    numbers = np.empty(len(cells))
    for position, cell in enumerate(cells.tolist()):
        number = _number(cell, decimal, missing) if isinstance(cell, str) else cell
        if number is None and percent is not None and cell.rstrip().endswith("%"):
            number = _number(cell.rstrip()[:-1], decimal, missing)
            number = number and number * percent
        if number is None or math.isinf(number):
            raise ValueError(f"{quoted(cell)} {place(position)} {_objection(str(cell), decimal)}")
        numbers[position] = number
    numbers[np.isin(numbers, [float(text) for text in missing if re.fullmatch(r"-?\d+(\.\d+)?", text)])] = np.nan
    return numbers


def _bare(text: str) -> str:
    text = text.strip().translate(_PLAIN)
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    if text.endswith("-") and text[-2:-1].isdecimal():  # as SAP writes it
        text = "-" + text[:-1]
    if text.startswith('="'):  # how exporters stop a spreadsheet from reformatting a value
        text = text[2:].removesuffix('"')
    return _DECORATION.sub(r"\1", text)


def _number(text: str, decimal: str, missing: frozenset[str]) -> float | None:
    if text.strip().lower() in missing:
        return math.nan
    if text.removeprefix("-").replace(decimal, "", 1).isdecimal():  # nearly every cell, so it skips the patterns
        return float(text.replace(",", "."))
    bare = _bare(text)
    if not _NUMBER[decimal].fullmatch(bare):
        return None
    return float(_NOT_IN_NUMBER[decimal].sub("", bare).replace(",", "."))


def _objection(text: str, decimal: str) -> str:
    if text.strip().endswith("%"):
        return (
            "is a percentage. Write it as a plain number, or, if the file holds returns in place of prices, "
            f"set {option('returns')} to percent."
        )
    if text.startswith("="):
        return "is not a number but a formula without a saved value. Open the file in a spreadsheet, and save it."
    if _number(text, "," if decimal == "." else ".", frozenset()) not in (None, math.inf, -math.inf):
        return (
            f"is not a number with the decimal mark {decimal!r}. Use one mark throughout, or set {option('decimal')}."
        )
    return f"is not a number. Correct it, or, if it stands for a missing value, pass it to {option('missing')}."
