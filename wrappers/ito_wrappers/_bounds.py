"""The rule of `BoundedAction`."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ito_wrappers._rule import AnyEnv, Rule


class Bounds(Rule):
    """Maps [-1, 1] onto [low, high], in float64."""

    def __init__(self, env: AnyEnv, low: ArrayLike | None, high: ArrayLike | None) -> None:
        super().__init__(env)
        box = self.action_space
        if not isinstance(box, Box) or not np.issubdtype(box.dtype, np.floating):
            raise ValueError(f"BoundedAction needs a Box of real-valued actions, not {box}. Leave this wrapper out.")
        self._low = _bound("low", box.low if low is None else low, box)
        self._high = _bound("high", box.high if high is None else high, box)
        if np.any(self._low >= self._high):
            raise ValueError(f"low must be below high in every entry; got {self._low} and {self._high}.")
        if np.any(self._low.astype(box.dtype) < box.low) or np.any(self._high.astype(box.dtype) > box.high):
            raise ValueError(
                f"The range from {self._low} to {self._high} reaches outside the environment's actions, {box}. "
                "Choose a narrower one."
            )
        self._centre, self._radius = self._low / 2 + self._high / 2, self._high / 2 - self._low / 2
        self._dtype, self._shape = box.dtype, self.copies + box.shape
        self.action_space = Box(-1.0, 1.0, box.shape, np.float32)

    def act(self, action: Any, live: np.ndarray) -> np.ndarray:
        action = np.asarray(action, dtype=np.float64)
        if action.shape != self._shape:
            raise ValueError(f"The action must have shape {self._shape}, not {action.shape}.")
        if not np.isfinite(action[live]).all():
            raise ValueError(f"The action must be finite, not {action}. Check whether the policy has diverged.")
        return np.clip(self._centre + self._radius * action, self._low, self._high).astype(self._dtype)


def _bound(name: str, value: ArrayLike, box: Box) -> np.ndarray:
    try:
        bound = np.broadcast_to(np.array(value, dtype=np.float64), box.shape)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of shape {box.shape}, not {value!r}.") from None
    if not np.isfinite(bound).all():
        raise ValueError(f"{name} is {bound}, but [-1, 1] maps only onto a finite range. Pass a finite {name}=.")
    return bound
