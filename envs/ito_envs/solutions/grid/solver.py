"""Choose a domain, refine the grid, widen it, and measure what error is left."""

import math
from dataclasses import replace

import numpy as np

from ito_envs.solutions.grid.audit import audit
from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.grid.chart import Chart, explore
from ito_envs.solutions.grid.domain import Domain, visit
from ito_envs.solutions.grid.scheme import MOST_WORK, NODES, Scheme
from ito_envs.solutions.model import Hopeless, Model, Unsolvable
from ito_envs.solutions.plain import stake
from ito_envs.solutions.quadrature import active_noises
from ito_envs.solutions.returns import standard_error

# Errors are shares of what the optimum gains over the plain policy. The keys are numbers of states.
_AIM, _WORST = {1: 1e-4, 2: 1e-3}, 0.05
_SEARCH_PRECISION = 2e-5  # what parabolas fitted over 1% of an action can miss
_BUDGET = {1: 6e6, 2: 4e7}  # no finer grid is tried if it needs more work than this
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
    """Solve on a coarse grid, and move it to where that policy goes, until it stays. Also gives each path's return."""
    for attempt in range(9):
        solution = scheme.solve(domain, 0)
        states, returns = visit(scheme.model, solution._act)
        wanted = Domain.around(scheme.model, states, domain.chart, domain)
        if attempt >= 4:  # from now on it only grows, so that it cannot swing back and forth
            both = np.vstack([domain.visited, wanted.visited])
            wanted = replace(wanted, visited=np.array([both.min(axis=0), both.max(axis=0)]), scale=domain.scale)
            wanted = wanted.padded()
        if domain.suits(wanted):
            if returns.failure:
                raise Unsolvable(f"The best policy found has no finite objective. {returns.failure}")
            return solution, returns.values
        domain = wanted
    refusal = Hopeless if solution._lattice.order == 2 else Unsolvable
    raise refusal("The best policy leaves every grid that is tried. The problem may have no finite optimum.")


def _locate(scheme: Scheme, near: Domain, far: Domain) -> GridSolution:
    """Settle near the start. Then look once at all that the actions can reach, in case something better lies there."""
    try:
        solution, returns = _settle(scheme, near)
    except Unsolvable:  # the only exit may lie further away
        return _settle(scheme, far)[0]
    wide = solution._domain.box_with_margin(1.2)
    if ((far.visited[0] >= wide[0]) & (far.visited[1] <= wide[1])).all():
        return solution
    try:
        states, other = visit(scheme.model, scheme.solve(far, 0)._act)
        gain = other.values - returns
        if other.failure is None and gain.mean() > 4 * standard_error(gain):
            moved, moved_returns = _settle(scheme, Domain.around(scheme.model, states, far.chart, far))
            return moved if moved_returns.mean() > returns.mean() else solution
    except Unsolvable:
        pass  # far from any sensible path, a step may well overflow
    return solution


def _change(first: GridSolution, second: GridSolution) -> float:
    return abs(first._claim[0] - second._claim[0])


def _widen(scheme: Scheme, solution: GridSolution, level: int, at_stake: float) -> tuple[GridSolution, Domain, float]:
    """Widen until that changes little. Returns the solution to go on with, a wider domain, and the last change.

    The change is infinite if this grid is too coarse to tell.
    """
    widening = math.inf
    for margin in (1.0, 2.5, 6.0):
        domain = solution._domain.widened(margin)
        wide = scheme.solve(domain, level, solution)
        change = _change(wide, solution)
        if change <= _AIM[len(domain.centre)] * at_stake:
            return solution, domain, change
        if wide._lattice.order != solution._lattice.order:
            break
        # Cubics overshoot on wide cells. Paths do not confirm a change that comes from that.
        if change > _WORST * at_stake and not abs(wide._shortfalls(wide._act, 64, 0).values.mean()) < change / 2:
            break
        solution, widening = wide, change
    return solution, domain, widening


def _refine(scheme: Scheme, coarsest: GridSolution) -> GridSolution:
    size, at_stake = len(scheme.model.start), stake(coarsest)
    aim, level = _AIM[size] * at_stake, 2 - size
    fine = scheme.solve(coarsest._domain, level, coarsest) if level else coarsest
    fine, wide, widening = _widen(scheme, fine, level, at_stake)
    domain = fine._domain
    last_change = _change(fine, coarsest) if level else 0.0
    while True:
        level, coarse = level + 1, fine
        fine = scheme.solve(domain, level, coarse)
        # Two grids can agree by chance, as when the same node is the nearest to a kink in both.
        refining, last_change = max(_change(fine, coarse), last_change / 3), _change(fine, coarse)
        if (
            refining <= aim
            or level + 1 == len(NODES[size])
            or (scheme.work(domain, level + 1) > min(_BUDGET[size], (MOST_WORK - sum(scheme.spent)) / 2))
        ):
            break
    if widening > _WORST * at_stake / 4:
        wide = domain.widened(10.0) if wide is domain else wide
        widening = min(widening, _change(scheme.solve(wide, level - 1, coarse), coarse))
    elif size == 1 and wide is not domain:  # the wider grid costs little here, and can answer for more states
        wider = scheme.solve(wide, level, fine)
        fine = wider if _change(wider, fine) <= refining + widening else fine
    if fine._lattice.order == 2:
        refining *= 2  # straight lines converge slowly, so more than the last change may be left

    fine.objective, along_paths = audit(fine)
    fine.error = refining + 2 * widening + along_paths + _SEARCH_PRECISION * at_stake
    fine.method = f"dynamic programming on {' x '.join(str(len(axis.nodes)) for axis in fine._lattice.axes)} nodes"
    if not fine.error <= _WORST * at_stake:
        raise Unsolvable(
            f"The grid's error is {fine.error:.3g}, against a gain of {at_stake:.3g} over the plain policy. "
            "Tighter bounds on the actions, or more noise, would make the problem easier."
        )
    return fine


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
def solve_on_grid(model: Model) -> GridSolution:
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
            solution = _locate(scheme, near, far)
            if model.metadata["constraint"]:
                scheme, solution = _under_constraint(scheme, solution)
            return _refine(scheme, solution)
        except Hopeless:
            raise
        except Unsolvable as reason:
            reasons.append(reason)
    raise reasons[0]
