"""How a plant's model answers its actions near the middle of its log, and how its filter answers a load.

A *load* is a lasting, unmeasured addition to an action. Matrices act on rows.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_discrete_are

from ito_agents.core.task import Array, Tree
from ito_agents.networks import filtering

_MOST_STEPS = 20_000
_SLIGHT = 0.1  # of a reading's spread: an action that moves it by less does not set the pace
_DOUBTS = 10.0 ** np.arange(-3, 1, 0.25)  # of an action's range, per step


class Response(NamedTuple):
    """What one step makes of a small change of the state, of an action by its whole range, and of the surprise."""

    of_state: np.ndarray
    of_action: np.ndarray
    of_surprise: np.ndarray

    @staticmethod
    def of(own: Tree, inner: np.ndarray, ranges: np.ndarray) -> "Response":
        def step(inner: Array, drive: Array, surprise: Array) -> Array:
            return filtering.corrected(own, inner + filtering.drift(own, inner, drive), surprise)

        rest = inner, np.zeros(len(own["drift"]) - len(inner) - 1), np.zeros(filtering.readings_of(own))
        of_state, of_drive, of_surprise = (np.array(each).T for each in jax.jit(jax.jacfwd(step, (0, 1, 2)))(*rest))
        sizes = ranges / own["frame"]["spread"][-len(ranges) :]
        return Response(of_state, sizes[:, None] * of_drive[-len(ranges) :], of_surprise)

    def held(self, steps: int) -> np.ndarray:
        """What a steady push adds up to after each of so many steps."""
        sums = [np.eye(len(self.of_state))]
        while len(sums) < min(steps, _MOST_STEPS) and np.abs(sums[-1]).max() < 1e9:
            sums.append(sums[0] + sums[-1] @ self.of_state)
        return np.array(sums)

    def reach(self, steps: int) -> np.ndarray:
        """How far the actions can move each reading, after each of so many steps."""
        return np.abs(self.of_action @ self.held(steps)[:, :, : len(self.of_surprise)]).sum(axis=1)

    def response_steps(self, most: int) -> np.ndarray:
        """For each reading that the actions move: when they have moved it by its spread, or most of the way."""
        peak = (reach := self.reach(most)).max(axis=0)
        steps = 1 + (reach >= np.minimum(1.0, 0.63 * peak)).argmax(axis=0)
        return steps[peak >= min(_SLIGHT, peak.max())]

    def lag(self) -> np.ndarray:
        """The lasting surprise of each reading under loads of the actions' whole ranges."""
        readings, size = self.of_surprise.shape
        kept = (np.eye(size) - np.eye(size, readings) @ self.of_surprise) @ self.of_state
        if np.abs(np.linalg.eigvals(kept)).max() >= 1:
            return np.full(readings, np.inf)
        return np.abs(self.of_action @ np.linalg.inv(np.eye(size) - kept)[:, :readings]).sum(axis=0)

    def alert(self, scatter: np.ndarray, steps: int) -> "Response":
        """With a filter that lags behind a load by no more than the load does in so many `steps`.

        A log without loads teaches a filter to trust its model over the readings. So this is Kalman's filter for the
        least doubt about the actions that keeps it close.
        """
        reach, found = np.maximum(self.reach(steps).max(axis=0), _SLIGHT), self
        reads, passed_on = np.eye(*self.of_surprise.shape).T, self.of_surprise @ self.of_state
        for doubt in _DOUBTS:
            if (found.lag() <= reach).all():
                break
            noise = passed_on.T @ scatter @ passed_on + doubt**2 * self.of_action.T @ self.of_action
            error = solve_discrete_are(self.of_state, reads, (noise + noise.T) / 2, scatter, s=passed_on.T @ scatter)
            gain = np.linalg.solve(reads.T @ error @ reads + scatter, reads.T @ error + scatter @ self.of_surprise)
            found = self._replace(of_surprise=gain)
        return found
