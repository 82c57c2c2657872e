"""Choose a domain, refine the grid, widen it, and measure what error is left."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ito_envs.solutions.grid.audit import audit
from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.grid.chart import Chart, explore
from ito_envs.solutions.grid.domain import Domain, Focus
from ito_envs.solutions.grid.scheme import MOST_WORK, NODES, Scheme
from ito_envs.solutions.grid.survey import lures
from ito_envs.solutions.grid.visits import visit, with_landings
from ito_envs.solutions.model import Hopeless, Model, Unsolvable
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.paths import walk
from ito_envs.solutions.plain import stake
from ito_envs.solutions.quadrature import active_noises
from ito_envs.solutions.returns import BRIEF

# Errors are shares of what the optimum gains over the plain policy. The keys are numbers of states.
_AIM, _WORST = {1: 1e-4, 2: 1e-3}, 0.05
_CLOSE = 0.005  # of the objective: an error that is good enough where the optimum gains next to nothing
_SEARCH_PRECISION = 2e-5  # what parabolas fitted over 1% of an action can miss
_BUDGET = {1: 1.5e7, 2: 4e7}  # no finer grid is tried if it needs more work than this
# The order of interpolation, and whether to extrapolate. The last is the least accurate, but always stable.
_SCHEMES = ((4, True), (4, False), (2, False))


def _check_size(model: Model) -> None:
    """Refuse at once what no grid of ours can hold."""
    for size, limit, what in (
        (len(model.start), 2, "state variables besides time"),
        (len(model.low), 2, "actions"),
        (len(model.dynamics.jumps), 4, "kinds of jump"),
    ):
        if size > limit:
            raise Unsolvable(f"The problem has {size:,} {what}, and a grid can take {limit:,}.")


def _settle(scheme: Scheme, domain: Domain) -> tuple[GridSolution, np.ndarray]:
    """Solve on a coarse grid, and move it to where that policy goes, until it stays. Also gives the states visited."""
    for attempt in range(9):
        solution = scheme.solve(domain, 0)
        states, returns = visit(scheme.model, solution._act)
        wanted = with_landings(Domain.around(scheme.model, states, domain.chart, domain), solution._act, states)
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


def _worth(solution: GridSolution) -> tuple[float, float]:
    """Roughly what its policy earns, and the standard error."""
    found = solution._shortfalls(walk(solution._model, solution._act, 128, 3, pace=Pace(0.1)), BRIEF)
    return (-math.inf, 0.0) if found.failure else (solution._claim[0] + float(found.values.mean()), found.error)


def _is_better(scheme: Scheme, rival: GridSolution, home: GridSolution, level: int) -> bool:
    """Whether its paths earn no less. If they do, it may still promise more on a finer grid too."""
    (mine, my_error), (other, other_error) = _worth(home), _worth(rival)
    if other > mine - 3 * math.hypot(my_error, other_error):
        return True
    excess = rival._promise - home._promise
    return excess > 0 and _change(scheme.solve(rival._domain, level + 1, rival), rival) < excess / 4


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
    return _settle(scheme, with_landings(wanted, rival._act, states))[0]


def _locate(scheme: Scheme, near: Domain, far: Domain, hint: np.ndarray | None) -> GridSolution:
    """Settle near the start. Then try the places that pay more, and keep those that a policy may gain from."""
    try:
        solution, states = _settle(scheme, near)
    except Unsolvable:  # the only exit may lie further away
        solution, states = _settle(scheme, far)
    home, is_line = solution._domain, len(near.centre) == 1
    reach = np.vstack([far.visited, home.box_with_margin(6.0)])
    foci = lures(home, states, np.array([reach.min(axis=0), reach.max(axis=0)]))
    if hint is not None:
        seen = Domain.around(scheme.model, hint, home.chart)
        foci.insert(0, Focus(seen.centre, seen.scale))
    foci = [each for each in foci if not home.resolves(each)]
    if close := [each for each in foci if each.is_within(home, 4.0)]:
        # A line has nodes to spare, so its finest grid can decide.
        solution = _settle(scheme, home.with_foci(*close))[0] if is_line else _try(scheme, solution, close)
    for focus in foci:
        if not (focus.is_within(home, 4.0) or solution._domain.resolves(focus)):
            with suppress(Unsolvable):  # far from any sensible path, a step may well overflow
                solution = _try(scheme, solution, [focus])
    return solution


def _change(first: GridSolution, second: GridSolution) -> float:
    return abs(first._promise - second._promise)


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
        change = _change(wide, solution)
        if change <= _AIM[len(domain.centre)] * at_stake:
            return solution, domain, change
        if wide._lattice.order != solution._lattice.order:
            break
        # Cubics overshoot on wide cells. Paths do not confirm a change that comes from that.
        if change > _WORST * at_stake and not abs(_worth(wide)[0] - wide._promise) < change / 2:
            break
        solution, widening = wide, change
    return solution, domain, widening


def _too_rough(error: float, at_stake: float) -> Unsolvable:
    return Unsolvable(
        f"The grid's error is {error:.3g}, against a gain of {at_stake:.3g} over the plain policy. "
        "Tighter bounds on the actions, or more noise, would make the problem easier."
    )


def _refine(scheme: Scheme, coarsest: GridSolution) -> GridSolution:
    """Refine while that is cheap and changes much, and beyond that while the error is too large for an answer."""
    size, at_stake = len(scheme.model.start), stake(coarsest)
    aim, worst, level = _AIM[size] * at_stake, _WORST * at_stake, 2 - size
    fine = scheme.solve(coarsest._domain, level, coarsest) if level else coarsest
    fine, wide, widening = _widen(scheme, fine, level, at_stake)
    domain = fine._domain
    last_change = _change(fine, coarsest) if level else 0.0
    while True:
        level, coarse = level + 1, fine
        fine = scheme.solve(domain, level, coarse)
        if size > 1 and domain.share_outside(states := visit(scheme.model, fine._act)[0]) > 0.002:
            # A finer policy may go where the coarse one did not, and beyond the edge values are guesses.
            domain = domain.with_foci(ends=Domain.around(scheme.model, states, domain.chart, domain).visited)
            coarse = scheme.solve(domain, level - 1, coarse)
            fine, wide = scheme.solve(domain, level, coarse), domain.widened(1.0)
        # Two grids can agree by chance, as when the same node is the nearest to a kink in both.
        refining, last_change = max(_change(fine, coarse), last_change / 3), _change(fine, coarse)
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
                    widening = min(widening, _change(scheme.solve(wide, each, narrow), narrow))
        elif size == 1 and wide is not domain and scheme.work(wide, level) <= _BUDGET[size]:
            wider = scheme.solve(wide, level, fine)  # it costs little here, and can answer for more states
            fine = wider if _change(wider, fine) <= refining + widening else fine
        fine._looks_ahead = size > 1  # with one state, the nodes are close enough
        fine.objective, along_paths = audit(fine, worst / 4)
        fine.error = refining + 2 * widening + along_paths + _SEARCH_PRECISION * at_stake
        if fine.error <= max(worst, _CLOSE * abs(fine.objective)):
            nodes = " x ".join(str(len(axis.nodes)) for axis in fine._lattice.axes)
            fine.method = f"dynamic programming on {nodes} nodes"
            return fine
        if not (can_go_on and fine.error < 8 * worst and 2 * widening < worst):
            raise _too_rough(fine.error, at_stake)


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
        solution = _settle(at(multiplier), solution._domain)[0]
    raise Hopeless(
        f"No policy within the action's bounds reaches the target of {constraint['target']:g}. Widen them, or lower it."
    )


@np.errstate(all="ignore")
def solve_on_grid(model: Model, hint: np.ndarray | None = None) -> GridSolution:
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
            solution = _locate(scheme, near, far, hint)
            if model.metadata["constraint"]:
                scheme, solution = _under_constraint(scheme, solution)
            return _refine(scheme, solution)
        except Hopeless:
            raise
        except Unsolvable as reason:
            reasons.append(reason)
    raise reasons[0]
