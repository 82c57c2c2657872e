"""Posing an ordinary Gymnasium environment in continuous time, for our agents alone. It is scored as it is."""

import numbers
from typing import Any

import gymnasium as gym

import ito_wrappers.vector
from ito_lab.problems import Problem
from ito_wrappers import ContinuousTime

SETTINGS = ("dt", "discount_rate")
_USUAL_STEPS, _LEAST_SHARE = 100, 0.1  # in which the discount falls to 1/e; of an episode


def is_timed(problem: Problem) -> bool:
    return problem.metadata.get("dt") is not None


def timing(problem: Problem, dt: Any = None, discount_rate: Any = None) -> dict[str, float]:
    """The two settings, where they are not given: the environment's own step, and a discount to suit its episodes."""
    stated = [problem.env.get_wrapper_attr(name) for name in ("dt", "tau") if problem.env.has_wrapper_attr(name)]
    if dt is None and not isinstance(next((each for each in stated if each is not None), None), numbers.Real):
        raise ValueError(
            "The environment does not state, as a number, how long a step is. Add --dt 1, or the true length if you "
            "know it. In compare, write --set fitted.dt=1."
        )
    dt = ContinuousTime(problem.env, dt).metadata["dt"]
    limit = (problem.env.spec and problem.env.spec.max_episode_steps) or _USUAL_STEPS
    steps = max(min(limit, _USUAL_STEPS), _LEAST_SHARE * limit)
    return {"dt": dt, "discount_rate": 1 / (steps * dt) if discount_rate is None else discount_rate}


def in_continuous_time(problem: Problem, env: Any, settings: dict[str, Any]) -> Any:
    """`env` is the problem's, or copies of it. The `SETTINGS` are taken out of `settings`."""
    given = {name: settings.pop(name) for name in SETTINGS if name in settings}
    if is_timed(problem):
        if given:
            name = next(iter(given))
            raise ValueError(
                f"This environment states its own dt and objective, in its metadata. "
                f"Set {name} there, or with --env {name}={given[name]}."
            )
        return env
    wrapper = ito_wrappers.vector.ContinuousTime if isinstance(env, gym.vector.VectorEnv) else ContinuousTime
    chosen: dict[str, Any] = timing(problem, **given)
    return wrapper(env, **chosen, objective=None if chosen["discount_rate"] else "episodic")
