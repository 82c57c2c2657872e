"""A replay that is cheap to add a few rows to and to draw from, however large it is."""

from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions, row_width
from ito_agents.experience.replay import successors


class Ring(NamedTuple):
    """The latest `limit` of the `total` transitions so far, packed. A row's number counts from the very first.

    `add` writes into the arrays that an earlier ring shares. That one stays usable: until the table is full it does
    not see the new rows, and after that they only replace its oldest.
    """

    task: Task
    limit: int
    window: int  # the steps of a path that `draw_windows` joins
    table: np.ndarray
    ahead: np.ndarray  # how many rows later each row's path goes on, or zero
    total: int = 0

    @staticmethod
    def empty(task: Task, limit: int, window: int = 1) -> "Ring":
        return Ring(task, limit, window, np.empty((0, row_width(task))), np.empty(0, dtype=int))

    @property
    def size(self) -> int:
        return min(self.total, self.limit)

    def add(self, rows: Transitions) -> "Ring":
        ring, total = self, self.total + len(rows.time)
        if (spare := min(2 * total, self.limit) - len(self.table)) and len(self.table) < total:
            ring = self._replace(table=np.pad(self.table, ((0, spare), (0, 0))), ahead=np.pad(self.ahead, (0, spare)))
        places = np.arange(self.total, total)[-self.limit :] % self.limit
        ring.table[places], ring.ahead[places] = rows.packed()[-self.limit :], 0
        ring = ring._replace(total=total)
        if self.window > 1:  # the new rows hold a step of nearly every copy, so their paths began no further back
            ahead = successors(self.task, ring.rows(self.total - 2 * len(places)))
            ring.ahead[np.arange(total - len(ahead), total) % self.limit] = ahead
        return ring

    def packed(self, numbers: np.ndarray) -> np.ndarray:
        return self.table.take(numbers % self.limit, axis=0)

    def rows(self, first: int = 0, end: int | None = None) -> Transitions:
        """Those of the rows from `first` to before `end` that are still kept, in order."""
        numbers = np.arange(max(first, self.total - self.size), self.total if end is None else end)
        return Transitions.unpacked(self.task, self.packed(numbers))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], latest: float = 1.0) -> np.ndarray:
        """Numbers of rows, drawn with replacement from the `latest` share of those that are kept."""
        return rng.integers(self.total - max(1, round(latest * self.size)), self.total, shape)

    def draw_windows(self, rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
        """Packed rows: one step of each window, and unless windows are single steps, each whole one as a transition.

        A window stops where its path does. Its step is drawn regardless, and is not `valid` if it lies beyond.
        """
        last = self.draw(rng, shape)
        if self.window == 1:
            return self.packed(last), None
        packed, table = self.packed(last), Transitions.columns(self.task, self.table)
        whole, step, place = Transitions.columns(self.task, packed), last, rng.integers(self.window, size=shape)
        is_there = place == 0
        for index in range(1, self.window):
            ahead = self.ahead[last % self.limit]
            goes_on = (ahead > 0) & (last + ahead < self.total)
            last = last + goes_on * ahead
            whole.reward[:] += goes_on * np.exp(-self.task.discount_rate * whole.dt) * table.reward[last % self.limit]
            whole.dt[:] += goes_on * table.dt[last % self.limit]
            step, is_there = np.where(place == index, last, step), is_there | (goes_on & (place == index))
        end, steps = Transitions.columns(self.task, self.packed(last)), self.packed(step)
        for name in ("next_time", "next_state", "terminated", "ended"):
            getattr(whole, name)[:] = getattr(end, name)
        Transitions.columns(self.task, steps).valid[:] = is_there
        return steps, packed

    def restored(self, rows: Transitions, total: int) -> "Ring":
        """A ring whose `rows()` are these, and that has seen `total` in all."""
        kept = len(rows.time)
        if kept < min(total, self.limit):
            raise ValueError(f"The agent has forgotten all but {kept:,} transitions. Keep replay_limit at most that.")
        return self._replace(total=total - kept).add(rows)
