"""Meeting a constraint on the mean at the horizon."""

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.models.model import Model
from ito_agents.models.rollout import simulate

_LEAST_REACH = 0.05  # the least change of the constrained mean per unit of the multiplier that is believed


def _ends(model: Model, parameters: Parameters, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """The constrained entry at the start, and at the end without its noise, whose mean is zero."""
    index, starts, ends = model.task.target_state_index, [], []
    for paths in (simulate(model, parameters, seed=each) for each in range(rounds)):
        changes = (paths.move.state - paths.state - paths.move.shock)[..., index]
        starts.append(paths.state[0, :, index])
        ends.append(starts[-1] + np.where(paths.weight > 0, changes, 0).sum(axis=0))
    return np.concatenate(starts), np.concatenate(ends)


def next_multiplier(model: Model, parameters: Parameters, rounds: int) -> tuple[float, bool]:
    """One Newton step on so many `rounds` of paths. Also returns whether the target is within reach."""
    target, multiplier = model.task.target or 0.0, float(parameters.multiplier)
    starts, ends = _ends(model, parameters, rounds)
    width = abs(target - starts.mean()) or ends.std() or 1.0
    moved = _ends(model, parameters._replace(multiplier=multiplier + width / 4), rounds)[1]
    reach, farthest = (moved.mean() - ends.mean()) / (width / 4), width / _LEAST_REACH
    step = np.nan_to_num(np.clip((target - ends.mean()) / max(reach, _LEAST_REACH), -2 * width, 2 * width))
    return float(np.clip(multiplier + step, target - farthest, target + farthest)), bool(reach > _LEAST_REACH)
