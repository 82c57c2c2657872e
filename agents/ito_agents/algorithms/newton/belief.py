"""What a root must pass before it is believed, judged from the transitions alone. The solver checks its stability."""

from collections.abc import Iterator

import numpy as np

from ito_agents.algorithms.newton.conditions import Terms
from ito_agents.algorithms.newton.outcomes import Outcome, Solution
from ito_agents.algorithms.newton.problem import Problem

_DRAWS = 8
_EXTRAPOLATION = 2.0  # a move of the mean action, in widths of the data
_KNOWN_CURVATURE = 1 / 3  # the standard error of a log variance whose inverse is three of its own from zero
_TAIL_WIDTHS = 10
_SIGNIFICANT = 3.0


def _plausible_terms(problem: Problem, root: Solution) -> Iterator[Terms]:
    """The probe's terms at unknowns that are drawn about the root, as widely as its standard errors say."""
    assert root.covariance is not None
    errors = np.sqrt(np.abs(np.diag(root.covariance))) + 1e-300
    correlation = root.covariance / errors / errors[:, None]
    draws = np.random.default_rng(0).multivariate_normal(0 * errors, correlation, _DRAWS, check_valid="ignore")
    return (problem.probe(root.vector + errors * draw) for draw in draws)


def _leaps_on_weak_evidence(problem: Problem, root: Solution, before: Terms, after: Terms) -> bool:
    """The best action is a slope over a curvature. Where the curvature is still noise, that lies anywhere."""
    move, width = (np.mean(each**2, axis=(1, 2)) for each in (after.departure - before.departure, before.departure))
    if not (far := move > _EXTRAPOLATION**2 * width).any():
        return False
    changes = [terms.log_variance - after.log_variance for terms in _plausible_terms(problem, root)]
    return not (np.mean(np.square(changes), axis=(0, 2, 3)) < _KNOWN_CURVATURE**2)[far].all()


def _promises_too_much(problem: Problem, root: Solution, terms: Terms) -> bool:
    """No policy earns at a higher rate than the highest that the task pays.

    Rates that crowd below the highest one seen have a ceiling there. Rates that thin out may go well beyond it. So
    the ceiling is put several widths of their top hundredth above it. A lump sum is no rate, so episodes are exempt.
    """
    rows = problem.sample
    if problem.task.objective == "episodic" or rows.terminated.any():
        return False
    high, highest = np.quantile(rows.reward / rows.dt, [0.99, 1.0])
    promised = np.median(terms.promised_rate)
    excess = promised - highest - _TAIL_WIDTHS * (highest - high)
    if excess <= 0:
        return False
    changes = [np.median(each.promised_rate) - promised for each in _plausible_terms(problem, root)]
    return bool(excess > _SIGNIFICANT * np.sqrt(np.mean(np.square(changes))))


def checked(problem: Problem, start: np.ndarray, solution: Solution) -> Solution:
    """`solution`, which was reached from `start`, with another outcome if it is a root that fails a check."""
    if not solution.is_root:
        return solution
    terms = problem.probe(solution.vector)
    if _leaps_on_weak_evidence(problem, solution, problem.probe(start), terms):
        return solution._replace(outcome=Outcome.FAR_FROM_DATA)
    if _promises_too_much(problem, solution, terms):
        return solution._replace(outcome=Outcome.UNEXPLAINED_VALUES)
    return solution


def share_at_risk(problem: Problem, root: Solution, initial: np.ndarray) -> float:
    """The share of the root's gain over the `initial` policy that its standard errors can be expected to cost.

    An action that misses the best by d loses temperature d^2 / (2 variance) per unit of time.
    """
    best = problem.probe(root.vector)

    def loss(terms: Terms) -> float:
        return float(np.mean((terms.departure - best.departure) ** 2 * np.exp(-best.log_variance)))

    at_risk, gain = np.mean([loss(terms) for terms in _plausible_terms(problem, root)]), loss(problem.probe(initial))
    return float(at_risk / gain) if at_risk < gain else 1.0
