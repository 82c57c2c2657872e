"""Where transitions come from: `collect(act, steps)` plays an environment, on either engine, and learns nothing.

A source starts from a `Progress`, and `advanced` says where it stands. One that is made from that goes on as if there
had been no stop.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from functools import cache

import jax
import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions, row_width
from ito_agents.experience import compiled
from ito_agents.experience.buffers import Arrays, Buffers, blocks
from ito_agents.experience.connection import Connection, can_resume
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.limits import check_batch
from ito_agents.experience.noise import batch_noise, start_noise, wave_seed
from ito_agents.experience.player import Behaviour, Player
from ito_agents.experience.progress import Progress, StreamPosition
from ito_agents.experience.seeds import Seeds, bulk_normals, generator_at, persistent_noise

_COLLECTED_PER_CALL = 2**12  # transitions
_STEPS_PER_CALL = 2**18  # enough to hide the cost of a call, with noise that still fits the processor's cache
_NOISE_PER_CALL = 2**22  # numbers
_DISCOUNT_TIMES_PER_EPISODE = 5  # exp(-5) of the value lies beyond the cut, and the critic stands in for it


def episode_steps(task: Task, last_step: int | None, chosen: int | None) -> int:
    """Where episodes are cut: at the environment's own `last_step`, or earlier if `chosen`."""
    limits = [limit for limit in (chosen, last_step) if limit is not None]
    if limits:
        return int(min(limits))
    if task.discount_rate:
        return math.ceil(_DISCOUNT_TIMES_PER_EPISODE / task.discount_rate / task.dt)
    raise ValueError("This task has no horizon or time limit. Put a horizon in its metadata, or pass episode_steps.")


