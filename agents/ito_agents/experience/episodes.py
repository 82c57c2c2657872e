"""Updates after each batch of whole episodes, on either engine."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from ito_agents.core.task import Tree
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience.connection import Connection
from ito_agents.experience.fusion import fast_jit
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds
from ito_agents.experience.sources import Behaviour, Episodes

_LONGEST_STRETCH = 2**20  # steps between two looks at the parameters, each of which costs as much as 10,000 steps
MEASURED_AT_ONCE = 2**17  # transitions. A network's gradient takes kilobytes for each.


_measure = fast_jit(rules.measure, static_argnums=0)


@partial(fast_jit, static_argnums=0)
def _apply(rule: Rule, learner: LearnerState, sums: Tree) -> LearnerState:
    return rule.finish_batch(rules.apply(rule, learner, *sums))


def _learn(rule: Rule, learner: LearnerState, batch: Transitions, block: int) -> LearnerState:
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


def run_batches(
    rule: Rule, connection: Connection, seeds: Seeds, progress: Progress, episodes: int, steps: int, until: int
) -> Iterator[Progress]:
    """Play and learn from batches of `episodes` episodes, cut at `steps` steps, until `until` steps are done in all."""
    source, size = Episodes(rule.task, connection, seeds, progress, episodes, steps), episodes * steps
    learner = progress.learner
    while source.steps < until:
        stretch = max(1, min(2 ** (source.batches // 200).bit_length(), _LONGEST_STRETCH // size))  # 1% of those done
        batches, stop = stretch - source.batches % stretch, connection.next_stop(source.steps, until)
        if source.can_fuse and not rule.needs_whole_episodes:
            learner = source.play_and_learn(rule, learner, min(batches, -(-(stop - source.steps) // size)))
        else:
            last = source.batches + batches
            while source.batches < last and source.steps < stop:
                batch = source.collect(Behaviour(rule.method.policy, learner.parameters), 1)
                learner = _learn(rule, learner, batch, steps)
        yield source.advanced(progress._replace(learner=learner))
