"""A learning curve whose length grows only with the logarithm of the steps."""

import jax
import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.trees import named_numbers
from ito_agents.experience.progress import Progress

_GROWTH_BETWEEN_ROWS = 1.01
_MOST_PARAMETERS_SHOWN = 64
_TOTALS = ("total_reward", "episodes", "total_terminal", "total_time")


class History:
    def __init__(self, task: Task) -> None:
        self._task = task
        self.rows: list[dict[str, float]] = []

    def _row(self, progress: Progress) -> dict[str, float]:
        parameters = progress.learner.parameters
        shown = {
            name: part
            for name, part in (("policy", parameters.policy), ("critic", parameters.critic))
            if sum(leaf.size for leaf in jax.tree.leaves(part)) <= _MOST_PARAMETERS_SHOWN
        }
        if self._task.objective == "ergodic":
            shown["average_reward"] = parameters.average_reward
        if self._task.target is not None:
            shown["multiplier"] = parameters.multiplier
        totals = dict(zip(_TOTALS, map(float, progress.learner.tally), strict=True))
        return {"steps": progress.steps, **totals, **named_numbers(shown)}

    def record(self, progress: Progress) -> None:
        if not self.rows or progress.steps >= self.rows[-1]["steps"] * _GROWTH_BETWEEN_ROWS:
            self.rows.append(self._row(progress))

    def columns(self, now: Progress) -> dict[str, np.ndarray]:
        """The recorded rows and the present. Averages cover the steps since the row before."""
        rows = [*(row for row in self.rows if row["steps"] < now.steps), self._row(now)]
        table = {name: np.array([row[name] for row in rows][: len(rows) if now.steps else 0]) for name in rows[-1]}
        steps = table.pop("steps").astype(np.int64)
        reward, episodes, terminal, time = (table.pop(name) for name in _TOTALS)

        def ratio_of_changes(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
            """Where the bottom has not moved since the row before, the totals stand in."""
            rise, run = np.diff(top, prepend=0.0), np.diff(bottom, prepend=0.0)
            return np.where(run > 0, rise, top) / np.where(run > 0, run, np.maximum(bottom, 1.0))

        averages = {"reward_rate": ratio_of_changes(reward, time), "running_reward_rate": reward / time}
        if self._task.objective == "episodic":
            averages = {"episode_reward": ratio_of_changes(reward, episodes)}
        if self._task.target is not None:
            averages["terminal_mean"] = ratio_of_changes(terminal, episodes)
        return {"steps": steps, **averages, **table}
