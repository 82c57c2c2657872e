"""Policy evaluation alone (Section 3.1)."""

from typing import Any

from ito_agents.algorithms.offline import OfflineActorCritic
from ito_agents.algorithms.online import ErgodicActorCritic, OnlineActorCritic
from ito_agents.base.agent import Agent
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

    `policy` is a family or its name, at `policy_parameters` or else where its `init` puts it. `settings` are an
    agent's, such as `critic`, `critic_method`, `critic_test` and `seed`. An ergodic task is always learnt online.
    """
    kind: Any = OnlineActorCritic if online else OfflineActorCritic
    if read_task(env).objective == "ergodic":
        kind = ErgodicActorCritic
    agent = kind(env, **{**settings, "policy": policy, "policy_learning_rate": 0.0, "multiplier_learning_rate": 0.0})
    if policy_parameters is not None:
        agent.set_parameters(policy=policy_parameters)
    return agent.learn(total_timesteps)
