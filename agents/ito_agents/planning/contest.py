"""Policies' objectives on a model, on common random numbers."""

import math
from typing import Any, NamedTuple

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.models.model import Model
from ito_agents.models.rollout import PATHS, blocks, natural_steps
from ito_agents.planning.luck import luck_in
from ito_agents.planning.multiplier import lagrangian_constant, threshold
from ito_agents.planning.survey import span_of

_DISCOUNT_TIMES, _MOST_STEPS = 4, 384
_MOST_STEPS_TO_AN_EXIT, _FEW_LEFT = 4096, 1e-4
_LONGEST_REST = 100  # times the steps that were played, for paths that show no sign of ending
_STEPS_OF_A_CONTEST = 192  # at least, over all its rounds
_DOUBT = 3  # standard errors
_RARE_JUMPS = 0.2  # on a path, which then counts for less
_FOR_A_TAIL = 6  # times as many


def ends_only_by_exits(task: Task) -> bool:
    return task.objective == "episodic" and task.horizon is None and not task.discount_rate


def objectives(model: Model, parameters: Parameters, steps: int, seed: Any, has_rare_jumps: bool) -> np.ndarray:
    """One for each mirrored pair of paths, in a row with luck and a row without.

    The rate of a path's second half stands for all that follows `steps`.
    """
    task, done, late_exits = model.task, 0, 0.0
    (total, late), lasted = np.zeros((2, 2, PATHS)), np.zeros(PATHS)  # with luck, and without
    boost = has_rare_jumps * _RARE_JUMPS / min(steps, span_of(task) / float(model.step_length))
    for block in blocks(model, parameters, steps, seed, boost=boost):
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
    total = total + lagrangian_constant(task, parameters.multiplier)
    return np.nan_to_num(total, nan=-np.inf, posinf=-np.inf, neginf=-np.inf).reshape(2, 2, -1).mean(axis=1)


def steadier(rounds: list[np.ndarray]) -> np.ndarray:
    """Luck is taken out only where that clearly narrows the objectives, so that a wild critic cannot shift them."""
    plain, without_luck = np.concatenate(rounds, axis=1)
    return without_luck if mean_and_error(without_luck)[1] < 0.8 * mean_and_error(plain)[1] else plain


def mean_and_error(found: np.ndarray) -> tuple[float, float]:
    is_finite = np.isfinite(found).all()
    return (
        (float(found.mean()), float(found.std(ddof=1) / math.sqrt(len(found)))) if is_finite else (-math.inf, math.inf)
    )


def merit(task: Task, found: np.ndarray) -> float:
    """The mean. A variance's heavy tail flatters the boldest policy, so there the standard error counts against it."""
    mean, error = mean_and_error(found)
    return mean if task.target is None else mean - _DOUBT * error


class Contest(NamedTuple):
    """Every policy meets the same noise. Under a constraint all act by one `multiplier`, and are paid at it.

    Under a measure of risk each has its own best threshold.
    """

    model: Model
    multiplier: float
    seed: int
    has_rare_jumps: bool

    def of(self, parameters: Parameters) -> np.ndarray:
        task, steps = self.model.task, natural_steps(self.model, _DISCOUNT_TIMES, _MOST_STEPS)
        rounds = math.ceil(_STEPS_OF_A_CONTEST / (steps if task.horizon is None else max(32, steps / 4)))
        steps = _MOST_STEPS_TO_AN_EXIT if ends_only_by_exits(task) else steps
        rounds *= _FOR_A_TAIL if task.has_multiplier or task.can_stop else 1
        own = self.multiplier if task.risk_level is None else threshold(self.model, parameters, rounds // 4)
        parameters = parameters._replace(multiplier=own)
        return steadier(
            [
                objectives(self.model, parameters, steps, [self.seed, each], self.has_rare_jumps)
                for each in range(rounds)
            ]
        )
