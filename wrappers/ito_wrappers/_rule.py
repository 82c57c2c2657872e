"""What a wrapper does, apart from how the environment under it is stepped and reset."""

import re
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from ito_wrappers._checks import positive

AnyEnv = gym.Env | VectorEnv
_TIMING = re.compile(r"<(ContinuousTime|IrregularSteps)[<,]|<(RepeatAction|MaxAndSkip\w+|AtariPreprocessing)<")


class Outcome(NamedTuple):
    """One step of every copy. `reward` is an amount per step, and `dt` its length, for a rule that keeps time."""

    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    dt: np.ndarray


class Rule:
    """The logic of one wrapper, for its single and its vector form. This base changes nothing.

    Masks and rewards have the shape `copies`: `()` for a single environment, `(num_envs,)` for a vector one.
    The spaces are those of one copy. `live` is false for a copy that is taking an autoreset's filler step.
    """

    changes_observations = False
    dt: float | None = None  # in a rule that keeps time, the length of a step whose info gives none

    def __init__(self, env: AnyEnv) -> None:
        self.copies: tuple[int, ...] = (env.num_envs,) if isinstance(env, VectorEnv) else ()
        self.observation_space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
        self.action_space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
        self.metadata = dict(env.metadata)

    def reset_options(self, options: dict[str, Any] | None, resets_all: bool) -> dict[str, Any] | None:
        """Return the options with which to reset the environment."""
        return options

    def begin(self, starting: np.ndarray) -> None:
        """Note that the copies in the mask start an episode."""

    def act(self, action: Any, live: np.ndarray) -> Any:
        """Return the action that the environment gets."""
        return action

    def advance(self, observation: Any, outcome: Outcome, live: np.ndarray) -> tuple[Outcome, dict[str, Any]]:
        """Account for a step that led to `observation`. Also return `{info key: (values, mask)}`."""
        return outcome, {}

    def observe(self, observation: Any) -> Any:
        """Return the observation that the agent gets."""
        return observation


class Stopwatch:
    """The time in each copy's episode. Regular steps are counted, not added up, so that no rounding builds up."""

    def __init__(self, copies: tuple[int, ...], dt: float) -> None:
        self._dt = dt
        self.steps, self.overtime = np.zeros(copies, dtype=np.int64), np.zeros(copies)

    @property
    def time(self) -> np.ndarray:
        return self.steps * self._dt + self.overtime

    def restart(self, starting: np.ndarray) -> None:
        self.steps[starting], self.overtime[starting] = 0, 0.0

    def advance(self, dt: np.ndarray, live: np.ndarray) -> None:
        self.steps += live
        self.overtime += (dt - self._dt) * live


def time_step(env: AnyEnv, dt: float | None) -> float:
    """Return `dt` if given, or else the step that the environment declares."""
    if dt is None:
        _refuse_repeats(env)
        dt = env.metadata.get("dt")
    for name in ("dt", "tau"):  # Gymnasium's Pendulum and MuJoCo tasks use the first, CartPole the second
        if dt is None:
            dt = _attribute(env, name)
    if dt is None:
        raise ValueError("The environment does not say how long a step is (it has no dt or tau). Pass dt=.")
    return positive("dt", dt)


def _refuse_repeats(env: AnyEnv) -> None:
    """Wrappers that take several steps at once pass on the `dt` of one. Any copy can be asked for its layers' names."""
    base, names = env.unwrapped, repr(env)
    if isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        names += base.call("__str__")[0]
    if (found := _TIMING.search(names)) and found[2]:
        raise ValueError(
            f"{found[2]} takes several steps at once, which the environment's dt leaves out. Pass their whole length "
            "as dt=. Or hold each action for n steps with ito_wrappers.IrregularSteps(env, n, shortest=n) instead."
        )


def _attribute(env: AnyEnv, name: str) -> Any:
    if not isinstance(env, VectorEnv):
        return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
    base = env.unwrapped
    if not isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        return getattr(base, name, None)
    if not all(base.call("has_wrapper_attr", name)):  # asking for a missing one would kill an async worker
        return None
    values = set(base.get_attr(name))
    if len(values) > 1:
        raise ValueError(f"The copies differ in {name}: {sorted(values)}. Give them all the same time step.")
    return values.pop()
