"""Optima, and the exact value of any affine policy on the time grid. For tests and reports, never for agents.

Exact values ignore the bound on actions.
"""

from ito_envs.solutions.affine import AffinePolicy
from ito_envs.solutions.linear_quadratic import linear_quadratic_optimum, linear_quadratic_value
from ito_envs.solutions.mean_variance import mean_variance_optimum, mean_variance_value, plug_in_policy

__all__ = [
    "AffinePolicy",
    "linear_quadratic_optimum",
    "linear_quadratic_value",
    "mean_variance_optimum",
    "mean_variance_value",
    "plug_in_policy",
]
