"""Find where the optimum lives: near the start, where jumps land, or at a far reward."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ito_envs.solutions.grid.bellman import GridSolution, change_between
from ito_envs.solutions.grid.domain import Domain, Focus
from ito_envs.solutions.grid.scheme import Scheme
from ito_envs.solutions.grid.survey import lures
from ito_envs.solutions.grid.visits import visit, with_landings
from ito_envs.solutions.model import Hopeless, Unsolvable
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.paths import walk
from ito_envs.solutions.returns import BRIEF


def settle(scheme: Scheme, domain: Domain) -> tuple[GridSolution, np.ndarray]:
    """Solve on a coarse grid, and move it to where that policy goes, until it stays. Also gives the states visited."""
    for attempt in range(9):
        solution = scheme.solve(domain, 0)
        states, returns = visit(scheme.model, solution._behave)
        wanted = with_landings(Domain.around(scheme.model, states, domain.chart, domain), solution._behave, states)
        wanted = replace(wanted, aspect=solution._best_aspect(states))
        if attempt >= 4:  # from now on it only grows, so that it cannot swing back and forth
            wanted = replace(wanted, scale=domain.scale).with_foci(ends=domain.visited)
        if domain.suits(wanted):
            if returns.is_unstable:
                raise Unsolvable(f"The best policy found has no finite objective. {returns.failure}")
            if not 0.75 < wanted.aspect / domain.aspect < 1 / 0.75:
                solution = scheme.solve(replace(domain, aspect=wanted.aspect), 0, solution)
            return solution, states
        domain = wanted
    refusal = Hopeless if solution._lattice.order == 2 else Unsolvable
    raise refusal("The best policy leaves every grid that is tried. The problem may have no finite optimum.")


def worth(solution: GridSolution) -> tuple[float, float]:
    """Roughly what its policy earns, and the standard error."""
    found = solution._shortfalls(walk(solution._model, solution._act, 128, 3, pace=Pace(0.1)), BRIEF)
    return (-math.inf, 0.0) if found.failure else (solution._claim[0] + float(found.values.mean()), found.error)


def _is_better(scheme: Scheme, rival: GridSolution, home: GridSolution, level: int) -> bool:
    """Whether its paths earn no less, or else it promises more, and a finer grid bears that out."""
    (mine, my_error), (other, other_error) = worth(home), worth(rival)
    if other > mine - 3 * math.hypot(my_error, other_error):
        return True
    excess = rival._promise - home._promise
    return excess > 0 and change_between(scheme.solve(rival._domain, level + 1, rival), rival) < excess / 4


def _try(scheme: Scheme, home: GridSolution, foci: list[Focus]) -> GridSolution:
    """Solve with these places too, and move there if the policy does. A coarse grid may undervalue them."""
    domain, level = home._domain, 3 - len(home._domain.centre)
    # On the way there, the other state variables may need more room, as a velocity does.
    is_free = np.isinf([each.scale for each in foci]).all(axis=0)
    ends = np.where(is_free, domain.box_with_margin(1.0), domain.visited)
    rival = scheme.solve(domain.with_foci(ends=ends).with_foci(*foci), level)
    states = visit(scheme.model, rival._act)[0]
    reached = [each for each in foci if each.holds(domain.chart.places(states))]
    wanted = Domain.around(scheme.model, states, domain.chart, replace(rival._domain, foci=(*reached, *domain.foci)))
    stays = not reached and wanted.lies_within(domain.box_with_margin(1.0))
    if stays or not _is_better(scheme, rival, home, level):
        return home
    return settle(scheme, with_landings(wanted, rival._act, states))[0]


def locate(scheme: Scheme, near: Domain, far: Domain, hint: np.ndarray | None) -> GridSolution:
    """Settle near the start. Then try the places that pay more, and keep those that a policy may gain from."""
    try:
        solution, states = settle(scheme, near)
    except Unsolvable:  # the only exit may lie further away
        solution, states = settle(scheme, far)
    home, is_line = solution._domain, len(near.centre) == 1
    reach = np.vstack([far.visited, home.box_with_margin(6.0)])
    foci = lures(home, states, np.array([reach.min(axis=0), reach.max(axis=0)]))
    if hint is not None:
        seen = Domain.around(scheme.model, hint, home.chart)
        foci.insert(0, Focus(seen.centre, seen.scale))
    foci = [each for each in foci if not home.resolves(each)]
    if close := [each for each in foci if each.is_within(home, 4.0)]:
        # A line has nodes to spare, so its finest grid can decide.
        solution = settle(scheme, home.with_foci(*close))[0] if is_line else _try(scheme, solution, close)
    for focus in foci:
        if not (focus.is_within(home, 4.0) or solution._domain.resolves(focus)):
            with suppress(Unsolvable):  # far from any sensible path, a step may well overflow
                solution = _try(scheme, solution, [focus])
    return solution
