"""Continuous-time actor-critic agents for Gymnasium environments."""

from ito_agents.algorithms.emv import EMV
from ito_agents.algorithms.fitted.agent import FittedActorCritic
from ito_agents.algorithms.fixed_policy import fit_critic
from ito_agents.algorithms.loading import load
from ito_agents.algorithms.newton.agent import NewtonActorCritic
from ito_agents.algorithms.offline import OfflineActorCritic
from ito_agents.algorithms.online import ErgodicActorCritic, OnlineActorCritic
from ito_agents.algorithms.q_learning.agent import QLearning
from ito_agents.base.agent import Agent
from ito_agents.core.checks import DivergenceError
from ito_agents.core.distributions import Categorical, Gaussian, SquashedGaussian
from ito_agents.core.task import Point, Task

__all__ = [
    "EMV",
    "Agent",
    "Categorical",
    "DivergenceError",
    "ErgodicActorCritic",
    "FittedActorCritic",
    "Gaussian",
    "NewtonActorCritic",
    "OfflineActorCritic",
    "OnlineActorCritic",
    "Point",
    "QLearning",
    "SquashedGaussian",
    "Task",
    "fit_critic",
    "load",
]
