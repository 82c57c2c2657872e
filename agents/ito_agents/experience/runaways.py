"""States that run away. They take ever longer steps, which a stable or a wandering one does not, in any units."""

from typing import Any

import numpy as np

EARLY_STEPS = 20
LOOK_EVERY = 3  # steps between two looks for a runaway
_WILD = 12.0  # times the longest step early in an episode


def calm_steps(rows: Any, dt: float) -> np.ndarray:
    """The longest change of each state in the time that the first steps of `dt` take in an episode, or zero."""
    return np.abs(rows.next_state - rows.state)[rows.time < EARLY_STEPS * dt].max(axis=0, initial=0.0)


def is_wild(rows: Any, calm: np.ndarray) -> np.ndarray:
    return ((np.abs(rows.next_state - rows.state) > _WILD * calm) & (calm > 0)).any(axis=1)


class RunawayWatch:
    """Is shown one step of every copy at each look, and says which copies to abandon."""

    def __init__(self, dt: float) -> None:
        self._dt, self._calm, self._was_wild = dt, np.zeros(1), np.zeros(1, dtype=bool)

    def lost(self, row: Any, ended: np.ndarray) -> np.ndarray:
        self._calm = np.maximum(self._calm, calm_steps(row, self._dt))
        wild = is_wild(row, self._calm) & ~ended
        lost, self._was_wild = wild & self._was_wild, wild  # one long step may be a jump
        return lost
