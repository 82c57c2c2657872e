"""The Newton actor-critic's settings, and the families that it can solve for."""

from dataclasses import dataclass
from typing import Any

import jax

from ito_agents.algorithms.gradient_settings import distribution_type
from ito_agents.algorithms.newton.conditions import blank_parameters
from ito_agents.base.settings import Count, Flag, Positive, Settings, build_family, family_name
from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Task
from ito_agents.equations.directions import Method
from ito_agents.equations.regularizers import sampled_entropy

MOST_UNKNOWNS = 600
_USE_INSTEAD = "Use OfflineActorCritic, OnlineActorCritic or ErgodicActorCritic (--agent offline, online or ergodic)."


@dataclass(frozen=True, kw_only=True)
class NewtonSettings(Settings):
    """`NewtonActorCritic` explains each."""

    policy: Any = None
    critic: Any = None
    exploration: Positive = 3.0
    widest_exploration: Positive = 3.0
    replay_limit: Count = 2_000_000
    action_weights: Flag = True
    batch_size: Count = 4
    episode_steps: Count | None = None


def count_unknowns(method: Method) -> int:
    parameters = blank_parameters(method)
    return sum(leaf.size for leaf in jax.tree.leaves((parameters.policy, parameters.critic)))


def build_method(task: Task, settings: NewtonSettings) -> Method:
    """The families with the sampled entropy, unless Newton's method cannot take them or the task."""
    if task.temperature == 0 or task.regularizer not in ("entropy", "sampled"):
        raise ValueError(
            "NewtonActorCritic needs the entropy regularizer and a positive temperature, as in temperature=0.1. "
            f"Or: {_USE_INSTEAD}"
        )
    unsuitable = ValueError(f"NewtonActorCritic needs a small Gaussian policy, and no network. {_USE_INSTEAD}")
    if task.is_discrete or "network" in (family_name(settings.policy), family_name(settings.critic)):
        raise unsuitable
    policy, critic = build_family("policy", settings.policy), build_family("critic", settings.critic)
    method = Method(task, policy, critic, sampled_entropy)
    if (unknowns := count_unknowns(method)) > MOST_UNKNOWNS:
        raise ValueError(
            f"The policy and critic have {unknowns:,} parameters, and NewtonActorCritic takes {MOST_UNKNOWNS} "
            f"(32 assets). Choose fewer assets or smaller families. Or: {_USE_INSTEAD}"
        )
    if distribution_type(task, policy) is not Gaussian:
        raise unsuitable
    return method
