"""Keeping transitions, so that they can be learnt from again."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions, row_width

_TICKS_PER_STEP = 1024
_ROWS_PER_SPARE = 4
_GOLDEN_RATIO = 0.6180339887498949


def take(rows: Transitions, index: Any) -> Transitions:
    """The rows at `index`: a slice, a mask or an array of positions."""
    return Transitions._make(column[index] for column in rows)


def joined(parts: Sequence[Transitions]) -> Transitions:
    """The rows of `parts`, one after another."""
    return parts[0] if len(parts) == 1 else Transitions._make(map(np.concatenate, zip(*parts, strict=True)))


def spread_positions(size: int, count: int) -> np.ndarray:
    """At most `count` positions from all over `size` rows, in order and out of step with any episode's length."""
    if size <= count:
        return np.arange(size)
    return np.sort((np.arange(count) * _GOLDEN_RATIO % 1 * size).astype(int))


def successors(task: Task, rows: Transitions) -> np.ndarray:
    """How many rows later each row's path goes on, however copies are interleaved; or zero if it does not."""
    ends = ((rows.time, rows.state), (rows.next_time, rows.next_state))
    # A log's times are rounded, and may be left out where they do not matter.
    ticks = 0.0 if task.time_index is None and task.horizon is None else _TICKS_PER_STEP / task.dt
    before, after = (np.column_stack([np.rint(time * ticks) + 0.0, state]) for time, state in ends)
    ahead, times, next_times = np.zeros(len(before), dtype=int), rows.time.tolist(), rows.next_time.tolist()
    waiting: dict[bytes, list[int]] = {}
    for index, (start, end, ended) in enumerate(zip(before, after, rows.ended.tolist(), strict=True)):
        if queue := waiting.get(start.tobytes()):
            # Coarse sensors give several copies the same reading. Those take their steps in turn.
            in_time = (each for each in queue if abs(next_times[each] - times[index]) < task.dt / 2)
            queue.remove(earlier := next(in_time, queue[-1]))
            ahead[earlier] = index - earlier
        if not ended:
            waiting.setdefault(end.tobytes(), []).append(index)
    return ahead


