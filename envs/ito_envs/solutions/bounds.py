"""Whether the bounds on the actions spoil a closed form, which ignores them."""

import math

import numpy as np

from ito_envs.solutions.model import Unsolvable
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.plain import stake
from ito_envs.solutions.returns import natural_steps
from ito_envs.solutions.solution import Solution

_PATHS, _MOST_TICKS = 512, 1_024
_NEGLIGIBLE = 5e-4  # of what the optimum gains over the plain policy


def clipping_loss(solution: Solution) -> float:
    """What the policy loses by being clipped. The bounded optimum lies between its objective and the closed form's.

    Rare paths can carry most of the loss, so those that come near a bound are multiplied, and weighted down.
    """
    model, rng = solution._model, np.random.default_rng(0)
    if np.isinf(model.low).all() and np.isinf(model.high).all():
        return 0.0
    size, pace, count = model.dynamics.noise_size, Pace(), 0
    states, weights = model.starts(rng.standard_normal((_PATHS, size))), np.full(_PATHS, 1 / _PATHS)
    losses: list[float] = []
    steps = math.ceil(min(natural_steps(model.metadata), 1e18))

    def wanted_at(time: float, states: np.ndarray) -> np.ndarray:
        return solution._actions(round(time / model.dt) if model.steps else 0, states)

    def act(time: float, states: np.ndarray) -> np.ndarray:
        return np.clip(wanted_at(time, states), model.low, model.high)

    while count < steps and (model.steps or len(losses) < _MOST_TICKS) and abs(states).max() < 1e100:
        span, index = pace.choose(model, act, count, states, weights > 0), count if model.steps else 0
        wanted = wanted_at(count * model.dt, states)
        actions, loss = np.clip(wanted, model.low, model.high), 0.0
        if (actions != wanted).any():
            loss = weights @ (
                solution._action_values(index, states, wanted) - solution._action_values(index, states, actions)
            )
        losses.append(loss * model.discount**count)
        states = model.merged(span).step(count * model.dt, states, actions, rng.standard_normal((_PATHS, size))).state
        count += span
        if len(losses) % 8 == 0:
            nearness = np.fmax(np.fmax(wanted / model.high, wanted / model.low), 0.0).max(axis=1)
            chances = weights * (np.minimum(nearness, 2.0) ** 2 + 1e-12)
            chances /= chances.sum()
            if not np.isfinite(chances).all():
                return np.inf
            kept = np.searchsorted(chances.cumsum()[:-1], (np.arange(_PATHS) + rng.random()) / _PATHS)
            states, weights = states[kept], weights[kept] / chances[kept] / _PATHS
    late = np.mean(losses[len(losses) // 2 :])
    if model.ergodic:
        return float(late / model.dt)
    return float(np.dot(losses, pace.spans) + (0 if count >= steps else late / (1 - model.discount)))


def within_bounds(solution: Solution) -> Solution:
    """State a closed form's objective and error. Raises `Unsolvable` if the bounds make it untrue."""
    loss = clipping_loss(solution)
    if loss != 0 and not loss <= _NEGLIGIBLE * stake(solution):
        raise Unsolvable("The closed form does not hold, because a bound on the action binds.")
    solution.objective, noise = solution._claim
    solution.error = 3 * abs(loss) + 4 * noise + 1e-8 * abs(solution.objective)
    return solution
