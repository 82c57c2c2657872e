"""A first policy for a state that runs away: the linear regulator of the drift around the start.

Under an unstable policy, values grow without bound and so do the critic's errors, so gradient steps cannot be relied
on to find a stable one. This policy ignores the reward. It only holds the state while the actor-critic improves it.
"""

import numpy as np
from scipy.linalg import solve_discrete_are

from ito_agents.core.transitions import Parameters
from ito_agents.families import planned
from ito_agents.models.model import Model
from ito_agents.models.rollout import probe
from ito_agents.networks.positions import is_control, positions, resting_action, seen_size

_NUDGE = 0.1  # of a spread, for finite differences
_ACTION_COST = 4.0  # against that of the states, each in its own spread: a gentle gain stays within the bounds
_FORGIVEN = 0.999  # growth that is slower than this undoes per step needs no answer, and may have none


def regulator(
    model: Model, blank: Parameters, starts: np.ndarray, runs_away: bool, is_seen: np.ndarray
) -> Parameters | None:
    """The `blank` policy, whose frame gives the units, with the regulator's gain. None if there is no regulator.

    A drift that neither grows nor fades needs one only if the state `runs_away`, as along a chain of integrators.
    The unit of a state that the policy does not see is far too large to probe with, so that state is not moved.
    """
    task, policy, multiplier = model.task, blank.policy, blank.multiplier
    frame, size = policy["frame"], task.state_size
    if not is_control(task).any() or not np.array_equal(model.observed(starts), starts):
        return None
    time, state, rest = np.float64(model.start_time), np.median(starts, axis=0), resting_action(task)
    spread = np.concatenate([frame["spread"][:size], frame["scale"]])
    nudges = _NUDGE * spread * np.append(is_seen[:size], np.ones(task.action_size))
    points = np.concatenate([state, rest]) + nudges * np.vstack([np.eye(len(spread)), -np.eye(len(spread))])
    calm = np.zeros((len(points), model.noise_size + 1))
    moved = probe(model, blank, np.full(len(points), time), points[:, :size], points[:, size:], calm)
    ahead, behind = np.split((moved.others[:, 0] - moved.shock - points[:, :size]) / spread[:size], 2)
    of_state, of_action = np.split((ahead - behind).T / (2 * _NUDGE), [size], axis=1)
    of_state, cost = _FORGIVEN * (np.eye(size) + of_state), _ACTION_COST * np.eye(task.action_size)
    if np.abs(np.linalg.eigvals(of_state)).max() < (_FORGIVEN**2 if runs_away else 1):
        return None
    try:
        value = solve_discrete_are(of_state, of_action, np.eye(size), cost)
    except (np.linalg.LinAlgError, ValueError):
        return None
    gain = -np.linalg.solve(cost + of_action.T @ value @ of_action, of_action.T @ value @ of_state)
    holding = -np.linalg.lstsq(of_action, (ahead + behind).mean(axis=0) / 2, rcond=None)[0]
    centre = np.append(positions(task, time, state, multiplier)[:size], frame["centre"][size:])
    frame, gain = {**frame, "centre": centre, "offset": rest}, np.pad(gain, ((0, 0), (0, seen_size(task) - size)))
    return blank._replace(policy={"net": planned.linear(task, policy["net"], holding, gain), "frame": frame})
