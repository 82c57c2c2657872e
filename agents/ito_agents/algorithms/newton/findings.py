"""What the solves have found so far, and what a user is told about it."""

from typing import NamedTuple

import numpy as np

from ito_agents.algorithms.newton.outcomes import CAUSES, Outcome
from ito_agents.core.task import Array, Task

_MOST_SHARE_AT_RISK = 0.05


def stored_outcome(outcome: Outcome) -> np.ndarray:
    return np.array(float(list(Outcome).index(outcome)))


class Findings(NamedTuple):
    """Agent files store it by these names."""

    round_end: Array  # in steps
    round_focus: Array  # the window of the weights that this round's solves start from
    solved_at: Array  # the steps at the latest solve
    outcome_index: Array  # of that solve
    converged: Array  # whether any root has been believed. The rest is about the last that was.
    focus: Array
    efficient: Array
    covariance: Array
    share_at_risk: Array
    out_of_reach: Array
    shortfall: Array

    @staticmethod
    def none_yet(task: Task, unknowns: int, round_end: int) -> "Findings":
        blank, focus = Findings._make(np.zeros(()) for _ in Findings._fields), np.zeros(task.action_size)
        return blank._replace(
            round_end=np.array(float(round_end)),
            round_focus=focus,
            focus=focus,
            covariance=np.zeros((unknowns, unknowns)),
        )

    @property
    def outcome(self) -> Outcome:
        return list(Outcome)[int(self.outcome_index)]

    @property
    def failure(self) -> str | None:
        if self.converged or self.outcome not in CAUSES:
            return None
        return f"Newton's method found no root: {CAUSES[self.outcome]}."

    def notes(self, task: Task) -> list[str]:
        notes = []
        if self.outcome in CAUSES:
            kept = "those of the last root that it found" if self.converged else "the ones that it began with"
            notes.append(
                f"Newton's method found no root on the latest data: {CAUSES[self.outcome]}. The agent keeps its "
                f"earlier parameters, {kept}. Learn from more steps, or check that the task has an optimum within the "
                "families." + " If the state runs far off, end episodes sooner." * (self.outcome is Outcome.UNSTABLE)
            )
        if self.share_at_risk > _MOST_SHARE_AT_RISK:
            notes.append(
                "The policy is uncertain: its standard errors can be expected to cost "
                f"{float(self.share_at_risk):.0%} of its gain over the untrained policy. Learn from more steps, or "
                "from actions that vary more, as they do at a higher temperature."
            )
        if self.out_of_reach:
            notes.append(
                "The target is out of reach: the training data cannot tell the best Sharpe ratio from zero. The agent "
                "limits its leverage, so it meets the target only by luck. Give it a longer history, or expect less."
            )
        if self.shortfall:
            notes.append(
                f"The action bounds put the target out of reach: at the bounds, the mean is about "
                f"{float(task.target - self.shortfall):.4g}, not {task.target:g}. Widen the bounds (max_action), or "
                "choose a nearer target."
            )
        return notes


def upgrade(arrays: dict[str, np.ndarray], prefix: str) -> None:
    """Fill in what version 1 did not store. Its `converged` was about the latest solve alone."""
    latest = Outcome.ROOT if arrays[f"{prefix}converged"] else Outcome.NO_CONVERGENCE
    arrays[f"{prefix}outcome_index"] = stored_outcome(latest if arrays[f"{prefix}solved_at"] else Outcome.UNSOLVED)
    arrays[f"{prefix}converged"] = np.array(float(arrays[f"{prefix}covariance"].any()))
    arrays[f"{prefix}share_at_risk"] = arrays[f"{prefix}shortfall"] = np.zeros(())
