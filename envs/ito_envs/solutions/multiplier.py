"""The Lagrange multiplier at which the best policy meets the constraint."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ito_envs.solutions.model import Hopeless, Model


def optimal_multiplier(model: Model, dual: Callable[[float], float]) -> float:
    """Minimise `dual`, the best Lagrangian at a multiplier. It is convex, and flat where the gap is zero."""
    from scipy.optimize import minimize_scalar  # slow to import

    dual = cache(dual)
    constraint = model.metadata["constraint"]
    target = constraint["target"]
    reach = target - model.observe(0.0, model.start[None])[0, constraint["state_index"]] or 1.0
    points = model.params["multiplier"] + reach * np.array([-0.05, 0.0, 0.05])
    for _ in range(7):
        left, middle, right = (dual(float(point)) for point in points)
        if middle < min(left, right):
            bracket = tuple(points.tolist())
            return float(minimize_scalar(dual, bracket, method="brent", options={"xtol": 1e-3, "maxiter": 6}).x)
        points = points if right <= left else points[::-1]
        points = np.array([points[1], points[2], points[2] + 4 * (points[2] - points[1])])
    raise Hopeless(f"No policy within the action's bounds reaches the target of {target:g}. Widen them, or lower it.")
