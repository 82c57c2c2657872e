"""Optima, and the score of any policy against them. For tests and reports, never for agents.

`solve` and `score` serve any environment. The other functions are closed forms of the paper's two tasks, which ignore
the bound on actions.
"""

from ito_envs.solutions.affine import AffinePolicy
from ito_envs.solutions.exploring import Exploration
from ito_envs.solutions.halving import solve_at_half_dt
from ito_envs.solutions.linear_quadratic import linear_quadratic_optimum, linear_quadratic_value
from ito_envs.solutions.mean_variance import mean_variance_optimum, mean_variance_value, plug_in_policy
from ito_envs.solutions.model import Unsolvable
from ito_envs.solutions.scoring import Score, plain_policy, score
from ito_envs.solutions.solution import Solution
from ito_envs.solutions.solving import solve

__all__ = [
    "AffinePolicy",
    "Exploration",
    "Score",
    "Solution",
    "Unsolvable",
    "linear_quadratic_optimum",
    "linear_quadratic_value",
    "mean_variance_optimum",
    "mean_variance_value",
    "plain_policy",
    "plug_in_policy",
    "score",
    "solve",
    "solve_at_half_dt",
]
