"""A `Rule` that updates after every step. The copies of a vector environment share each update."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, cast

import jax
import numpy as np

from ito_agents.base import fused
from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience.buffers import Arrays, blocks
from ito_agents.experience.connection import Connection, can_resume
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.limits import check_batch
from ito_agents.experience.noise import wave_noise
from ito_agents.experience.player import act, with_room_for_points
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds
from ito_agents.experience.sources import Source, Stream

_LONGEST_STRETCH = {"gym": 2**16, "compiled": 2**18}  # steps of all copies between two looks at the parameters
_SHORTEST_STRETCH = 2**8
_FIRST_ROOM = 2**10  # steps drawn ahead for an episode of unknown length. A longer one is played again with more.


@partial(jax.jit, static_argnums=(0,))
def learn_from_step(rule: Rule, learner: LearnerState, batch: Transitions) -> LearnerState:
    return rules.learn_from_step(rule, learner, batch)


@partial(jax.jit, static_argnums=(0,))
def finish_batch(rule: Rule, learner: LearnerState) -> LearnerState:
    return rule.finish_batch(learner)


def with_room_for(rule: Rule, learner: LearnerState, copies: int, keeps_traces: bool) -> LearnerState:
    """`learner`, with a memory for so many `copies`."""
    fits = all(len(leaf) == copies for leaf in jax.tree.leaves(learner.memory))
    return learner if fits and keeps_traces else learner._replace(memory=rule.blank_memory(learner, copies))


@lru_cache(maxsize=64)
def _compiled(rule: Any) -> tuple[Callable[..., Array], Callable[..., LearnerState]]:
    """Acting and learning. A static argument would be hashed at every step."""

    def learn(learner: LearnerState, rows: Array) -> LearnerState:
        return rules.learn_from_step(rule, learner, Transitions.unpacked(rule.task, rows[None]))

    return jax.jit(partial(act, rule.task, rule.method.policy)), jax.jit(learn)


def _along_lanes(rule: Rule, lanes: Lanes, learner: LearnerState, noise: Iterable[np.ndarray]) -> LearnerState:
    """One step and one update for each row in the blocks of `noise`, or until no copy is playing."""
    acting, learning = _compiled(cast(Hashable, rule))
    for inputs in (row for block in noise for row in with_room_for_points(rule.task, block)):
        inputs[:, : 1 + rule.task.state_size] = lanes.point
        learner = learning(learner, np.asarray(lanes.advance(np.asarray(acting(learner.parameters, inputs)))))
        if not lanes.playing:
            break
    return learner


class _Continuing(Stream):
    def play_and_learn(self, rule: Rule, learner: LearnerState, steps: int) -> LearnerState:
        """Take `steps` transitions, rounded up to a step of every copy."""
        copies = self._connection.copies
        length = -(-steps // copies)
        if self._lanes is not None:
            before = self._lanes.transitions
            learner = _along_lanes(rule, self._lanes, learner, self._action_noise(length))
            self.steps += self._lanes.transitions - before
            return learner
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


class _SingleEpisodes(Source):
    """An episodic task, on which a batch is one episode in each copy."""

    def __init__(self, task: Task, connection: Connection, seeds: Seeds, progress: Progress) -> None:
        super().__init__(task, connection, seeds, progress)
        # The compiled engine draws ahead. So that episodes of unknown length need not take turns at one generator,
        # each batch then explores with its own, on either engine.
        self._is_uneven = connection.has_protocol and not connection.world.in_lockstep
        self._room_for_steps = 0

    def play_and_learn(self, rule: Rule, learner: LearnerState, steps: int) -> LearnerState:
        """Take at least `steps` transitions, in whole batches."""
        if self._lanes is not None:
            return self._in_gym(rule, self._lanes, learner, self.steps + steps)
        return (self._in_lockstep if self._world.in_lockstep else self._uneven)(rule, learner, self.steps + steps)

    def _in_gym(self, rule: Rule, lanes: Lanes, learner: LearnerState, until: int) -> LearnerState:
        while self.steps < until and np.isfinite(multiplier := learner.parameters.multiplier):
            before, first_episode = lanes.transitions, self.batches * lanes.copies
            lanes.reset(self._seeds.env(self.batches), reset_options(self._task, multiplier, first_episode))
            lanes.play_one_episode()
            rng = np.random.default_rng(self._seeds.actions_of(self.batches)) if self._is_uneven else self._rng
            noise = map(rng.standard_normal, itertools.repeat((1, lanes.copies, self._task.action_size)))
            learner = finish_batch(rule, _along_lanes(rule, lanes, learner, noise))
            self.steps, self.batches = self.steps + lanes.transitions - before, self.batches + 1
        return learner

    def _uneven(self, rule: Rule, learner: LearnerState, until: int) -> LearnerState:
        connection = self._connection
        is_irregular, last_step = self._world.dynamics.irregular, connection.last_step or math.inf
        self._room_for_steps = self._room_for_steps or int(min(last_step * (1 + is_irregular), _FIRST_ROOM))
        while self.steps < until:
            room = self._room_for_steps
            check_batch(connection.copies, room, self._noise_width)
            buffers = self._buffers(self._room(room * connection.copies), room)
            expected = (until - self.steps) * max(1, self.batches) // max(room, self.steps)
            batches = range(self.batches, self.batches + min(buffers.rows, expected + 1))
            inputs = (buffers.fill(self._uneven_noise(batches, room)), len(batches), until - self.steps)
            played = fused.run(fused.learn_along_uneven_episodes, rule, self._world, learner, self._params, *inputs)
            buffers.in_use_until(played.steps)
            learner = played.learner
            self.steps, self.batches = self.steps + int(played.steps), self.batches + int(played.batches)
            if not played.fits:
                self._room_for_steps = int(min(2 * room, math.inf if is_irregular else last_step))
        return learner

    def _uneven_noise(self, batches: range, steps: int) -> Iterator[Arrays]:
        simulator, copies = self._connection.simulator, self._connection.copies
        for batch in batches:
            action_rng, env_rng = map(np.random.default_rng, (self._seeds.actions_of(batch), self._seeds.env(batch)))
            start, moves = itertools.islice(wave_noise(simulator, env_rng, batch * copies, copies, steps), 2)
            actions = action_rng.standard_normal((1, steps, copies, self._task.action_size))
            yield actions, moves.swapaxes(0, 1)[None], start[None]

    def _in_lockstep(self, rule: Rule, learner: LearnerState, until: int) -> LearnerState:
        copies, steps = self._connection.copies, self._connection.last_step
        assert steps is not None
        check_batch(copies, steps, self._noise_width)
        buffers = self._buffers(self._room(steps * copies))
        while self.steps < until:
            count = min(buffers.rows, -(-(until - self.steps) // (steps * copies)))
            noise = buffers.fill(self._noise(range(self.batches, self.batches + count), steps))
            learner = fused.run(fused.learn_along_episodes, rule, self._world, learner, self._params, noise, count)
            buffers.in_use_until(learner.updates)
            self.steps, self.batches = self.steps + count * steps * copies, self.batches + count
        return learner

    def _noise(self, batches: range, steps: int) -> Iterator[Arrays]:
        """The actions' noise and the environment's, in blocks of (batches, steps, copies, size)."""
        simulator, copies = self._connection.simulator, self._connection.copies
        rngs, horizon = map(np.random.default_rng, map(self._seeds.env, batches)), simulator.horizon_steps
        assert horizon is not None
        for block in blocks(len(batches), steps * copies):
            moves = np.array([simulator.draw_noise(next(rngs), batches[i] * copies, copies, horizon) for i in block])
            actions = self._rng.standard_normal((len(block), steps, copies, self._task.action_size))
            yield actions, moves[:, :, :steps].swapaxes(1, 2)


def run_steps(rule: Rule, connection: Connection, seeds: Seeds, progress: Progress, until: int) -> Iterator[Progress]:
    """Play and update until `until` steps are done in all.

    Looks at the parameters are frequent early on, and do not depend on how a budget is split.
    """
    kind = _SingleEpisodes if rule.task.objective == "episodic" else _Continuing
    source = kind(rule.task, connection, seeds, progress)
    learner = with_room_for(rule, progress.state, connection.copies, can_resume(connection, progress))
    while (done := source.steps) < until:
        length = int(min(max(_SHORTEST_STRETCH, 2 ** (done.bit_length() - 5)), _LONGEST_STRETCH[connection.engine]))
        steps = min(length - done % length, connection.next_stop(done, until) - done)
        learner = source.play_and_learn(rule, learner, steps)
        yield source.advanced(progress._replace(state=learner, tally=learner.tally))
