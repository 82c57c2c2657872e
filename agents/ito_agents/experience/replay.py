"""Keeping transitions, so that they can be learnt from again."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Transitions

_TICKS_PER_STEP = 1024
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
    ahead = np.zeros(len(before), dtype=int)
    waiting: dict[bytes, int] = {}
    for index, (start, end, ended) in enumerate(zip(before, after, rows.ended.tolist(), strict=True)):
        if (earlier := waiting.pop(start.tobytes(), None)) is not None:
            ahead[earlier] = index - earlier
        if not ended:
            waiting[end.tobytes()] = index
    return ahead


class _Piece(NamedTuple):
    label: Any
    rows: Transitions


@dataclass(frozen=True, eq=False)
class Replay:
    """The latest `limit` transitions, oldest first.

    It is never changed in place, so an interruption cannot leave it half updated. Rows may carry a label, such as
    the parameters that played them.
    """

    limit: int
    size: int = 0
    _pieces: tuple[_Piece, ...] = ()

    def add(self, batch: Transitions, label: Any = None) -> "Replay":
        """A replay that also holds the valid rows of `batch`, and has forgotten the oldest beyond the limit."""
        rows = batch.rows()
        if not len(rows.reward):
            return self
        pieces, size = [*self._pieces, _Piece(label, rows)], self.size + len(rows.reward)
        while size > self.limit:
            oldest = pieces.pop(0)
            size -= len(oldest.rows.reward)
            if size < self.limit:
                pieces.insert(0, oldest._replace(rows=take(oldest.rows, slice(size - self.limit, None))))
                size = self.limit
        return Replay(self.limit, size, tuple(pieces))

    def without(self, label: Any) -> "Replay":
        """A replay without the rows that were added under the object `label`."""
        pieces = tuple(piece for piece in self._pieces if piece.label is not label)
        return Replay(self.limit, sum(len(piece.rows.reward) for piece in pieces), pieces)

    @cached_property
    def _rows(self) -> Transitions:
        if not self.size:
            raise ValueError("The replay holds no transitions yet.")
        return joined([piece.rows for piece in self._pieces])

    def rows(self) -> Transitions:
        """All rows, along one axis. Do not write to them."""
        return self._rows

    def sample(self, key: np.random.Generator | int | Array, size: int) -> Transitions:
        """`size` rows drawn with replacement. `key` is a NumPy generator, a seed or a JAX key."""
        seed = np.asarray(jax.random.key_data(key)) if isinstance(key, jax.Array) else key
        return take(self.rows(), np.random.default_rng(seed).integers(self.size, size=size))

    def spread(self, count: int) -> Transitions:
        """At most `count` rows from all over the replay, in order. Unlike `rows`, it copies no others."""
        ends = np.cumsum([len(piece.rows.reward) for piece in self._pieces])
        chosen = spread_positions(self.size, count)
        parts = zip(self._pieces, np.split(chosen, np.searchsorted(chosen, ends[:-1])), ends, strict=True)
        return joined([take(piece.rows, positions - end) for piece, positions, end in parts])

    def _runs(self) -> list[list[_Piece]]:
        return [list(run) for _, run in itertools.groupby(self._pieces, key=lambda piece: id(piece.label))]

    @property
    def labels(self) -> list[Any]:
        """The label of each block."""
        return [run[0].label for run in self._runs()]

    def blocks(self) -> Iterator[tuple[Any, Transitions]]:
        """Each run of rows that were added under one object as their label, with that label."""
        return ((run[0].label, joined([piece.rows for piece in run])) for run in self._runs())

    def arrays(self) -> dict[str, np.ndarray]:
        """The rows as arrays to be saved, by the names of their fields. The labels are for the caller to save."""
        if not self.size:
            return {}
        sizes = [sum(len(piece.rows.reward) for piece in run) for run in self._runs()]
        return {**joined([piece.rows for piece in self._pieces])._asdict(), "block_sizes": np.array(sizes)}

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray], limit: int, labels: Sequence[Any] | None = None) -> "Replay":
        """The replay that `arrays()` described, with one of `labels` for each block."""
        replay = Replay(limit)
        if not arrays:
            return replay
        rows, sizes = Transitions(**{name: arrays[name] for name in Transitions._fields}), arrays["block_sizes"]
        for label, size, end in zip(labels or [None] * len(sizes), sizes, np.cumsum(sizes), strict=True):
            replay = replay.add(take(rows, slice(end - size, end)), label)
        return replay
