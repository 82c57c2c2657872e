"""The moments of the state's increments, learnt from the transitions themselves. No root depends on them."""

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions

_REFITS = 3


def _typical_size(values: np.ndarray) -> np.ndarray:
    size = np.median(np.abs(values), axis=0)
    return np.where(size > 0, size, 1.0)


def _regressors(task: Task, rows: Transitions) -> np.ndarray:
    return np.column_stack([np.ones(len(rows.state)), rows.state, task.clip(rows.action)])


def fit_noise(task: Task, rows: Transitions) -> np.ndarray:
    """The form G, `(n, n, f, f)`, for which E[dx_i dx_j] over a typical step is about z' G_ij z at z = (1, x, a).

    Squared increments scatter in proportion to their mean, which may span many powers of ten. So the least-squares
    fit is reweighted by its own predictions, in units in which every column is of size one.
    """
    z, increments = _regressors(task, rows), (rows.next_state - rows.state) * np.sqrt(task.dt / rows.dt)[:, None]
    z_size, increment_size = _typical_size(z), _typical_size(increments)
    z, increments = z / z_size, increments / increment_size
    left, right = np.triu_indices(z.shape[1])
    features = z[:, left] * z[:, right]
    products = (increments[:, :, None] * increments[:, None, :]).reshape(len(z), -1)
    on_diagonal = np.eye(task.state_size).ravel()

    spread = rough = (z**2).sum(axis=1)
    for _ in range(_REFITS):
        scaled = features / spread[:, None]
        gram = scaled.T @ scaled
        coefficients = np.linalg.solve(
            gram + 1e-10 * np.diag(np.diag(gram) + 1), scaled.T @ (products / spread[:, None])
        )
        predicted = features @ coefficients @ on_diagonal
        spread = np.maximum(predicted, 0) + 0.05 * rough * (np.median(np.abs(predicted) / rough) or 1.0)

    form = np.zeros((task.state_size**2, z.shape[1], z.shape[1]))
    form[:, left, right] = coefficients.T
    form = form.reshape(task.state_size, task.state_size, *form.shape[1:]) / np.outer(z_size, z_size)
    return form * np.outer(increment_size, increment_size)[:, :, None, None]


def fit_drift(task: Task, rows: Transitions, noise: np.ndarray) -> np.ndarray:
    """The matrix D, `(f, n)`, for which E[dx] over a typical step is about z D. `noise` weights the fit."""
    z, length = _regressors(task, rows), rows.dt / task.dt
    variance = np.maximum(np.sum(z @ np.trace(noise) * z, axis=1), 0)
    weights = 1 / np.sqrt((variance + 0.01 * (np.median(variance) or 1.0)) * length)[:, None]
    size = _typical_size(z)
    fitted = np.linalg.lstsq(z / size * length[:, None] * weights, (rows.next_state - rows.state) * weights, rcond=None)
    return fitted[0] / size[:, None]
