"""Reading a log's file into columns of numbers, in the order of episodes and time."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ito_lab.logs.columns import Chosen, Columns, bare, find_columns
from ito_lab.logs.times import SECONDS_IN, is_stamp, seconds_of
from ito_lab.tables.grid import Grid, text_of
from ito_lab.tables.numerals import MISSING, find_decimal_mark, looks_like_number, parse_numbers
from ito_lab.tables.request import Findings, ReadOptions, counted, quoted
from ito_lab.tables.sources import read_file

MOST_ROWS = 5_000_000
_NUMERIC = ("state", "action", "reward", "next_state", "dt")
_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}


@dataclass(frozen=True)
class LogRows:
    """One entry for each row of the table. NaN stands for an empty cell."""

    line: np.ndarray
    episode: np.ndarray  # whole numbers
    time: np.ndarray
    state: np.ndarray  # (rows, states)
    action: np.ndarray  # (rows, actions)
    reward: np.ndarray
    next_state: np.ndarray  # (rows, states), or (rows, 0) if the log leaves it to the next row
    dt: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray

    def take(self, index: np.ndarray) -> "LogRows":
        return LogRows(**{field.name: getattr(self, field.name)[index] for field in fields(self)})


def _is_time(text: str) -> bool:
    return text.replace(".", "", 1).isdecimal() or looks_like_number(text) or is_stamp(text)  # the quickest first


def _data_rows(grid: Grid, columns: Columns, findings: Findings) -> np.ndarray:
    """The rows that have a time. Units, repeated headers and a footer have none."""
    rows = np.arange(columns.header_row + 1, len(grid.cells))
    codes, texts = grid.distinct(columns.positions["time"][0], rows)
    is_timed = np.array([_is_time(text) for text in texts], dtype=bool)[codes]
    if is_timed.sum() < 2:
        raise ValueError(
            f"The log has fewer than two rows with a time in its column {columns.names('time')[0]!r}. "
            "A time is a number, or a stamp such as 2024-01-31 13:45:00."
        )
    last = rows[is_timed][-1]
    for row, code in zip(rows[~is_timed], codes[~is_timed], strict=True):
        cells = grid.row(row)
        if any(looks_like_number(cells[position]) for role in _NUMERIC for position in columns.positions[role]):
            if row < last:
                raise ValueError(
                    f"{quoted(texts[code])} in {grid.place(row)} is not a time. Correct or delete the row."
                )
            findings.warnings.append(f"The log's {grid.place(row)} has no time, and was left out.")
    return rows[is_timed]


def _flags(grid: Grid, positions: list[int], rows: np.ndarray) -> np.ndarray:
    if not positions:
        return np.zeros(len(rows), dtype=bool)
    codes, texts = grid.distinct(positions[0], rows)
    for code, text in enumerate(texts):
        if text and text.lower() not in _FLAGS:
            where = grid.place(rows[np.argmax(codes == code)])
            raise ValueError(f"{quoted(text)} in {where} must be true or false, or 1 or 0. Correct it.")
    return np.array([_FLAGS.get(text.lower(), False) for text in texts])[codes]


def _episodes(grid: Grid, positions: list[int], rows: np.ndarray) -> np.ndarray:
    """Numbered in the order of their labels. A label holds until the next, as in merged cells."""
    if not positions:
        return np.zeros(len(rows), dtype=int)
    codes, texts = grid.distinct(positions[0], rows)
    labels = pd.Series(texts, dtype=object).str.casefold().replace("", None)
    numbers = pd.to_numeric(labels, errors="coerce")
    labels = numbers if numbers.count() == labels.count() else labels
    return pd.factorize(labels.iloc[codes].ffill(), sort=True)[0]


def _closes_episode(rows: LogRows) -> np.ndarray:
    """For each row but the last. A flag stands beside the last action, or beside the final state that follows it."""
    is_flagged = rows.terminated | rows.truncated
    is_final_state = np.isnan(rows.action).all(axis=1) & np.append(False, is_flagged[:-1] & (np.diff(rows.time) > 0))
    return (is_flagged | is_final_state)[:-1] & ~is_final_state[1:]


def _in_order(rows: LogRows, has_episodes: bool, place: Callable[[int], str], findings: Findings) -> LogRows:
    values = np.column_stack([rows.episode, rows.time, rows.state, rows.action, rows.reward, rows.next_state])
    is_copy = pd.DataFrame(values).duplicated().to_numpy()
    if not has_episodes:  # two episodes may well begin alike
        is_copy = is_copy & (np.diff(rows.time, prepend=np.nan) == 0)
    if is_copy.any():
        findings.notes.append(f"Left out: {counted(int(is_copy.sum()), 'row')} that only repeated another.")
        rows = rows.take(~is_copy)
    if has_episodes:
        rows = rows.take(np.lexsort((rows.time, rows.episode)))
        begins = (np.diff(rows.episode) != 0) | _closes_episode(rows)
    else:
        if (np.diff(rows.time) < 0).sum() > (np.diff(rows.time) > 0).sum():  # the newest row is the first
            rows = rows.take(np.arange(len(rows.time))[::-1])
        goes_back = np.diff(rows.time) < 0
        begins = _closes_episode(rows) | (goes_back & (rows.time[1:] == rows.time[0]))
        if (goes_back & ~begins).any():
            raise ValueError(
                f"Time goes back in {place(rows.line[1:][goes_back & ~begins][0])} of the log. If an episode begins "
                "there, add a column named episode. Otherwise sort the rows by time."
            )
    rows = replace(rows, episode=np.append(0, begins.cumsum()))
    if (is_tied := (np.diff(rows.time) == 0) & (np.diff(rows.episode) == 0)).any():
        first, second = sorted(rows.line[np.argmax(is_tied) :][:2])
        raise ValueError(
            f"The log has one time for two different rows, {place(first)} and {place(second)}. "
            "Save the times with more digits, or tell the episodes apart with --episode-column."
        )
    return rows


def read_rows(
    path: Path, chosen: Chosen, time_unit: str | None, options: ReadOptions, findings: Findings
) -> tuple[LogRows, Columns]:
    """Read a CSV file or a workbook. Time stamps are counted in `time_unit`, and costs become negative rewards."""
    grid = read_file(path, options, findings)
    if len(grid.cells) > MOST_ROWS:
        raise ValueError(f"The log has {len(grid.cells):,} rows, and the limit is {MOST_ROWS:,}. Keep a part of it.")
    columns = find_columns(grid, chosen, findings)
    rows, (time_column,) = _data_rows(grid, columns, findings), columns.positions["time"]
    has_stamps = not looks_like_number(grid.row(rows[0])[time_column])
    numeric = [position for role in _NUMERIC for position in columns.positions[role]]
    numeric += [] if has_stamps else [time_column]
    cells = chain.from_iterable(grid.column(position)[rows] for position in numeric)
    decimal = options.decimal or find_decimal_mark(cells, grid.delimiter)
    missing = MISSING | {text.strip().lower() for text in options.missing}

    def numbers(role: str) -> np.ndarray:
        table = np.empty((len(rows), len(columns.positions[role])))
        for index, (position, name) in enumerate(zip(columns.positions[role], columns.names(role), strict=True)):

            def place(row: int, name: str = name) -> str:
                return f"in {grid.place(rows[row])}, column {name!r},"

            table[:, index] = parse_numbers(grid.column(position)[rows], decimal, missing, place)
            if role != "dt" and np.isnan(table[:, index]).all():
                raise ValueError(f"The log's column {name!r} is empty. Fill it in, or choose another.")
        return table

    if has_stamps:
        unit, texts = time_unit or "seconds", [text_of(cell) for cell in grid.column(time_column)[rows].tolist()]
        time = seconds_of(texts, lambda row: grid.place(rows[row]), options, findings) / SECONDS_IN[unit]
        findings.notes.append(f"Time is counted in {unit}, and so are all rates. --time-unit changes that.")
    elif time_unit is not None:
        raise ValueError("The log's times are plain numbers, which are taken as they stand. Leave out --time-unit.")
    else:
        time = numbers("time")[:, 0]
    is_cost = bare(columns.names("reward")[0]).startswith("cost")
    if is_cost:
        findings.notes.append(f"The reward is minus {columns.names('reward')[0]!r}.")
    found = LogRows(
        line=grid.lines[rows],
        episode=_episodes(grid, columns.positions["episode"], rows),
        time=time,
        state=numbers("state"),
        action=numbers("action"),
        reward=numbers("reward")[:, 0] * (-1 if is_cost else 1),
        next_state=numbers("next_state"),
        dt=numbers("dt")[:, 0] if columns.positions["dt"] else np.full(len(rows), np.nan),
        terminated=_flags(grid, columns.positions["terminated"], rows),
        truncated=_flags(grid, columns.positions["truncated"], rows),
    )
    return _in_order(found, bool(columns.positions["episode"]), lambda line: f"{grid.unit} {line}", findings), columns
