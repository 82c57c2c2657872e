"""How far learning has come. It is replaced whole, so an interruption never leaves half an update."""

from typing import Any, NamedTuple

import numpy as np

from ito_agents.core.task import Array
from ito_agents.equations.rules import LearnerState


class StreamPosition(NamedTuple):
    """Where a continuing task stands: each copy's state, its steps and time since its reset, and the generator's state.

    `steps` and `times` may each be one number for all copies. Without `times`, the steps were regular.
    """

    states: Array
    steps: Array
    env_rng: dict[str, Any]
    times: Array = None

    def by_copy(self, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states, steps and times, with a row for each copy."""
        states = np.array(self.states, dtype=float)
        steps = np.full(len(states), np.asarray(self.steps), dtype=np.int64)
        return states, steps, steps * dt if self.times is None else np.full(len(states), np.asarray(self.times, float))

    def as_data(self) -> list[Any]:
        """The fields as JSON data, from which `StreamPosition(*data)` comes back."""
        return [part if isinstance(part, dict) else np.asarray(part).tolist() for part in self]


class Progress(NamedTuple):
    """`batches` counts the seeded resets so far. `action_rng` is the state of the exploration's generator."""

    learner: LearnerState
    steps: int
    batches: int
    action_rng: dict[str, Any]
    position: StreamPosition | None = None
    replay: Any = None  # for an agent that keeps its transitions
    kept: Any = None  # for one that keeps earlier policies
