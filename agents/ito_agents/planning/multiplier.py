"""The one outer number of an objective: a constraint's multiplier, or the threshold of an expected shortfall."""

from collections.abc import Iterator

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.models.model import Model
from ito_agents.models.rollout import Paths, simulate

_LEAST_REACH = 0.05  # the least change of the constrained mean per unit of the multiplier that is believed


def lagrangian_constant(task: Task, multiplier: float) -> float:
    """What a model's steps leave out under a constraint."""
    discount = np.exp(-task.discount_rate * (task.horizon or 0.0))
    return 0.0 if task.target is None else discount * (multiplier - task.target) ** 2


def _played(model: Model, parameters: Parameters, rounds: int) -> Iterator[Paths]:
    return (simulate(model, parameters, seed=each) for each in range(rounds))


def _ends(model: Model, parameters: Parameters, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """The constrained entry at the start, and at the end without its noise, whose mean is zero."""
    task, starts, ends = model.task, [], []
    for paths in _played(model, parameters, rounds):
        first, chance = model.observed(paths.state[0]), paths.weight * np.exp(task.discount_rate * paths.time)
        noise = paths.move.shock[..., task.target_state_index] if np.array_equal(first, paths.state[0]) else 0.0
        starts.append(first[:, task.target_state_index])
        ends.append(np.where(chance > 0, chance * (paths.move.outcome - noise), 0).sum(axis=0))
    return np.concatenate(starts), np.concatenate(ends)


def threshold(model: Model, parameters: Parameters, rounds: int) -> float:
    """The total reward below which lie the outcomes that the shortfall averages."""
    outcomes, chances = [], []
    for paths in _played(model, parameters, rounds):
        is_end = (paths.weight * paths.move.ends > 0) & np.isfinite(paths.move.outcome)
        outcomes.append(paths.move.outcome[is_end] / paths.move.ends[is_end])
        chances.append((paths.weight * paths.move.ends)[is_end])
    if not len(weights := np.concatenate(chances)):
        return float(parameters.multiplier)
    share = 1 - (model.task.risk_level or 0.0)
    return float(np.quantile(np.concatenate(outcomes), share, weights=weights, method="inverted_cdf"))


def next_multiplier(model: Model, parameters: Parameters, rounds: int) -> tuple[float, bool]:
    """From so many `rounds` of paths: the threshold, or one Newton step. Also whether a target is within reach."""
    if model.task.risk_level is not None:
        return threshold(model, parameters, 4 * rounds), True
    target, multiplier = model.task.target or 0.0, float(parameters.multiplier)
    starts, ends = _ends(model, parameters, rounds)
    width = abs(target - starts.mean()) or ends.std() or 1.0
    moved = _ends(model, parameters._replace(multiplier=multiplier + width / 4), rounds)[1]
    reach, farthest = (moved.mean() - ends.mean()) / (width / 4), width / _LEAST_REACH
    step = np.nan_to_num(np.clip((target - ends.mean()) / max(reach, _LEAST_REACH), -2 * width, 2 * width))
    return float(np.clip(multiplier + step, target - farthest, target + farthest)), bool(reach > _LEAST_REACH)
