"""Controlled diffusions as Gymnasium environments. Importing this package registers their ids."""

from gymnasium.envs.registration import register

from ito_envs import solutions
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
    "solutions",
    "stack",
    "uniform",
]

register(
    "MeanVariance-v0",
    entry_point="ito_envs.mean_variance:MeanVarianceEnv",
    vector_entry_point="ito_envs.mean_variance:make_vector",
)
register(
    "ErgodicLQ-v0",
    entry_point="ito_envs.linear_quadratic:ErgodicLQEnv",
    vector_entry_point="ito_envs.linear_quadratic:make_vector",
)
