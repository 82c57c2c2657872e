"""Where transitions come from: `collect(act, steps)` plays an environment, on either engine, and learns nothing.

A source starts from a `Progress`, and `advanced` says where it stands. One that is made from that goes on as if there
had been no stop.
"""

import itertools
from collections.abc import Iterator
from functools import cache

import jax
import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions, row_width
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience import compiled, fused
from ito_agents.experience.buffers import Arrays, Buffers, blocks
from ito_agents.experience.connection import Connection, can_resume
from ito_agents.experience.gym_loops import Behaviour, Player, StepLearner
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.limits import check_batch
from ito_agents.experience.noise import batch_noise, start_noise, wave_seed
from ito_agents.experience.progress import Progress, StreamPosition
from ito_agents.experience.seeds import Seeds, bulk_normals, generator_at

__all__ = ["Behaviour", "Episodes", "Source", "Stream"]

_COLLECTED_PER_CALL = 2**12  # transitions
_FUSED_PER_CALL = 2**18  # enough to hide the cost of a call, with noise that still fits the processor's cache
_NOISE_PER_CALL = 2**22  # numbers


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
        """How many rows of noise a fused call takes."""
        return -(-min(_FUSED_PER_CALL, _NOISE_PER_CALL // self._noise_width + 1) // steps_per_row)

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
        position = compiled.start(self._world, self._params, next(env_noise))
        playing = np.ones(self._episodes, dtype=bool)
        pieces: list[np.ndarray] = []
        while playing.any():
            self._check_room(len(pieces) + 1)
            noise = (self._action_noise(), next(env_noise).swapaxes(0, 1))
            position, rows = compiled.roll_out(actor, act.parameters, self._params, position, noise, self._length)
            pieces.append(np.array(rows))
            columns = Transitions.columns(self._task, pieces[-1])
            columns.valid[:] = playing & (np.cumsum(columns.ended, axis=0) == columns.ended)
            playing &= ~columns.ended.any(axis=0) & np.isfinite(columns.reward).all(axis=0)  # a lost copy never ends
        return np.concatenate(pieces)

    @property
    def can_fuse(self) -> bool:
        return self._lanes is None and self._world.in_lockstep

    def play_and_learn(self, rule: Rule, learner: LearnerState, batches: int) -> LearnerState:
        """The fast path where `can_fuse`: `batches` times, collect a batch and update."""
        check_batch(self._episodes, self._length, self._noise_width)
        size = self._episodes * self._length
        buffers, last = self._buffers(max(1, self._room(1) // size)), self.batches + batches

        def draw(batch: int) -> Arrays:
            env_noise = batch_noise(self._connection, self._seeds, batch, self._episodes, self._length)
            start, moves = itertools.islice(env_noise, 2)
            return self._action_noise()[None], moves[None], start[None]

        for first in range(self.batches, last, buffers.rows):
            group = range(first, min(first + buffers.rows, last))
            noise = buffers.fill(map(draw, group))
            learner = fused.learn_from_batches(rule, self._world, learner, self._params, noise, len(group))
            buffers.in_use_until(learner.updates)
        self.steps, self.batches = self.steps + batches * size, last
        return learner


class Stream(Source):
    """A continuing task: one endless run per copy, restarted only where the environment ends it."""

    def __init__(self, task: Task, connection: Connection, seeds: Seeds, progress: Progress) -> None:
        super().__init__(task, connection, seeds, progress)
        if progress.position is not None and can_resume(connection, progress):
            self._env_rng = generator_at(progress.position.env_rng)
            states, counts, times = progress.position.by_copy(task.dt)
            if self._lanes is not None:
                self._lanes.move_to(states, counts, times, self._env_rng)
            else:
                own = slice(1 if self._world.in_lockstep else None)
                self._position = jax.device_put(compiled.Position(states, counts[own].astype(float), times[own]))
            return
        seed, self.batches = seeds.env(self.batches), self.batches + 1
        if self._lanes is not None:
            self._lanes.reset(seed)
        else:
            self._env_rng = np.random.default_rng(seed)
            noise = start_noise(connection.simulator, self._env_rng, connection.copies)
            self._position = compiled.start(self._world, self._params, noise)

    def _action_noise(self, steps: int) -> Iterator[np.ndarray]:
        copies = self._connection.copies
        for block in blocks(steps, copies):
            yield self._rng.standard_normal((len(block), copies, self._task.action_size))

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

    def play_and_learn(self, rule: Rule, learner: LearnerState, steps: int) -> LearnerState:
        """Take `steps` transitions, rounded up to a step of every copy, and update after each step."""
        copies = self._connection.copies
        length = -(-steps // copies)
        if self._lanes is not None:
            loop, before = StepLearner(rule, self._lanes, learner), self._lanes.transitions
            loop.play(self._action_noise(length))
            self.steps += self._lanes.transitions - before
            return loop.learner
        buffers = self._buffers(self._room(copies))
        for first in range(0, length, buffers.rows):
            count = min(buffers.rows, length - first)
            noise = buffers.fill(self._noise(count))
            learner, self._position = fused.run(
                fused.learn_along, rule, self._world, learner, self._params, self._position, noise, count
            )
            buffers.in_use_until(learner.updates)
        self.steps += length * copies
        return learner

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
        return super().advanced(progress)._replace(position=position)
