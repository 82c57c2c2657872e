"""The source of an `Excursion`."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.connection import Connection
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.player import Behaviour, Player
from ito_agents.experience.progress import Progress
from ito_agents.experience.pushes import Pushes
from ito_agents.experience.requests import Excursion
from ito_agents.experience.runaways import LOOK_EVERY, RunawayWatch
from ito_agents.experience.seeds import Seeds, persistent_noise

# Noise that is new at every step shows what an action does, but averages out and moves no state.
_FRESH, _LASTING = 1.0, 0.8
_BLOCK = 64  # steps whose noise is drawn at once


class Explorer:
    """Plays from a seeded reset. A pure simulator gets back to where `progress` stands by playing the same again."""

    def __init__(
        self, task: Task, connection: Connection, seeds: Seeds, progress: Progress, request: Excursion
    ) -> None:
        self._task, self._listener = task, connection.listener
        self._to_repeat = progress.steps - request.since if connection.has_protocol else 0
        self.steps, self._batches = progress.steps, progress.batches + (not self._to_repeat)
        seed, episode = seeds.env(self._batches - 1), (self.steps - self._to_repeat) // (task.horizon_steps or 1)
        self._lanes, self._rng = Lanes(connection.env, task, connection.has_protocol), np.random.default_rng([seed, 1])
        self._lanes.reset(seed, reset_options(task, task.target, episode))
        self._noises, self._played = self._noise(request.memory / task.dt), 0
        self._watch, self._has_failed = RunawayWatch(task.dt), np.zeros(self._lanes.copies, dtype=bool)
        pusher, done = np.random.default_rng([seed, 2]), progress.steps - request.since - self._to_repeat
        self._pushes = Pushes(request, task.dt, self._lanes.copies, pusher, done) if request.bold_share else None

    def _noise(self, memory: float) -> Iterator[np.ndarray]:
        """`memory` is in steps."""
        shape = (self._lanes.copies, self._task.action_size)
        slow = self._rng.standard_normal((1, *shape))
        while True:
            kicks, fresh = self._rng.standard_normal((2, _BLOCK, *shape))
            slow = persistent_noise(kicks, slow[-1], math.exp(-1 / memory))
            yield from _LASTING * slow + _FRESH * fresh

    def _look(self, row: Transitions) -> None:
        lost, ended = np.zeros(self._lanes.copies, dtype=bool), row.ended != 0
        if self._pushes is not None:
            lost = self._pushes.look(row, self._has_failed) & ~ended
            self._has_failed = np.zeros_like(lost)
        if self._task.horizon is None and (lost := lost | self._watch.lost(row, ended)).any():
            self._lanes.restart(lost)
            row.ended[lost] = 1
            self._has_failed = lost

    def _play(self, player: Player, steps: int) -> Transitions:
        task, lanes, pieces, until = self._task, self._lanes, [], self._lanes.transitions + steps
        while lanes.transitions < until:
            length = min(-(-(until - lanes.transitions) // lanes.copies), LOOK_EVERY - self._played % LOOK_EVERY)
            pushed = 0.0 if self._pushes is None else self._pushes.now
            pieces.append(player.play(np.array([*itertools.islice(self._noises, length)]) + pushed))
            self._played += length
            rows = Transitions.columns(task, pieces[-1])
            is_early = rows.next_time < (task.horizon or math.inf) - task.dt / 2
            self._has_failed |= ((rows.terminated != 0) & is_early).any(axis=0)
            if self._played % LOOK_EVERY == 0:
                self._look(Transitions.columns(task, pieces[-1][-1]))
        return Transitions.unpacked(task, np.concatenate(pieces))

    def collect(self, act: Behaviour, steps: int) -> Transitions:
        """At least `steps` transitions, as (steps, copies)."""
        player = Player(self._task, self._lanes, act)
        if self._to_repeat:
            self._play(player, self._to_repeat)
            self._to_repeat = 0
            if self._listener is not None:
                self._listener.forget_steps()
        batch = self._play(player, steps)
        self.steps += int(batch.valid.sum())
        return batch

    def advanced(self, progress: Progress) -> Progress:
        return progress._replace(steps=self.steps, batches=self._batches)
