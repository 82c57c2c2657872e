"""What may be done in a state: numbers between bounds or one of several choices, and perhaps stopping."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from ito_envs import checks, limits
from ito_envs.arrays import Array
from ito_envs.diffusion import Diffusion, Params


@dataclass(frozen=True, eq=False)
class Actions:
    """A step takes a vector between `low` and `high`. With `choices` it is a row, whose number a policy gives.

    If it `stops`, the vector's last entry is the one that does.
    """

    low: np.ndarray
    high: np.ndarray
    choices: np.ndarray | None = None
    stops: bool = False

    @classmethod
    def of(cls, diffusion: Diffusion, max_action: float | None) -> "Actions":
        stops = diffusion.stop_reward is not None
        if diffusion.choices is not None:
            rows = _choices(diffusion)
            if stops:
                rows = np.vstack([np.pad(rows, ((0, 0), (0, 1))), np.append(rows[0], 1.0)])
            return cls(rows.min(axis=0), rows.max(axis=0), rows, stops)
        size = diffusion.action_size
        if size == 0 and not stops:
            raise ValueError("With action_size=0 there is nothing to decide. Give the Diffusion a stop_reward.")
        if size != 0:
            limits.check("action_size", checks.count("action_size", size), limits.VARIABLES, "Use a smaller system.")
        low, high = checks.action_bounds(diffusion.action_low, diffusion.action_high, max_action, size)
        return cls(np.append(low, [0.0] * stops), np.append(high, [1.0] * stops), None, stops)

    @classmethod
    def in_space(cls, space: Any) -> "Actions":
        """For an environment of which only the space is known."""
        if not isinstance(space, gym.spaces.Discrete):
            return cls(space.low.astype(float), space.high.astype(float))
        rows = np.arange(float(space.n))[:, None]
        return cls(rows[0], rows[-1], rows)

    @property
    def space(self) -> gym.Space[Any]:
        if self.choices is None:
            return gym.spaces.Box(self.low, self.high, dtype=np.float64)
        return gym.spaces.Discrete(len(self.choices))

    @property
    def rest(self) -> np.ndarray:
        """The allowed vector that is nearest to zero. It does not stop."""
        rest = np.clip(0.0, self.low, self.high)
        return rest if self.choices is None else self.choices[self.for_env(rest)]

    def for_env(self, vectors: np.ndarray) -> np.ndarray:
        """What a policy gives for these: the same, or the number of the nearest choice."""
        return (
            vectors if self.choices is None else abs(vectors[..., None, :] - self.choices).sum(axis=-1).argmin(axis=-1)
        )

    def chosen(self, numbers: Any, shape: tuple[int, ...]) -> np.ndarray:
        """The rows of the choices with these `numbers`, which must have this `shape`."""
        assert self.choices is not None
        given, count = np.asarray(numbers), len(self.choices)
        if given.shape not in (shape, (*shape, 1)) or not np.isin(given, np.arange(count)).all():
            each = f" for each of the {shape[0]} copies" if shape else ""
            raise ValueError(
                f"The action must be the number of a choice, from 0 to {count - 1}{each}, not {numbers!r:.80}."
            )
        return self.choices[given.reshape(shape).astype(int)]

    def in_vectors(self, policy: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
        """`policy`, which acts in the environment's space, as one that gives a step's vectors."""
        return policy if self.choices is None else lambda seen: self.chosen(policy(seen), (len(seen),))

    def in_env(self, policy: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of `in_vectors`."""
        return policy if self.choices is None else lambda seen: self.for_env(policy(seen))


def _choices(diffusion: Diffusion) -> np.ndarray:
    rows = np.atleast_1d(checks.array("choices", diffusion.choices, 2))
    rows = rows.reshape(len(rows), -1)
    limits.check("The number of choices", len(rows), limits.VARIABLES, "Use continuous actions.")
    if diffusion.action_low is not None or diffusion.action_high is not None:
        raise ValueError("choices list every action, so action_low and action_high have no effect. Drop them.")
    if diffusion.action_size not in (1, rows.shape[1]):
        raise ValueError(f"Each choice has {rows.shape[1]} entries, but action_size is {diffusion.action_size}.")
    if len(np.unique(rows, axis=0)) < max(len(rows), 2 - (diffusion.stop_reward is not None)):
        raise ValueError(f"choices must be two or more different actions, such as [[0.0], [1.0]], not {rows.tolist()}.")
    return rows


@dataclass(frozen=True)
class _WithoutStop:
    function: Callable[..., Any]

    def __call__(self, params: Params, t: Array, state: Array, action: Array, *noise: Array) -> Any:
        return self.function(params, t, state, action[..., :-1], *noise)


def hiding_stop(diffusion: Diffusion) -> Diffusion:
    """`diffusion`, for vectors whose last entry stops. Its own functions never see that entry."""

    def hiding(owner: Any, *names: str) -> Any:
        return replace(owner, **{name: _WithoutStop(getattr(owner, name)) for name in names if getattr(owner, name)})

    jumps = [hiding(jump, "intensity", "size", "reward") for jump in diffusion.jumps]
    return hiding(
        replace(diffusion, jumps=jumps), "drift", "volatility", "reward_rate", "exact_transition", "step_scale"
    )
