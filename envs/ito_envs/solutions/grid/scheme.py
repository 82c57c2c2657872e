"""One way to solve on a grid, at any level of refinement, and the work that it takes."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from ito_envs.solutions.grid.bellman import GridSolution, searches_of
from ito_envs.solutions.grid.domain import Domain
from ito_envs.solutions.grid.gibbs import POINTS, GibbsGrid
from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.quadrature import Quadrature

NODES = {1: (40, 80, 160, 320, 640, 1280), 2: (20, 30, 45, 68, 100, 150)}  # along each of one or two states, by level
# Of the quadrature, by level, for each of so many Brownian motions. On a line it can be as fine as the grid.
_POINTS = {1: (5, 5, 5, 6, 7, 11), 2: (3, 3, 3, 4, 5, 6), 3: (3, 3, 3, 4, 4, 4)}
_POINTS_ON_A_LINE = (5, 6, 12, 22, 32, 44)
# Work is counted in outcomes of a step, about four million a second. A clock would make the result vary.
MOST_WORK = 4e8
_OVERHEAD = 3_000  # of each sweep over the nodes


@dataclass(frozen=True)
class Scheme:
    """`spent` lists the work of every solve so far. Copies of a scheme share it."""

    model: Model
    noises: tuple[int, ...]
    order: int
    extrapolates: bool
    spent: list[float] = field(default_factory=list)
    temperature: float = 0.0

    def _rule(self, level: int) -> Quadrature:
        """It grows with the level, so that refining tests it too."""
        motions = sum(axis < self.model.dynamics.brownian_size for axis in self.noises)
        is_line = len(self.model.start) == 1 >= motions
        points = _POINTS_ON_A_LINE if is_line else _POINTS[min(max(motions, 1), 3)]
        return Quadrature(self.model.endless, self.noises, points[level])

    def work(self, domain: Domain, level: int) -> float:
        model, lattice = self.model, domain.lattice(NODES[len(domain.centre)][level], 2, False)
        outcomes = len(lattice.points) * self._rule(level).size * (1 + bool(model.dynamics.exit))
        searches = min(model.steps or 10, 2 * searches_of(lattice)) + 40
        trials = 1 + model.actions.stops if model.actions.choices is None else len(model.actions.choices)
        if self.temperature and model.controls:
            trials, searches = POINTS[model.controls] ** model.controls, searches // 2
        searched = outcomes * (trials + 4 * model.controls) + _OVERHEAD
        return searched * searches + (outcomes * trials + _OVERHEAD / 4) * (model.steps or 0)

    def solve(self, domain: Domain, level: int, guess: GridSolution | None = None) -> GridSolution:
        work = self.work(domain, level)
        if sum(self.spent) + work > MOST_WORK:
            raise Unsolvable("The grid has not settled within its limit of work. A larger dt would need less.")
        self.spent.append(work)
        rule, nodes = self._rule(level), NODES[len(domain.centre)][level]
        solved = partial(GibbsGrid, self.temperature) if self.temperature else GridSolution
        if self.order > 2:
            with suppress(Unsolvable):  # cubics can be unstable where a grid is too coarse
                return solved(self.model, rule, domain, domain.lattice(nodes, self.order, self.extrapolates), guess)
        return solved(self.model, rule, domain, domain.lattice(nodes, 2, False), guess)
