"""Whether the families contain the optimum: if so, delta is uncorrelated with further test functions too."""

from collections.abc import Iterable

import numpy as np

from ito_agents.algorithms.newton.conditions import Terms
from ito_agents.algorithms.newton.problem import Problem
from ito_agents.algorithms.newton.solver import balanced_inverse, linearise


def _with_waves(terms: Terms, angle: np.ndarray, weight: np.ndarray) -> Terms:
    """Waves are bounded, so that heavy tails do not swamp them, and of no polynomial's form."""
    return terms._replace(tests=np.vstack([terms.tests, np.sin(angle) * weight, np.cos(angle) * weight]))


def _scores(chunks: Iterable[Terms], unknowns: int) -> np.ndarray:
    """Each further test function's correlation with delta, in standard errors that allow for the fit."""
    system = linearise(chunks)
    if not system.is_finite:
        return np.full(len(system.residual) - unknowns, np.inf)
    fitted = system.jacobian[unknowns:] @ balanced_inverse(system.jacobian[:unknowns])
    unfitted = np.hstack([-fitted, np.eye(len(system.residual) - unknowns)])
    errors = np.sqrt(np.maximum(np.diag(unfitted @ system.scatter @ unfitted.T), 0))
    return np.divide(unfitted @ system.residual, errors, out=np.zeros(len(errors)), where=errors > 0)


def misfit_scores(problem: Problem, vector: np.ndarray) -> dict[str, float]:
    """The scores of waves in each entry of the state and the action."""
    task, weighting = problem.task, problem.weighting(problem.probe(vector), vector)
    entries = [np.hstack([each.rows.state, task.clip(each.rows.action)])[: each.length].T for each in problem.chunks]
    low, middle, high = np.quantile(np.hstack(entries), [0.1, 0.5, 0.9], axis=1, keepdims=True)
    spread = np.where(high > low, high - low, 1.0)

    def tested(terms: Terms, entry: np.ndarray) -> Terms:
        weight = terms.weight if problem.efficient else 1 / (terms.state_variance + weighting.floor)
        return _with_waves(terms, (2 * np.pi * (entry - middle) / spread)[:, None, :], weight)

    scores = _scores(map(tested, problem.all_terms(vector, weighting), entries), len(vector))
    labels = [f"state[{i}]" for i in range(task.state_size)] + [f"action[{i}]" for i in range(task.action_size)]
    return dict(zip([f"{wave} {label}" for wave in ("sin", "cos") for label in labels], scores.tolist(), strict=True))


def action_misfit(problem: Problem, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each action: how far delta is from a parabola in it, in standard errors; and its weighted mean square
    departure from the policy's mean."""
    weighting = problem.weighting(problem.probe(vector), vector)
    total = squares = np.zeros(())
    for terms in problem.all_terms(vector, weighting):
        total, squares = total + terms.weight.sum(), squares + (terms.weight * terms.departure**2).sum(axis=(1, 2))
    spread = squares / total
    chunks = (
        _with_waves(terms, terms.departure / np.sqrt(spread)[:, None, None], terms.weight)
        for terms in problem.all_terms(vector, weighting)
    )
    return np.hypot(*_scores(chunks, len(vector)).reshape(2, -1)), spread
