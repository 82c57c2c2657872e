"""Choose a domain, refine the grid, widen it, and measure what error is left."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.grid.domain import Domain, explore, visit
from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.multiplier import Unreachable, optimal_multiplier
from ito_envs.solutions.plain import stake
from ito_envs.solutions.quadrature import Quadrature, active_noises
from ito_envs.solutions.returns import standard_error

# Errors are shares of what the optimum gains over the plain policy. The keys are numbers of states.
_AIM, _WORST = {1: 1e-4, 2: 1e-3}, 0.05
_NODES = {1: (40, 80, 160, 320, 640, 1280), 2: (20, 30, 45, 68, 100, 150)}  # along each state
_BUDGET = {1: 1.2e7, 2: 1.2e8}  # outcomes to evaluate on one grid; beyond it, no further refining
_MOST_WORK = 1e9  # on the first refined grid
_MOST_STEPS = 20_000
# The order of interpolation, and whether to extrapolate. The last is the least accurate, but always stable.
_SCHEMES = ((4, True), (4, False), (2, False))


@dataclass(frozen=True)
class _Scheme:
    model: Model
    noises: tuple[int, ...]
    order: int
    extrapolates: bool

    def points(self, level: int) -> int:
        return (5, 5, 3, 3, 3)[len(self.noises)] + (level >= 1 if len(self.noises) == 1 else level >= 3)

    def work(self, domain: Domain, level: int) -> float:
        """About how many outcomes a solve evaluates."""
        model, nodes = self.model, len(domain.lattice(_NODES[len(domain.centre)][level], 2, False).points)
        outcomes = (
            self.points(level) ** len(self.noises) * 2 ** len(model.dynamics.jumps) * (1 + model.dynamics.can_exit)
        )
        return nodes * outcomes * len(model.low) * 5 * ((model.steps or 30) + 20)

    def solve(self, domain: Domain, level: int, guess: GridSolution | None = None) -> GridSolution:
        rule, nodes = Quadrature(self.model, self.noises, self.points(level)), _NODES[len(domain.centre)][level]
        if self.order > 2:
            with suppress(Unsolvable):  # cubics can be unstable where a grid is too coarse
                return GridSolution(rule, domain, domain.lattice(nodes, self.order, self.extrapolates), guess)
        return GridSolution(rule, domain, domain.lattice(nodes, 2, False), guess)


def check_size(model: Model) -> None:
    """Refuse at once what no grid of ours can hold."""
    for size, limit, what in (
        (len(model.start), 2, "state variables besides time"),
        (len(model.low), 2, "actions"),
        (len(model.dynamics.jumps), 4, "kinds of jump"),
        (model.steps or 0, _MOST_STEPS, "steps to its horizon"),
    ):
        if size > limit:
            raise Unsolvable(f"The problem has {size:,} {what}, and a grid can take {limit:,}.")


def _settle(scheme: _Scheme, domain: Domain) -> tuple[GridSolution, np.ndarray]:
    """Solve on a coarse grid, and move it to where that policy goes, until it stays. Also gives each path's return."""
    for attempt in range(9):
        solution = scheme.solve(domain, 0)
        states, returns = visit(scheme.model, solution._act)
        wanted = Domain.around(scheme.model, states, domain.whole, domain)
        if attempt >= 4:  # from now on it only grows, so that it cannot swing back and forth
            both = np.vstack([domain.visited, wanted.visited])
            wanted = replace(wanted, visited=np.array([both.min(axis=0), both.max(axis=0)]), scale=domain.scale)
            wanted = wanted.padded()
        if domain.suits(wanted):
            if returns.failure:
                raise Unsolvable(f"The best policy found has no finite objective. {returns.failure}")
            return solution, returns.values
        domain = wanted
    raise Unsolvable("The best policy leaves every grid that is tried. The problem may have no finite optimum.")


def _locate(scheme: _Scheme, near: Domain, far: Domain) -> GridSolution:
    """Settle near the start. Then look once at all that the actions can reach, in case something better lies there."""
    solution, returns = _settle(scheme, near)
    wide = solution._domain.box_with_margin(1.2)
    if ((far.visited[0] >= wide[0]) & (far.visited[1] <= wide[1])).all():
        return solution
    try:
        states, other = visit(scheme.model, scheme.solve(far, 0)._act)
        gain = other.values - returns
        if other.failure is None and gain.mean() > 4 * standard_error(gain):
            moved, moved_returns = _settle(scheme, Domain.around(scheme.model, states, far.whole, far))
            return moved if moved_returns.mean() > returns.mean() else solution
    except Unsolvable:
        pass  # far from any sensible path, a step may well overflow
    return solution


