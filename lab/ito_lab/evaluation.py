"""The one evaluator: mean actions, common random numbers, and the task's own objective without the entropy bonus."""

from collections.abc import Mapping
from typing import Any

from ito_lab.problems import Evaluation, open_problem
from ito_lab.problems.measures import EVALUATION_SEED
from ito_lab.problems.policies import affine_policy

__all__ = ["EVALUATION_SEED", "Evaluation", "affine_policy", "evaluate"]


def evaluate(
    agent: Any,
    env_id: str,
    env_arguments: Mapping[str, Any],
    *,
    exact: bool | None = None,
    episodes: int | None = None,
    seed: int = EVALUATION_SEED,
    untrained: Any = None,
    reference: Any = None,
) -> Evaluation:
    """Score an agent's mean action by the task's own objective, beside the optimum where that can be found.

    Args:
        agent: Anything with Stable-Baselines3's `predict`, or a function from observations to actions.
        env_id: A registered id, or `file.py:function`.
        env_arguments: The environment's keyword arguments.
        exact: On the paper's simulated tasks, True insists on a closed form and False forbids it. By default it is
            used wherever it holds.
        episodes: How many episodes or paths to simulate, at most a million. The default depends on the problem.
        seed: The seed of the simulation. Agents that are evaluated with one seed meet the same random numbers.
        untrained: The agent as it was before it learnt. A warning then says if `agent` is worse.
        reference: A policy, given as `agent` is, to measure the regret against where no optimum can be found.

    Returns:
        An `Evaluation`, whose `figures` hold the objective, the regret and the share missed with their errors.
    """
    return open_problem(env_id, env_arguments).evaluate(
        agent, untrained=untrained, reference=reference, exact=exact, episodes=episodes, seed=seed
    )
