"""Whether an on-policy agent's own rewards show that it ends clearly worse than it began."""

import itertools

import numpy as np

from ito_agents.core.task import Task

_EARLY, _LATE = 5, 3  # periods


def _periods(rows: list[dict[str, float]], column: str, least: float) -> list[dict[str, float]]:
    """Pool a history's rows of running totals into periods, in each of which `column` grows by at least `least`."""
    ends = [dict.fromkeys(("steps", "episodes", "total_reward", "total_time"), 0.0)]
    for row in rows:
        if row[column] - ends[-1][column] >= least:
            ends.append(row)
    return [{name: end[name] - start[name] for name in ends[0]} for start, end in itertools.pairwise(ends)]


def decline_note(task: Task, rows: list[dict[str, float]], column: str, least: float) -> str | None:
    """A warning if a cost has more than doubled, or a gain has become a loss, beyond what chance explains."""
    periods = _periods(rows, column, least)
    # A constraint's multiplier moves the rewards. With a discount, a good policy may leave little for much later.
    is_comparable = task.target is None and not (task.objective == "discounted" and rows and not rows[-1]["episodes"])
    if not is_comparable or len(periods) < _EARLY + _LATE:
        return None
    per, unit = ("episodes", "episode") if task.objective == "episodic" else ("total_time", "unit of time")
    rewards = np.array([period["total_reward"] / period[per] for period in periods])
    began, ended = rewards[0], rewards[-_LATE:].max()
    # The first periods differ by chance, but also because the policy may already be collapsing.
    chance = min(4 * np.median(np.abs(np.diff(rewards[:_EARLY]))), 20 * abs(began))
    exploration = task.temperature * task.action_size * periods[-1]["total_time"] / periods[-1][per]
    if began - ended <= abs(began) + chance + exploration:
        return None
    return (
        f"The agent ends worse than it began: its reward per {unit} fell from {began:.3g} to {rewards[-1]:.3g}. "
        "Do not use this policy. Start again with a smaller learning_rate, or with another agent."
    )
