"""Algorithms 1 and 4: update after each batch of whole episodes."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ito_agents.algorithms.gradient_settings import build_rule, default_settings
from ito_agents.base.agent import Agent
from ito_agents.core.checks import check_count
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.equations.rules import LearnerState
from ito_agents.experience.connection import Connection
from ito_agents.experience.episodes import check_batch, run_batches
from ito_agents.experience.progress import Progress

_DISCOUNT_TIMES_PER_EPISODE = 5  # exp(-5) of the value lies beyond the cut, and the critic stands in for it


def episode_steps(task: Task, connection: Connection, chosen: int | None) -> int:
    """Where episodes are cut: at the environment's own end, or earlier if `chosen`."""
    limits = [limit for limit in (chosen, connection.last_step) if limit is not None]
    if limits:
        return int(min(limits))
    if task.discount_rate:
        return math.ceil(_DISCOUNT_TIMES_PER_EPISODE / task.discount_rate / task.dt)
    raise ValueError("This task has no horizon or time limit. Put a horizon in its metadata, or pass episode_steps.")


class OfflineActorCritic(Agent):
    """The paper's Algorithm 1; with the mean-variance families and a constraint, Algorithm 4.

    It plays `batch_size` episodes under fixed parameters, then takes one step along the mean of their updates.
    docs/agents.md lists the settings.
    """

    _objectives = ("episodic", "discounted")

    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return default_settings(self.task, False, 1, given)

    def _build(self) -> None:
        self._rule = build_rule(self.task, False, self.settings)
        self._policy, self._critic = self._rule.method.policy, self._rule.method.critic
        self._batch_size = check_count("batch_size", self.settings["batch_size"])
        if self.settings["episode_steps"] is not None:
            check_count("episode_steps", self.settings["episode_steps"])
        if self._connection is not None:
            check_batch(self._batch_size, episode_steps(self.task, self._connection, self.settings["episode_steps"]))

    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState:
        return self._rule.init(parameters)

    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        steps = episode_steps(self.task, connection, self.settings["episode_steps"])
        return run_batches(self._rule, connection, self._seeds, self._progress, self._batch_size, steps, until)
