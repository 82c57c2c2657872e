"""The four wrappers for a vector environment, in any autoreset mode."""

from typing import Any

from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from ito_wrappers._autoreset import VectorRuleWrapper
from ito_wrappers._average import Average, AverageAttributes
from ito_wrappers._bounds import Bounds
from ito_wrappers._clock import Clock
from ito_wrappers._multiplier import Multiplier, MultiplierAttributes

__all__ = ["BoundedAction", "ContinuousTime", "LagrangeMultiplier", "RecordTimeAverage"]


class ContinuousTime(VectorRuleWrapper):
    """`ito_wrappers.ContinuousTime` with a clock for each copy. A horizon needs an `env` that honours `reset_mask`."""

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
    """`ito_wrappers.BoundedAction` for every copy. `low` and `high` describe one copy's action."""

    def __init__(self, env: VectorEnv, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        super().__init__(env, Bounds, low=low, high=high)


class LagrangeMultiplier(MultiplierAttributes, VectorRuleWrapper):
    """`ito_wrappers.LagrangeMultiplier` with one multiplier for all copies.

    An episode keeps the multiplier that it began with, in its observations and in its reward.
    Episodes that end on the same step go into one update, even if they are more than `episodes_per_update`.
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


class RecordTimeAverage(AverageAttributes, VectorRuleWrapper):
    """`ito_wrappers.RecordTimeAverage` for every copy. An autoreset's filler step takes no time."""

    _rule: Average

    def __init__(self, env: VectorEnv, dt: float | None = None) -> None:
        super().__init__(env, Average, dt=dt)
