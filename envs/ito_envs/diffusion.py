"""The description of a controlled diffusion."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ito_envs.arrays import Array, array_namespace, column, per_state

Params = Mapping[str, Any]
Coefficient = Callable[[Params, Array, Array, Array], Array]
NoisyCoefficient = Callable[[Params, Array, Array, Array, Array], Array]
Transition = Callable[[Params, Array, Array, Array, Array], tuple[Array, Array]]
OfArray = Callable[[Params, Array], Array]
OfTimeAndState = Callable[[Params, Array, Array], Array]


def no_terminal_reward(params: Params, state: Array) -> float:
    return 0.0


def zero(params: Params, t: Array, state: Array, action: Array) -> float:
    return 0.0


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
        dt = column(params["dt"])
        volatility = self.volatility(params, t, state, action)
        if self.diagonal:
            shock = per_state(volatility, state) * noise
        else:
            shock = array_namespace(state).vecdot(volatility, noise[..., None, :])
        drift = per_state(self.drift(params, t, state, action), state)
        return state + drift * dt + shock * dt**0.5, self.reward_rate(params, t, state, action) * params["dt"]

    def directions(self, params: Params, t: Array, state: Array, action: Array, count: int) -> list[Array]:
        """The move that a unit of each of the `count` noises makes."""
        volatility = array_namespace(state).asarray(self.volatility(params, t, state, action))
        root = column(params["dt"]) ** 0.5
        if self.diagonal:
            return [per_state(volatility, state) * root * unit for unit in np.eye(count)]
        return [volatility[..., index] * root for index in range(count)]


@dataclass(frozen=True)
class Jump:
    """One kind of jump. It happens at most once in a step, with probability `intensity * dt`.

    A step in which that would pass one raises an error that names the `dt` needed, so no jump is ever lost.
    Its functions see the state at which the step began, and its size is added to the step's continuous move.

    Args:
        intensity: a function of `(params, t, state, action)` that returns the jumps per unit of time, `(...)`.
        size: a function of `(params, t, state, action, noise)` that returns the change of the state, `(..., n)`.
        reward: a function of the same arguments that returns the lump sum paid on a jump, `(...)`.
        noise_size: how many standard normal numbers `noise` holds, for a random size or reward.
    """

    intensity: Coefficient
    size: NoisyCoefficient
    reward: NoisyCoefficient | None = None
    noise_size: int = 0


@dataclass(frozen=True, eq=False)
class Diffusion:
    """dX = drift dt + volatility dW + jumps, earning `reward_rate` per unit of time and a lump sum at the end.

    The first three arguments are functions of `(params, t, state, action)`, and each is zero if left out. `state`
    has shape `(..., n)` and `action` `(..., action_size)`; leading axes are copies. Write all functions with
    operators and `array_namespace`, so that NumPy and JAX arrays both pass through.

    Args:
        drift: returns `(..., n)`.
        volatility: returns `(..., n)`, one independent Brownian motion per state variable, or, when `noise_size`
            is given, the matrix `(..., n, noise_size)`.
        reward_rate: returns `(...)`.
        initial_state: where every episode starts, `(n,)`. With `random_start` it is a typical start.
        params: a dict of numbers and arrays. New values never recompile. The environment adds `"dt"`, the length
            of the step. Where steps vary in length it has one entry per copy, as `t` has.
        terminal_reward: a function of `(params, state)` that returns `(...)`. It is paid at the horizon or an exit.
        action_size: the number of actions. It may be 0 with a `stop_reward`.
        noise_size: the number of Brownian motions, if `volatility` returns a matrix.
        exact_transition: a function of `(params, t, state, action, noise)` that returns the next state and the
            step's reward. It replaces the Euler-Maruyama step, and so the first three functions.
        random_start: a function of `(params, noise)` that turns `n` standard normal numbers into a start.
        exit: a function of `(params, t, state)` that returns `(...)`, true where the episode ends. A path that
            crosses it within a step ends on its boundary.
        exit_on_dates: watch the exit only at the end of each step, as for a barrier that is checked once a day.
        exit_reward: a function of `(params, t, state)`, paid on an exit in place of `terminal_reward`.
        jumps: a `Jump` for each kind of jump.
        observe: a function of `(params, state)` that returns what the agent sees, `(..., k)`.
        state_of: the inverse of `observe`, a function of `(params, observation)`. The solver needs it.
        periods: for each state variable its period, or 0. An angle of period P is kept between -P/2 and P/2.
        action_low: the least action: a number, or one per action. By default the environment's `-max_action`.
        action_high: the greatest action. By default the environment's `max_action`.
        step_scale: a function of `(params, t, state, action)` that returns a positive factor on the step's length.
        stop_reward: a function of `(params, t, state)`. It adds a last action, between 0 and 1, which the other
            functions do not see. Above a half, the episode ends at once where it stands, and is paid this alone.
        choices: the only actions that are allowed, a row each. A policy then gives the number of one. With a
            `stop_reward`, one more number stops.
        state_low: where the state is reflected from below: a number, or one per state variable. None is no bound.
        state_high: where it is reflected from above.
    """

    drift: Coefficient | None = None
    volatility: Coefficient | None = None
    reward_rate: Coefficient | None = None
    initial_state: Any = None
    params: Params = field(default_factory=dict)
    terminal_reward: OfArray = no_terminal_reward
    action_size: int = 1
    noise_size: int | None = None
    exact_transition: Transition | None = None
    _: KW_ONLY
    random_start: OfArray | None = None
    exit: OfTimeAndState | None = None
    exit_on_dates: bool = False
    exit_reward: OfTimeAndState | None = None
    jumps: Sequence[Jump] = ()
    observe: OfArray | None = None
    state_of: OfArray | None = None
    periods: Any = None
    action_low: Any = None
    action_high: Any = None
    step_scale: Coefficient | None = None
    stop_reward: OfTimeAndState | None = None
    choices: Any = None
    state_low: Any = None
    state_high: Any = None

    @property
    def transition(self) -> Transition:
        """The continuous move: `(params, t, state, action, noise) -> (next state, reward for the step)`."""
        return self.exact_transition or EulerMaruyama(
            self.drift or zero, self.volatility or zero, self.reward_rate or zero, diagonal=self.noise_size is None
        )
