"""What the fitted model says of the value's form, before any planning."""

from typing import NamedTuple

import numpy as np

from ito_agents.algorithms.fitted.dynamics import Dynamics, Outputs
from ito_agents.algorithms.fitted.simulation import Visits
from ito_agents.algorithms.fitted.terms import walls_of
from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.coverage import SAMPLE_ROWS
from ito_agents.experience.replay import spread_positions, take
from ito_agents.families.positions import position_size, typical_spread

_NUDGE = 0.1  # of a spread
_BLIND = 1e6  # in a unit this much too large, a network does not see a state


class Symmetry(NamedTuple):
    """Each has an entry for each part of the position."""

    tilt: np.ndarray  # the slope of the logarithm of the value, where the rewards are exponentials
    stretch: np.ndarray  # multiplies the networks' units


def _is_same(new: np.ndarray, old: np.ndarray) -> bool:
    """To within a millionth of each value, and of their range: a large constant must not hide a change."""
    allowed = 1e-6 * np.minimum(np.abs(old), np.ptp(old, axis=0)) + 1e-12 * np.abs(old)
    return bool((np.abs(new - old) <= allowed).all())


def _only_scales(dynamics: Dynamics, visits: Visits, shift: np.ndarray, factor: float) -> bool:
    """Whether a `shift` of the state does nothing but multiply all rewards by `factor`."""
    *old_motion, old = dynamics.coefficients_at(*visits)
    *new_motion, new = dynamics.coefficients_at(*visits._replace(state=visits.state + shift))
    scaled = Outputs(*(factor * each for each in old))._replace(exit_odds=old.exit_odds)
    return all(map(_is_same, (*new_motion, *new), (*old_motion, *scaled)))


def symmetry_of(task: Task, dynamics: Dynamics, rows: Transitions, recent: Visits) -> Symmetry:
    """A state is idle if, anywhere in `rows`, moving it changes no dynamics and multiplies all rewards by one factor.

    Log wealth under a power utility is one. The best action cannot depend on an idle state, so the networks ignore it.
    """
    tilt, stretch = np.zeros(position_size(task)), np.ones(position_size(task))
    signs, here = Outputs(*dynamics.signs), dynamics.coefficients_at(*recent)[2]
    leading = "reward" if signs.reward else "final_reward"
    may_tilt = task.target is None and task.objective != "ergodic" and getattr(signs, leading) != 0
    matters = np.isfinite(walls_of(rows.next_state)).any(axis=0)
    if task.target is not None:
        matters[task.target_state_index] = True
    sample = take(rows, spread_positions(len(rows.time), SAMPLE_ROWS))
    for index, shift in enumerate(np.diag(_NUDGE * typical_spread(recent.state))):
        factor = 1.0
        if may_tilt:
            there = dynamics.coefficients_at(*recent._replace(state=recent.state + shift))[2]
            factor = np.median(getattr(there, leading) / getattr(here, leading))
        is_idle = not matters[index] and _only_scales(
            dynamics, Visits(sample.time, sample.state, sample.action), shift, factor
        )
        stretch[index] = _BLIND if is_idle else 1.0
        # Without a horizon the exponential can outgrow the discount, and so can a network's errors far from the data.
        if is_idle or task.horizon is not None:
            tilt[index] = np.log(factor) / shift[index]
    return Symmetry(np.nan_to_num(tilt, posinf=0, neginf=0), stretch)
