"""`plan`: the best policy of a model, or of an environment's own equations."""

import copy
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from ito_agents.core.checks import check_count
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array
from ito_agents.families.planned import blank_parameters
from ito_agents.models.known import Repaid, SimulatorModel, check_traceable
from ito_agents.models.model import Model
from ito_agents.models.rollout import natural_steps
from ito_agents.planning.climb import Planner
from ito_agents.planning.objective import objectives
from ito_agents.planning.survey import surveyed
from ito_agents.planning.variance import with_variance
from ito_agents.policies.planned import PlannedPolicy

_STAGES, _WIDTH, _ROUNDS = 40, 32, 8


@in_float64
def plan(
    model: Model | gym.Env[Any, Any] | str,
    *,
    reward_rate: Callable[[Array, Array], Array] | None = None,
    seed: int | None = None,
) -> PlannedPolicy:
    """Find the best policy of a system whose equations are known. No environment is stepped.

    Args:
        model: A `Model`, such as `fit_model` returns. Or an environment that is built on a `Diffusion`, or its id.
        reward_rate: A function of one observation and one action, in `jax.numpy`. It replaces the model's whole reward.
        seed: A whole number. None draws one.

    Returns:
        The policy, with its objective on fresh paths of the model.
    """
    seed = int(np.random.default_rng().integers(2**32)) if seed is None else check_count("seed", seed, 0)
    model = gym.make(model) if isinstance(model, str) else model
    if not isinstance(model, Model | gym.Env | gym.vector.VectorEnv):
        raise ValueError(f"plan takes an instance of a Model, or an environment, not {model!r:.80}.")
    model = copy.copy(model) if isinstance(model, Model) else SimulatorModel(model)  # its attributes may change later
    model = model if reward_rate is None else Repaid(model, reward_rate)
    check_traceable(model)
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        blank = blank_parameters(model.task, _WIDTH, rng)
        coarse, visits = surveyed(model, blank)
        planner = Planner(coarse, visits, blank, rng)
        parameters = with_variance(model, planner.run(_STAGES), visits)
        steps = natural_steps(model, 7, 4096)
        found = np.concatenate([objectives(model, parameters, steps, [seed, each]) for each in range(_ROUNDS)])
    return PlannedPolicy(
        model.task,
        parameters,
        float(found.mean()),
        float(found.std(ddof=1) / math.sqrt(len(found))),
        list(planner.notes),
        seed,
    )
