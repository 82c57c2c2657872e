"""Policy evaluation alone (Section 3.1)."""

from typing import Any

from ito_agents.algorithms.offline import OfflineActorCritic
from ito_agents.algorithms.online import ErgodicActorCritic, OnlineActorCritic
from ito_agents.base.agent import Agent
from ito_agents.base.environments import as_gymnasium
from ito_agents.core.task import Tree, read_task


def fit_critic(
    env: Any,
    policy: Any,
    total_timesteps: int,
    *,
    policy_parameters: Tree = None,
    online: bool = False,
    **settings: Any,
) -> Agent:
    """Learn the value of a fixed policy. Read it with `value(observation)` or `parameters` of the result.

    Args:
        env: Any environment that an agent takes.
        policy: A family, or the name of a built-in one.
        total_timesteps: How many steps to learn from.
        policy_parameters: The policy's. By default they are those that its `init` gives.
        online: Whether to update after every step, instead of every batch of episodes. An ergodic task always is.
        **settings: An agent's, such as `critic`, `critic_method`, `critic_test` and `seed`.

    Returns:
        An agent whose policy and multiplier have stood still.
    """
    env = as_gymnasium(env)
    kind: Any = OnlineActorCritic if online else OfflineActorCritic
    if read_task(env).objective == "ergodic":
        kind = ErgodicActorCritic
    agent = kind(env, **{**settings, "policy": policy, "policy_learning_rate": 0.0, "multiplier_learning_rate": 0.0})
    if policy_parameters is not None:
        agent.set_parameters(policy=policy_parameters)
    return agent.learn(total_timesteps)
