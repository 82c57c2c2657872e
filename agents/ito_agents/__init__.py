"""Continuous-time actor-critic agents for Gymnasium environments."""

from ito_agents.agent import Agent
from ito_agents.checks import DivergenceError
from ito_agents.distributions import Categorical, Gaussian, SquashedGaussian
from ito_agents.emv import EMV
from ito_agents.fixed_policy import fit_critic
from ito_agents.loading import load
from ito_agents.newton.agent import NewtonActorCritic
from ito_agents.offline import OfflineActorCritic
from ito_agents.online import ErgodicActorCritic, OnlineActorCritic
from ito_agents.task import Point, Task

__all__ = [
    "EMV",
    "Agent",
    "Categorical",
    "DivergenceError",
    "ErgodicActorCritic",
    "Gaussian",
    "NewtonActorCritic",
    "OfflineActorCritic",
    "OnlineActorCritic",
    "Point",
    "SquashedGaussian",
    "Task",
    "fit_critic",
    "load",
]
