"""Finding a log's header, and what each of its columns holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ito_lab.logs.layout import under_header, with_lists_spread
from ito_lab.logs.names import MAY_MARK_ENDS, NAMED_ROLES, ROLES, bare, role_of, words
from ito_lab.tables.grid import Grid
from ito_lab.tables.numerals import looks_like_number
from ito_lab.tables.request import Findings, listed
from ito_lab.tables.stamps import split_stamp
from ito_lab.tables.words import key

_OPTION_OF = {
    **{role: f"--{role}-column" for role in ("time", "reward", "episode", "terminated", "truncated")},
    **{role: f"--{role}-columns" for role in ("state", "action", "input")},
    "set_point": "--name",
}
_SEVERAL = ("time", "state", "action", "next_state", "counter", *NAMED_ROLES)
_INDICES = ("index", "sample", "frame")
_MAIN = ("time", "action", "reward", "state")

Chosen = Mapping[str, Sequence[str]]  # the headers that the user gave, by role


@dataclass(frozen=True)
class Columns:
    header_row: int
    unit: str  # what the user calls a row
    header: list[str]
    positions: dict[str, list[int]]  # by role; empty where the log has no such column
    times: list[list[int]]  # each reading of the time, as the columns that make it up. They must agree.

    def names(self, role: str) -> list[str]:
        return [self.header[position] for position in self.positions[role]]


def _positions(name: str, header: list[str], role: str) -> list[int]:
    """A list in a cell has a column for each item, and each channel may have a column of times."""
    for spelling in (str, key, bare):
        for texts in (header, [re.sub(r"\[\d+\]$", "", text) for text in header]):
            matches = [position for position, text in enumerate(texts) if text and spelling(text) == spelling(name)]
            is_list = texts is not header and all(texts[each] != header[each] for each in matches)
            if len(matches) == 1 or (matches and (role == "time" or is_list)):
                return matches
    if role == "time" and "," in name:
        return [position for part in name.split(",") for position in _positions(part.strip(), header, role)[:1]]
    raise ValueError(
        f"The log has no single column {name!r}. Set {_OPTION_OF[role]} from: {listed(filter(None, header), 20)}."
    )


def _header_row(head: list[list[str]], chosen: Chosen) -> int:
    """The row that names the most roles. Titles may stand above it."""
    given = {bare(name): role for role, names in chosen.items() for name in names}

    def roles(row: list[str]) -> tuple[int, int]:
        found = {given.get(bare(text)) or role_of(text) for text in row if text and not looks_like_number(text)}
        return len(found & set(_MAIN)), min(sum(map(bool, row)), len(_MAIN))

    return max(range(len(head)), key=lambda index: roles(head[index]))


def _next_states(header: list[str], positions: dict[str, list[int]]) -> list[int]:
    """The columns of the next state, in the order of the state's."""
    by_name = {bare(header[each]).replace("next", "", 1): each for each in positions["next_state"]}
    states = [bare(header[position]) for role in ("state", *NAMED_ROLES) for position in positions[role]]
    if by_name and (lacking := [name for name in states if name not in by_name]):
        raise ValueError(f"The log has columns for the next state, but no next_{lacking[0]}. Add it, or remove them.")
    return [by_name[name] for name in states] if by_name else []


def _counts(grid: Grid, row: int, position: int) -> bool:
    """False for a column that is named like a label, a counter or the time, but holds a measurement."""
    name = bare(grid.row(row)[position])
    is_capital_t = name == "t" and grid.row(row)[position].startswith("T")
    if name not in (*_INDICES, "id", "row", "step", "path", "run", "trial") and not is_capital_t:
        return True
    texts = pd.Series(grid.column(position)[row + 1 :], dtype=object).replace(",", ".", regex=True)
    values = pd.to_numeric(texts, errors="coerce").dropna().to_numpy(dtype=float)
    steps = np.diff(values)
    if is_capital_t:  # a temperature goes up and down, and a time only returns to its start
        falls = (steps < 0) & (values[1:] > values.min(initial=np.inf))
        return bool(min(falls.sum(), (steps > 0).sum()) <= 0.1 * len(steps) or (steps < 0).sum() < 3)
    if (values % 1).any() or name not in _INDICES:
        return not (values % 1).any()
    counts = (steps >= 0) | (values[1:] == values.min(initial=np.inf))
    return bool(counts.all() or (steps <= 0).all() or (np.diff(np.unique(values)) == 1).sum() == len(steps))


def _may_mark_ends(name: str, cells: Sequence[str]) -> bool:
    values = {text.lower().removesuffix(".0") for text in cells}
    return {"true", "false"} <= values or (values <= {"0", "1", ""} and not MAY_MARK_ENDS.isdisjoint(words(name)))


def _time_part(cells: Sequence[str]) -> str | None:
    """Whether a column holds only the "date" or only the "clock" of its stamps."""
    stamps = [stamp for text in cells if text and (stamp := split_stamp(text) or split_stamp(f"{text} 0:00"))]
    if stamps and all(re.match(r"$|1899-|1900-", stamp.day) for stamp in stamps):
        return "clock"
    return "date" if stamps and not any(stamp.nanoseconds for stamp in stamps) else None


