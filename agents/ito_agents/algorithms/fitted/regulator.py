"""A first policy for a state that runs away: the linear regulator of the fitted drift around the start.

Under an unstable policy, values grow without bound and so do the critic's errors, so gradient steps cannot be relied
on to find a stable one. This policy ignores the reward. It only holds the state while the actor-critic improves it.
"""

import numpy as np
from scipy.linalg import solve_discrete_are

from ito_agents.algorithms.fitted import networks
from ito_agents.algorithms.fitted.dynamics import Dynamics
from ito_agents.algorithms.fitted.simulation import Starts
from ito_agents.core.task import Task, Tree
from ito_agents.families.positions import positions, resting_action

_NUDGE = 0.1  # of a spread, for finite differences
_ACTION_COST = 4.0  # against that of the states, each in its own spread: a gentle gain stays within the bounds
_FORGIVEN = 0.999  # growth that is slower than this undoes per step needs no answer, and may have none


def regulator(task: Task, dynamics: Dynamics, starts: Starts, policy: Tree, multiplier: float) -> Tree | None:
    """`policy`, a blank one whose frame gives the units, with the regulator's gain. None if there is no regulator."""
    frame, size = policy["frame"], task.state_size
    time, state, rest = starts.time[0], np.median(starts.state, axis=0), resting_action(task)
    spread = np.concatenate([frame["spread"][:size], frame["scale"]])
    points = np.concatenate([state, rest]) + _NUDGE * spread * np.vstack([np.eye(len(spread)), -np.eye(len(spread))])
    drift = dynamics.coefficients_at(np.full(len(points), time), points[:, :size], points[:, size:])[0]
    ahead, behind = np.split(drift * dynamics.step_length / spread[:size], 2)
    of_state, of_action = np.split((ahead - behind).T / (2 * _NUDGE), [size], axis=1)
    of_state, cost = _FORGIVEN * (np.eye(size) + of_state), _ACTION_COST * np.eye(task.action_size)
    if np.abs(np.linalg.eigvals(of_state)).max() < 1:
        return None
    try:
        value = solve_discrete_are(of_state, of_action, np.eye(size), cost)
    except (np.linalg.LinAlgError, ValueError):
        return None
    gain = -np.linalg.solve(cost + of_action.T @ value @ of_action, of_action.T @ value @ of_state)
    holding = -np.linalg.lstsq(of_action, (ahead + behind).mean(axis=0) / 2, rcond=None)[0]
    centre = np.append(positions(task, time, state, multiplier)[:size], frame["centre"][size:])
    output = np.zeros_like(policy["net"]["output"])
    output[-1] = np.column_stack([holding, gain / networks.policy_factors(task, np.ones(size))[1:]]).ravel()
    return {"net": {**policy["net"], "output": output}, "frame": {**frame, "centre": centre, "offset": rest}}
