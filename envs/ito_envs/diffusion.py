"""The description of a controlled diffusion, and its one pure step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Array = Any  # a NumPy or a JAX array
Params = Mapping[str, Any]
Coefficient = Callable[[Params, Array, Array, Array], Array]
Transition = Callable[[Params, Array, Array, Array, Array], tuple[Array, Array]]
_HOST_TYPES = (np.ndarray, np.generic, float, int)


def array_namespace(array: Array) -> Any:
    """Return `numpy` or `jax.numpy`, whichever made `array`. Take `exp` and the like from it."""
    return np if isinstance(array, _HOST_TYPES) else array.__array_namespace__()


def no_terminal_reward(params: Params, state: Array) -> float:
    return 0.0


def _per_state(value: Array, state: Array) -> Array:
    """With one state variable, a coefficient may leave out the state's axis."""
    return value[..., None] if state.shape[-1] == 1 and getattr(value, "ndim", 0) == state.ndim - 1 > 0 else value


@dataclass(frozen=True)
class EulerMaruyama:
    """x' = x + drift dt + volatility sqrt(dt) noise, with the reward reward_rate dt.

    Equal functions give equal objects, so environments that differ only in `params` share compiled code.
    """

    drift: Coefficient
    volatility: Coefficient
    reward_rate: Coefficient
    diagonal: bool

    def __call__(self, params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
        dt = params["dt"]
        volatility = self.volatility(params, t, state, action)
        if self.diagonal:
            shock = _per_state(volatility, state) * noise
        else:
            shock = array_namespace(state).vecdot(volatility, noise[..., None, :])
        drift = _per_state(self.drift(params, t, state, action), state)
        return state + drift * dt + shock * dt**0.5, self.reward_rate(params, t, state, action) * dt


@dataclass(frozen=True, eq=False)
class Diffusion:
    """dX = drift dt + volatility dW, earning `reward_rate` per unit of time and `terminal_reward` at the horizon.

    The first three are functions of `(params, t, state, action)`. `state` has shape `(..., n)` and `action`
    `(..., action_size)`; leading axes are copies. Write them with operators and `array_namespace`, so that NumPy
    and JAX arrays both pass through.

    Attributes:
        drift: returns `(..., n)`.
        volatility: returns `(..., n)`, one independent Brownian motion per state variable, or, when `noise_size`
            is given, the matrix `(..., n, noise_size)`.
        reward_rate: returns `(...)`.
        initial_state: where every episode starts, `(n,)`.
        params: a dict of numbers and arrays. New values never recompile. The environment adds `"dt"`.
        terminal_reward: a function of `(params, state)` that returns `(...)`.
        exact_transition: replaces the Euler-Maruyama step where a better one is known.
    """

    drift: Coefficient
    volatility: Coefficient
    reward_rate: Coefficient
    initial_state: Any
    params: Params = field(default_factory=dict)
    terminal_reward: Callable[[Params, Array], Array] = no_terminal_reward
    action_size: int = 1
    noise_size: int | None = None
    exact_transition: Transition | None = None

    @property
    def transition(self) -> Transition:
        """The pure step: `(params, t, state, action, noise) -> (next state, reward for the step)`."""
        return self.exact_transition or EulerMaruyama(
            self.drift, self.volatility, self.reward_rate, diagonal=self.noise_size is None
        )