def _channel_times(header: list[str], cells: list[tuple[str, ...]], free: list[int], times: list[int]) -> list[int]:
    """Columns such as `valve_time` that rise, and that follow the log's time if it has one."""

    def numbers(position: int) -> np.ndarray:
        return pd.to_numeric(pd.Series(cells[position], dtype=object), errors="coerce").to_numpy(dtype=float)

    def is_time(values: np.ndarray) -> bool:
        steps = np.diff(values[~np.isnan(values)])
        if 2 * (steps > 0).sum() <= len(values):
            return False
        return not times or np.allclose(values, numbers(times[0]), 0, np.median(steps) / 2, equal_nan=True)

    return [each for each in free if "time" in words(header[each]) and is_time(numbers(each))]


def _times(found: list[int], others: list[int], cells: list[tuple[str, ...]], is_joined: bool) -> list[list[int]]:
    """`others` are named as times, but were not chosen. A date and a time of day complete each other."""
    if is_joined:
        return [found]
    found = [each for each in found if 2 * sum(map(bool, cells[each])) > len(cells[each]) or _time_part(cells[each])]
    parts = {position: _time_part(cells[position]) for position in found + others}
    dates, clocks = ([each for each in parts if parts[each] == part] for part in ("date", "clock"))
    if len(dates) == len(clocks) == 1 and found and set(found) <= {*dates, *clocks}:
        return [dates + clocks]
    return [[position] for position in found]


def find_columns(grid: Grid, chosen: Chosen, findings: Findings) -> tuple[Grid, Columns]:
    """Go by the headers in `chosen`, and otherwise by the usual names. Failing those, what is left is the state."""
    if grid.cells.size == 0:
        raise ValueError("The log is empty. Save it again.")
    row = _header_row(grid.head(), chosen)
    grid = under_header(grid, row, findings)
    given = {bare(name) for names in chosen.get("time", ()) for name in names.split(",")}
    kept = [at for at, text in enumerate(grid.row(row)) if role_of(text) in ("time", "episode") or bare(text) in given]
    grid = with_lists_spread(grid, row, kept)
    header, below = grid.row(row), grid.head()[row + 1 :]
    cells = list(zip(*below, strict=True)) or [()] * len(header)

    positions: dict[str, list[int]] = {role: [] for role in ROLES}
    logged = [name for name in chosen.get("set_point", ()) if bare(name) in map(bare, header)]
    chosen = {**chosen, "set_point": logged}  # a log need not have them
    positions |= {
        role: [at for name in names for at in _positions(name, header, role)] for role, names in chosen.items()
    }
    taken = [position for each in positions.values() for position in each]
    if len(set(taken)) < len(taken):
        raise ValueError(f"The column {header[max(taken, key=taken.count)]!r} is named twice. Give it one role.")
    free = sorted(set(range(len(header))) - set(taken))
    named_times = positions["time"] or [each for each in free if role_of(header[each]) == "time"]
    channel_times, unknown, other_times = _channel_times(header, cells, free, named_times), [], []
    for position in free:
        role = "time" if position in channel_times else role_of(header[position])
        if role == "time" and role in chosen and bare(header[position]) != "t":
            other_times.append(position)
        elif role == "reward" and chosen.get(role) == []:
            continue  # a cost replaces it
        elif role is None or role in chosen or not _counts(grid, row, position):
            unknown.append(position)
        else:
            positions[role].append(position)
    is_joined = any("," in name and name not in header for name in chosen.get("time", ()))
    times = _times(positions["time"], other_times, cells, is_joined)

    unknown = [each for each in unknown if not any(cells[each] == cells[time] for time in positions["time"])]
    if flags := [each for each in unknown if _may_mark_ends(header[each], cells[each])]:
        findings.warnings.append(
            f"These columns of true and false end no episode: {listed(header[position] for position in flags)}. "
            "If one marks where episodes end, name it with --terminated-column or --truncated-column."
        )
    unknown = [position for position in unknown if any(map(looks_like_number, cells[position]))]
    if not positions["state"]:
        positions["state"] = unknown
    elif unknown and "state" not in chosen:
        findings.warnings.append(
            f"These columns of the log are not used: {listed(header[position] for position in unknown)}. "
            "If one is part of the state, list the whole state with --state-columns."
        )
    for role in _MAIN[1:]:
        if not positions[role] and chosen.get(role) != []:
            raise ValueError(
                f"No column of the log is named as its {role}. Its header seems to be {grid.place(row)}: "
                f"{listed(filter(None, header), 20)}. Name the column with {_OPTION_OF[role]}, or add a header."
                + " If the log has none, say what you want with --cost FORMULA."
                * (role == "reward")
            )
    for role, found in positions.items():
        if len(found) > 1 and role not in _SEVERAL:
            remedy = f"Choose one with {_OPTION_OF[role]}." if role in _OPTION_OF else "Remove all but one."
            raise ValueError(f"Several columns could be the log's {role}: {listed(header[p] for p in found)}. {remedy}")
    return grid, Columns(row, grid.unit, header, positions | {"next_state": _next_states(header, positions)}, times)
