"""The search for a root: efficient weights first, narrowed where the Gaussian family misfits, then robust ones."""

import numpy as np

from ito_agents.algorithms.newton.belief import checked
from ito_agents.algorithms.newton.diagnosis import action_misfit
from ito_agents.algorithms.newton.outcomes import Solution
from ito_agents.algorithms.newton.problem import Problem
from ito_agents.algorithms.newton.solver import solve

_SIGNIFICANT = 4.0  # of two standard normals' length: one false alarm in 3,000
_MOST_NARROWINGS = 8


def _narrower_focus(problem: Problem, vector: np.ndarray, is_root: bool) -> np.ndarray | None:
    """Halve the window of the action in which delta is least of a parabola, down to the policy's own width.

    At that width the conditions are the paper's on-policy ones, whose root is the best policy within the family.
    """
    scores, spread = action_misfit(problem, vector)
    own = np.exp(np.median(problem.probe(vector).log_variance, axis=(1, 2))) if is_root else 0.0
    more = 1 / np.maximum(spread / 4, own) - 1 / spread
    scores = np.where(more * spread > 0.2, np.nan_to_num(scores, posinf=0.0), 0.0)
    return problem.focus + np.where(scores == scores.max(), more, 0.0) if scores.max() >= _SIGNIFICANT else None


def _root_from(problem: Problem, start: np.ndarray) -> tuple[Solution, Problem]:
    """Narrowing stops before it loses a root, and is undone if it finds none: it must not starve the conditions."""
    task, solution = problem.task, checked(problem, start, solve(problem, start))
    if not problem.efficient or task.target is not None or task.history_steps:
        return solution, problem  # the test of fit needs one view of independent rows
    narrowed = problem
    for _ in range(_MOST_NARROWINGS):
        start = solution.vector if solution.is_root else start
        if (focus := _narrower_focus(narrowed, start, solution.is_root)) is None:
            break
        narrowed = narrowed.reweighted(focus=focus)
        if (candidate := checked(narrowed, start, solve(narrowed, start))).is_root:
            solution, problem = candidate, narrowed
        elif solution.is_root:
            break
    return solution, problem


def find_root(problem: Problem, start: np.ndarray, initial: np.ndarray) -> tuple[Solution, Problem]:
    """The first root that is believed, or else the first failure; and the problem with the weights that gave it."""
    attempts, unfocused = [(problem, start)], problem.reweighted(focus=0 * problem.focus)
    if (start != initial).any():
        # An earlier round's root may have been a wild one: no steps lead back, and its window hides the way.
        attempts.append((unfocused, initial))
    if problem.efficient:
        attempts.append((unfocused.reweighted(efficient=False), start))
    failures = []
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then halved
        for attempt in attempts:
            if (result := _root_from(*attempt))[0].is_root:
                return result
            failures.append(result)
    return failures[0]
