"""Solve on a grid, by the most accurate scheme that is stable."""

import math
from dataclasses import replace

import numpy as np

from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.grid.chart import Chart, explore
from ito_envs.solutions.grid.domain import Domain
from ito_envs.solutions.grid.locating import locate, settle
from ito_envs.solutions.grid.refining import refine, refine_exploring
from ito_envs.solutions.grid.scheme import MOST_WORK, Scheme
from ito_envs.solutions.model import Hopeless, Model, Unsolvable
from ito_envs.solutions.quadrature import active_noises

# The order of interpolation, and whether to extrapolate. The last is the least accurate, but always stable.
_SCHEMES = ((4, True), (4, False), (2, False))


def _check_size(model: Model) -> None:
    """Refuse at once what no grid of ours can hold."""
    for size, limit, what in (
        (len(model.start), 2, "state variables besides time"),
        (model.controls, 2, "actions"),
        (len(model.dynamics.choices or ()), 64, "choices"),
        (len(model.dynamics.jumps), 4, "kinds of jump"),
    ):
        if size > limit:
            raise Unsolvable(f"The problem has {size:,} {what}, and a grid can take {limit:,}.")


def _under_constraint(scheme: Scheme, solution: GridSolution) -> tuple[Scheme, GridSolution]:
    """Minimise the best Lagrangian over the multiplier, by Newton's method. It is flat where the gap is zero."""

    def at(multiplier: float) -> Scheme:
        return replace(scheme, model=scheme.model.with_multiplier(multiplier))

    model, constraint = scheme.model, scheme.model.metadata["constraint"]
    start, multiplier = model.observe(0.0, model.start[None])[0, constraint["state_index"]], model.params["multiplier"]
    move = math.inf
    for _ in range(8):
        distance = float(abs(multiplier - start)) or 1.0
        below, above = (at(multiplier + side * distance / 50).solve(solution._domain, 0)._claim[0] for side in (-1, 1))
        bend = max(below + above - 2 * solution._claim[0], 1e-300)
        last_move, move = move, (below - above) / (2 * bend) / 50
        if abs(move) >= max(abs(last_move), 3):  # the minimum recedes, because the actions are at their bounds
            break
        multiplier += float(np.clip(move, -3, 3)) * distance
        if abs(move) < 0.01:
            return at(multiplier), at(multiplier).solve(solution._domain, 0)
        solution = settle(at(multiplier), solution._domain)[0]
    raise Hopeless(
        f"No policy within the action's bounds reaches the target of {constraint['target']:g}. Widen them, or lower it."
    )


@np.errstate(all="ignore")
def solve_on_grid(model: Model, hint: np.ndarray | None = None, temperature: float = 0.0) -> GridSolution:
    """`hint` holds states that a good policy is known to visit."""
    _check_size(model)
    better, reached = explore(model)
    chart = Chart.of(model, better, reached)
    near, far = Domain.around(model, better, chart), Domain.around(model, reached, chart)
    rng = np.random.default_rng(0)
    actions = np.clip(rng.standard_normal((256, len(model.low))), model.low, model.high)
    states = rng.choice(reached, len(actions))
    noises = active_noises(model, states, actions)
    if len(noises) > 4:
        raise Unsolvable(f"The problem has {len(noises)} sources of noise, and a grid can take 4.")
    first, reasons = Scheme(model, noises, *_SCHEMES[0]), []
    if 5 * first.work(near, 0) + first.work(near, 1) + first.work(near, 2) > MOST_WORK:
        raise Unsolvable("A grid would take minutes, for so many steps, noises and jumps. Use a larger dt.")
    for order, extrapolates in _SCHEMES:
        scheme = replace(first, order=order, extrapolates=extrapolates)
        try:
            solution = locate(scheme, near, far, hint)
            if temperature:
                scheme = replace(scheme, temperature=temperature)
                solution = settle(scheme, solution._domain)[0]
            if model.metadata["constraint"]:
                scheme, solution = _under_constraint(scheme, solution)
            return (refine_exploring if temperature else refine)(scheme, solution)
        except Hopeless:
            raise
        except Unsolvable as reason:
            reasons.append(reason)
    raise reasons[0]
