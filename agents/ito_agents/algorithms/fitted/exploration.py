"""How to explore: the mean action plus noise that persists, in units found from the data."""

from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import spread_positions, take
from ito_agents.families import Family
from ito_agents.families.planned import holding
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.rollout import PATHS, mirrored_noise, probe, simulate
from ito_agents.networks.positions import action_ranges, middle_action, resting_action
from ito_agents.planning.runaways import is_lost

_FIRST_SHARE, _LATER_SHARE = 0.3, 0.2  # of an action's range
_CLEAR_LOSS = 0.75  # standard deviations of a path's loss


class Exploration(NamedTuple):
    """Act as `parameters` do, plus noise of the size `spread` that forgets in `memory` units of time."""

    parameters: Parameters
    spread: np.ndarray
    memory: np.ndarray


def first_exploration(task: Task, parameters: Parameters) -> Exploration:
    """All over a bounded action's range. An unbounded one has no scale to go by, so it starts at 1."""
    ranges = action_ranges(task)
    spread = np.where(np.isfinite(ranges), _FIRST_SHARE * ranges, 1.0)
    return Exploration(holding(parameters, middle_action(task)), spread, np.array(10 * task.dt))


def _has_effect(model: FittedModel, parameters: Parameters) -> np.ndarray:
    """Whether each entry of the action moves any state."""
    rows = take(model.rows, spread_positions(len(model.rows.time), PATHS))
    noise, order = mirrored_noise(model, np.random.default_rng(0), PATHS), np.arange(len(rows.time))[::-1]
    others = (
        np.where(is_own, rows.action[order], rows.action) for is_own in np.eye(model.task.action_size, dtype=bool)
    )
    before, *after = (
        probe(model, parameters, rows.time, rows.state, each, noise).state for each in (rows.action, *others)
    )
    return np.array([(each != before).any() for each in after])


def next_exploration(model: FittedModel, last: np.ndarray, parameters: Parameters) -> Exploration:
    """Noise of about the policy's own size; or more than the `last`, for an action that has shown no effect yet.

    A plan that does worse than the middle action on its own model is not played. It would lead the next round far
    away, and the next plan starts from the states that were visited. That holds only if the middle action itself
    keeps the state near, as it does not on an unstable system.
    """
    task, middle = model.task, holding(parameters, np.clip(middle_action(model.task), *model.trusted_actions))
    played, plain = simulate(model, parameters), simulate(model, middle)
    losses = plain.total - played.total
    if losses.mean() > _CLEAR_LOSS * losses.std() and not is_lost(model, plain).any():
        parameters, played = middle, plain
    size = np.sqrt(np.average((played.action - resting_action(task)) ** 2, (0, 1), played.weight))
    spread = np.minimum(np.maximum(2 * size, last / 5), _LATER_SHARE * action_ranges(task))
    wider = np.minimum(5 * last, _FIRST_SHARE * action_ranges(task))
    return Exploration(
        parameters, np.where(_has_effect(model, parameters), spread, wider), np.array(model.time_scale / 2)
    )


def behaviour_of(policy: Family, exploration: Exploration, boldness: float) -> Behaviour:
    parameters = exploration.parameters
    with np.errstate(divide="ignore"):  # an action without a range
        frame = {**parameters.policy["frame"], "log_variance": 2 * np.log(boldness * exploration.spread)}
    return Behaviour(policy, parameters._replace(policy={**parameters.policy, "frame": frame}))
