"""Check a grid's solution along the true paths of its own policy, which lie between the nodes."""

import math
from collections.abc import Iterator

import numpy as np

from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.model import Unsolvable
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.paths import Tick, walk
from ito_envs.solutions.returns import Patience
from ito_envs.solutions.search import search_from

_PATHS, _SEARCHED_PATHS, _SEARCHED_STEPS = 512, 16, 24
_MOST_TICKS = 16_384  # times the usual paths, in a second measurement
_PATIENCE = Patience(enough=2_048, most=65_536)


def _room_to_improve(solution: GridSolution, count: int, states: np.ndarray) -> float:
    """The mean gain in Q from a fresh search for the best action."""
    model = solution._model
    actions = np.clip(solution._actions(count, states), model.low, model.high)
    before = solution._action_values(count, states, actions)
    after = search_from(actions, model.actions).improve(
        lambda rows, trials: solution._action_values(count, states[rows], trials), rungs=8, rounds=5
    )
    return float(np.mean(after - before))


def audit(solution: GridSolution, tolerance: float) -> tuple[float, float]:
    """The policy's true objective, and a bound for the errors that refining and widening do not show.

    Those are the distance from the objective that the grid claims, the gain that better actions would bring, and
    the noise of this measurement. The paths are a sketch, which need only weigh those small terms. More are
    followed while the noise is above `tolerance`.
    """
    model = solution._model
    weights: list[float] = []
    visits: list[tuple[int, np.ndarray]] = []

    def recorded(paths: int) -> Iterator[Tick]:
        del weights[:], visits[:]
        for tick in walk(model, solution._act, paths, 2, pace=Pace()):
            weights.append(model.discount**tick.count * tick.live.mean() * tick.span)
            visits.append((tick.count if model.steps else 0, tick.states[tick.live][:_SEARCHED_PATHS].copy()))
            yield tick

    shortfalls = solution._shortfalls(recorded(_PATHS), _PATIENCE)
    if shortfalls.failure is None and tolerance < 4 * shortfalls.error < 16 * tolerance:
        more = min((4 * shortfalls.error / tolerance) ** 2, 6, _MOST_TICKS / len(weights))
        shortfalls = solution._shortfalls(recorded(int(_PATHS * more)), _PATIENCE) if more > 1.5 else shortfalls
    if shortfalls.failure:
        raise Unsolvable(f"The objective of the best policy found cannot be measured. {shortfalls.failure}")
    shares = np.cumsum(weights) / sum(weights)
    chosen = np.searchsorted(shares, (np.arange(_SEARCHED_STEPS) + 0.5) / _SEARCHED_STEPS).tolist()
    room = np.mean([_room_to_improve(solution, *visits[index]) for index in chosen])
    room *= (
        1 / model.dt
        if model.ergodic
        else sum(weights)
        if model.steps or model.discount == 1
        else max(sum(weights), shortfalls.live.mean() / (1 - model.discount))
    )

    (claim, claim_error), shortfall = solution._claim, float(shortfalls.values.mean())
    noise = math.hypot(shortfalls.error, claim_error)
    return claim + shortfall, abs(claim + shortfall - solution._promise) + 2 * float(room) + 4 * noise + 1e-9 * abs(
        claim
    )
