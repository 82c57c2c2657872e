"""How far learning has come. It is replaced whole, so an interruption never leaves half an update."""

from typing import Any, NamedTuple

import numpy as np

from ito_agents.core.task import Array, Tree
from ito_agents.core.transitions import Tally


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
    """All that a run needs to go on.

    Attributes:
        state: The algorithm's own tree.
        batches: The seeded resets so far.
        action_rng: The state of the exploration's generator.
        noise: The latest of an exploration that persists, a row per copy.
        driven: For an agent that a live system drives: the steps of the current episode, and how much longer they
            lasted than as many steps of the task's dt.
    """

    state: Tree
    tally: Tally
    steps: int
    batches: int
    action_rng: dict[str, Any]
    position: StreamPosition | None = None
    noise: np.ndarray = np.zeros(0)
    driven: tuple[int, float] = (0, 0.0)
