"""The one pure start and the one pure step. The single, the vector and the compiled environment all call them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ito_envs.arrays import Array, array_namespace, column, never, per_state, uniform
from ito_envs.diffusion import Coefficient, Jump, OfArray, OfTimeAndState, Params, Transition
from ito_envs.step_lengths import StepLengths

START = "__start__"  # the key of the initial state in `params`
_SHORTEST_LAST_STEP = 0.05  # of dt. Less time than this before the horizon is added to the step before.


class Step(NamedTuple):
    """What a step did. Each field but `state` is `(...)`, or one number that holds for every copy."""

    state: Array
    reward: Array  # with the lump sums of jumps and of the end
    dt: Array
    terminated: Array  # by an exit or the horizon
    time: Array  # after the step


@dataclass(frozen=True)
class Dynamics:
    """A diffusion's functions without its numbers, which are in `params`. Equal ones share compiled code.

    All randomness is one vector of `noise_size` standard normal numbers per step. In order, they drive the Brownian
    motions, the sizes of the jumps, whether each jump happens, the step's length, and a start. Because every step
    carries the noise of a start, the stream of random numbers does not depend on when episodes end.
    """

    transition: Transition
    terminal_reward: OfArray
    state_size: int
    brownian_size: int
    horizon: float | None
    random_start: OfArray | None
    exit: OfTimeAndState | None
    exit_reward: OfTimeAndState | None
    jumps: tuple[Jump, ...]
    observation: OfArray | None
    state_of: OfArray | None
    periods: tuple[float, ...] | None
    step_lengths: StepLengths | None
    step_scale: Coefficient | None

    @cached_property
    def can_exit(self) -> bool:
        return self.exit is not None

    @cached_property
    def irregular(self) -> bool:
        """Whether steps vary in length."""
        return self.step_lengths is not None or self.step_scale is not None

    @cached_property
    def jump_columns(self) -> tuple[slice, ...]:
        """Where the noise of each jump's size stands."""
        edges = itertools.accumulate((jump.noise_size for jump in self.jumps), initial=self.brownian_size)
        return tuple(slice(*pair) for pair in itertools.pairwise(edges))

    @cached_property
    def smooth_noise_size(self) -> int:
        """The Brownian motions and the sizes of the jumps: the noise that `branches` takes."""
        return self.brownian_size + sum(jump.noise_size for jump in self.jumps)

    @cached_property
    def noise_size(self) -> int:
        start = 0 if self.random_start is None else self.state_size
        return self.smooth_noise_size + len(self.jumps) + (self.step_lengths is not None) + start

    def start(self, params: Params, noise: Array) -> Array:
        """The first state of an episode, `(..., n)`, from a step's `noise`."""
        if self.random_start is None:
            return array_namespace(noise).broadcast_to(params[START], (*noise.shape[:-1], self.state_size))
        own = noise[..., -self.state_size :]
        return self.wrap(per_state(self.random_start(params, own), own))

    def step(self, params: Params, time: Array, state: Array, action: Array, noise: Array) -> Step:
        """Move from `state` at `time` under `action`, which is within its bounds."""
        if self.irregular:
            params, next_time, at_horizon = self.irregular_clock(params, time, state, action, noise)
        else:
            next_time, at_horizon = self._regular_clock(params["dt"], time)
        fired: Sequence[Array] = ()
        if self.jumps:
            chances = enumerate(self.jump_probabilities(params, time, state, action), self.smooth_noise_size)
            fired = [uniform(noise[..., index]) < chance for index, chance in chances]
        state, reward = self._move(params, time, state, action, noise, fired)
        return self._arrive(params, next_time, at_horizon, state, reward)

    def branches(
        self, params: Params, time: Array, state: Array, action: Array, noise: Array
    ) -> list[tuple[Array, Step]]:
        """The step under each set of jumps that may happen, with its probability, for taking expectations."""
        if self.irregular:
            raise ValueError("A step has branches only on a regular time grid. Drop step_lengths and step_scale.")
        clock, chances = self._regular_clock(params["dt"], time), self.jump_probabilities(params, time, state, action)
        return [
            (
                math.prod((p if happens else 1 - p for p, happens in zip(chances, fired, strict=True)), start=1.0),
                self._arrive(params, *clock, *self._move(params, time, state, action, noise, fired)),
            )
            for fired in itertools.product((False, True), repeat=len(self.jumps))
        ]

    def observe(self, params: Params, time: Array, state: Array) -> Array:
        """What the agent sees. With a horizon, time comes first."""
        seen = state if self.observation is None else self.observation(params, state)
        if self.horizon is None:
            return seen
        xp = array_namespace(seen)
        if np.shape(time) != seen.shape[:-1]:
            time = xp.broadcast_to(time, seen.shape[:-1])
        return xp.concatenate((xp.asarray(time)[..., None], seen), axis=-1)

    def locate(self, params: Params, observation: Array) -> tuple[Array, Array]:
        """The time and the state behind an observation. Without a horizon the time is zero."""
        time, seen = (0.0, observation) if self.horizon is None else (observation[..., 0], observation[..., 1:])
        if self.observation is None:
            return time, seen
        if self.state_of is None:
            raise ValueError("The state cannot be told from the observation. Give the Diffusion a state_of function.")
        return time, self.wrap(self.state_of(params, seen))

    def wrap(self, state: Array) -> Array:
        """Bring each periodic variable within half a period of zero."""
        if self.periods is None:
            return state
        periods = np.array(self.periods)
        return state - periods * array_namespace(state).floor(state / np.where(periods, periods, 1.0) + 0.5)

    def jump_probabilities(self, params: Params, time: Array, state: Array, action: Array) -> list[Array]:
        xp = array_namespace(state)
        expected = (jump.intensity(params, time, state, action) * params["dt"] for jump in self.jumps)
        return [xp.minimum(xp.maximum(count, 0.0), 1.0) for count in expected]

    def _regular_clock(self, dt: Array, time: Array) -> tuple[Array, Array]:
        """The next time, and whether it is the horizon. Counting whole steps keeps rounding from adding up."""
        steps = time / dt
        count = round(steps) if isinstance(steps, float) else steps.round()
        return (count + 1) * dt, self.horizon is not None and time > self.horizon - 1.5 * dt

    def irregular_clock(
        self, params: Params, time: Array, state: Array, action: Array, noise: Array
    ) -> tuple[Params, Array, Array]:
        """`params` with this step's length, the next time, and whether it is the horizon."""
        dt = params["dt"]
        if self.step_lengths is not None:
            dt = dt * self.step_lengths(noise[..., self.smooth_noise_size + len(self.jumps)])
        if self.step_scale is not None:
            dt = dt * self.step_scale(params, time, state, action)
        if self.horizon is None:
            return {**params, "dt": dt}, time + dt, False
        xp, last = array_namespace(state), time + dt > self.horizon - _SHORTEST_LAST_STEP * params["dt"]
        return {**params, "dt": xp.where(last, self.horizon - time, dt)}, xp.where(last, self.horizon, time + dt), last

    def _move(
        self, params: Params, time: Array, state: Array, action: Array, noise: Array, fired: Sequence[Array]
    ) -> tuple[Array, Array]:
        brownian = noise if self.noise_size == self.brownian_size else noise[..., : self.brownian_size]
        moved, reward = self.transition(params, time, state, action, brownian)
        for index, happens in enumerate(fired):
            if not never(happens):
                xp, jump = array_namespace(state), self.jumps[index]
                arguments = (params, time, state, action, noise[..., self.jump_columns[index]])
                moved = moved + xp.where(column(happens), per_state(jump.size(*arguments), state), 0.0)
                if jump.reward is not None:
                    reward = reward + xp.where(happens, jump.reward(*arguments), 0.0)
        return moved if self.periods is None else self.wrap(moved), reward

    def _arrive(self, params: Params, time: Array, at_horizon: Array, state: Array, reward: Array) -> Step:
        exited, terminated = False, at_horizon
        if self.exit is not None:
            exited = self.exit(params, time, state)
            terminated = exited | at_horizon
        if terminated is not False and not never(terminated):
            xp, lump = array_namespace(state), self.terminal_reward(params, state)
            if self.exit_reward is not None:
                lump = xp.where(exited, self.exit_reward(params, time, state), lump)
            reward = reward + xp.where(terminated, lump, 0.0)
        return Step(state, reward, params["dt"], terminated, time)  # keywords would add a tenth to the cost of a step
