"""Whether the families contain the optimum: if so, delta is uncorrelated with further test functions too."""

import numpy as np

from ito_agents.newton.conditions import Terms
from ito_agents.newton.replay import unpack
from ito_agents.newton.solver import Problem, balanced_inverse, linearise
from ito_agents.task import Task


def misfit_scores(task: Task, problem: Problem, vector: np.ndarray, efficient: bool) -> dict[str, float]:
    """Each further test function's correlation with delta, in standard errors that allow for the fit."""
    weighting = problem.weighting(vector, efficient)
    entries = []
    for _, rows, length in problem.chunks:
        transitions = unpack(task, rows.T[:length])
        entries.append(np.hstack([transitions.state, task.clip(transitions.action)]).T)
    low, middle, high = np.quantile(np.hstack(entries), [0.1, 0.5, 0.9], axis=1, keepdims=True)
    spread = np.where(high > low, high - low, 1.0)

    def with_further_tests(terms: Terms, entry: np.ndarray) -> Terms:
        """Waves: bounded, so that heavy tails do not swamp them, and of no polynomial's form."""
        angle = 2 * np.pi * (entry - middle) / spread
        waves = np.vstack([np.sin(angle), np.cos(angle)])[:, None, :] / (terms.state_variance + weighting.floor)
        return terms._replace(tests=np.vstack([terms.tests, waves]))

    size = len(vector)
    residual, jacobian, scatter = linearise(map(with_further_tests, problem.all_terms(vector, weighting), entries))
    unfitted = np.hstack([-jacobian[size:] @ balanced_inverse(jacobian[:size]), np.eye(len(residual) - size)])
    errors = np.sqrt(np.maximum(np.diag(unfitted @ scatter @ unfitted.T), 0))
    scores = np.divide(unfitted @ residual, errors, out=np.zeros(len(errors)), where=errors > 0)
    labels = [f"state[{i}]" for i in range(task.state_size)] + [f"action[{i}]" for i in range(task.action_size)]
    return dict(zip([f"{wave} {label}" for wave in ("sin", "cos") for label in labels], scores.tolist(), strict=True))
