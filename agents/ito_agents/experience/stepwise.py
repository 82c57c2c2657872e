"""Updates after every step, on either engine. The copies of a vector environment share each update."""

import itertools
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience import compiled, fused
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
_STEPS_DRAWN_AHEAD = 2**8  # of an episode whose length is not known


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
        # The compiled engine draws ahead, and drops what an episode leaves over. The Gym engine must do the same.
        draws_ahead = connection.has_protocol and not connection.world.in_lockstep
        self._block = _STEPS_DRAWN_AHEAD if draws_ahead else 1

    def _action_noise(self) -> Iterator[np.ndarray]:
        shape = (self._block, self._connection.copies, self._task.action_size)
        return map(self._rng.standard_normal, itertools.repeat(shape))

    def play_and_learn(self, rule: Rule, learner: LearnerState, steps: int) -> LearnerState:
        """Take at least `steps` transitions, in whole batches."""
        if self._lanes is not None:
            return self._in_gym(rule, self._lanes, learner, self.steps + steps)
        return (self._in_lockstep if self._world.in_lockstep else self._one_by_one)(rule, learner, self.steps + steps)

    def _in_gym(self, rule: Rule, lanes: Lanes, learner: LearnerState, until: int) -> LearnerState:
        loop, multiplier = StepLearner(rule, lanes, learner), learner.parameters.multiplier
        while self.steps < until and np.isfinite(multiplier):
            before, first_episode = lanes.transitions, self.batches * lanes.copies
            lanes.reset(self._seeds.env(self.batches), reset_options(self._task, multiplier, first_episode))
            lanes.play_one_episode()
            loop.play(self._action_noise())
            multiplier = loop.finish_batch()
            self.steps, self.batches = self.steps + lanes.transitions - before, self.batches + 1
        return loop.learner

    def _one_by_one(self, rule: Rule, learner: LearnerState, until: int) -> LearnerState:
        simulator, copies, world, params = (
            self._connection.simulator,
            self._connection.copies,
            self._world,
            self._params,
        )
        while self.steps < until:
            rng = np.random.default_rng(self._seeds.env(self.batches))
            env_noise, action_noise = (
                wave_noise(simulator, rng, self.batches * copies, copies, self._block),
                self._action_noise(),
            )
            position, playing = compiled.start(world, params, next(env_noise)), np.ones(copies, dtype=bool)
            while playing.any():
                noise = (next(action_noise), next(env_noise).swapaxes(0, 1))
                learner, position, still, played = fused.run(
                    fused.learn_until_ended, rule, world, learner, params, position, playing, noise
                )
                playing, self.steps = np.asarray(still), self.steps + int(played)
                if not np.isfinite(position.states).all():  # such a copy might never reach its end
                    raise FloatingPointError("the state is no longer finite")
            learner, self.batches = finish_batch(rule, learner), self.batches + 1
        return learner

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
