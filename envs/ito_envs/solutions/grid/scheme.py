"""One way to solve on a grid, at any level of refinement, and the work that it takes."""

from contextlib import suppress
from dataclasses import dataclass, field

from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.grid.domain import Domain
from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.quadrature import Quadrature

NODES = {1: (40, 80, 160, 320, 640, 1280), 2: (20, 30, 45, 68, 100, 150)}  # along each of one or two states, by level
# Work is counted in outcomes of a step, about four million a second. A clock would make the result vary.
MOST_WORK = 2e8
_OVERHEAD = 3_000  # of each sweep over the nodes


@dataclass(frozen=True)
class Scheme:
    """`spent` lists the work of every solve so far. Copies of a scheme share it."""

    model: Model
    noises: tuple[int, ...]
    order: int
    extrapolates: bool
    spent: list[float] = field(default_factory=list)

    def _points(self, level: int) -> int:
        """Quadrature nodes per noise. They grow with the level, so that refining tests them too."""
        return 5 + (level >= 1) if len(self.noises) < 2 else 3 + (level >= 3)

    def work(self, domain: Domain, level: int) -> float:
        model, nodes = self.model, len(domain.lattice(NODES[len(domain.centre)][level], 2, False).points)
        outcomes = (
            self._points(level) ** len(self.noises) * 2 ** len(model.dynamics.jumps) * (1 + model.dynamics.can_exit)
        )
        return (nodes * outcomes * (1 + 4 * len(model.low)) + _OVERHEAD) * ((model.steps or 10) + 40)

    def solve(self, domain: Domain, level: int, guess: GridSolution | None = None) -> GridSolution:
        work = self.work(domain, level)
        if sum(self.spent) + work > MOST_WORK:
            raise Unsolvable("The grid has not settled within its limit of work. A larger dt would need less.")
        self.spent.append(work)
        rule, nodes = Quadrature(self.model, self.noises, self._points(level)), NODES[len(domain.centre)][level]
        if self.order > 2:
            with suppress(Unsolvable):  # cubics can be unstable where a grid is too coarse
                return GridSolution(rule, domain, domain.lattice(nodes, self.order, self.extrapolates), guess)
        return GridSolution(rule, domain, domain.lattice(nodes, 2, False), guess)