class Source:
    """An environment, the seeds of its resets, and the generator of the exploration."""

    def __init__(self, task: Task, connection: Connection, seeds: Seeds, progress: Progress) -> None:
        self._task, self._connection, self._seeds = task, connection, seeds
        self.steps, self.batches = progress.steps, progress.batches
        self._rng = generator_at(progress.action_rng)
        self._lanes = Lanes(connection.env, task, connection.has_protocol) if connection.engine == "gym" else None
        if self._lanes is None:
            self._params, self._world = jax.device_put(connection.simulator.params), connection.world
            self._buffers = cache(lambda rows, *row_shape: Buffers(rows))  # one set for each shape
            self._noise_width = task.action_size + self._world.dynamics.noise_size

    def _room(self, steps_per_row: int) -> int:
        """How many rows of noise a compiled call takes."""
        return -(-min(_STEPS_PER_CALL, _NOISE_PER_CALL // self._noise_width + 1) // steps_per_row)

    def _player(self, act: Behaviour) -> Player | None:
        return None if self._lanes is None else Player(self._task, self._lanes, act)

    def advanced(self, progress: Progress) -> Progress:
        """`progress`, moved on to where this source stands."""
        action_rng = dict(self._rng.bit_generator.state)
        return progress._replace(steps=self.steps, batches=self.batches, action_rng=action_rng, position=None)


class Episodes(Source):
    """Batches of `episodes` episodes, each cut after `steps` steps.

    If `steps` is the task's `horizon_steps`, the cut is at the horizon, however many irregular steps that takes.
    """

    def __init__(
        self, task: Task, connection: Connection, seeds: Seeds, progress: Progress, episodes: int, steps: int
    ) -> None:
        super().__init__(task, connection, seeds, progress)
        self._episodes, self._length = episodes, steps
        self._most_steps = None if steps == task.horizon_steps else steps

    def collect(self, act: Behaviour, steps: int) -> Transitions:
        """Whole batches with at least `steps` transitions, one below the other, as (steps, episodes).

        The rows after an episode's end are not `valid`.
        """
        self._check_room(1)
        batches: list[np.ndarray] = []
        until, player = self.steps + steps, self._player(act)
        while not batches or self.steps < until:
            batches.append(self._compiled_batch(act) if player is None else self._gym_batch(act, player))
            self.steps += int(Transitions.columns(self._task, batches[-1]).valid.sum())
            self.batches += 1
        return Transitions.unpacked(self._task, batches[0] if len(batches) == 1 else np.concatenate(batches))

    def _action_noise(self) -> np.ndarray:
        """For a block of `steps` steps. Irregular steps may need several blocks to reach the horizon."""
        return bulk_normals(self._rng, (self._length, self._episodes, self._task.action_size))

    def _check_room(self, blocks: int) -> None:
        noise = self._noise_width if self._lanes is None else 0
        check_batch(self._episodes, blocks * self._length, max(noise, row_width(self._task)))

    def _gym_batch(self, act: Behaviour, player: Player) -> np.ndarray:
        """Each copy plays one episode at a time, so that short episodes are not over-represented."""
        lanes, episodes, waves = self._lanes, self._episodes, []
        noise: list[np.ndarray] = []
        assert lanes is not None
        for first in range(0, episodes, lanes.copies):
            if (seed := wave_seed(self._connection, self._seeds, self.batches, episodes, first)) is not None:
                lanes.reset(seed, reset_options(self._task, act.parameters.multiplier, self.batches * episodes + first))
            lanes.play_one_episode(self._most_steps, copies=episodes - first)
            pieces: list[np.ndarray] = []
            while lanes.playing:
                if len(pieces) == len(noise):
                    self._check_room(len(noise) + 1)
                    drawn = self._action_noise()
                    noise.append(np.pad(drawn.astype(float), ((0, 0), (0, -episodes % lanes.copies), (0, 0))))
                pieces.append(player.play(noise[len(pieces)][:, first : first + lanes.copies]))
            waves.append(np.concatenate(pieces))
        rows = np.empty((len(noise) * self._length, len(waves) * lanes.copies, waves[0].shape[-1]))
        for index, wave in enumerate(waves):
            own = rows[:, index * lanes.copies : (index + 1) * lanes.copies]
            own[: len(wave)], own[len(wave) :] = wave, wave[-1]
            Transitions.columns(self._task, own).valid[len(wave) :] = 0
        return rows[:, :episodes]

    def _compiled_batch(self, act: Behaviour) -> np.ndarray:
        limit = min(filter(None, (self._most_steps, self._world.step_limit)), default=None)
        actor = compiled.Actor(self._task, act.policy, self._world._replace(step_limit=limit))
        env_noise = batch_noise(self._connection, self._seeds, self.batches, self._episodes, self._length)
        params = actor.paying(self._params, act.parameters.multiplier)
        position = compiled.start(self._world, params, next(env_noise))
        playing = np.ones(self._episodes, dtype=bool)
        pieces: list[np.ndarray] = []
        while playing.any():
            self._check_room(len(pieces) + 1)
            noise = (self._action_noise(), next(env_noise).swapaxes(0, 1))
            position, rows = compiled.roll_out(actor, act.parameters, params, position, noise, self._length)
            pieces.append(np.array(rows))
            columns = Transitions.columns(self._task, pieces[-1])
            columns.valid[:] = playing & (np.cumsum(columns.ended, axis=0) == columns.ended)
            playing &= ~columns.ended.any(axis=0) & np.isfinite(columns.reward).all(axis=0)  # a lost copy never ends
        return np.concatenate(pieces)


class Stream(Source):
    """One endless run per copy, restarted only where the environment ends it.

    The actions' noise forgets in `memory` units of time. Noise that is new at every step averages out as dt shrinks.
    """

    def __init__(self, task: Task, connection: Connection, seeds: Seeds, progress: Progress, memory: float = 0) -> None:
        if connection.engine == "gym" and task.horizon is not None:  # its noise is drawn for a whole episode at once
            connection = dataclasses.replace(connection, has_protocol=False)
        super().__init__(task, connection, seeds, progress)
        self._kept, self._last = math.exp(-task.dt / memory) if memory else 0.0, progress.noise
        if memory and self._last.shape != (connection.copies, task.action_size):
            self._last = self._rng.standard_normal((connection.copies, task.action_size))
        if self._lanes is None and task.target is not None:
            self._params = self._world.with_multiplier(self._params, np.float64(task.target))
        if progress.position is not None and can_resume(connection, progress):
            self._env_rng = generator_at(progress.position.env_rng)
            states, counts, times = progress.position.by_copy(task.dt)
            if self._lanes is not None:
                self._lanes.move_to(states, counts, times, self._env_rng)
            else:
                own = slice(1 if self._world.in_lockstep else None)
                self._position = jax.device_put(compiled.Position(states, counts[own].astype(float), times[own]))
            return
        if progress.batches:
            warnings.warn(
                "This environment cannot be put back where it was, so it restarts from a reset.", stacklevel=2
            )
        seed, self.batches = seeds.env(self.batches), self.batches + 1
        if self._lanes is not None:
            self._lanes.reset(seed, None if task.target is None else {"multiplier": task.target})
        else:
            self._env_rng = np.random.default_rng(seed)
            noise = start_noise(connection.simulator, self._env_rng, connection.copies)
            self._position = compiled.start(self._world, self._params, noise)

    def _action_noise(self, steps: int) -> Iterator[np.ndarray]:
        copies = self._connection.copies
        for block in blocks(steps, copies):
            noise = self._rng.standard_normal((len(block), copies, self._task.action_size))
            if self._kept:
                noise = persistent_noise(noise, self._last, self._kept)
                self._last = noise[-1]
            yield noise

    def _noise(self, steps: int) -> Iterator[Arrays]:
        for actions in self._action_noise(steps):
            yield actions, self._connection.simulator.draw_noise(self._env_rng, 0, *actions.shape[:2])

    def collect(self, act: Behaviour, steps: int) -> Transitions:
        """The next `steps` transitions, rounded up to a step of every copy, as (steps, copies).

        The rows of an autoreset's filler steps are not `valid`, and come on top.
        """
        pieces: list[np.ndarray] = []
        until, player = self.steps + steps, self._player(act)
        copies = self._connection.copies
        room = -(-_COLLECTED_PER_CALL // copies)
        while not pieces or self.steps < until:
            length = min(room, max(1, -(-(until - self.steps) // copies)))
            if player is not None:
                pieces.append(player.play(np.concatenate([*self._action_noise(length)])))
            else:
                actor, noise = compiled.Actor(self._task, act.policy, self._world), self._buffers(room)
                self._position, rows = compiled.roll_out(
                    actor, act.parameters, self._params, self._position, noise.fill(self._noise(length)), length
                )
                noise.in_use_until(rows)
                pieces.append(np.asarray(rows)[:length])
            self.steps += int(Transitions.columns(self._task, pieces[-1]).valid.sum())
        return Transitions.unpacked(self._task, np.concatenate(pieces))

    def advanced(self, progress: Progress) -> Progress:
        position = None
        if self._lanes is None:
            states, counts, times = self._position
            position = StreamPosition(states, counts, dict(self._env_rng.bit_generator.state), times)
        elif self._connection.has_protocol:
            core, copies = self._connection.env.unwrapped, self._connection.copies
            states, counts, times = (np.array(part) for part in (core.state, self._lanes.counts, core.time))
            position = StreamPosition(
                states.reshape(copies, -1), counts, dict(core.np_random.bit_generator.state), times
            )
        return super().advanced(progress)._replace(position=position, noise=self._last)
