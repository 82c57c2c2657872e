"""Policies whose mean is affine in the state."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ito_envs import checks
from ito_envs.env import DiffusionEnv

Env = TypeVar("Env", bound=DiffusionEnv)


@dataclass(frozen=True, eq=False)
class AffinePolicy:
    """action ~ Normal(slope @ state + intercept, covariance). A covariance of zero is the mean action.

    The shapes are `(m, n)`, `(m,)` and `(m, m)`; axes of length one may be left out. With a horizon, each may
    have a leading axis with one entry per step.
    """

    slope: Any
    intercept: Any
    covariance: Any = 0.0

    def mean_action(self) -> "AffinePolicy":
        return AffinePolicy(self.slope, self.intercept)

    def per_step(self, steps: int, states: int, actions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three arrays in full, each with a leading axis of length `steps`."""

        def full(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
            array = checks.array(name, value, 3)
            if array.size not in (np.prod(shape), steps * np.prod(shape)) or (
                array.ndim == 2 and min(shape) > 1 and array.shape[-len(shape) :] != shape
            ):
                raise ValueError(f"The policy's {name} has shape {array.shape}, but this environment needs {shape}.")
            return np.broadcast_to(array.reshape(-1, *shape), (steps, *shape))

        covariance = self.covariance * np.eye(actions) if np.ndim(self.covariance) == 0 else self.covariance
        return (
            full("slope", self.slope, (actions, states)),
            full("intercept", self.intercept, (actions,)),
            full("covariance", covariance, (actions, actions)),
        )


def entropy(covariance: np.ndarray) -> np.ndarray:
    """A normal distribution's entropy; minus infinity without exploration."""
    return np.linalg.slogdet(2 * np.pi * np.exp(1) * covariance)[1] / 2


def single_env(env: Any, kind: type[Env]) -> Env:
    """Look through wrappers and native vector environments."""
    inner = getattr(env.unwrapped, "single_env", env.unwrapped)
    if not isinstance(inner, kind):
        raise ValueError(f"This closed form is for {kind.__name__}, not {type(inner).__name__}.")
    if inner.simulator.dynamics.irregular:
        raise ValueError("This closed form is for steps of one length. Drop step_lengths.")
    return inner
