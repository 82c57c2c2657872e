"""What the lab knows of a problem: its score, its plots and its presets.

`Problem` serves any environment. One that needs more has a file here and a row in the table below. Nothing else in
the lab asks which problem it faces.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ito_envs import ErgodicLQEnv, MeanVarianceEnv
from ito_lab.environments import make_env, make_vector_env
from ito_lab.problems.general import Problem
from ito_lab.problems.linear_quadratic import LinearQuadratic
from ito_lab.problems.measures import Evaluation
from ito_lab.problems.portfolio import Portfolio
from ito_lab.problems.presets import problem_ids, suite_ids

__all__ = ["Evaluation", "Problem", "open_problem", "problem_ids", "problem_type", "suite_ids"]

_PROBLEMS: dict[type, type[Problem]] = {MeanVarianceEnv: Portfolio, ErgodicLQEnv: LinearQuadratic}


def problem_type(env: Any) -> type[Problem]:
    """The class of the problem that a single environment poses."""
    core = env.unwrapped
    # A wrapper that adds a horizon, a discount or an observation poses another problem.
    is_same = all(env.metadata.get(key) == core.metadata.get(key) for key in ("horizon", "discount_rate"))
    is_same &= env.observation_space == core.observation_space
    return next((problem for kind, problem in _PROBLEMS.items() if is_same and isinstance(core, kind)), Problem)


def open_problem(env_id: str, env_arguments: Mapping[str, Any]) -> Problem:
    """Make an environment, and return it as a `Problem`. Keep the result: it solves itself only once.

    Args:
        env_id: A registered id, or `file.py:function`.
        env_arguments: The environment's keyword arguments.
    """
    env = make_env(env_id, env_arguments)
    problem = problem_type(env)(
        env, partial(make_env, env_id, env_arguments), partial(make_vector_env, env_id, env_arguments)
    )
    problem.check_size()
    return problem
