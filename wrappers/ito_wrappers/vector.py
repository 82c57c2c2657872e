"""The wrappers for a vector environment, in any autoreset mode."""

from typing import Any

from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from ito_wrappers._autoreset import VectorRuleWrapper
from ito_wrappers._average import Average, AverageAttributes
from ito_wrappers._bounds import Bounds
from ito_wrappers._clock import Clock
from ito_wrappers._multiplier import Multiplier, MultiplierAttributes
from ito_wrappers._shortfall import Shortfall

__all__ = ["BoundedAction", "ContinuousTime", "ExpectedShortfall", "LagrangeMultiplier", "RecordTimeAverage"]


class ContinuousTime(VectorRuleWrapper):
    """`ito_wrappers.ContinuousTime` with a clock for each copy.

    Args:
        env: the vector environment to wrap. With a horizon, it must honour `reset(options={"reset_mask": ...})`.
        dt: the length of a step that reports no `info["dt"]`. By default the environment's own `dt` or `tau`.
        reward_is_rate: whether the environment pays per unit of time, so that rewards are multiplied by `dt`.
        horizon: the time at which episodes terminate, or None for a continuing task.
        discount_rate: per unit of time.
        objective: "episodic" with a horizon, else "discounted" with a discount rate, else "ergodic". Checked if given.
        temperature: the weight of the entropy bonus, which the agent adds.
        time_index: where the observation already holds time. If None, a horizon puts time first.
        constraint: `{"target": z, "state_index": i}`, with `i` counted in one copy's own observation.
        task: "mean-variance" or "linear-quadratic", to pick an agent's defaults.
    """

    def __init__(
        self,
        env: VectorEnv,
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


class BoundedAction(VectorRuleWrapper):
    """`ito_wrappers.BoundedAction` for every copy. `low` and `high` describe one copy's action.

    Args:
        env: a vector environment with continuous actions.
        low: the action that -1 stands for, as a number or an array. By default the environment's own lower bound.
        high: the action that 1 stands for. By default the environment's own upper bound.
    """

    def __init__(self, env: VectorEnv, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        super().__init__(env, Bounds, low=low, high=high)


class LagrangeMultiplier(MultiplierAttributes, VectorRuleWrapper):
    """`ito_wrappers.LagrangeMultiplier` with one multiplier for all copies.

    An episode keeps the multiplier that it began with, in its observations and in its reward.
    Episodes that end on the same step go into one update, even if they are more than `episodes_per_update`.

    Args:
        env: a vector environment whose metadata has a constraint.
        multiplier: the first w. By default the target.
        step_size: how far an update moves w, for each unit by which the mean misses the target.
        episodes_per_update: how many terminated episodes are averaged, at least.
        decay: the n-th update is multiplied by `n^-decay`.
        frozen: keep w as it is, as when evaluating.
    """

    _rule: Multiplier

    def __init__(
        self,
        env: VectorEnv,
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


class ExpectedShortfall(VectorRuleWrapper):
    """`ito_wrappers.ExpectedShortfall` with one threshold for all copies.

    Args:
        env: a vector environment whose metadata has a risk.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env, Shortfall)


class RecordTimeAverage(AverageAttributes, VectorRuleWrapper):
    """`ito_wrappers.RecordTimeAverage` for every copy. An autoreset's filler step takes no time.

    Args:
        env: the vector environment to wrap. Its rewards are taken as amounts per step.
        dt: the length of a step that reports no `info["dt"]`. By default the environment's own.
    """

    _rule: Average

    def __init__(self, env: VectorEnv, dt: float | None = None) -> None:
        super().__init__(env, Average, dt=dt)
