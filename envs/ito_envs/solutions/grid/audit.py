"""Check a grid's solution along the true paths of its own policy, which lie between the nodes."""

import math

import numpy as np

from ito_envs.solutions.model import Unsolvable
from ito_envs.solutions.paths import Tick, walk
from ito_envs.solutions.returns import returns_of, standard_error
from ito_envs.solutions.search import Search
from ito_envs.solutions.solution import Solution

_PATHS, _SEARCHED_PATHS, _SEARCHED_STEPS = 512, 48, 16


def _room_to_improve(solution: Solution, count: int, states: np.ndarray) -> float:
    """The mean gain in Q from a fresh search for the best action."""
    model = solution._model
    actions = np.clip(solution._actions(count, states), model.low, model.high)
    before = solution._action_values(count, states, actions)
    after = Search(actions, model.low, model.high).improve(
        lambda rows, trials: solution._action_values(count, states[rows], trials), rungs=4, rounds=5
    )
    return float(np.mean(after - before))


def audit(solution: Solution) -> tuple[float, float]:
    """The policy's true objective, and a bound for the errors that refining and widening do not show.

    Those are the distance from the objective that the grid claims, the gain that better actions would bring, and
    the noise of this measurement.
    """
    model, weights, visits = solution._model, [], []

    def terms(tick: Tick) -> np.ndarray:
        weights.append(model.discount**tick.count * tick.live.mean())
        visits.append(tick.states[tick.live][:_SEARCHED_PATHS].copy())
        return solution._advantages(tick)

    shortfalls = returns_of(walk(model, solution._act, _PATHS, 2), model.metadata, terms)
    if shortfalls.failure:
        raise Unsolvable(f"The best policy found has no finite objective. {shortfalls.failure}")
    shares = np.cumsum(weights) / sum(weights)
    counts = np.searchsorted(shares, (np.arange(_SEARCHED_STEPS) + 0.5) / _SEARCHED_STEPS).tolist()
    room = np.mean([_room_to_improve(solution, count if model.steps else 0, visits[count]) for count in counts])
    room *= 1 / model.dt if model.ergodic else sum(weights)

    (claim, claim_error), shortfall = solution._claim, float(shortfalls.values.mean())
    noise = math.hypot(standard_error(shortfalls.values), claim_error)
    return claim + shortfall, abs(shortfall) + 2 * float(room) + 3 * noise + 1e-9 * abs(claim)
