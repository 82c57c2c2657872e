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
from ito_agents.experience.requests import Excursion
from ito_agents.experience.runaways import LOOK_EVERY, RunawayWatch
from ito_agents.experience.seeds import Seeds, persistent_noise

# Noise that is new at every step shows what an action does, but averages out and moves no state.
_FRESH, _LASTING = 1.0, 0.8
_LONGEST_PUSH, _PUSHES = 16.0, 2.0  # times the usual memory; in a bold stretch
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
        self._noises, self._played = self._noise(request), 0
        self._watch = RunawayWatch(task.dt)

    def _stretch(self, steps: float, memory: float, size: np.ndarray | float) -> Iterator[np.ndarray]:
        """`memory` is in steps, and `size` multiplies the lasting noise."""
        shape = (self._lanes.copies, self._task.action_size)
        slow = self._rng.standard_normal((1, *shape))
        while steps > 0:
            kicks, fresh = self._rng.standard_normal((2, math.ceil(min(_BLOCK, steps)), *shape))
            slow, steps = persistent_noise(kicks, slow[-1], math.exp(-1 / memory)), steps - len(kicks)
            yield from _LASTING * size * slow + _FRESH * fresh

    def _noise(self, request: Excursion) -> Iterator[np.ndarray]:
        """Bold stretches find what lies far away. They are short enough for several to fit into a round."""
        usual, share = request.memory / self._task.dt, request.bold_share
        while share:
            memory, size = _LONGEST_PUSH ** self._rng.uniform(0.25, 1) * usual, self._rng.uniform(0.5, 1)
            steps = min(_PUSHES * memory, share * request.since / self._lanes.copies / 2)
            yield from self._stretch(steps, memory, np.array(request.boldest) ** size)
            yield from self._stretch(steps * (1 - share) / share, usual, 1.0)
        yield from self._stretch(math.inf, usual, 1.0)

    def _abandon_runaways(self, row: Transitions) -> None:
        if (lost := self._watch.lost(row, row.ended != 0)).any():
            self._lanes.restart(lost)
            row.ended[lost] = 1

    def _play(self, player: Player, steps: int) -> Transitions:
        task, lanes, pieces, until = self._task, self._lanes, [], self._lanes.transitions + steps
        while lanes.transitions < until:
            length = -(-(until - lanes.transitions) // lanes.copies)
            if task.horizon is None:
                length = min(length, LOOK_EVERY - self._played % LOOK_EVERY)
            pieces.append(player.play(np.array([*itertools.islice(self._noises, length)])))
            self._played += length
            if task.horizon is None and self._played % LOOK_EVERY == 0:
                self._abandon_runaways(Transitions.columns(task, pieces[-1][-1]))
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
