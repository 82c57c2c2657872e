"""Continuous-time agents for Gymnasium environments, and a planner for known equations."""

from ito_agents.algorithms.emv import EMV
from ito_agents.algorithms.fitted.agent import FittedActorCritic
from ito_agents.algorithms.fixed_policy import fit_critic
from ito_agents.algorithms.loading import load
from ito_agents.algorithms.newton.agent import NewtonActorCritic
from ito_agents.algorithms.offline import OfflineActorCritic
from ito_agents.algorithms.online import ErgodicActorCritic, OnlineActorCritic
from ito_agents.algorithms.q_learning.agent import QLearning
from ito_agents.base.agent import Agent
from ito_agents.base.algorithm import Algorithm, Clock
from ito_agents.core.checks import DivergenceError
from ito_agents.core.distributions import Categorical, Gaussian, SquashedGaussian
from ito_agents.core.task import Point, Task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.replay import Replay
from ito_agents.experience.requests import Steps, WholeEpisodes
from ito_agents.models.filters.plant import Plant, fit_plant
from ito_agents.models.fitted.choosing import fit_model
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.model import Model, Step
from ito_agents.planning.plan import plan
from ito_agents.policies.planned import PlannedPolicy

__all__ = [
    "EMV",
    "Agent",
    "Algorithm",
    "Categorical",
    "Clock",
    "DivergenceError",
    "ErgodicActorCritic",
    "FittedActorCritic",
    "FittedModel",
    "Gaussian",
    "Model",
    "NewtonActorCritic",
    "OfflineActorCritic",
    "OnlineActorCritic",
    "PlannedPolicy",
    "Plant",
    "Point",
    "QLearning",
    "Replay",
    "SquashedGaussian",
    "Step",
    "Steps",
    "Task",
    "Transitions",
    "WholeEpisodes",
    "fit_critic",
    "fit_model",
    "fit_plant",
    "load",
    "plan",
]