def path_order(task: Task, rows: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """The order that puts each path's rows together; and in that order, which rows follow the one before them."""
    path = list(range(len(rows.time)))
    for index, ahead in enumerate(successors(task, rows).tolist()):
        path[index + ahead] = path[index]
    order = np.argsort(path, kind="stable")
    return order, np.diff(np.take(path, order), prepend=-1) == 0


class _Table:
    """Packed rows that several replays share. Rows are only ever added after the last, so none of them changes."""

    def __init__(self, first: int, rows: np.ndarray, ahead: np.ndarray, spare: int) -> None:
        self.first, self.end = first, first + len(rows)
        self.rows = np.pad(rows, ((0, spare), (0, 0)))
        self.ahead = np.pad(ahead, (0, spare))  # how many rows later each row's path goes on, or zero


@dataclass(frozen=True, eq=False)
class Replay:
    """The latest `limit` transitions, oldest first. An algorithm may keep one in its state, and it is saved with that.

    `add` gives a new replay and leaves the old one as it was, so an interruption cannot leave it half updated.

    Args:
        task: The task that the transitions are of.
        limit: How many are kept.
        window: The steps of a path that `draw_windows` joins.

    Attributes:
        total: How many have been added. A row's number counts from the very first.
        size: How many are kept now.
    """

    task: Task
    limit: int
    window: int = 1
    total: int = 0
    size: int = 0
    _blocks: tuple[tuple[Any, int], ...] = ()  # the label of each run of rows, and the number after its last
    _table: Any = None

    def add(self, batch: Transitions, label: Any = None) -> "Replay":
        """Returns a replay that also holds the valid rows of `batch`, under a `label` such as who played them."""
        new = batch.rows().packed()
        if not len(new):
            return self
        total, size = self.total + len(new), min(self.size + len(new), self.limit)
        table, new = self._table, new[-size:]
        if table is None or table.end != self.total or total - table.first > len(table.rows):
            table = self._copied(total - size, len(new) + size // _ROWS_PER_SPARE)
        table.rows[total - len(new) - table.first : total - table.first], table.end = new, total
        goes_on = bool(self._blocks) and self._blocks[-1][0] is label
        blocks = (*(each for each in self._blocks[: -1 if goes_on else None] if each[1] > total - size), (label, total))
        replay = replace(self, total=total, size=size, _blocks=blocks, _table=table)
        if self.window > 1:  # the new rows hold a step of nearly every copy, so their paths began no further back
            ahead = successors(self.task, replay.rows(self.total - 2 * len(new)))
            table.ahead[total - len(ahead) - table.first : total - table.first] = ahead
        return replay

    def _copied(self, first: int, spare: int) -> _Table:
        """A table of its own for the rows from number `first`."""
        if first >= self.total:
            return _Table(first, np.empty((0, row_width(self.task))), np.empty(0, dtype=int), spare)
        kept = slice(first - self._table.first, self.total - self._table.first)
        ahead = self._table.ahead[kept]
        return _Table(first, self._table.rows[kept], ahead * (ahead < np.arange(len(ahead), 0, -1)), spare)

    def without(self, label: Any) -> "Replay":
        """Returns a replay without the rows that were added under the object `label`."""
        replay = Replay(self.task, self.limit, self.window)
        for own, rows in self.blocks():
            replay = replay if own is label else replay.add(rows, own)
        return replay

    def rows(self, first: int = 0, end: int | None = None) -> Transitions:
        """Returns the rows that are kept, from number `first` to before `end`, along one axis. They are read-only."""
        if not self.size:
            raise ValueError("The replay holds no transitions yet.")
        first, end = max(first, self.total - self.size), self.total if end is None else end
        packed = self._table.rows[first - self._table.first : end - self._table.first]
        packed.flags.writeable = False
        return Transitions.unpacked(self.task, packed)

    def _packed(self, numbers: np.ndarray) -> np.ndarray:
        return self._table.rows.take(numbers - self._table.first, axis=0)

    def _draw(self, rng: np.random.Generator, shape: int | tuple[int, ...], latest: float = 1.0) -> np.ndarray:
        if not self.size:
            raise ValueError("The replay holds no transitions yet.")
        return rng.integers(self.total - max(1, round(latest * self.size)), self.total, shape)

    def sample(self, rng: np.random.Generator, size: int, latest: float = 1.0) -> Transitions:
        """Returns `size` rows that `rng` draws, with replacement, from the `latest` share of those that are kept."""
        return Transitions.unpacked(self.task, self._packed(self._draw(rng, size, latest)))

    def spread(self, count: int) -> Transitions:
        """Returns at most `count` rows from all over the replay, in order."""
        numbers = self.total - self.size + spread_positions(self.size, count)
        return Transitions.unpacked(self.task, self._packed(numbers))

    def draw_windows(self, rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns packed rows in this `shape`: one step of each window that `rng` draws, and each whole window.

        A window stops where its path does. Its step is drawn regardless, and is not `valid` if it lies beyond. If
        windows are single steps, the second result is None.
        """
        last = self._draw(rng, shape)
        if self.window == 1:
            return self._packed(last), None
        packed, table, first = self._packed(last), Transitions.columns(self.task, self._table.rows), self._table.first
        whole, step, place = Transitions.columns(self.task, packed), last, rng.integers(self.window, size=shape)
        is_there = place == 0
        for index in range(1, self.window):
            ahead = self._table.ahead[last - first]
            goes_on = (ahead > 0) & (last + ahead < self.total)
            last = last + goes_on * ahead
            whole.reward[:] += goes_on * np.exp(-self.task.discount_rate * whole.dt) * table.reward[last - first]
            whole.dt[:] += goes_on * table.dt[last - first]
            step, is_there = np.where(place == index, last, step), is_there | (goes_on & (place == index))
        end, steps = Transitions.columns(self.task, self._packed(last)), self._packed(step)
        for name in ("next_time", "next_state", "terminated", "ended"):
            getattr(whole, name)[:] = getattr(end, name)
        Transitions.columns(self.task, steps).valid[:] = is_there
        return steps, packed

    @property
    def labels(self) -> list[Any]:
        """The label of each block."""
        return [label for label, _ in self._blocks]

    def blocks(self) -> Iterator[tuple[Any, Transitions]]:
        """Returns each run of rows that were added under one object as their label, with that label."""
        edges = itertools.pairwise((0, *(end for _, end in self._blocks)))
        return ((label, self.rows(*edge)) for label, edge in zip(self.labels, edges, strict=True))

    def arrays(self) -> dict[str, np.ndarray]:
        """Returns the rows as arrays to be saved, by the names of their fields. Labels are for the caller to save."""
        if not self.size:
            return {}
        sizes = np.diff([end for _, end in self._blocks], prepend=self.total - self.size)
        return {**self.rows()._asdict(), "block_sizes": sizes}

    def restored(self, arrays: Mapping[str, np.ndarray], total: int | None = None) -> "Replay":
        """Returns a replay like this one that holds `arrays`, and has seen `total` rows. Each block gets a label."""
        if not arrays:
            return Replay(self.task, self.limit, self.window)
        rows = Transitions(**{name: arrays[name] for name in Transitions._fields})
        kept, sizes = len(rows.time), arrays.get("block_sizes", [len(rows.time)])
        if total is not None and kept < min(total, self.limit):
            raise ValueError(f"The agent has forgotten all but {kept:,} transitions. Keep replay_limit at most that.")
        replay = Replay(self.task, self.limit, self.window, (total or kept) - kept)
        for size, end in zip(sizes, np.cumsum(sizes), strict=True):
            replay = replay.add(take(rows, slice(end - size, end)), object())
        return replay
