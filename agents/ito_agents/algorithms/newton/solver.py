"""Newton's method on the orthogonality conditions, with a trust region, a check of stability and standard errors."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ito_agents.algorithms.newton.conditions import Terms
from ito_agents.algorithms.newton.outcomes import Outcome, Solution
from ito_agents.algorithms.newton.problem import Problem

_MOST_STEPS = 40
_MOST_SETBACKS = 6  # steps in a row that lead further from a root, or from stability
_MOST_HALVINGS = 30
_NONLINEARITY = 0.5
_MOST_WIDENING = 2.5  # of entropy: log pi is linear in a huge log variance, so linearity would not stop a leap there
_TOLERANCE = 0.3  # a step this short, in squared standard errors per unknown, is the last


class Linearised(NamedTuple):
    """The conditions' value, Jacobian and covariance. A further unit of discount would take `discounting` from the
    Jacobian's first columns, which are the critic's."""

    residual: np.ndarray
    jacobian: np.ndarray
    scatter: np.ndarray
    discounting: np.ndarray

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


def linearise(chunks: Iterable[Terms]) -> Linearised:
    residual = jacobian = scatter = discounting = np.zeros(())
    for terms in chunks:
        shares = np.einsum("pvr,vr->pr", terms.tests, terms.delta)  # a row's views share their noise
        residual, scatter = residual + shares.sum(axis=1), scatter + shares @ shares.T
        jacobian = jacobian + terms.tests.reshape(len(shares), -1) @ terms.gradient.reshape(len(terms.gradient), -1).T
        discounting = discounting + terms.tests[:, 0] @ (terms.features[:, 0] * terms.dt[0]).T
    return Linearised(residual, jacobian, scatter, discounting)


def balanced_inverse(matrix: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that does not depend on the units of the unknowns or the conditions."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(8):
        sizes = abs(matrix) * rows[:, None] * columns
        rows, columns = (
            old / np.sqrt(np.where(top > 0, top, 1)) for old, top in ((rows, sizes.max(1)), (columns, sizes.max(0)))
        )
    return columns[:, None] * np.linalg.pinv(matrix * rows[:, None] * columns, rcond=1e-12) * rows


def growth_rate(inverse: np.ndarray, discounting: np.ndarray) -> float:
    """The fastest rate at which any of the critic's features grows under the policy, less the discount rate.

    Once the policy's unknowns are eliminated, the Jacobian is the generator of the state under the policy, as far as
    those features show it. So its eigenvalues are the further discount rates that would make the Jacobian singular.
    """
    times = np.linalg.eigvals(inverse[: discounting.shape[1]] @ discounting)
    times = times[abs(times) > 1e-8 * abs(times).max(initial=0)]  # the rest is rounding, of features that others span
    return float((1 / times).real.max(initial=-math.inf))


def _steadied_step(system: Linearised, growth: float) -> np.ndarray:
    """Newton's step leads an unstable policy to an unstable root. This one sees the growth as an equal decay.

    It is an implicit step of the value equation back in time, which settles only where the policy is stable.
    """
    jacobian = system.jacobian.copy()
    jacobian[:, : system.discounting.shape[1]] -= 2 * growth * system.discounting
    return -balanced_inverse(jacobian) @ system.residual


def _trusted_share(
    problem: Problem, vector: np.ndarray, step: np.ndarray, here: Terms, weights: np.ndarray
) -> tuple[float, Terms]:
    """Halve the step until the critic's and the policy's parts of delta each move about as the linear model says.

    The rule has no units and knows no family. It lets a linear parameter jump, and an exponent move by about one.
    """
    task, first = problem.task, len(vector) - problem.policy_size
    predicted = [np.tensordot(step[part], here.gradient[part], 1) for part in (slice(first), slice(first, None))]
    rounding = 1e-12 * np.sum(weights * here.delta**2)
    share = 1.0
    for _ in range(_MOST_HALVINGS):
        there = problem.probe(vector + share * step)
        of_policy = -task.temperature * here.dt * (there.log_density - here.log_density)
        changes = (there.delta - here.delta - of_policy, of_policy)
        widening = np.max(there.entropy - here.entropy) / task.action_size
        if widening < _MOST_WIDENING and all(
            np.sum(weights * (change - share * linear) ** 2)
            <= np.sum(weights * (_NONLINEARITY * share * linear) ** 2) + rounding
            for change, linear in zip(changes, predicted, strict=True)
        ):
            return share, there
        share /= 2
    return 0.0, here


def solve(problem: Problem, start: np.ndarray) -> Solution:
    """Look for a root with a stable policy, from the unknowns `start`."""
    vector, here = start, problem.probe(start)
    best_rank, setbacks, last_share, last_distance, last_growth = 1, 0, 1.0, math.inf, math.inf
    for _ in range(_MOST_STEPS):
        weighting = problem.weighting(here, start)  # a window that followed the steps could run off the data with them
        system = linearise(problem.all_terms(vector, weighting))
        if not system.is_finite:
            return Solution(Outcome.OVERFLOW, vector)
        inverse = balanced_inverse(system.jacobian)
        rank, growth = round(np.sum(inverse * system.jacobian.T)), growth_rate(inverse, system.discounting)
        best_rank = max(best_rank, rank)
        step = _steadied_step(system, growth) if growth > 0 else -inverse @ system.residual
        share, here = _trusted_share(problem, vector, step, here, 1 / (here.state_variance + weighting.floor))
        vector = vector + share * step
        distance = system.residual @ balanced_inverse(system.scatter) @ system.residual
        lost = growth > last_growth if growth > 0 else share < 1 and share <= last_share and distance > last_distance
        setbacks, last_share, last_distance, last_growth = setbacks + 1 if lost else 0, share, distance, growth
        if share == 0 or setbacks == _MOST_SETBACKS:
            break
        if share == 1 and (distance < _TOLERANCE * len(vector) or abs(step).max() <= 1e-10 * abs(vector).max()):
            if growth > 0:
                break
            # Far from the data, conditions become collinear and drop out. What the others allow is no root.
            outcome = Outcome.ROOT if rank == best_rank else Outcome.UNDETERMINED
            return Solution(outcome, vector, inverse @ system.scatter @ inverse.T)
    return Solution(Outcome.UNSTABLE if growth > 0 else Outcome.NO_CONVERGENCE, vector)
