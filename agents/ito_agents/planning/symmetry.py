"""What a model's steps say of the value's form, before any planning."""

from typing import NamedTuple

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.experience.replay import spread_positions
from ito_agents.models.model import Model, Visits
from ito_agents.models.rollout import PATHS, Move, mirrored_noise, probe
from ito_agents.networks.filtering import queued
from ito_agents.networks.positions import is_control, position_size
from ito_agents.networks.scaling import typical_spread

_NUDGE = 0.1  # of a spread
_BLIND = 1e6  # in a unit this much too large, a network does not see a state
_LOOSE = 20  # times the usual size of an action: a bound that hardly ever binds
_FIT_ERROR = 0.1
_ROUNDING, _FIT_ROUNDING = 1e-6, 1e-4  # a fit's terms are in single precision
_EVEN = 0.3  # the most by which the slope of a logarithm may vary, for its function to count as an exponential


class Symmetry(NamedTuple):
    """Each has an entry for each part of the position."""

    tilt: np.ndarray  # the slope of the logarithm of the value, where the rewards are exponentials
    stretch: np.ndarray  # multiplies the networks' units
    lever: np.ndarray | None = None  # picks the entry that scales the whole problem, in a typical unit of it

    @property
    def scales_values(self) -> bool:
        return self.lever is not None or bool(self.tilt.any())


def sample_of(model: Model, visits: Visits) -> Visits:
    """Steps from all over `visits`, with the extremes of each state. Under a horizon, every other is the last."""
    extremes = np.concatenate([visits.state.argmin(axis=0), visits.state.argmax(axis=0)])
    sample = visits.at(np.resize(np.append(extremes, spread_positions(len(visits.time), PATHS)), 2 * PATHS))
    if model.task.can_stop:  # in a third of them
        sample.action[::3, -1] = 1.0
    if model.task.horizon is None:
        return sample
    is_last = np.arange(len(sample.time)) % 2 == 1
    return sample._replace(time=np.where(is_last, model.task.horizon - float(model.step_length), sample.time))


def _is_same(new: np.ndarray, old: np.ndarray, size: np.ndarray | float = 0.0, share: float = _ROUNDING) -> bool:
    """To within a `share` of each value, and of their range: a large constant must not hide a change."""
    allowed = share * np.minimum(np.abs(old), np.ptp(old, axis=0)) + 1e-12 * (np.abs(old) + size)
    return bool((np.abs(new - old) <= allowed).all())


def _is_near(new: np.ndarray, old: np.ndarray, size: np.ndarray | float) -> bool:
    """As alike as two steps of a fitted model can be."""
    return bool((np.abs(new - old).sum(axis=0) <= (_FIT_ERROR * np.abs(old) + 1e-12 * size).sum(axis=0)).all())


def _factor(new: Move, old: Move) -> float:
    """By which all rewards that are not zero have grown, if they are of one sign and that is about one number."""
    paid = old.earned != 0
    if (
        not paid.any()
        or abs(np.sign(old.earned).sum()) < paid.sum()
        or (new.earned[paid] / old.earned[paid] <= 0).any()
    ):
        return 1.0
    low, middle, high = np.quantile(np.log(new.earned[paid] / old.earned[paid]), [0.1, 0.5, 0.9])
    return float(np.exp(middle)) if high - low <= _EVEN * abs(middle) else 1.0


def lever_of(model: Model, blank: Parameters, near: Visits, far: Visits) -> np.ndarray | None:
    """Under a constraint, halving the action and the gap to the multiplier may just halve the problem.

    A plan that knows this is right at the far gaps too, which hold most of the variance and which few paths reach.
    """
    task = model.task
    if task.target is None or not is_control(task).all():
        return None
    sample, is_gap = sample_of(model, far), np.arange(task.state_size) == task.target_state_index
    is_bound = np.abs(np.array([task.action_low, task.action_high])).min(axis=0) < _LOOSE * typical_spread(near.action)
    if is_bound.any() or not np.array_equal(model.observed(sample.state), sample.state):
        return None
    noise = mirrored_noise(model, np.random.default_rng(0), len(sample.time))
    agree = _is_same if model.visited is None else _is_near

    def scales(multiplier: float, factor: float, noise: np.ndarray) -> bool:
        own = blank._replace(multiplier=np.float64(multiplier))
        scaled = np.where(is_gap, multiplier + factor * (sample.state - multiplier), sample.state)
        old = probe(model, own, *sample[:3], noise)
        new = probe(model, own, sample.time, scaled, factor * sample.action, noise)
        return (
            agree(new.state - scaled, (old.state - sample.state) * np.where(is_gap, factor, 1), np.abs(old.state))
            and agree(new.earned / factor**2, old.earned, multiplier**2)
            and agree(new.shares, old.shares, 0.0)
        )

    # The multiplier will move, and the gap may have either sign. A fit knows its noise's size, but not its sign.
    others = np.quantile(sample.state[:, is_gap], [0.25, 0.75])
    first, other = float(blank.multiplier), others[np.abs(others - blank.multiplier).argmax()]
    cases = (first, 0.5, noise), (first, 0.5, 0 * noise), (other, -0.5, noise * (model.visited is None))
    if not all(scales(*case) for case in cases):
        return None
    unit = np.median(np.abs(near.state[:, is_gap] - blank.multiplier))
    return np.pad(is_gap / unit, (0, position_size(task) - task.state_size))


def queue_stretch(model: Model) -> np.ndarray:
    """The critic ignores actions that are on their way. They change the value by little, so its errors along them
    would drown the gradient of an action, all of which passes through them."""
    stretch = np.ones(position_size(model.task))
    if model.front is not None:
        stretch[model.front.task.state_size :][: queued(model.front.filter)] = _BLIND
    return stretch


def symmetry_of(model: Model, blank: Parameters, visits: Visits, lever: np.ndarray | None = None) -> Symmetry:
    """A state is idle if, anywhere in `visits`, moving it changes no dynamics and multiplies all rewards by one factor.

    Log wealth under a power utility is one. The best action cannot depend on an idle state, so the networks ignore it.
    They also ignore the entry that a `lever` picks.
    """
    task, sample = model.task, sample_of(model, visits)
    tilt, stretch = np.zeros(position_size(task)), np.ones(position_size(task))
    if task.risk_level is not None or not np.array_equal(model.observed(sample.state), sample.state):
        return Symmetry(tilt, stretch)
    noise = mirrored_noise(model, np.random.default_rng(0), len(sample.time))
    old = probe(model, blank, *sample[:3], noise)
    may_tilt = not (task.has_multiplier or task.can_stop) and task.objective != "ergodic"
    for index, shift in enumerate(np.diag(_NUDGE * typical_spread(sample.state))):
        new = probe(model, blank, sample.time, sample.state + shift, sample.action, noise)
        factor = _factor(new, old) if may_tilt else 1.0
        is_idle = (
            _is_same(new.state - shift - sample.state, old.state - sample.state, np.abs(old.state))
            and _is_same(new.earned, factor * old.earned, share=_ROUNDING if model.visited is None else _FIT_ROUNDING)
            and _is_same(new.shares, old.shares)
        )
        stretch[index] = _BLIND if is_idle else 1.0
        # Without a horizon the exponential can outgrow the discount, and so can a network's errors far from the data.
        if is_idle or task.horizon is not None:
            tilt[index] = np.log(factor) / shift[index]
    return Symmetry(tilt, stretch if lever is None else np.where(lever > 0, np.inf, stretch), lever)
