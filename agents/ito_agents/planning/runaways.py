"""Finding the states from which a policy can hold an unstable system."""

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.experience.runaways import EARLY_STEPS, calm_steps, is_wild
from ito_agents.models.model import Model, Visits
from ito_agents.models.rollout import Paths, simulate

_FEWEST_WILD_ROWS = 3
_CORE = 3.0  # standard deviations


def has_run_away(model: Model, rows: Visits) -> bool:
    dt = float(model.step_length) if model.visited is None else model.task.dt  # data come in the task's own steps
    return bool(is_wild(rows, calm_steps(rows, dt)).sum() >= _FEWEST_WILD_ROWS)


def core(visits: Visits) -> Visits:
    """Where most of `visits` lie close together."""
    while True:
        distance = np.abs(visits.state - np.median(visits.state, axis=0))
        spread = np.median(distance, axis=0) / 0.6745
        is_near = ((distance <= _CORE * spread) | (spread == 0)).all(axis=1)
        if is_near.mean() > 0.97 or is_near.sum() < EARLY_STEPS:
            return visits
        visits = visits.at(is_near)


def is_lost(model: Model, paths: Paths) -> np.ndarray:
    """Whether each path overflows, runs away, or ends at an edge of the model's range. A still state is at both."""
    (low, high), last = model.trusted_states, paths.visits(-1)
    calm = calm_steps(paths.visits(np.isfinite(paths.gains) & (paths.weight > 0)), float(model.step_length))
    is_at_edge = ((last.state == low) ^ (last.state == high)).any(axis=1)
    return is_at_edge | np.isinf(paths.total) | is_wild(last, calm)


def held(model: Model, parameters: Parameters, shake: np.ndarray) -> Visits:
    """The paths on which a policy does not lose the state, under noise of the size `shake`.

    No bounded action brings back a state that has run far. Planning for such states would drown all the rest.
    """
    paths = simulate(model, parameters, shake=lambda rng, shape: shake * rng.standard_normal(shape))
    return paths.visits((paths.weight > 0) & ~is_lost(model, paths))
