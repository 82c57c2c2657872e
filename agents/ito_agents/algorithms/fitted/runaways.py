"""Finding the states from which a policy can hold an unstable system."""

import numpy as np

from ito_agents.algorithms.fitted.dynamics import Model
from ito_agents.algorithms.fitted.simulation import Episodes, Starts, Visits, mean_policy, simulate
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.runaways import EARLY_STEPS, calm_steps, is_wild
from ito_agents.families.positions import typical_spread

_FEWEST_WILD_ROWS = 3
_PATHS, _PATIENCE = 64, 400  # paths, and steps of each
_SHAKE = 0.3  # of the spread of the recorded actions
_CORE = 3.0  # standard deviations


def has_run_away(task: Task, rows: Transitions) -> bool:
    return bool(is_wild(rows, calm_steps(rows, task.dt)).sum() >= _FEWEST_WILD_ROWS)


def core(visits: Visits) -> Visits:
    """Where most of `visits` lie close together."""
    while True:
        distance = np.abs(visits.state - np.median(visits.state, axis=0))
        spread = np.median(distance, axis=0) / 0.6745
        is_near = ((distance <= _CORE * spread) | (spread == 0)).all(axis=1)
        if is_near.mean() > 0.97 or is_near.sum() < EARLY_STEPS:
            return visits
        visits = Visits(*(column[is_near] for column in visits))


def is_lost(model: Model, paths: Episodes) -> np.ndarray:
    """Whether each path ends at an edge of the model's range. A state that never moves is at both, and not lost."""
    dynamics = model.dynamics
    return ((paths.state[-1] == dynamics.state_low) ^ (paths.state[-1] == dynamics.state_high)).any(axis=1)


def held(task: Task, model: Model, parameters: Parameters, starts: Starts, near: Visits) -> Visits:
    """The episodes on the model in which the policy, a little shaken, does not lose the state.

    No bounded action brings back a state that has run far. Planning for such states would drown all the rest.
    """
    act, rng, shake = mean_policy(task, parameters), np.random.default_rng(0), _SHAKE * typical_spread(near.action)

    def shaken(time: np.ndarray, state: np.ndarray) -> np.ndarray:
        return act(time, state) + shake * rng.standard_normal((len(state), len(shake)))

    paths = simulate(task, model, shaken, parameters.multiplier, starts, _PATHS, steps=_PATIENCE)
    is_held = (paths.weight > 0) & ~is_lost(model, paths)
    return Visits(paths.time[is_held], paths.state[is_held], paths.action[is_held])
