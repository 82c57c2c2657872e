"""Updates after every step, on either engine. The copies of a vector environment share each update."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience import fused
from ito_agents.experience.buffers import Arrays, blocks
from ito_agents.experience.connection import Connection
from ito_agents.experience.generators import generators
from ito_agents.experience.gym_loops import StepLearner
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.limits import check_batch
from ito_agents.experience.noise import wave_noise
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds
from ito_agents.experience.sources import Source, Stream

_LONGEST_STRETCH = {"gym": 2**16, "compiled": 2**18}  # steps of all copies between two looks at the parameters
_SHORTEST_STRETCH = 2**8
_FIRST_ROOM = 2**10  # steps drawn ahead for an episode of unknown length. A longer one is played again with more.


@partial(jax.jit, static_argnums=(0,))
def learn_from_step(rule: Rule, learner: LearnerState, row: Transitions) -> LearnerState:
    return rules.learn_from_step(rule, learner, jax.tree.map(lambda column: column[None], row))


@partial(jax.jit, static_argnums=(0,))
def finish_batch(rule: Rule, learner: LearnerState) -> LearnerState:
    return rule.finish_batch(learner)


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
        loop, multiplier = StepLearner(rule, lanes, learner), learner.parameters.multiplier
        while self.steps < until and np.isfinite(multiplier):
            before, first_episode = lanes.transitions, self.batches * lanes.copies
            lanes.reset(self._seeds.env(self.batches), reset_options(self._task, multiplier, first_episode))
            lanes.play_one_episode()
            rng = np.random.default_rng(self._seeds.actions_of(self.batches)) if self._is_uneven else self._rng
            loop.play(map(rng.standard_normal, itertools.repeat((1, lanes.copies, self._task.action_size))))
            multiplier = loop.finish_batch()
            self.steps, self.batches = self.steps + lanes.transitions - before, self.batches + 1
        return loop.learner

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
        own_seeds = ([seed(batch) for batch in batches] for seed in (self._seeds.actions_of, self._seeds.env))
        for batch, action_rng, env_rng in zip(batches, *map(generators, own_seeds), strict=True):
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
        rngs, horizon = generators([self._seeds.env(batch) for batch in batches]), simulator.horizon_steps
        assert horizon is not None
        for block in blocks(len(batches), steps * copies):
            moves = np.array([simulator.draw_noise(next(rngs), batches[i] * copies, copies, horizon) for i in block])
            actions = self._rng.standard_normal((len(block), steps, copies, self._task.action_size))
            yield actions, moves[:, :, :steps].swapaxes(1, 2)


def run_steps(rule: Rule, connection: Connection, seeds: Seeds, progress: Progress, until: int) -> Iterator[Progress]:
    """Play and update until `until` steps are done in all.

    Looks at the parameters are frequent early on, and do not depend on how a budget is split.
    """
    kind = _SingleEpisodes if rule.task.objective == "episodic" else Stream
    source, learner = kind(rule.task, connection, seeds, progress), progress.learner
    while (done := source.steps) < until:
        length = int(min(max(_SHORTEST_STRETCH, 2 ** (done.bit_length() - 5)), _LONGEST_STRETCH[connection.engine]))
        steps = min(length - done % length, connection.next_stop(done, until) - done)
        learner = source.play_and_learn(rule, learner, steps)
        yield source.advanced(progress._replace(learner=learner))
