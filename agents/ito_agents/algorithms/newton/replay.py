"""Collecting transitions on either engine, and keeping them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.families import Family


@dataclass(frozen=True)
class Widened:
    """`policy` with `factor` times its standard deviation, up to `most` times the first and to the action space.

    On a good market the best variance grows by many powers of ten over an episode. Acting on that teaches no more.

    `keeps_first_mean` is for episodes that replay one history. A mean that answers to past gains would give the
    same days more weight in every episode, and no number of episodes would average that out.
    """

    policy: Family
    factor: float
    most: float
    keeps_first_mean: bool  # not read from the task, whose history is no part of a compiled function's key

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return self.policy.init(task, rng)

    def apply(self, params: Tree, point: Point) -> Gaussian:
        narrow = self.policy.apply(params, point)
        first = self.policy.apply(jax.tree.map(jnp.asarray, self.init(point.task, np.random.default_rng(0))), point)
        log_variance = jnp.minimum(
            narrow.log_variances + 2 * math.log(self.factor), first.log_variances + 2 * math.log(self.most)
        )
        widest = 2 * np.log((np.array(point.task.action_high) - point.task.action_low) / 4)
        mean = first.mean if self.keeps_first_mean else narrow.mean
        return Gaussian(mean, jnp.minimum(log_variance, widest), narrow.coupling)


def _widths(task: Task) -> dict[str, int]:
    vectors = {"state": task.state_size, "next_state": task.state_size, "action": task.action_size}
    return {name: vectors.get(name, 0) for name in Transitions._fields if name != "dt"}  # 0 marks a number


def row_width(task: Task) -> int:
    return sum(max(width, 1) for width in _widths(task).values())


def unpack(task: Task, rows: Array) -> Transitions:
    """Rows as stored: the fields of `Transitions` side by side."""
    columns, start = {}, 0
    for name, width in _widths(task).items():
        columns[name] = rows[..., start : start + width] if width else rows[..., start]
        start += max(width, 1)
    columns["dt"] = np.full(columns["reward"].shape, task.dt)
    return Transitions(**{**columns, **{flag: columns[flag] > 0 for flag in ("terminated", "ended", "valid")}})


def recorded_rows(batch: Transitions) -> np.ndarray:
    rows = batch.rows()
    return np.column_stack([column for name, column in rows._asdict().items() if name != "dt"]).astype(float)


class Round(NamedTuple):
    """What one set of parameters played, in the pieces in which it arrived."""

    acting: Parameters
    pieces: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Replay:
    """The latest transitions, oldest first. It is never changed in place."""

    rounds: tuple[Round, ...] = ()
    size: int = 0

    def with_round(self, acting: Parameters) -> "Replay":
        return Replay((*(played for played in self.rounds if played.pieces), Round(acting, ())), self.size)

    def with_rows(self, rows: np.ndarray, limit: int) -> "Replay":
        *earlier, last = self.rounds
        rounds, excess = [*earlier, Round(last.acting, (*last.pieces, rows))], self.size + len(rows) - limit
        while excess > 0:
            acting, (oldest, *others) = rounds[0]
            kept = (oldest[excess:], *others) if len(oldest) > excess else tuple(others)
            rounds[:1], excess = [Round(acting, kept)] if kept else [], excess - len(oldest)
        return Replay(tuple(rounds), min(limit, self.size + len(rows)))

    def blocks(self) -> Iterator[tuple[Parameters, np.ndarray]]:
        return ((played.acting, np.concatenate(played.pieces)) for played in self.rounds if played.pieces)
