"""Algorithms 2, 3 and 5: update at every step, in constant memory."""

from typing import ClassVar

import numpy as np

from ito_agents.algorithms.gradient_agent import GradientAgent, GradientAlgorithm
from ito_agents.algorithms.gradient_settings import lists_settings
from ito_agents.base import stepwise
from ito_agents.base.algorithm import Arrays, Clock
from ito_agents.base.live import LiveAgent
from ito_agents.core.transitions import Transitions
from ito_agents.core.trees import group, named_leaves
from ito_agents.equations.rules import LearnerState
from ito_agents.experience.requests import Steps


class Online(GradientAlgorithm):
    objectives: ClassVar[tuple[str, ...]] = ("episodic", "discounted")
    is_online: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_work(self.setup.copies)

    def first_state(self, rng: np.random.Generator) -> LearnerState:
        return stepwise.with_room_for(self.rule, super().first_state(rng), self.setup.copies, keeps_traces=False)

    def collect(self, state: LearnerState, clock: Clock) -> Steps:
        return Steps(self.setup.copies)

    def update(self, state: LearnerState, batch: Transitions, clock: Clock) -> LearnerState:
        state = stepwise.with_room_for(self.rule, state, batch.reward.shape[1], keeps_traces=True)
        state = stepwise.learn_from_step(self.rule, state, batch)
        is_over = self.task.objective == "episodic" and batch.ended.all()
        return stepwise.finish_batch(self.rule, state) if is_over else state

    def from_arrays(self, arrays: Arrays, first: LearnerState, clock: Clock) -> LearnerState:
        """The traces are those of the copies that the agent had when it was saved."""
        copies = next((len(array) for array in group(arrays, "memory.").values() if array.size), 1)
        first = stepwise.with_room_for(self.rule, first, copies, keeps_traces=False)
        lengths = {name: leaf for name, leaf in named_leaves(first).items() if name == "memory.last_dt"}
        return super().from_arrays({**lengths, **arrays}, first, clock)  # version 1 has no lengths


class Ergodic(Online):
    objectives: ClassVar = ("ergodic",)


@lists_settings
class OnlineActorCritic(GradientAgent, LiveAgent):
    """The paper's Algorithm 2; with the mean-variance families and a constraint, Algorithm 5.

    It updates at every step, along the mean over the copies of a vector environment. The defaults of its settings
    depend on the task, and are the paper's on the paper's tasks.

    Args:
        env: An episodic or discounted task, in any form that `Agent` takes.
    """

    algorithm_type = Online


@lists_settings
class ErgodicActorCritic(GradientAgent, LiveAgent):
    """The paper's Algorithm 3, which maximises the long-run average reward and also learns that average.

    It updates at every step, along the mean over the copies of a vector environment. The defaults of its settings
    depend on the task, and are the paper's on the paper's tasks.

    Args:
        env: An ergodic task, in any form that `Agent` takes.
    """

    algorithm_type = Ergodic
