"""Dates whose year, month and perhaps day stand in columns of their own."""

import re
from dataclasses import replace

import numpy as np

from ito_lab.prices.vocabulary import DATE_PARTS, is_date_name
from ito_lab.tables.grid import Grid, text_of
from ito_lab.tables.request import Findings
from ito_lab.tables.words import MONTH_OF, key


def with_joined_dates(grid: Grid, head: list[list[str]], findings: Findings) -> Grid:
    """Put one column of dates in place of its parts. A grid that has no such parts is returned as it is."""
    for header, names in enumerate(head[:-1]):
        parts = {DATE_PARTS[key(name)]: column for column, name in enumerate(names) if key(name) in DATE_PARTS}
        others = [name for column, name in enumerate(names) if column not in parts.values()]
        has_dates = any(is_date_name(name) and key(name) != "index" for name in others)
        if (
            {"year", "month"} <= set(parts)
            and not has_dates
            and any(_month(row[parts["month"]]) for row in head[header:])
        ):
            break
    else:
        return grid
    columns = [parts[part] for part in ("year", "month", "day") if part in parts]
    findings.notes.append(f"The dates were put together from the columns {', '.join(names[at] for at in columns)}.")
    cells = grid.cells.copy()
    cells[header, columns[0]] = "date"
    for row in range(header + 1, len(cells)):
        year, month, *day = (text_of(cell).removesuffix(".0") for cell in cells[row, columns].tolist())
        if key(year) in DATE_PARTS:  # the header again
            cells[row, columns[0]] = "date"
        elif year.isdecimal() and month:
            cells[row, columns[0]] = "-".join([year, str(_month(month) or month), *day])
    return replace(grid, cells=np.delete(cells, columns[1:], axis=1))


def _month(text: str) -> int | None:
    return int(text[:2].rstrip(".")) if re.fullmatch(r"(0?[1-9]|1[0-2])(\.0)?", text) else MONTH_OF.get(key(text))
