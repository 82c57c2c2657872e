"""Reading a log's cells as numbers."""

import re
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ito_lab.logs.columns import Columns, find_columns
from ito_lab.logs.names import NAMED_ROLES, bare, is_cost
from ito_lab.logs.options import LogOptions
from ito_lab.logs.rows import LogRows, in_order
from ito_lab.logs.times import SECONDS_IN, as_stamps, joined, seconds_of
from ito_lab.tables.grid import Grid, text_of
from ito_lab.tables.numerals import MISSING, find_decimal_mark, looks_like_number, parse_numbers
from ito_lab.tables.request import Findings, listed, quoted
from ito_lab.tables.sources import read_file
from ito_lab.tables.stamps import is_stamp

_NUMERIC = ("state", "action", "reward", "next_state", "dt", *NAMED_ROLES)
_SERIAL_DAYS = (32_874, 54_789)  # as a spreadsheet counts those of 1990 to 2049
_FLAGS = {"true": True, "yes": True, "t": True, "1": True, "false": False, "no": False, "f": False, "0": False}


def _is_number(text: str) -> bool:
    return text.removeprefix("-").replace(".", "", 1).isdecimal() or looks_like_number(text)  # the quickest first


def _texts(grid: Grid, positions: list[int], rows: np.ndarray) -> list[str]:
    cells = zip(*(grid.column(position)[rows].tolist() for position in positions), strict=True)
    return [joined([text_of(cell) for cell in parts]) for parts in cells]


def _data_rows(grid: Grid, columns: Columns, date_format: str | None, findings: Findings) -> np.ndarray:
    """The rows that have a time, or without times a number. Units, repeated headers and a footer have none."""
    rows = np.arange(columns.header_row + 1, len(grid.cells))
    texts = _texts(grid, columns.times[0], rows) if columns.times else [""] * len(rows)
    is_timed = np.array([_is_number(text) or is_stamp(text, date_format) for text in texts], dtype=bool)
    has_number = is_timed.copy()
    for position in chain.from_iterable(columns.positions[role] for role in _NUMERIC):
        has_number[~has_number] = [_is_number(text_of(cell)) for cell in grid.column(position)[rows[~has_number]]]
    if not columns.times:
        if columns.positions["time"]:  # it is empty beside the data
            texts = _texts(grid, columns.positions["time"][:1], rows)
        is_timed = has_number & np.array([not text for text in texts], dtype=bool)
    remedy = "Correct or delete the row, or say how times are written with --date-format, as in '%d.%m.%Y %H.%M'."
    for index in np.flatnonzero(has_number & ~is_timed):
        if is_timed[index:].any() or is_timed.sum() < 2:
            raise ValueError(f"{quoted(texts[index])} in {grid.place(rows[index])} is not a time. {remedy}")
        findings.warnings.append(f"The log's {grid.place(rows[index])} has no time, and was left out.")
    if is_timed.sum() < 2:
        raise ValueError("The log has fewer than two rows of data below its header. Save it again.")
    return rows[is_timed]


def _flags(grid: Grid, positions: list[int], rows: np.ndarray) -> np.ndarray:
    if not positions:
        return np.zeros(len(rows), dtype=bool)
    codes, texts = grid.distinct(positions[0], rows)
    # numpy.savetxt writes 1 as 1.000000000000000000e+00.
    texts = [re.sub(r"(?<=^[01])[.,]0*(e[-+]0+)?$", "", text, flags=re.IGNORECASE) for text in texts]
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


def _endings(grid: Grid, columns: Columns, rows: np.ndarray) -> dict[str, np.ndarray]:
    """`done` is true at either kind of ending, so the other flags say which it was."""
    terminated, truncated, done, first = (
        _flags(grid, columns.positions[role], rows) for role in ("terminated", "truncated", "done", "first")
    )
    if not columns.positions["terminated"]:
        terminated = done & ~truncated
    return {"terminated": terminated, "truncated": truncated | (done & ~terminated), "is_first": first}


