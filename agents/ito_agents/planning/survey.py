"""Looking at a model: how large its actions are, where its states go, and how long its steps may be."""

import math
from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.experience.runaways import calm_steps, is_wild
from ito_agents.experience.seeds import persistent_noise
from ito_agents.families.planned import holding
from ito_agents.models.model import Model, Visits
from ito_agents.models.rollout import PATHS, Paths, Shake, mirrored_noise, natural_steps, probe, simulate
from ito_agents.networks.positions import action_ranges, is_control, resting_action
from ito_agents.networks.scaling import time_scale, typical_spread

_WIDEST = 0.3  # of an action's range
_NEVER_STOPS = 1e-3  # the size of a stop's entry, so that a look sees all that lies ahead
_PROBING_STEPS, _PROBINGS, _MOST_CHANGE = 128, 8, 30.0
_KEPT, _KEPT_BY_BOLD = 0.95, 0.99  # of the actions' noise, per step
_BOLDEST = 12.0  # times the usual size of an action
_VISITS, _MOST_WILD_STEPS = 8192, 3
_STEPS_PER_TIME_SCALE = 15  # with more, a window sees too little time, and the critic swings
_FEWEST_STEPS = 50  # in a task's span
_MOST_JUMPS = 0.15  # in a step that takes several at once


class Survey(NamedTuple):
    """A model in its longest good steps, with its visits under mild random actions and under bold ones."""

    model: Model
    near: Visits
    far: Visits


def shake_of(size: np.ndarray, kept: float = _KEPT) -> Shake:
    last: list[np.ndarray] = []

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        before = last.pop() if last else rng.standard_normal(shape[1:])
        last.append((noise := persistent_noise(rng.standard_normal(shape), before, kept))[-1])
        return size * noise

    return draw


def is_calm(model: Model, paths: Paths) -> np.ndarray:
    """The steps before a path has ended, overflowed or run away."""
    is_live = (paths.weight > 0) & np.isfinite(paths.gains)
    if not is_live.any():
        raise FloatingPointError("the model's first step is not finite")
    visits, wild = paths.visits(is_live), np.zeros_like(is_live)
    moved = visits._replace(time=visits.time - visits.time.min(), next_state=paths.move.others[is_live][:, 0])
    wild[is_live] = is_wild(moved, calm_steps(moved, float(model.step_length)))
    return is_live & (wild.cumsum(axis=0) <= _MOST_WILD_STEPS)


def drawn(paths: Paths, weights: np.ndarray, rng: np.random.Generator) -> Visits:
    chosen = rng.choice(weights.size, _VISITS, p=weights.ravel() / weights.sum())
    return paths.visits(np.unravel_index(chosen, weights.shape))


def with_landings(model: Model, parameters: Parameters, visits: Visits, share: float) -> Visits:
    """`visits`, and then where jumps from a `share` of them would land far beyond them, however rarely."""
    rng = np.random.default_rng(0)
    some = visits.at(rng.integers(len(visits.time), size=2 * math.ceil(share * len(visits.time) / 2)))
    moved = probe(model, parameters, *some[:3], mirrored_noise(model, rng, len(some.time)))
    low, high = np.quantile(visits.state, [0.005, 0.995], axis=0)
    is_beyond = ((moved.others < 2 * low - high) | (moved.others > 2 * high - low)).any(axis=-1) & (moved.shares > 0)
    rows, branches = np.nonzero(is_beyond & (np.arange(is_beyond.shape[1]) > 0))  # the first branch has no jump
    landings = some.at(rows)._replace(time=moved.time[rows], state=moved.others[rows, branches])
    return Visits(*map(np.concatenate, zip(visits, landings, strict=True)))


def visits_around(survey: Survey, blank: Parameters, action: np.ndarray, rng: np.random.Generator) -> Visits:
    """Those under a constant `action`, with mild noise."""
    constant = holding(blank, action)
    paths = simulate(survey.model, constant, shake=shake_of(typical_spread(survey.near.action)))
    return drawn(paths, is_calm(survey.model, paths), rng)


