"""Policies' objectives on a model, on common random numbers."""

import math
from typing import Any, NamedTuple

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.models.model import Model
from ito_agents.models.rollout import PATHS, blocks, natural_steps
from ito_agents.planning.luck import luck_in

_DISCOUNT_TIMES, _MOST_STEPS = 4, 384
_MOST_STEPS_TO_AN_EXIT, _FEW_LEFT = 4096, 1e-4
_LONGEST_REST = 100  # times the steps that were played, for paths that show no sign of ending
_STEPS_OF_A_CONTEST = 192  # at least, over all its rounds


def ends_only_by_exits(task: Task) -> bool:
    return task.objective == "episodic" and task.horizon is None and not task.discount_rate


def objectives(model: Model, parameters: Parameters, steps: int, seed: Any) -> np.ndarray:
    """One for each mirrored pair of paths. The rate of a path's second half stands for all that follows `steps`.

    Luck is taken out only where that narrows them, so that a wild critic cannot win a contest for its policy.
    """
    task, done, late_exits = model.task, 0, 0.0
    (total, late), lasted = np.zeros((2, 2, PATHS)), np.zeros(PATHS)  # with luck, and without
    for block in blocks(model, parameters, steps, seed):
        is_late = (done + np.arange(len(block.time)) >= steps / 2)[:, None] & (block.weight > 0)
        undone = np.where(is_late, np.exp(task.discount_rate * (block.time - model.start_time)), 0.0)
        gains = np.stack([block.gains, block.gains - block.weight * luck_in(model, parameters, block)])
        total, late = total + gains.sum(axis=1), late + np.where(is_late, gains * undone, 0).sum(axis=1)
        lasted += np.where(is_late, block.weight * undone * block.move.length, 0).sum(axis=0)
        done, late_exits = (
            done + len(block.time),
            late_exits + np.where(is_late, block.weight * block.move.exits, 0).sum(),
        )
        if ends_only_by_exits(task) and block.weight[-1].mean() < _FEW_LEFT:
            break
    if task.objective == "ergodic":
        total = np.where(np.isfinite(total), late / lasted.mean(), -np.inf)
    elif task.horizon is None:
        length, rate = float(model.step_length), task.discount_rate
        until_exit = min(lasted.sum() / max(late_exits, 1e-300), _LONGEST_REST * steps * length)
        annuity = length / -math.expm1(-rate * length) if rate else until_exit
        left = np.where(np.isfinite(total), np.nan_to_num(block.weight[-1] * block.move.kept[-1]), 0.0)
        total = total + np.where(left > 0, left * annuity * late / np.maximum(lasted, 1e-300), 0.0)
    if task.target is not None:
        total = total + (parameters.multiplier - task.target) ** 2
    pairs = np.nan_to_num(total, nan=-np.inf, posinf=-np.inf, neginf=-np.inf).reshape(2, 2, -1).mean(axis=1)
    return min(pairs, key=lambda each: mean_and_error(each)[1])


def mean_and_error(found: np.ndarray) -> tuple[float, float]:
    is_finite = np.isfinite(found).all()
    return (
        (float(found.mean()), float(found.std(ddof=1) / math.sqrt(len(found)))) if is_finite else (-math.inf, math.inf)
    )


class Contest(NamedTuple):
    """Every policy meets the same noise. Under a constraint all act by one `multiplier`, and are paid at it."""

    model: Model
    multiplier: float
    seed: int

    def of(self, parameters: Parameters) -> np.ndarray:
        task, steps = self.model.task, natural_steps(self.model, _DISCOUNT_TIMES, _MOST_STEPS)
        rounds = math.ceil(_STEPS_OF_A_CONTEST / (steps if task.horizon is None else max(32, steps / 4)))
        steps = _MOST_STEPS_TO_AN_EXIT if ends_only_by_exits(task) else steps
        parameters = parameters._replace(multiplier=self.multiplier)
        return np.concatenate([objectives(self.model, parameters, steps, [self.seed, each]) for each in range(rounds)])