class _Cells:
    """The cells of a log's rows of data, read by what their columns hold."""

    def __init__(self, grid: Grid, columns: Columns, options: LogOptions, findings: Findings) -> None:
        self._grid, self._columns, self._options, self._findings = grid, columns, options, findings
        self.rows = rows = _data_rows(grid, columns, options.reading.date_format, findings)
        self.episodes = _episodes(grid, columns.positions["episode"], rows)
        numeric = [position for role in _NUMERIC for position in columns.positions[role]]
        numeric += [each[0] for each in columns.times if len(each) == 1 and _is_number(grid.row(rows[0])[each[0]])]
        cells = chain.from_iterable(grid.column(position)[rows] for position in numeric)
        self._decimal = options.reading.decimal or find_decimal_mark(cells, grid.delimiter)

    def _column(self, position: int) -> np.ndarray:
        grid, name = self._grid, self._columns.header[position]
        missing = MISSING | {text.strip().lower() for text in self._options.reading.missing}

        def place(row: int) -> str:
            return f"in {grid.place(self.rows[row])}, column {name!r},"

        return parse_numbers(grid.column(position)[self.rows], self._decimal, missing, place)

    def numbers(self, role: str) -> np.ndarray:
        table = np.empty((len(self.rows), len(self._columns.positions[role])))
        for index, name in enumerate(self._columns.names(role)):
            table[:, index] = self._column(self._columns.positions[role][index])
            if role != "dt" and np.isnan(table[:, index]).all():
                raise ValueError(f"The log's column {name!r} is empty. Fill it in, or choose another.")
        return table

    def _plain_times(self, numbers: np.ndarray, findings: Findings) -> tuple[np.ndarray, np.ndarray]:
        unit, zone = self._options.time_unit, self._options.time_zone
        may_be_serial = _SERIAL_DAYS[0] < numbers.min() and numbers.max() < _SERIAL_DAYS[1]
        if zone or (unit and not may_be_serial):
            flag = "--time-zone" if zone else "--time-unit"
            raise ValueError(f"The log's times are plain numbers, which are taken as they stand. Leave out {flag}.")
        if unit:
            seconds = (numbers * SECONDS_IN["days"]).round(3)
            return (seconds - seconds.min()) / SECONDS_IN[unit], seconds
        if may_be_serial:
            findings.warnings.append(
                f"Times such as {numbers[0]:g} are taken as they stand. If they are a spreadsheet's dates, "
                "then time and all rates count in days, and --time-unit changes that."
            )
        return numbers, numbers

    def _time(self, positions: list[int], findings: Findings) -> tuple[np.ndarray, np.ndarray]:
        options, texts = self._options, _texts(self._grid, positions, self.rows)

        def place(row: int) -> str:
            return self._grid.place(self.rows[row])

        form = options.reading.date_format
        if _is_number(texts[0]) and not (form and is_stamp(texts[0], form)):
            if (stamps := as_stamps(numbers := self._column(positions[0]))) is None:
                return self._plain_times(numbers, findings)
            read = f"times of day: {stamps[0]}" if ":" in stamps[0] else "dates"
            findings.notes.append(f"Times such as {texts[0]} were read as {read}.")
            texts = stamps
        seconds, moments = seconds_of(texts, self.episodes, place, options.time_zone, options.reading, findings)
        unit = options.time_unit or "seconds"
        if options.dt is None:
            findings.notes.append(f"Time is counted in {unit}, and so are all rates. --time-unit changes that.")
        return seconds / SECONDS_IN[unit], moments

    def times(self, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's `time` and `moment`. Under --dt they need only put the rows in order."""
        columns = self._columns
        if not columns.times:
            if self._options.dt is None and np.isnan(dt).all():
                raise ValueError(
                    "The log has no times. If its rows are evenly spaced, give the time between them with --dt."
                    + ("" if columns.positions["time"] else " Otherwise name their column with --time-column.")
                )
            steps = [each for each in columns.positions["counter"] if "step" in bare(columns.header[each])]
            if self._options.dt is None:
                lasts = pd.Series(dt).fillna(np.nanmedian(dt)).groupby(self.episodes)
                time = lasts.shift(fill_value=0.0).groupby(self.episodes).cumsum().to_numpy()
            else:
                time = pd.Series(self.episodes).groupby(self.episodes).cumcount().to_numpy(dtype=float)
                time = counted if steps and np.isfinite(counted := self._column(steps[0])).all() else time
            return time, time
        names = [columns.header[position] for each in columns.times for position in each]
        choose = "Choose one with --time-column NAME, or join a date and its time of day with --time-column DATE,TIME."
        remedy = choose if len(set(names)) > 1 else "Bring the channels onto common times."
        several = ValueError(f"Several columns could be the log's time, and they differ: {listed(names)}. {remedy}")
        time, moments = self._time(columns.times[0], self._findings)
        for other in columns.times[1:]:
            try:
                apart = np.abs(self._time(other, Findings())[1] - moments)
            except ValueError:
                raise several from None
            if (apart > np.nanmedian(np.abs(np.diff(moments))) / 2).any():
                raise several
        return time, moments


def read_rows(path: Path, options: LogOptions, findings: Findings) -> tuple[LogRows, Columns]:
    """Read a CSV file or a workbook. Costs become negative rewards."""
    grid = read_file(path, options.reading, findings, options.most_rows)
    grid, columns = find_columns(grid, options.columns, findings)
    cells = _Cells(grid, columns, options, findings)
    rows, reward = cells.rows, cells.numbers("reward").sum(axis=1)  # zero, where the log needs none
    for name in columns.names("reward"):
        if options.reward_kind == "cost" or (options.reward_kind is None and is_cost(name, bool((reward > 0).any()))):
            findings.notes.append(f"The reward is minus {name!r}.")
            reward = -reward
    dt = cells.numbers("dt")[:, 0] if columns.positions["dt"] and not options.dt else np.full(len(rows), np.nan)
    time, moment = cells.times(dt)
    found = LogRows(
        line=grid.lines[rows],
        episode=cells.episodes,
        time=time,
        moment=moment,
        state=np.hstack([cells.numbers(role) for role in ("state", *NAMED_ROLES)]),
        action=cells.numbers("action"),
        reward=reward,
        next_state=cells.numbers("next_state"),
        dt=dt,
        **_endings(grid, columns, rows),
    )
    if (is_lost := np.isnan(time)).any():  # no step may span the rows that are left out
        before = pd.Series(is_lost).groupby(cells.episodes).shift(fill_value=False).to_numpy()
        found = replace(found, is_first=found.is_first | before).take(~is_lost)
    has_episodes, only_orders = bool(columns.positions["episode"]), options.dt is not None
    found = in_order(found, has_episodes, only_orders, lambda line: f"{grid.unit} {line}", findings)
    if count := len(columns.positions["set_point"]):  # one may be written only when it changes
        found.state[:, -count:] = pd.DataFrame(found.state[:, -count:]).ffill().bfill()
    return found, columns
