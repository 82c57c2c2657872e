"""What a set of transitions has tried: whether its actions vary given the state, and whether a policy stays among them.

Neither question assumes a form for the policy that acted. Both look at rows whose states are neighbours.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.replay import spread_positions, take

SAMPLE_ROWS = 4096  # that either question looks at
LEAST_ROWS = 50
_LEAST_FREE_SHARE = 0.05  # of an action's spread, which the state must leave unexplained
_NEIGHBOURS = 48
_MOST_STATES_OUTSIDE = 0.1


def observations_of(task: Task, rows: Any) -> np.ndarray:
    """The observations at the `time` and `state` of each row, `(rows, observation_size)`."""
    return rows.state if task.time_index is None else np.insert(rows.state, task.time_index, rows.time, axis=1)


def _central_spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, read from its quantiles where it can be, so that a runaway does not set it.

    A constant column gets zero, and so counts for nothing among neighbours.
    """
    low, high = np.quantile(values, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, np.std(values - low, axis=0))


def _standardised(values: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    like = values if like is None else like
    spread = _central_spread(like)
    return (values - np.median(like, axis=0)) / np.where(spread > 0, spread, np.inf)


def linear_fit(features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and the slope `(features, targets)` of least squares, in any units."""
    centre = features.mean(axis=0)
    size = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
    slope = np.linalg.lstsq((features - centre) / size, targets - targets.mean(axis=0), rcond=None)[0] / size[:, None]
    return targets.mean(axis=0) - centre @ slope, slope


def _fitted(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    intercept, slope = linear_fit(features, targets)
    return intercept + features @ slope


def _nearest(among: np.ndarray, points: np.ndarray, count: int) -> Any:
    from scipy.spatial import KDTree  # slow to import, and the paper's agents never need it

    return KDTree(among).query(points, k=count)[1]


def _free_share(states: np.ndarray, actions: np.ndarray) -> tuple[float, int]:
    """The least spread that any mix of standardised actions keeps given the state, and the action most in that mix.

    Two estimates can only be too high, so the lower counts. One is what a polynomial in the state leaves, which sees a
    smooth rule in many dimensions. The other is the difference between neighbours, which sees any rule in a few.
    Neighbours come from different halves of the log, since an action that was held for a while is still free.
    """
    powers = states
    if (states.shape[1] + 1) ** 2 * 5 < len(states):
        left, right = np.triu_indices(states.shape[1])
        powers = np.column_stack([states, states[:, left] * states[:, right], states**3])
    half = len(states) // 2
    between_neighbours = (actions[half:] - actions[_nearest(states[:half], states[half:], 1)]) / np.sqrt(2)
    least = []
    for residuals in (actions - _fitted(powers, actions), between_neighbours):
        variances, mixes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        least.append((float(np.sqrt(max(variances[0], 0.0))), int(abs(mixes[:, 0]).argmax())))
    return min(least)


def check_actions_vary(task: Task, rows: Transitions) -> None:
    """Refuse transitions in which the state all but decides the action: they cannot tell what another would do."""
    least_rows = max(LEAST_ROWS, 5 * (task.observation_size + task.action_size))
    if len(rows.reward) < least_rows:
        raise ValueError(f"The log has {len(rows.reward)} usable rows. Learning needs at least {least_rows}.")
    sample = take(rows, spread_positions(len(rows.reward), SAMPLE_ROWS))
    actions = task.clip(sample.action)[:, : task.action_size - task.is_discrete]  # one-hot entries add up to one
    share, action = _free_share(_standardised(observations_of(task, sample)), _standardised(actions))
    if share < _LEAST_FREE_SHARE:
        name, given = ("the action", "") if task.action_size == 1 else (f"action {action}", " and the other actions")
        raise ValueError(
            f"The log's actions vary too little to learn from. Given the state{given}, {name} keeps {share:.1%} of its "
            f"spread, and learning needs {_LEAST_FREE_SHARE:.0%}. Such a log cannot tell what another action would "
            "have done. Record one in which random changes are added to the actions."
        )


def _numbers(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values[:6]) + ", ..." * (len(values) > 6)


def departure_note(
    task: Task, rows: Transitions, mean_action: Callable[[np.ndarray], np.ndarray], visited: np.ndarray | None = None
) -> str | None:
    """A warning if a policy often chooses actions that the transitions did not try in similar states, or else None.

    `mean_action` maps observations `(rows, observation_size)` to continuous actions `(rows, action_size)`. It is asked
    at the observations that it has `visited`, or else at recorded ones.
    """
    sample = take(rows, spread_positions(len(rows.reward), SAMPLE_ROWS))
    recorded, tried = observations_of(task, sample), task.clip(sample.action)
    probes = recorded if visited is None else visited
    probes = probes[spread_positions(len(probes), SAMPLE_ROWS // 8)]
    states, asked = _standardised(recorded), _standardised(probes, like=recorded)
    chosen = task.clip(np.asarray(mean_action(probes)))
    # Neighbours are compared about the actions' trend in the state, since in many dimensions none is very near.
    slope = linear_fit(states, tried)[1]
    nearby = (tried - states @ slope)[_nearest(states, asked, min(_NEIGHBOURS, len(states)))] + (asked @ slope)[:, None]
    low, high = task.clip(nearby.min(axis=1)), task.clip(nearby.max(axis=1))
    beyond = np.maximum(low - chosen, chosen - high) / np.maximum(high - low, 1e-300)
    outside = np.flatnonzero(beyond.max(axis=1) > 0.1)
    if len(outside) <= _MOST_STATES_OUTSIDE * len(probes):
        return None
    typical = outside[np.argsort(beyond[outside].max(axis=1))[len(outside) // 2]]
    action, states_named = beyond[typical].argmax(), "recorded states" if visited is None else "states that it visits"
    return (
        f"The learnt policy leaves the data: in {len(outside) / len(probes):.0%} of the {states_named} it chooses "
        f"an action that was not tried nearby. At the observation ({_numbers(probes[typical])}), for example, it sets "
        f"action {action} to {chosen[typical, action]:.3g}, where the data run from {low[typical, action]:.3g} to "
        f"{high[typical, action]:.3g}. There the policy is an extrapolation. Try it with care, or learn more."
    )
