"""Algorithms 1 and 4: update after each batch of whole episodes."""

from typing import ClassVar

from ito_agents.algorithms.gradient_agent import GradientAgent, GradientAlgorithm
from ito_agents.algorithms.gradient_settings import lists_settings
from ito_agents.base.algorithm import Clock
from ito_agents.base.batches import MEASURED_AT_ONCE, learn_from_batch
from ito_agents.base.settings import Count
from ito_agents.core.transitions import Transitions
from ito_agents.equations.rules import LearnerState
from ito_agents.experience.limits import check_batch
from ito_agents.experience.requests import WholeEpisodes
from ito_agents.experience.sources import episode_steps


class Offline(GradientAlgorithm):
    objectives: ClassVar = ("episodic", "discounted")
    is_online: ClassVar = False

    batch_size: Count = 128
    episode_steps: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        is_whole, engine = self.rule.needs_whole_episodes, self.setup.engine
        if engine is not None:
            steps = episode_steps(self.task, self.setup.last_step, self.episode_steps)
            check_batch(self.batch_size, steps)
            at_once = 1 if engine == "compiled" else min(steps, max(1, MEASURED_AT_ONCE // self.batch_size))
            self.check_work(self.batch_size * (steps if is_whole else at_once))

    def collect(self, state: LearnerState, clock: Clock) -> WholeEpisodes:
        return WholeEpisodes(self.batch_size, self.episode_steps)

    def update(self, state: LearnerState, batch: Transitions, clock: Clock) -> LearnerState:
        return learn_from_batch(self.rule, state, batch, len(batch.reward))


@lists_settings
class OfflineActorCritic(GradientAgent):
    """The paper's Algorithm 1; with the mean-variance families and a constraint, Algorithm 4.

    It plays `batch_size` episodes under fixed parameters, then takes one step along the mean of their updates. The
    defaults of its settings depend on the task, and are the paper's on the paper's tasks.

    Args:
        env: An episodic or discounted task, in any form that `Agent` takes.
        batch_size: The episodes in one update.
        episode_steps: The step at which episodes are cut, if not at their end.
    """

    algorithm_type = Offline
