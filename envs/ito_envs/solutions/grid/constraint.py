"""The multiplier at which the best policy meets a constraint."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.grid.domain import Domain
from ito_envs.solutions.grid.locating import settle
from ito_envs.solutions.grid.scheme import Scheme
from ito_envs.solutions.ledger import standard_error
from ito_envs.solutions.model import Hopeless
from ito_envs.solutions.paths import walk
from ito_envs.solutions.returns import returns_of

_PATHS, _MOST_TRIES = 1024, 16
_FARTHEST = 200  # times the distance from the start to the target
_SLACK = 0.02  # of that distance, by which a coarse grid's policy may miss


def _gaps(solution: GridSolution, paths: int) -> np.ndarray:
    model, constraint = solution._model, solution._model.metadata["constraint"]
    last = returns_of(walk(model, solution._behave, paths, 4), model.metadata).last
    return model.observe(0.0, last)[:, constraint["state_index"]] - constraint["target"]


def _newton_step(at: Callable[[float], Scheme], multiplier: float, distance: float, solution: GridSolution) -> float:
    """As a share of `distance`."""
    below, above = (at(multiplier + side * distance / 50).solve(solution._domain, 0)._claim[0] for side in (-1, 1))
    return float(np.clip((below - above) / (2 * max(below + above - 2 * solution._claim[0], 1e-300)) / 50, -3, 3))


def under_constraint(scheme: Scheme, solution: GridSolution, far: Domain) -> tuple[Scheme, GridSolution]:
    """Minimise the best Lagrangian over the multiplier, by Newton's method. It is flat where the gap is zero.

    The gaps of simulated paths bracket the steps, and confirm the result. With stops or choices it has kinks, so there
    the bracket is halved instead.
    """

    def at(multiplier: float) -> Scheme:
        return replace(scheme, model=scheme.model.with_multiplier(multiplier))

    model, target = scheme.model, scheme.model.metadata["constraint"]["target"]
    start = model.observe(0.0, model.start[None])[0, model.metadata["constraint"]["state_index"]]
    multiplier, low, high, unit = target, -math.inf, math.inf, abs(target - start)
    has_kinks = model.controls < len(model.low)
    level = 3 * (has_kinks and len(model.start) == 1)
    for _ in range(_MOST_TRIES):
        solution = at(multiplier).solve(solution._domain, level) if level else solution
        gaps = _gaps(solution, _PATHS * (16 if has_kinks else 1))
        unit = unit or abs(gaps.mean()) + gaps.std() or 1.0
        distance, doubt = max(abs(multiplier - start), unit), standard_error(gaps)
        if is_off := abs(gaps.mean()) > (doubt + _SLACK * unit / 2 if has_kinks else 4 * doubt + _SLACK * unit):
            low, high = (multiplier, high) if gaps.mean() < 0 else (low, multiplier)
        move = 0.0 if has_kinks else _newton_step(at, multiplier, distance, solution)
        multiplier += move * distance
        if abs(move) < 0.01 and not is_off:
            return at(multiplier), at(multiplier).solve(solution._domain, 0)
        if abs(move) < 0.01 or not low < multiplier < high:
            multiplier = (
                low + distance if high == math.inf else high - distance if low == -math.inf else (low + high) / 2
            )
        if distance > _FARTHEST * unit or high - low < unit / 1000:
            break
        # The states of a policy that stands still show nothing of what moving would bring.
        solution = settle(at(multiplier), solution._domain if np.ptp(gaps) else far)[0]
    if math.isinf(high - low):
        raise Hopeless(
            f"No policy within the action's bounds reaches the target of {target:g}. Widen them, or lower it."
        )
    raise Hopeless(
        f"The best policy's mean jumps past the target of {target:g} as the multiplier moves, so only one that draws "
        "its actions could meet it. Give finer choices or a smaller dt."
    )
