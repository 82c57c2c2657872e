"""A first look at a model that comes without data: how large its actions are, and where its states go."""

import math

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.experience.runaways import calm_steps, is_wild
from ito_agents.experience.seeds import persistent_noise
from ito_agents.families.planned import holding
from ito_agents.models.model import Model, Visits
from ito_agents.models.rollout import PATHS, Paths, Shake, natural_steps, simulate
from ito_agents.networks.positions import action_ranges, resting_action
from ito_agents.networks.scaling import time_scale, typical_spread

_WIDEST = 0.3  # of an action's range
_PROBING_STEPS, _PROBINGS, _MOST_CHANGE = 128, 8, 30.0
_KEPT = 0.95  # of the actions' noise, per step
_MOST_VISITS, _MOST_WILD_STEPS = 16_384, 3
_STEPS_PER_TIME_SCALE = 10  # with more, a window sees too little time, and the critic swings
_FEWEST_STEPS = 50  # to the horizon, or to the time in which the discount falls to 1/e


def _shake(size: np.ndarray) -> Shake:
    last: list[np.ndarray] = []

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        noise = persistent_noise(
            rng.standard_normal(shape), last.pop() if last else rng.standard_normal(shape[1:]), _KEPT
        )
        last.append(noise[-1])
        return size * noise

    return draw


def _is_calm(model: Model, paths: Paths) -> np.ndarray:
    """The steps before a path has ended, overflowed or run away."""
    is_live = (paths.weight > 0) & np.isfinite(paths.gains)
    if not is_live.any():
        raise FloatingPointError("the model's first step is not finite")
    visits, wild = paths.visits(is_live), np.zeros_like(is_live)
    wild[is_live] = is_wild(visits, calm_steps(visits._replace(time=visits.time - visits.time.min()), model.task.dt))
    return is_live & (wild.cumsum(axis=0) <= _MOST_WILD_STEPS)


def _action_sizes(model: Model, blank: Parameters) -> np.ndarray:
    """For each entry, the size at which it moves a state, or the return, about as much as these vary without it."""
    task, steps = model.task, min(natural_steps(model), _PROBING_STEPS)
    widest, rest = _WIDEST * action_ranges(task), blank._replace(policy=holding(blank.policy, resting_action(task)))
    idle, entry = simulate(model, rest, steps), np.arange(PATHS) % task.action_size
    calm = _is_calm(model, idle)
    states, returns = idle.state[calm], np.where(calm, idle.gains, 0.0).sum(axis=0)
    spread = np.where(states.std(axis=0) > 1e-9 * np.abs(states).max(axis=0), typical_spread(states), np.inf)
    usual, sizes = math.hypot(returns.std(), returns.mean() / 2) or np.inf, np.minimum(widest, 1.0)
    for _ in range(_PROBINGS):
        shaken = simulate(model, rest, steps, shake=_shake(np.diag(sizes)[entry]))
        both = slice(min(len(idle.time), len(shaken.time)))
        counts = calm[both] & (shaken.weight[both] > 0)
        gaps = np.where(counts[..., None], shaken.move.state[both] - idle.move.state[both], 0.0) / spread
        of_state = np.sqrt((gaps**2).sum(axis=(0, 2)) / np.maximum(counts.sum(axis=0), 1))
        of_return = np.abs(np.where(counts, shaken.gains[both] - idle.gains[both], 0.0)).sum(axis=0) / usual
        effects = np.nan_to_num(np.maximum(of_state, of_return * task.action_size**0.5), nan=np.inf, posinf=np.inf)
        effect = np.array(
            [np.quantile(effects[entry == each], 0.75, method="lower") for each in range(task.action_size)]
        )
        before, sizes = sizes, np.minimum(sizes * np.clip(effect, 1e-9, 1e9) ** -0.7, widest)
        sizes = sizes.clip(before / _MOST_CHANGE, before * _MOST_CHANGE)
        if np.allclose(sizes, before, rtol=0.4, atol=0):
            break
    return sizes


def surveyed(model: Model, blank: Parameters) -> tuple[Model, Visits]:
    """`model` in the longest steps that still show how it moves, and its visits under random actions."""
    if model.visited is not None:
        return model, model.visited
    task, sizes = model.task, _action_sizes(model, blank)
    centre = np.clip(resting_action(task), np.array(task.action_low) + sizes, np.array(task.action_high) - sizes)
    wandering = blank._replace(policy=holding(blank.policy, centre))
    for _ in range(3):  # a short look understates the time scale
        paths = simulate(model, wandering, shake=_shake(sizes))
        calm, moved, length = _is_calm(model, paths), paths.move, float(model.step_length)
        visits, lengths = paths.visits(calm), moved.length[calm][:, None]
        drift, variance = (
            (visits.next_state - visits.state - moved.shock[calm]) / lengths,
            moved.shock[calm] ** 2 / lengths,
        )
        span = min(task.horizon or math.inf, 1 / task.discount_rate if task.discount_rate else math.inf)
        longest = min(time_scale(visits.state, drift, 2.2 * variance) / _STEPS_PER_TIME_SCALE, span / _FEWEST_STEPS)
        model = model.merged(int(np.clip(longest / task.dt, 1, 100 * length / task.dt)))
        if float(model.step_length) < 2 * length:
            break
    return model, visits.at(np.random.default_rng(0).permutation(len(visits.time))[:_MOST_VISITS])
