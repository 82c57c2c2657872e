"""The rule of `ContinuousTime`."""

import math
import warnings
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ito_wrappers._checks import finite, flat_box, not_negative, positive, whole
from ito_wrappers._rule import AnyEnv, Outcome, Rule, Stopwatch, time_step

_TASKS = (None, "mean-variance", "linear-quadratic")
_ROUNDING = 1e-12  # by which the lengths of an episode's steps may add up to less than the horizon


class Clock(Rule):
    """Keeps each copy's time, shows it, and ends the episode at the horizon."""

    def __init__(
        self,
        env: AnyEnv,
        *,
        dt: float | None,
        reward_is_rate: bool,
        horizon: float | None,
        discount_rate: float | None,
        objective: str | None,
        temperature: float,
        time_index: int | None,
        constraint: dict[str, Any] | None,
        task: str | None,
    ) -> None:
        super().__init__(env)
        self.dt = dt = time_step(env, dt)
        self._reward_is_rate = reward_is_rate
        self._watch = Stopwatch(self.copies, dt)
        self._horizon = math.inf if horizon is None else _steps_to(horizon, dt, env) * dt
        discount_rate = 0.0 if discount_rate is None else not_negative("discount_rate", discount_rate)
        if task not in _TASKS:
            raise ValueError(f"task must be one of {_TASKS}, not {task!r}.")
        if time_index is not None:
            time_index = self._index("time_index", time_index)
        self.changes_observations = horizon is not None and time_index is None
        if constraint is not None:
            constraint = self._shown_constraint(constraint, horizon)
        if self.changes_observations:
            box = flat_box(self.observation_space, "Showing the time")
            low, high = np.r_[0.0, box.low.astype(float)], np.r_[self._horizon, box.high.astype(float)]
            self.observation_space = Box(low, high, dtype=np.float64)
            time_index = 0
        self.metadata.update(
            dt=dt,
            horizon=None if horizon is None else float(horizon),
            discount_rate=discount_rate,
            objective=_objective(objective, horizon, discount_rate),
            regularizer={"name": "entropy", "temperature": not_negative("temperature", temperature)},
            time_index=time_index,
            constraint=constraint,
            task=task,
        )

    def _index(self, name: str, index: Any) -> int:
        return whole(name, index, 0, flat_box(self.observation_space, name).shape[0] - 1)

    def _shown_constraint(self, constraint: Any, horizon: float | None) -> dict[str, Any]:
        if not isinstance(constraint, dict) or set(constraint) != {"target", "state_index"}:
            raise ValueError(f'constraint must look like {{"target": 1.4, "state_index": 0}}, not {constraint!r}.')
        if horizon is None:
            raise ValueError("A constraint holds at the horizon, and there is none. Pass horizon=.")
        return {
            "target": finite("The constraint's target", constraint["target"]),
            "state_index": self._index("state_index", constraint["state_index"]) + self.changes_observations,
        }

    def begin(self, starting: np.ndarray) -> None:
        self._watch.restart(starting)

    def advance(self, observation: Any, outcome: Outcome, live: np.ndarray) -> tuple[Outcome, dict[str, Any]]:
        self._watch.advance(outcome.dt, live)
        at_horizon = self._watch.time >= self._horizon * (1 - _ROUNDING)
        return outcome._replace(
            reward=outcome.reward * outcome.dt if self._reward_is_rate else outcome.reward,
            terminated=outcome.terminated | at_horizon,
            truncated=outcome.truncated & ~at_horizon,
        ), {}

    def observe(self, observation: Any) -> Any:
        if not self.changes_observations:
            return observation
        time = np.minimum(self._watch.time, self._horizon)  # an irregular step may pass the horizon
        return np.concatenate([time[..., None], observation], axis=-1)


def _steps_to(horizon: float, dt: float, env: AnyEnv) -> int:
    steps = round(positive("horizon", horizon) / dt)
    if not math.isclose(steps * dt, horizon, rel_tol=1e-9):
        raise ValueError(f"dt={dt} does not divide horizon={horizon}. Try horizon={max(steps, 1) * dt:.12g}.")
    limit = None if env.spec is None else env.spec.max_episode_steps
    if limit is not None and 0 < limit < steps:
        warnings.warn(
            f"The environment is cut off after {limit} steps, before the horizon at {steps}. "
            f"Make it with max_episode_steps={steps}.",
            stacklevel=4,
        )
    return steps


def _objective(asked: str | None, horizon: float | None, discount_rate: float) -> str:
    needs = {
        "discounted": "a discount_rate above zero and no horizon",
        "ergodic": "neither a horizon nor a discount_rate",
    }
    implied = "episodic" if horizon is not None else "discounted" if discount_rate > 0 else "ergodic"
    if asked is None or asked == implied:
        return implied
    if asked == "episodic":  # without a horizon, the environment ends its episodes itself
        return asked
    if asked not in tuple(needs):
        raise ValueError(f"objective must be one of {('episodic', *needs)}, not {asked!r}.")
    raise ValueError(f"objective={asked!r} takes {needs[asked]}; got {horizon=} and {discount_rate=}.")
