"""Refine a grid, widen it, and measure what error is left."""

import math

import numpy as np

from ito_envs.solutions.grid.audit import audit
from ito_envs.solutions.grid.bellman import GridSolution, change_between
from ito_envs.solutions.grid.domain import Domain
from ito_envs.solutions.grid.locating import worth
from ito_envs.solutions.grid.scheme import MOST_WORK, NODES, Scheme
from ito_envs.solutions.grid.visits import visit
from ito_envs.solutions.model import Unsolvable
from ito_envs.solutions.plain import stake

# Errors are shares of what the optimum gains over the plain policy. The keys are numbers of states.
_AIM, _WORST = {1: 1e-4, 2: 1e-3}, 0.05
_CLOSE = 0.005  # of the objective: an error that is good enough where the optimum gains next to nothing
_SEARCH_PRECISION = 2e-5  # what parabolas fitted over 1% of an action can miss
_BUDGET = {1: 1.5e7, 2: 4e7}  # no finer grid is tried if it needs more work than this


def _widen(scheme: Scheme, solution: GridSolution, level: int, at_stake: float) -> tuple[GridSolution, Domain, float]:
    """Widen until that changes little. Returns the solution to go on with, a wider domain, and the last change.

    The change is infinite if this grid is too coarse to tell.
    """
    widening = math.inf
    for margin in (1.0, 2.5, 6.0):
        domain = solution._domain.widened(margin)
        if np.allclose(domain.box, solution._domain.box, rtol=0, atol=1e-3 * domain.scale):
            return solution, solution._domain, 0.0  # exits or walls hold the states in
        wide = scheme.solve(domain, level, solution)
        change = change_between(wide, solution)
        if change <= _AIM[len(domain.centre)] * at_stake:
            return solution, domain, change
        if wide._lattice.order != solution._lattice.order:
            break
        # Cubics overshoot on wide cells. Paths do not confirm a change that comes from that.
        if change > _WORST * at_stake and not abs(worth(wide)[0] - wide._promise) < change / 2:
            break
        solution, widening = wide, change
    return solution, domain, widening


def _too_rough(error: float, at_stake: float) -> Unsolvable:
    return Unsolvable(
        f"The grid's error is {error:.3g}, against a gain of {at_stake:.3g} over the plain policy. "
        "Tighter bounds on the actions, or more noise, would make the problem easier."
    )


def _method(solution: GridSolution) -> str:
    return f"dynamic programming on {' x '.join(str(len(axis.nodes)) for axis in solution._lattice.axes)} nodes"


def refine(scheme: Scheme, coarsest: GridSolution) -> GridSolution:
    """Refine while that is cheap and changes much, and beyond that while the error is too large for an answer."""
    size, at_stake = len(scheme.model.start), stake(coarsest)
    aim, worst, level = _AIM[size] * at_stake, _WORST * at_stake, 2 - size
    fine = scheme.solve(coarsest._domain, level, coarsest) if level else coarsest
    fine, wide, widening = _widen(scheme, fine, level, at_stake)
    domain = fine._domain
    last_change = change_between(fine, coarsest) if level else 0.0
    while True:
        level, coarse = level + 1, fine
        fine = scheme.solve(domain, level, coarse)
        if size > 1 and domain.share_outside(states := visit(scheme.model, fine._act)[0]) > 0.002:
            # A finer policy may go where the coarse one did not, and beyond the edge values are guesses.
            domain = domain.with_foci(ends=Domain.around(scheme.model, states, domain.chart, domain).visited)
            coarse = scheme.solve(domain, level - 1, coarse)
            fine, wide = scheme.solve(domain, level, coarse), domain.widened(1.0)
        # Two grids can agree by chance, as when the same node is the nearest to a kink in both.
        refining, last_change = max(change_between(fine, coarse), last_change / 3), change_between(fine, coarse)
        if fine._lattice.order == 2:
            refining *= 2  # straight lines converge slowly, so more than the last change may be left
        work = scheme.work(domain, level + 1) if level + 1 < len(NODES[size]) else math.inf
        can_go_on = work <= (MOST_WORK - sum(scheme.spent)) / 2
        if can_go_on and (refining > worst / 3 or (refining > aim and work <= _BUDGET[size])):
            continue
        if refining > max(worst, _CLOSE * abs(fine._promise)):
            raise _too_rough(refining, at_stake)
        if widening > worst / 4:
            wide = domain.widened(10.0) if wide is domain else wide
            for each, narrow in ((level - 1, coarse), (level, fine)):  # cubics may fail on the coarser one
                if widening > worst / 4:
                    widening = min(widening, change_between(scheme.solve(wide, each, narrow), narrow))
        elif size == 1 and wide is not domain and scheme.work(wide, level) <= _BUDGET[size]:
            wider = scheme.solve(wide, level, fine)  # it costs little here, and can answer for more states
            fine = wider if change_between(wider, fine) <= refining + widening else fine
        fine._looks_ahead = size > 1 or scheme.model.controls < len(scheme.model.low)  # else nodes are close enough
        fine.objective, along_paths = audit(fine, worst / 4)
        fine.error = refining + 2 * widening + along_paths + _SEARCH_PRECISION * at_stake
        if fine.error <= max(worst, _CLOSE * abs(fine.objective)):
            if (own_stake := stake(fine)) < min(fine.error, at_stake / 100):  # a wild coarse grid has set the tolerance
                raise _too_rough(fine.error, own_stake)
            fine.method = _method(fine)
            return fine
        if not (can_go_on and fine.error < 8 * worst and 2 * widening < worst):
            raise _too_rough(fine.error, at_stake)


def refine_exploring(scheme: Scheme, coarse: GridSolution) -> GridSolution:
    """An exploring policy's paths are noisy, so its error is that of refining and of widening alone."""
    size, domain, level = len(scheme.model.start), coarse._domain, 0
    scale = np.ptp(coarse._value_table[0, coarse._visited]) + abs(coarse._promise)
    widening = change_between(scheme.solve(wide := domain.widened(1.5), 0, coarse), coarse)
    if widening > _AIM[size] * scale:
        domain, coarse = wide, scheme.solve(wide, 0, coarse)
        widening = change_between(scheme.solve(wide.widened(4.0), 0, coarse), coarse)
    while True:
        level += 1
        fine = scheme.solve(domain, level, coarse)
        refining, coarse = change_between(fine, coarse), fine
        is_last = level + 1 == len(NODES[size]) or scheme.work(domain, level + 1) > 3 * _BUDGET[size]
        if is_last or (level > 1 and refining <= _AIM[size] * scale / 10):
            break
    fine.objective, fine.error = fine._promise, 2 * (refining + widening) + _SEARCH_PRECISION * scale
    if fine.error > _WORST * scale:
        raise Unsolvable(f"The grid's error is {fine.error:.3g}. Tighter bounds or a lower temperature would help.")
    fine.method = _method(fine)
    return fine
