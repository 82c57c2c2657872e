"""What the fitted model says of the value's form, before any planning."""

from typing import NamedTuple

import numpy as np

from ito_agents.algorithms.fitted.dynamics import Dynamics, Outputs
from ito_agents.algorithms.fitted.simulation import Visits
from ito_agents.algorithms.fitted.terms import walls_of
from ito_agents.core.task import Task
from ito_agents.families.positions import position_size, typical_spread

_NUDGE = 0.1  # of a spread
_BLIND = 1e6  # in a unit this much too large, a network does not see a state


class Symmetry(NamedTuple):
    """Each has an entry for each part of the position."""

    tilt: np.ndarray  # the slope of the logarithm of the value, where the rewards are exponentials
    stretch: np.ndarray  # multiplies the networks' units


def symmetry_of(task: Task, dynamics: Dynamics, visits: Visits) -> Symmetry:
    """A state is idle if moving it changes no dynamics, and multiplies all rewards by one factor.

    Log wealth under a power utility is one. The best action cannot depend on an idle state, so the networks ignore it.
    """
    tilt, stretch = np.zeros(position_size(task)), np.ones(position_size(task))
    signs, (drift, covariance, here) = Outputs(*dynamics.signs), dynamics.coefficients_at(*visits)
    leading = "reward" if signs.reward else "final_reward"
    may_tilt = task.target is None and task.objective != "ergodic" and getattr(signs, leading) != 0
    has_wall = np.isfinite(walls_of(visits.state)).any(axis=0)
    for index, shift in enumerate(np.diag(_NUDGE * typical_spread(visits.state))):
        *motion, there = dynamics.coefficients_at(visits.time, visits.state + shift, visits.action)
        factor = np.median(getattr(there, leading) / getattr(here, leading)) if may_tilt else 1.0
        pairs = zip(
            (*motion, there.exit_odds, there.reward, there.final_reward, there.exit_reward),
            (
                drift,
                covariance,
                here.exit_odds,
                factor * here.reward,
                factor * here.final_reward,
                factor * here.exit_reward,
            ),
            strict=True,
        )
        is_constrained = task.target is not None and index == task.target_state_index
        is_idle = not (is_constrained or has_wall[index]) and all(
            np.allclose(*pair, rtol=1e-6, atol=0) for pair in pairs
        )
        stretch[index] = _BLIND if is_idle else 1.0
        # Without a horizon the exponential can outgrow the discount, and so can a network's errors far from the data.
        if is_idle or task.horizon is not None:
            tilt[index] = np.log(factor) / shift[index]
    return Symmetry(np.nan_to_num(tilt, posinf=0, neginf=0), stretch)
