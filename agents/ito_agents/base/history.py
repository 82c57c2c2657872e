"""A learning curve whose length grows only with the logarithm of the steps."""

import numpy as np

from ito_agents.base.algorithm import Algorithm
from ito_agents.experience.progress import Progress

_GROWTH_BETWEEN_ROWS = 1.01
_TOTALS = ("total_reward", "episodes", "total_terminal", "total_time")


def _row(algorithm: Algorithm, progress: Progress) -> dict[str, float]:
    totals = dict(zip(_TOTALS, map(float, progress.tally), strict=True))
    shown = {name: float(number) for name, number in algorithm.report(progress.state).items()}
    return {"steps": progress.steps, **totals, **shown}


class History:
    def __init__(self) -> None:
        self.rows: list[dict[str, float]] = []

    def record(self, algorithm: Algorithm, progress: Progress) -> None:
        if not self.rows or progress.steps >= self.rows[-1]["steps"] * _GROWTH_BETWEEN_ROWS:
            self.rows.append(_row(algorithm, progress))

    def columns(self, algorithm: Algorithm, now: Progress) -> dict[str, np.ndarray]:
        """The recorded rows and the present. Averages cover the steps since the row before."""
        rows = [*(row for row in self.rows if row["steps"] < now.steps), _row(algorithm, now)]
        table = {name: np.array([row[name] for row in rows][: len(rows) if now.steps else 0]) for name in rows[-1]}
        steps = table.pop("steps").astype(np.int64)
        reward, episodes, terminal, time = (table.pop(name) for name in _TOTALS)

        def ratio_of_changes(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
            """Where the bottom has not moved since the row before, the totals stand in."""
            rise, run = np.diff(top, prepend=0.0), np.diff(bottom, prepend=0.0)
            return np.where(run > 0, rise, top) / np.where(run > 0, run, np.maximum(bottom, 1.0))

        averages = {"reward_rate": ratio_of_changes(reward, time), "running_reward_rate": reward / time}
        if algorithm.task.objective == "episodic":
            averages = {"episode_reward": ratio_of_changes(reward, episodes)}
        if algorithm.task.target is not None:
            averages["terminal_mean"] = ratio_of_changes(terminal, episodes)
        return {"steps": steps, **averages, **table}
