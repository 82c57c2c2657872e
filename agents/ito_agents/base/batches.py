"""A `Rule` that updates after each batch of whole episodes."""

import itertools
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from ito_agents.base import fused
from ito_agents.core.fusion import fast_jit
from ito_agents.core.task import Tree
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience.buffers import Arrays
from ito_agents.experience.connection import Connection
from ito_agents.experience.limits import check_batch
from ito_agents.experience.noise import batch_noise
from ito_agents.experience.player import Behaviour
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds
from ito_agents.experience.sources import Episodes

_LONGEST_STRETCH = 2**20  # steps between two looks at the parameters, each of which costs as much as 10,000 steps
MEASURED_AT_ONCE = 2**17  # transitions. A network's gradient takes kilobytes for each.


_measure = fast_jit(rules.measure, static_argnums=0)


@partial(fast_jit, static_argnums=0)
def _apply(rule: Rule, learner: LearnerState, sums: Tree) -> LearnerState:
    return rule.finish_batch(rules.apply(rule, learner, *sums))


def learn_from_batch(rule: Rule, learner: LearnerState, batch: Transitions, block: int) -> LearnerState:
    """One update from a `batch` (steps, episodes). Its steps come in blocks, which share compiled code."""
    steps, episodes = batch.reward.shape
    length = steps if rule.needs_whole_episodes else min(block, max(1, MEASURED_AT_ONCE // episodes))
    sums, memory = None, rule.blank_memory(learner, episodes)
    for first in range(0, steps, length):
        part, memory = _measure(
            rule, learner, memory, Transitions(*(column[first : first + length] for column in batch))
        )
        sums = part if sums is None else jax.tree.map(np.add, *jax.device_get((sums, part)))
    return _apply(rule, learner, sums)


class _FusedEpisodes(Episodes):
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


def run_batches(
    rule: Rule, connection: Connection, seeds: Seeds, progress: Progress, episodes: int, steps: int, until: int
) -> Iterator[Progress]:
    """Play and learn from batches of `episodes` episodes, cut at `steps` steps, until `until` steps are done in all."""
    source, size = _FusedEpisodes(rule.task, connection, seeds, progress, episodes, steps), episodes * steps
    learner = progress.state
    while source.steps < until:
        stretch = max(1, min(2 ** (source.batches // 200).bit_length(), _LONGEST_STRETCH // size))  # 1% of those done
        batches, stop = stretch - source.batches % stretch, connection.next_stop(source.steps, until)
        if source.can_fuse and not rule.needs_whole_episodes:
            learner = source.play_and_learn(rule, learner, min(batches, -(-(stop - source.steps) // size)))
        else:
            last = source.batches + batches
            while source.batches < last and source.steps < stop:
                batch = source.collect(Behaviour(rule.method.policy, learner.parameters), 1)
                learner = learn_from_batch(rule, learner, batch, steps)
        yield source.advanced(progress._replace(state=learner, tally=learner.tally))
