"""How to explore: the mean action plus noise that persists, in units found from the data."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import spread_positions
from ito_agents.experience.requests import FARTHEST, Excursion
from ito_agents.families import Family
from ito_agents.families.planned import holding, is_constant
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.rollout import PATHS, Paths, mirrored_noise, probe, simulate
from ito_agents.networks.positions import action_ranges, is_control, middle_action, resting_action
from ito_agents.networks.scaling import typical_spread
from ito_agents.planning.runaways import is_lost
from ito_agents.planning.survey import shake_of, span_of

_FIRST_SHARE, _LATER_SHARE = 0.3, 0.2  # of an action's range
_CLEAR_LOSS = 0.75  # standard deviations of a path's loss
_NOISE_SIZE = 1.28  # of an excursion's two parts together
_BOLDEST, _BOLD_RANGE = 16.0, 1.5  # times the usual noise; of an action's range
_BOLD_SHARE, _BOLD_STEPS = 0.4, 1500  # at most; about so many in each later round
_BOLD_MEMORIES = 100  # at least: a slow system needs time, however short its steps are
_FAR_WITHIN_BOUNDS = 50.0  # spreads of a state. Narrow bounds keep a push from being wild.
_SURVIVING, _MOST_HALVINGS = 0.5, 4  # of the time that the policy lasts without noise
_WIDER = 3.0  # times the states' spread without noise. Rows that lie wider still would blur the fit.
_UNMOVED, _NO_GAIN = 0.05, 1e-3  # of a state's spread; of the noise's cost
_MOST_STEPS_TO_A_STOP = 200
_MOST_SHRINKING, _RUINOUS = 15, 100  # of the noise, in a round; standard deviations of the return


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
    rows = model.visited.at(spread_positions(len(model.visited.time), PATHS))
    noise, order = mirrored_noise(model, np.random.default_rng(0), PATHS), np.arange(len(rows.time))[::-1]
    others = (
        np.where(is_own, rows.action[order], rows.action) for is_own in np.eye(model.task.action_size, dtype=bool)
    )
    before, *after = (
        probe(model, parameters, rows.time, rows.state, each, noise).state for each in (rows.action, *others)
    )
    return np.array([(each != before).any() for each in after])


def _cost_of_noise(model: FittedModel, still: Parameters, spread: np.ndarray, totals: np.ndarray) -> float:
    """By how much it lowers the mean of the `totals` that `still` earns without it."""
    return totals.mean() - simulate(model, still, shake=shake_of(spread)).total.mean()


def _excess(model: FittedModel, still: Parameters, spread: np.ndarray, totals: np.ndarray) -> float:
    """How many times too large a noise is whose cost drowns all that chance does to the `totals` of a constant action.

    Where chance does nothing to them, the reward may not have been found yet, and no noise is too large.
    """
    cost, chance = _cost_of_noise(model, still, spread, totals), totals.std()
    return min(math.sqrt(cost / chance), _MOST_SHRINKING) if cost > _RUINOUS * chance > 1e-9 * cost > 0 else 1.0


def _extent(paths: Paths) -> np.ndarray:
    return typical_spread(paths.state[paths.weight > 0])


def _is_idle(model: FittedModel, rest: Parameters, spread: np.ndarray, played: Paths) -> bool:
    """Whether a policy that `played` so neither moves the state nor earns anything, beside what the noise costs."""
    idle = simulate(model, rest)
    steps = min(len(idle.time), len(played.time))
    if (abs(played.state[:steps] - idle.state[:steps]).mean(axis=(0, 1)) > _UNMOVED * _extent(idle)).any():
        return False
    cost = _cost_of_noise(model, rest, spread, idle.total)
    return bool(abs(played.total.mean() - idle.total.mean()) < _NO_GAIN * cost)


def next_exploration(model: FittedModel, last: np.ndarray, parameters: Parameters) -> Exploration:
    """Noise of about the policy's own size; or more than the `last`, for an action that has shown no effect yet.

    A plan that does worse than the middle action on its own model is not played. It would lead the next round far
    away, and the next plan starts from the states that were visited. That holds only if the middle action itself
    keeps the state near, as it does not on an unstable system. Until a plan gains something, the noise shrinks only
    if it is ruinous.
    """
    task, middle = model.task, holding(parameters, np.clip(middle_action(model.task), *model.trusted_actions))
    played, plain = simulate(model, parameters), simulate(model, middle)
    losses = plain.total - played.total
    if losses.mean() > _CLEAR_LOSS * losses.std() and is_lost(model, plain).mean() < 0.5:
        parameters, played = middle, plain
    rest = holding(parameters, np.clip(resting_action(task), *model.trusted_actions))
    has_gained = losses.mean() < 0  # it is NaN if both overflow
    if _is_idle(model, rest, last, played):
        parameters, has_gained = rest, False
    size = np.sqrt(np.average((played.action - resting_action(task)) ** 2, (0, 1), played.weight))
    spread = np.minimum(np.maximum(2 * size, last / _MOST_SHRINKING), _LATER_SHARE * action_ranges(task))
    if not has_gained:
        spread = np.maximum(spread, last / _excess(model, middle, last, plain.total))
    wider = np.minimum(5 * last, _FIRST_SHARE * action_ranges(task))
    spread, memory = np.where(_has_effect(model, parameters), spread, wider), model.time_scale / 2
    room = _WIDER * np.maximum(_extent(played), _extent(plain)) if has_gained else np.inf
    for _ in range(0 if task.can_stop else _MOST_HALVINGS):
        shaken = simulate(model, parameters, shake=shake_of(spread, math.exp(-float(model.step_length) / memory)))
        if shaken.weight.sum() > _SURVIVING * played.weight.sum() and (_extent(shaken) <= room).all():
            break
        spread = spread / 2
    return Exploration(parameters, spread, np.array(memory))


def excursion(task: Task, exploration: Exploration, count: int, since: int) -> Excursion:
    """The search for a distant reward fades, unless nothing better than a constant action has been found."""
    steps = max(_BOLD_STEPS, _BOLD_MEMORIES * float(exploration.memory) / task.dt)
    fading = 1 if is_constant(exploration.parameters.policy) else steps / max(since, 1)
    room = np.nan_to_num(_BOLD_RANGE * action_ranges(task) / (exploration.spread + 1e-300), nan=1.0)
    boldest = np.where(is_control(task), room.clip(1, _BOLDEST), 0.0)
    share = min(_BOLD_SHARE, fading) if since else 0.0
    farthest = _FAR_WITHIN_BOUNDS if boldest.max() < _BOLDEST else FARTHEST
    return Excursion(count, since, float(exploration.memory), share, tuple(boldest.tolist()), farthest)


def behaviour_of(task: Task, policy: Family, exploration: Exploration, boldness: float) -> Behaviour:
    """Stops come by chance alone, so that the data show both what they pay and what would have followed, everywhere."""
    parameters, spread = exploration.parameters, boldness * exploration.spread
    frame = dict(parameters.policy["frame"])
    if task.can_stop:
        chance = 1 / np.clip(span_of(task) / task.dt, 4, _MOST_STEPS_TO_A_STOP)
        spread = np.append(spread[:-1], 0.5 / _NOISE_SIZE / ndtri(1 - chance))
        frame |= {name: np.append(frame[name][:-1], 0.0) for name in ("low", "high")}
    with np.errstate(divide="ignore"):  # an action without a range
        frame["log_variance"] = 2 * np.log(spread)
    return Behaviour(policy, parameters._replace(policy={**parameters.policy, "frame": frame}))
