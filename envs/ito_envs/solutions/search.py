"""The best action at every node at once: a ladder of trial actions to find the hill, and parabolas to climb it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ito_envs.actions import Actions

Gains = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (nodes' indices, actions) -> Q
Mixture = list[tuple[Any, np.ndarray]]  # actions for the nodes, each after its chance

UNBOUNDED = 1e6


def ladder(low: float, high: float, rungs: int) -> np.ndarray:
    """Actions that are evenly spaced between the bounds, and `rungs` ever smaller ones on each side of zero.

    The small ones are there because a bound often says nothing about the size of a good action.
    """
    rest = np.clip(0.0, low, high)
    ends = np.clip(
        [low, high], rest - UNBOUNDED if np.isinf(low) else low, rest + UNBOUNDED if np.isinf(high) else high
    )
    small = rest + np.outer(ends - rest, 4.0 ** -np.arange(1.5, rungs + 1.5))
    return np.unique([*np.linspace(ends[0], ends[1], 9 if rungs else 5), rest, *small.ravel()])


class Search:
    """The best actions so far, and how far from each to look next. They carry over from one sweep to the next."""

    def __init__(self, actions: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.actions, self._low, self._high = actions, low, high
        self._radius = self._sizes() / 4

    def improve(self, gains: Gains, *, rungs: int | None, rounds: int) -> np.ndarray:
        """Move the actions uphill and return their Q. With `rungs`, also try a ladder along each action."""
        rows = np.arange(len(self.actions))
        self._best = np.full(len(rows), -np.inf)
        if not rungs:
            self._climb(gains, rows, rounds)
        if rungs is not None:
            before = self.actions.copy()
            for index, (low, high) in enumerate(zip(self._low, self._high, strict=True)):
                values = ladder(low, high, rungs) if rungs else self._useful(index)
                trials = np.tile(self.actions, (len(values) + bool(rungs), 1, 1))
                trials[-len(values) :, :, index] = values[:, None]
                self._try(gains, rows, trials)
            moved = rows if rungs else np.flatnonzero((before != self.actions).any(axis=1))
            self._radius[moved] = self._sizes()[moved] / 4
            self._climb(gains, moved, rounds)
        return self._best

    def again(self, gains: Gains) -> np.ndarray:
        """Q, for gains so like the last that a new search is not worth its cost."""
        return gains(np.arange(len(self.actions)), self.actions)

    @property
    def mixture(self) -> Mixture:
        return [(1.0, self.actions)]

    def _useful(self, index: int) -> np.ndarray:
        """The bounds, and actions of the size that some nodes take. One node's best may be another's too."""
        low, high = self._low[index], self._high[index]
        size = np.quantile(abs(self.actions[:, index]), 0.9)
        return np.union1d(
            ladder(low, high, 0)[[0, -1]], np.clip(size * np.array([-2, -1, -0.4, 0, 0.4, 1, 2]), low, high)
        )

    def _sizes(self) -> np.ndarray:
        """The scale of each action, against which a move is large or small."""
        sizes, width = abs(self.actions), self._high - self._low
        typical = np.sort(sizes, axis=0)[len(sizes) // 2]
        return np.minimum(sizes + np.maximum(typical, 1e-6 * np.minimum(width, UNBOUNDED)), width)

    def _try(self, gains: Gains, rows: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Keep the best of `trials`, `(trials, rows, m)`, where it is an improvement. Returns the Q of all."""
        results = gains(np.tile(rows, len(trials)), trials.reshape(-1, trials.shape[-1])).reshape(len(trials), -1)
        best = results.max(axis=0)
        better = np.flatnonzero(best > self._best[rows])
        self.actions[rows[better]] = trials[results.argmax(axis=0)[better], better]
        self._best[rows[better]] = best[better]
        return results

    def _climb(self, gains: Gains, rows: np.ndarray, rounds: int) -> None:
        sizes = self._sizes()
        for _ in range(rounds):
            if not len(rows):
                return
            start, radius = self.actions[rows], self._radius[rows]
            self._try(gains, rows, np.clip(start + self._moves(gains, rows, start, radius), self._low, self._high))
            moved = abs(self.actions[rows] - start)
            shrunk = np.maximum(np.clip(moved, radius / 4, radius * 4), sizes[rows] / 100)
            self._radius[rows] = np.minimum(shrunk, (self._high - self._low) / 4)
            rows = rows[(np.maximum(moved, radius) > sizes[rows] / 20).any(axis=1)]  # a wide parabola is inexact

    def _moves(self, gains: Gains, rows: np.ndarray, start: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Fit a quadratic around `start`, and return the moves that it suggests."""
        size = start.shape[1]
        up = np.where(start + radius <= self._high, radius, -2 * radius)
        down = np.where(start - radius >= self._low, -radius, 2 * radius)
        units = np.eye(size)[:, None]
        offsets = [0 * up, *(units * up), *(units * down), *([up] if size == 2 else [])]
        results = self._try(gains, rows, start + np.array(offsets))
        rise_up, rise_down = (results[1 + first : 1 + first + size].T - results[0, :, None] for first in (0, size))
        curvature = 2 * (rise_up / up - rise_down / down) / (up - down)
        slope = rise_up / up - curvature * up / 2
        leap = np.sign(slope) * np.where(np.isfinite(self._high - self._low), self._high - self._low, 16 * radius)
        moves = [np.where(curvature < 0, -slope / curvature, leap)]
        if size == 2:  # Newton's step. The move above is the better one where a bound binds.
            cross = ((results[-1] - results[0] - rise_up.sum(axis=1)) / up.prod(axis=1))[:, None]
            determinant = curvature.prod(axis=1, keepdims=True) - cross**2
            moves.append((cross * slope[:, ::-1] - curvature[:, ::-1] * slope) / determinant)
        return np.where(np.isfinite(moves), moves, 0.0)


class _AmongChoices(Search):
    def __init__(self, actions: np.ndarray, choices: np.ndarray) -> None:
        self.actions, self._choices = actions, choices

    def improve(self, gains: Gains, *, rungs: int | None, rounds: int) -> np.ndarray:
        return self.again(gains)

    def again(self, gains: Gains) -> np.ndarray:
        rows, count = np.arange(len(self.actions)), len(self._choices)
        results = gains(np.tile(rows, count), self._choices.repeat(len(rows), axis=0)).reshape(count, -1)
        self.actions = self._choices[results.argmax(axis=0)]
        return results.max(axis=0)


class _OrStopping(Search):
    """The best way to go on is kept up at every node, and compared with stopping."""

    def __init__(self, actions: np.ndarray, going_on: Search) -> None:
        self.actions, self._going_on = actions, going_on

    def improve(self, gains: Gains, *, rungs: int | None, rounds: int) -> np.ndarray:
        return self._compared(gains, lambda own: self._going_on.improve(own, rungs=rungs, rounds=rounds))

    def again(self, gains: Gains) -> np.ndarray:
        return self._compared(gains, self._going_on.again)

    def _compared(self, gains: Gains, search: Callable[[Gains], np.ndarray]) -> np.ndarray:
        going = search(lambda rows, actions: gains(rows, np.column_stack([actions, np.zeros(len(rows))])))
        actions = np.column_stack([self._going_on.actions, np.ones(len(going))])
        stopping = gains(np.arange(len(going)), actions)
        self.actions = np.column_stack([self._going_on.actions, stopping > going])
        return np.maximum(going, stopping)


def search_from(actions: np.ndarray, allowed: Actions) -> Search:
    """The kind that suits what is `allowed`."""
    actions = np.clip(actions, allowed.low, allowed.high)
    if allowed.choices is not None:
        return _AmongChoices(actions, allowed.choices)
    if not allowed.stops:
        return Search(actions, allowed.low, allowed.high)
    own = actions[:, :-1].copy()
    going_on = Search(own, allowed.low[:-1], allowed.high[:-1]) if own.size else _AmongChoices(own, own[:1])
    return _OrStopping(actions, going_on)
