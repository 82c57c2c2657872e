"""The wrappers for a single environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from ito_wrappers._average import Average, AverageAttributes
from ito_wrappers._bounds import Bounds
from ito_wrappers._checks import plain, step_lengths
from ito_wrappers._clock import Clock
from ito_wrappers._multiplier import Multiplier, MultiplierAttributes
from ito_wrappers._rule import Outcome, Rule
from ito_wrappers._shortfall import Shortfall

__all__ = ["BoundedAction", "ContinuousTime", "ExpectedShortfall", "LagrangeMultiplier", "RecordTimeAverage"]

_THE_ONLY_COPY = np.array(True)


class _RuleWrapper(gym.Wrapper, RecordConstructorArgs):
    """Applies a rule to one environment."""

    def __init__(self, env: gym.Env, rule: type[Rule], **arguments: Any) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError(f"This is a vector environment. Use ito_wrappers.vector.{type(self).__name__}.")
        arguments = plain(arguments)
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self._rule = rule(env, **arguments)
        self.observation_space = self._rule.observation_space
        self.action_space = self._rule.action_space
        self.metadata = self._rule.metadata
        self._is_running = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: passed on to the wrapped environment.
            options: passed on too.

        Returns:
            The first observation and the info.
        """
        observation, info = self.env.reset(seed=seed, options=self._rule.reset_options(options, resets_all=True))
        self._rule.begin(_THE_ONLY_COPY)
        self._is_running = True
        return self._rule.observe(observation), dict(info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take `action`. Returns Gymnasium's observation, reward, terminated, truncated and info."""
        if not self._is_running:
            raise gym.error.ResetNeeded("The episode has ended or has not begun. Call reset() before step().")
        observation, reward, terminated, truncated, info = self.env.step(self._rule.act(action, _THE_ONLY_COPY))
        dt = self._rule.dt
        outcome = Outcome(
            reward=np.array(float(reward)),
            terminated=np.array(bool(terminated)),
            truncated=np.array(bool(truncated)),
            dt=step_lengths(info["dt"]).reshape(()) if dt and "dt" in info else np.array(dt or 0.0),
        )
        outcome, reports = self._rule.advance(observation, outcome, _THE_ONLY_COPY)
        self._is_running = terminated or not outcome.terminated  # the environment guards the ends that it knows of
        info = {**info, **{key: float(value) for key, (value, applies) in reports.items() if applies}}
        observation = self._rule.observe(observation)
        return observation, float(outcome.reward), bool(outcome.terminated), bool(outcome.truncated), info


class ContinuousTime(_RuleWrapper):
    """Give any environment the metadata that a continuous-time agent reads.

    Args:
        env: the environment to wrap.
        dt: the length of a step. By default the environment's own `dt` or `tau`. A step whose `info["dt"]` gives
            another length has that one.
        reward_is_rate: whether the environment pays per unit of time. If so, each reward is multiplied by the length
            of its step.
        horizon: the time at which episodes terminate, or None for a continuing task.
        discount_rate: per unit of time.
        objective: "episodic" with a horizon, else "discounted" with a discount rate, else "ergodic". Checked if given.
            Pass "episodic" for an environment that ends its episodes itself, without a horizon.
        temperature: the weight of the entropy bonus, which the agent adds.
        time_index: where the observation already holds time. If None, a horizon puts time first.
        constraint: `{"target": z, "state_index": i}`, with `i` counted in `env`'s own observation.
        task: "mean-variance" or "linear-quadratic", to pick an agent's defaults.
    """

    def __init__(
        self,
        env: gym.Env,
        dt: float | None = None,
        *,
        reward_is_rate: bool = False,
        horizon: float | None = None,
        discount_rate: float | None = 0.0,
        objective: str | None = None,
        temperature: float = 0.1,
        time_index: int | None = None,
        constraint: dict[str, Any] | None = None,
        task: str | None = None,
    ) -> None:
        super().__init__(
            env,
            Clock,
            dt=dt,
            reward_is_rate=reward_is_rate,
            horizon=horizon,
            discount_rate=discount_rate,
            objective=objective,
            temperature=temperature,
            time_index=time_index,
            constraint=constraint,
            task=task,
        )


class BoundedAction(_RuleWrapper):
    """Map float32 actions in [-1, 1] linearly onto [low, high], and clip those beyond.

    Args:
        env: an environment with continuous actions.
        low: the action that -1 stands for, as a number or an array. By default the environment's own lower bound.
        high: the action that 1 stands for. By default the environment's own upper bound.
    """

    def __init__(self, env: gym.Env, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        super().__init__(env, Bounds, low=low, high=high)


class LagrangeMultiplier(MultiplierAttributes, _RuleWrapper):
    """Learn the multiplier w of a constrained task outside the agent, and show wealth less w.

    The n-th update is `w <- w - step_size * n^-decay * (mean terminal wealth - target)`.
    An episode's last step has the unshifted wealth in `info["terminal_wealth"]`.

    Args:
        env: an environment whose metadata has a constraint.
        multiplier: the first w. By default the target.
        step_size: how far an update moves w, for each unit by which the mean misses the target.
        episodes_per_update: how many terminated episodes are averaged. Truncated ones do not count.
        decay: how fast the updates shrink. At 0 they keep their size.
        frozen: keep w as it is, as when evaluating.
    """

    _rule: Multiplier

    def __init__(
        self,
        env: gym.Env,
        *,
        multiplier: float | None = None,
        step_size: float = 0.05,
        episodes_per_update: int = 10,
        decay: float = 0.0,
        frozen: bool = False,
    ) -> None:
        super().__init__(
            env,
            Multiplier,
            multiplier=multiplier,
            step_size=step_size,
            episodes_per_update=episodes_per_update,
            decay=decay,
            frozen=frozen,
        )


class ExpectedShortfall(_RuleWrapper):
    """Pay so that an agent which maximises the mean reward maximises the mean of the worst episodes.

    The only reward is `u - max(u - R, 0) / (1 - level)`, at the end. `R` is the episode's total reward, and `u` the
    quantile of the latest ones below which the worst lie.

    Args:
        env: an environment whose metadata has a risk. The last entry of its observation is the reward so far.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env, Shortfall)


class RecordTimeAverage(AverageAttributes, _RuleWrapper):
    """Report reward per unit of time: the episode's so far in `info["time_average"]`, all steps' in `.time_average`.

    Args:
        env: the environment to wrap. Its rewards are taken as amounts per step.
        dt: the length of a step that reports no `info["dt"]`. By default the environment's own.
    """

    _rule: Average

    def __init__(self, env: gym.Env, dt: float | None = None) -> None:
        super().__init__(env, Average, dt=dt)
