"""Controlled diffusions as Gymnasium environments. Importing this package registers their ids."""

from gymnasium.envs.registration import register

from ito_envs import problems, solutions
from ito_envs.arrays import array_namespace, stack, uniform
from ito_envs.diffusion import Diffusion, Jump
from ito_envs.env import DiffusionEnv
from ito_envs.linear_quadratic import ErgodicLQEnv
from ito_envs.mean_variance import MeanVarianceEnv
from ito_envs.vector import DiffusionVectorEnv

__all__ = [
    "Diffusion",
    "DiffusionEnv",
    "DiffusionVectorEnv",
    "ErgodicLQEnv",
    "Jump",
    "MeanVarianceEnv",
    "array_namespace",
    "problems",
    "solutions",
    "stack",
    "uniform",
]

for _problem in (
    MeanVarianceEnv,
    ErgodicLQEnv,
    problems.MertonEnv,
    problems.KimOmbergEnv,
    problems.ExecutionEnv,
    problems.MarketMakingEnv,
    problems.HarvestEnv,
    problems.DoubleWellEnv,
    problems.SwingUpEnv,
    problems.BalanceEnv,
    problems.EscapeEnv,
    problems.AmericanOptionEnv,
    problems.HedgingEnv,
    problems.DividendsEnv,
):
    register(
        f"{_problem.__name__.removesuffix('Env')}-v0",
        entry_point=f"{_problem.__module__}:{_problem.__name__}",
        vector_entry_point=f"{_problem.__module__}:make_vector",
    )
