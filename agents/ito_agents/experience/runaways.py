"""States that run away. They take ever longer steps, which a stable or a wandering one does not, in any units."""

from typing import Any

import numpy as np

EARLY_STEPS = 20
_WILD = 12.0  # times the longest step early in an episode


def calm_steps(rows: Any, dt: float) -> np.ndarray:
    """The longest change of each state in the time that the first steps of `dt` take in an episode, or zero."""
    return np.abs(rows.next_state - rows.state)[rows.time < EARLY_STEPS * dt].max(axis=0, initial=0.0)


def is_wild(rows: Any, calm: np.ndarray) -> np.ndarray:
    return ((np.abs(rows.next_state - rows.state) > _WILD * calm) & (calm > 0)).any(axis=1)
