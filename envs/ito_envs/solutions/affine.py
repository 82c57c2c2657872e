"""Policies whose mean is affine in the state."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ito_envs import checks
from ito_envs.env import DiffusionEnv

Env = TypeVar("Env", bound=DiffusionEnv)


@dataclass(frozen=True, eq=False)
class AffinePolicy:
    """A policy whose action is drawn from `Normal(slope @ state + intercept, covariance)`.

    There are `n` states and `m` actions, and axes of length one may be left out. With a horizon, each array may have a
    leading axis with one entry per step.

    Args:
        slope: how the mean action changes with the state, `(m, n)`.
        intercept: the mean action at the state zero, `(m,)`.
        covariance: the action's, `(m, m)`. At zero the policy takes its mean action.
    """

    slope: Any
    intercept: Any
    covariance: Any = 0.0

    def mean_action(self) -> "AffinePolicy":
        """Returns the same policy without its exploration."""
        return AffinePolicy(self.slope, self.intercept)

    def per_step(self, steps: int, states: int, actions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Write the policy out for every step.

        Args:
            steps: the number of steps.
            states: the number of state variables, `n`.
            actions: the number of actions, `m`.

        Returns:
            The slope, intercept and covariance in their full shapes, each with a leading axis of length `steps`.
        """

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
