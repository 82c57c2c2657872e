"""Solve on a grid, by the most accurate scheme that is stable."""

from dataclasses import replace

import numpy as np

from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.grid.chart import Chart, explore
from ito_envs.solutions.grid.constraint import under_constraint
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
                scheme, solution = under_constraint(scheme, solution, far)
            return (refine_exploring if temperature else refine)(scheme, solution)
        except Hopeless:
            raise
        except Unsolvable as reason:
            reasons.append(reason)
    raise reasons[0]
