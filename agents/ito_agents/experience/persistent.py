"""Exploration that persists. Noise that is new at every step averages out as dt shrinks, and moves no state."""

import math
from collections.abc import Iterator

import numpy as np

from ito_agents.core.task import Task
from ito_agents.experience.connection import Connection
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds
from ito_agents.experience.sources import Stream


def persistent_noise(kicks: np.ndarray, last: np.ndarray, kept: float) -> np.ndarray:
    """Standard normals that follow `last` along the first axis, each correlated by `kept` with the one before."""
    noise = math.sqrt(1 - kept**2) * kicks
    for row in noise:
        row += kept * last
        last = row
    return noise


class PersistentStream(Stream):
    """A stream whose exploration forgets in `memory` units of time. `last` is its latest noise, a row per copy."""

    def __init__(
        self, task: Task, connection: Connection, seeds: Seeds, progress: Progress, memory: float, last: np.ndarray
    ) -> None:
        super().__init__(task, connection, seeds, progress)
        shape, self._kept = (connection.copies, task.action_size), math.exp(-task.dt / memory)
        self.last = last if last.shape == shape else self._rng.standard_normal(shape)

    def _action_noise(self, steps: int) -> Iterator[np.ndarray]:
        for kicks in super()._action_noise(steps):
            noise = persistent_noise(kicks, self.last, self._kept)
            self.last = noise[-1]
            yield noise