def _action_sizes(model: Model, blank: Parameters, wider: float) -> np.ndarray:
    """For each entry, the size at which it moves a state, or the return, about as much as these vary without it."""
    task, steps = model.task, natural_steps(model, most=_PROBING_STEPS)  # all may be paid at a horizon
    widest = np.where(is_control(task), _WIDEST * action_ranges(task), _NEVER_STOPS if task.can_stop else 1.0)
    if not is_control(task).any():
        return widest
    rest = holding(blank, resting_action(task))
    idle, entry = simulate(model, rest, steps), np.arange(PATHS) % task.action_size
    calm = is_calm(model, idle)
    states, returns = idle.state[calm], np.where(calm, idle.gains, 0.0).sum(axis=0)
    spread = np.where(states.std(axis=0) > 1e-9 * np.abs(states).max(axis=0), typical_spread(states), np.inf)
    usual, sizes = math.hypot(returns.std(), returns.mean() / 2) or np.inf, np.minimum(widest, 1.0)
    for _ in range(_PROBINGS):
        shaken = simulate(model, rest, steps, shake=shake_of(np.diag(sizes)[entry]))
        both = slice(min(len(idle.time), len(shaken.time)))
        counts = calm[both] & (shaken.weight[both] > 0)
        gaps = np.where(counts[..., None], shaken.move.state[both] - idle.move.state[both], 0.0) / spread
        of_state = np.sqrt((gaps**2).sum(axis=(0, 2)) / np.maximum(counts.sum(axis=0), 1))
        of_return = np.abs(np.where(counts, shaken.gains[both] - idle.gains[both], 0.0)).sum(axis=0) / usual
        effects = np.nan_to_num(np.maximum(of_state, of_return * task.action_size**0.5), nan=np.inf, posinf=np.inf)
        effect = np.array([np.quantile(effects[entry == each], 0.75, method="lower") for each in range(len(sizes))])
        before, sizes = sizes, np.minimum(sizes * np.clip(effect, 1e-9, 1e9) ** -0.7, widest)
        sizes = sizes.clip(before / _MOST_CHANGE, before * _MOST_CHANGE)
        if np.allclose(sizes, before, rtol=0.4, atol=0):
            break
    return np.minimum(wider * sizes, widest)


def span_of(task: Task) -> float:
    """The time to the horizon, or that in which the discount falls to 1/e."""
    return min(task.horizon or math.inf, 1 / task.discount_rate if task.discount_rate else math.inf)


def paced(model: Model, paths: Paths, counts: np.ndarray, most_growth: float = 100) -> Model:
    """`model` in the longest steps that still show how it moves in the steps of `paths` that count."""
    task, moved = model.task, paths.move
    states, lengths, shocks = paths.state[counts], moved.length[counts][:, None], moved.shock[counts]
    drift, variance = (
        (moved.others[counts][:, 0] - states - shocks) / lengths,
        2.2 * shocks**2 / lengths,
    )  # at the median
    jumps = (moved.shares[counts][:, 1:].sum(axis=1) / lengths[:, 0]).max()
    longest = min(
        time_scale(states, drift, variance) / _STEPS_PER_TIME_SCALE, span_of(task) / _FEWEST_STEPS, _MOST_JUMPS / jumps
    )
    return model.merged(
        int(np.clip(np.nan_to_num(longest / task.dt), 1, most_growth * float(model.step_length) / task.dt + 1e-6))
    )


def surveyed(model: Model, blank: Parameters, rng: np.random.Generator, wider: float = 1.0) -> Survey:
    """A model that comes with data is surveyed by those, and the later half of them counts as near.

    `wider` multiplies the size of the actions, within their bounds.
    """
    if (data := model.visited) is not None:
        return Survey(model, data.at(slice(len(data.time) // 2, None)), data)
    task, sizes = model.task, _action_sizes(model, blank, wider)
    centre = np.clip(resting_action(task), np.array(task.action_low) + sizes, np.array(task.action_high) - sizes)
    wandering = holding(blank, centre)
    for _ in range(3):  # a short look understates the time scale
        mild, length = simulate(model, wandering, shake=shake_of(sizes)), float(model.step_length)
        model = paced(model, mild, calm := is_calm(model, mild))
        if float(model.step_length) < 2 * length:
            break
    else:
        if math.isinf(span_of(task)):  # a state that wanders without end has no time scale but the task's own
            model = model.merged(1)
            calm = is_calm(model, mild := simulate(model, wandering, shake=shake_of(sizes)))
    boldness = np.minimum(sizes * _BOLDEST ** rng.random((PATHS, len(sizes))), action_ranges(task))
    bold = simulate(model, wandering, shake=shake_of(boldness, _KEPT_BY_BOLD))
    return Survey(model, drawn(mild, calm, rng), drawn(bold, is_calm(model, bold), rng))