def _refine(scheme: _Scheme, coarse: GridSolution) -> GridSolution:
    domain, size, margin = coarse._domain, len(coarse._domain.centre), 1.2
    fine = scheme.solve(domain, 1, coarse)
    at_stake = stake(fine)
    level = 1
    while True:
        # The wide grid is compared with the last one but one, which is cheaper and differs only in width.
        refining = abs(fine._claim[0] - coarse._claim[0])
        unsettled = refining > _AIM[size] * at_stake or level < 3 - size
        if unsettled and level + 1 < len(_NODES[size]) and scheme.work(domain, level + 1) <= _BUDGET[size]:
            level, coarse = level + 1, fine
            fine = scheme.solve(domain, level, coarse)
            continue
        wide = scheme.solve(domain.widened(margin), level - 1, coarse)
        widening = abs(wide._claim[0] - coarse._claim[0])
        if widening <= max(_AIM[size] * at_stake, refining) or margin > 20:
            break
        domain, coarse, margin = wide._domain, wide, 3 * margin
        fine = scheme.solve(domain, level, coarse)
    if size == 1:  # the wider grid costs little here, and can answer for more states
        wider = scheme.solve(wide._domain, level, fine)
        fine = wider if abs(wider._claim[0] - fine._claim[0]) <= refining + widening else fine
    if any(axis.order == 2 for axis in fine._lattice.axes):
        refining *= 2  # straight lines converge slowly, so more than the last change may be left

    own = fine._shortfalls(fine._act, 512, 2)
    if own.failure:
        raise Unsolvable(f"The best policy found has no finite objective. {own.failure}")
    fine.objective = fine._claim[0] + float(own.values.mean())
    noise = math.hypot(standard_error(own.values), fine._claim[1])
    fine.error = refining + 2 * widening + abs(float(own.values.mean())) + 3 * noise + 1e-9 * abs(fine.objective)
    fine.method = f"dynamic programming on {' x '.join(str(len(axis.nodes)) for axis in fine._lattice.axes)} nodes"
    if fine.error > _WORST * at_stake:
        raise Unsolvable(
            f"The grid's error is {fine.error:.3g}, against a gain of {at_stake:.3g} over the plain policy. "
            "Tighter bounds on the actions, or more noise, would make the problem easier."
        )
    return fine


def _under_constraint(scheme: _Scheme, solution: GridSolution) -> tuple[_Scheme, GridSolution]:
    """The multiplier moves the paths, and they move the domain, so take turns."""
    for _ in range(4):
        domain = solution._domain

        def dual(multiplier: float, scheme: _Scheme = scheme, domain: Domain = domain) -> float:
            return replace(scheme, model=scheme.model.with_multiplier(multiplier)).solve(domain, 0)._claim[0]

        scheme = replace(scheme, model=scheme.model.with_multiplier(optimal_multiplier(scheme.model, dual)))
        solution = _settle(scheme, domain)[0]
        if solution._domain is domain:
            break
    return scheme, solution


def solve_on_grid(model: Model) -> GridSolution:
    check_size(model)
    better, reached = explore(model)
    whole = (reached == reached.round()).all(axis=0) & (np.ptp(reached, axis=0) > 0)
    near, far = Domain.around(model, better, whole), Domain.around(model, reached, whole)
    rng = np.random.default_rng(0)
    actions = np.clip(rng.standard_normal((256, len(model.low))), model.low, model.high)
    states = rng.choice(reached, len(actions))
    noises = active_noises(model, states, actions)
    if len(noises) > 4:
        raise Unsolvable(f"The problem has {len(noises)} sources of noise, and a grid can take 4.")
    schemes = [_Scheme(model, noises, *each) for each in _SCHEMES]
    if schemes[0].work(near, 1) > _MOST_WORK:
        raise Unsolvable("A grid would take many minutes, for so many steps, noises and jumps. Use a larger dt.")
    reasons = []
    for scheme in schemes:
        try:
            solution = _locate(scheme, near, far)
            if model.metadata["constraint"]:
                scheme, solution = _under_constraint(scheme, solution)
            return _refine(scheme, solution)
        except Unreachable:
            raise
        except Unsolvable as reason:
            reasons.append(reason)
    raise reasons[0]
