"""The search for a root: efficient weights first, narrowed where the Gaussian family misfits, then robust ones."""

import numpy as np

from ito_agents.algorithms.newton.diagnosis import action_misfit
from ito_agents.algorithms.newton.solver import Problem, Solution

_SIGNIFICANT = 4.0  # of two standard normals' length: one false alarm in 3,000
_MOST_NARROWINGS = 8
_EXTRAPOLATION = 2.0  # a move of the mean action, in widths of the data
_KNOWN_CURVATURE = 1 / 3  # the standard error of a log variance whose inverse is three of its own from zero
_DRAWS = 8


def _supported_root(problem: Problem, start: np.ndarray, efficient: bool) -> Solution | None:
    """A root, unless it leaves the data on weak evidence. The best action is a slope over a curvature, and where the
    curvature is still noise, that lies anywhere."""
    if (solution := problem.solve(start, efficient)) is None:
        return None
    before, after = problem.probe(start), problem.probe(solution.vector)
    move, width = (np.mean(each**2, axis=(1, 2)) for each in (after.departure - before.departure, before.departure))
    if not (far := move > _EXTRAPOLATION**2 * width).any():
        return solution
    errors = np.sqrt(np.abs(np.diag(solution.covariance))) + 1e-300
    correlation = solution.covariance / errors / errors[:, None]
    draws = np.random.default_rng(0).multivariate_normal(0 * errors, correlation, _DRAWS, check_valid="ignore")
    changes = [problem.probe(solution.vector + errors * draw).log_variance - after.log_variance for draw in draws]
    return solution if (np.mean(np.square(changes), axis=(0, 2, 3)) < _KNOWN_CURVATURE**2)[far].all() else None


def _narrowed(problem: Problem, vector: np.ndarray, is_root: bool) -> bool:
    """Halve the window of the action in which delta is least of a parabola, down to the policy's own width.

    At that width the conditions are the paper's on-policy ones, whose root is the best policy within the family.
    """
    scores, spread = action_misfit(problem, vector)
    own = np.exp(np.median(problem.probe(vector).log_variance, axis=(1, 2))) if is_root else 0.0
    more = 1 / np.maximum(spread / 4, own) - 1 / spread
    scores = np.where(more * spread > 0.2, np.nan_to_num(scores), 0.0)
    if scores.max() < _SIGNIFICANT:
        return False
    problem.focus = problem.focus + np.where(scores == scores.max(), more, 0.0)
    return True


def _efficient_root(problem: Problem, start: np.ndarray, narrow: bool) -> Solution | None:
    solution = _supported_root(problem, start, efficient=True)
    for _ in range(_MOST_NARROWINGS if narrow else 0):
        vector = solution.vector if solution else start
        if not _narrowed(problem, vector, is_root=solution is not None):
            break
        solution = _supported_root(problem, vector, efficient=True)
    return solution


def find_root(
    problem: Problem, start: np.ndarray, initial: np.ndarray, efficient: bool, narrow: bool
) -> tuple[Solution | None, bool]:
    """The root from `start` or else `initial`, and whether it is the efficient weights'.

    With `narrow`, `problem.focus` may change.
    """

    def root_from(vector: np.ndarray) -> Solution | None:
        return _efficient_root(problem, vector, narrow) if efficient else _supported_root(problem, vector, False)

    with np.errstate(all="ignore"):  # a trial step may overflow, and is then halved
        solution = root_from(start)
        if solution is None and (start != initial).any():
            # An earlier round's root may have been a wild one: no steps lead back, and its window hides the way.
            problem.focus = np.zeros_like(problem.focus)
            solution = root_from(initial)
        if solution or not efficient or problem.focus.any():  # robust weights have no window
            return solution, efficient
        return _supported_root(problem, start, efficient=False), False
