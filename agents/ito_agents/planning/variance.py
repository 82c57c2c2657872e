"""How widely a planned policy should draw its actions, under a bonus for entropy."""

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.experience.replay import spread_positions
from ito_agents.families.planned import mean_action
from ito_agents.models.model import Model, Visits
from ito_agents.models.rollout import PATHS, forecast
from ito_agents.networks.positions import is_control
from ito_agents.networks.scaling import typical_spread

_DRAWS, _LEAST_ROWS = 8, 8  # of the noise at each state; states for each entry of the action


def _worth(model: Model, parameters: Parameters, rows: Visits, actions: np.ndarray) -> np.ndarray:
    """A step's expected reward plus the critic's next value, per unit of time."""
    earned, later, length = forecast(model, parameters, rows._replace(action=actions), _DRAWS)
    return (earned + later) / length


def with_variance(model: Model, parameters: Parameters, visits: Visits) -> Parameters:
    """The best variance is the temperature over the curvature of the advantage rate."""
    task, size = model.task, model.task.action_size
    rows = visits.at(np.resize(spread_positions(len(visits.time), PATHS), max(PATHS // 2, _LEAST_ROWS * size)))
    width, (low, high), best = typical_spread(rows.action), model.trusted_actions, np.zeros(size)
    if task.temperature and is_control(task).any():
        entry = np.arange(len(rows.time)) % size  # each row tries one entry of the action
        middle = np.clip(
            mean_action(task, parameters, rows.time, model.observed(rows.state)), low + width / 4, high - width / 4
        )
        below, here, above = (
            _worth(model, parameters, rows, middle + side * np.diag(width / 4)[entry]) for side in (-1, 0, 1)
        )
        curvature = (
            np.array([np.nanmedian((2 * here - below - above)[entry == each]) for each in range(size)])
            / (width / 4) ** 2
        )
        best = is_control(task) * task.temperature / np.fmax(curvature, task.temperature / width**2)
    frame = {**parameters.policy["frame"], "log_variance": np.log(np.fmax(best, 1e-24 * width**2))}
    return parameters._replace(policy={**parameters.policy, "frame": frame})
