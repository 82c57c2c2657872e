"""The one pure start and the one pure step. The single, the vector and the compiled environment all call them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ito_envs.arrays import Array, array_namespace, column, never, per_state, uniform
from ito_envs.crossings import Path, Place
from ito_envs.diffusion import Coefficient, EulerMaruyama, Jump, OfArray, OfTimeAndState, Params, Transition
from ito_envs.step_lengths import StepLengths

START = "__start__"  # the key of the initial state in `params`
DISCOUNT_RATE = "__discount_rate__"
MOST_JUMPS = 1 + 1e-9  # of one kind, expected in a step
_CERTAIN = 40.0  # standard deviations
_MOST_COMBINED = 3  # kinds of jump
_SHORTEST_LAST_STEP = 0.05  # of dt. Less time than this before the horizon is added to the step before.


class Step(NamedTuple):
    """What a step did. Each field but `state` is `(...)`, or one number that holds for every copy."""

    state: Array
    reward: Array  # with the lump sums of jumps and of the end
    dt: Array
    terminated: Array  # by an exit, a stop or the horizon
    time: Array  # after the step


@dataclass(frozen=True)
class Dynamics:
    """A diffusion's functions without its numbers, which are in `params`. Equal ones share compiled code.

    All randomness is one vector of `noise_size` standard normal numbers per step. In order, they drive the Brownian
    motions, the sizes of the jumps, whether each jump happens, the step's length, the path's excursions towards an
    exit, and a start. Because every step carries the noise of a start, the stream of random numbers does not depend
    on when episodes end.
    """

    transition: Transition
    terminal_reward: OfArray
    state_size: int
    brownian_size: int
    horizon: float | None
    random_start: OfArray | None
    exit: OfTimeAndState | None
    watches_path: bool  # for an exit between the ends of a step
    exit_reward: OfTimeAndState | None
    jumps: tuple[Jump, ...]
    observation: OfArray | None
    state_of: OfArray | None
    periods: tuple[float, ...] | None
    step_lengths: StepLengths | None
    step_scale: Coefficient | None
    stop_reward: OfTimeAndState | None  # if there is one, the last entry of an action stops
    choices: tuple[tuple[float, ...], ...] | None
    walls: tuple[tuple[float, ...], ...] | None  # the lower reflecting bounds, and the upper ones
    tallies: bool  # whether the last state variable adds up the discounted rewards

    @cached_property
    def can_exit(self) -> bool:
        """Whether an episode can terminate before any horizon."""
        return self.exit is not None or self.stop_reward is not None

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
    def excursion_columns(self) -> slice:
        first = self.smooth_noise_size + len(self.jumps) + (self.step_lengths is not None)
        return slice(first, first + self.brownian_size * self.watches_path)

    @cached_property
    def noise_size(self) -> int:
        return self.excursion_columns.stop + (0 if self.random_start is None else self.state_size)

    def start(self, params: Params, noise: Array) -> Array:
        """The first state of an episode, `(..., n)`, from a step's `noise`."""
        if self.random_start is None:
            return array_namespace(noise).broadcast_to(params[START], (*noise.shape[:-1], self.state_size))
        own = noise[..., -self.state_size :]
        return self.confined(self.wrap(per_state(self.random_start(params, own), own)))

    def chosen(self, scores: Array) -> Array:
        """The action of the choice with the highest of these `scores`."""
        return array_namespace(scores).asarray(self.choices)[scores.argmax(axis=-1)]

    def step(self, params: Params, time: Array, state: Array, action: Array, noise: Array) -> Step:
        """Move from `state` at `time` under `action`, which is within its bounds.

        The reward is NaN where the step is too long for its jumps, because compiled code cannot raise.
        """
        if self.irregular:
            params, next_time, at_horizon = self.irregular_clock(params, time, state, action, noise)
        else:
            next_time, at_horizon = self._regular_clock(params["dt"], time)
        brownian = noise if self.noise_size == self.brownian_size else noise[..., : self.brownian_size]
        moved, earned = self.transition(params, time, state, action, brownian)
        reached, reward, exited = self._reflected(params, time, state, action, moved), earned, False
        expected = self.expected_jumps(params, time, state, action) if self.jumps else ()
        if expected:
            fired = [uniform(noise[..., index]) < each for index, each in enumerate(expected, self.smooth_noise_size)]
            reached, reward = self._jump(params, time, state, action, noise, fired, reached, earned)
        if self.watches_path:
            path = self._path(params, time, state, action, noise, moved)
            exited, place = path.crossing(uniform(noise[..., self.excursion_columns]))
            if not never(exited):
                xp = array_namespace(moved)
                reached = xp.where(column(exited), place.state, reached)
                reward = xp.where(exited, self._earned_until(place, earned), reward)
        for each in expected:
            if not never(is_lost := (each > MOST_JUMPS) | (each != each)):
                reward = array_namespace(moved).where(is_lost, np.nan, reward)
        step = self._arrive(params, next_time, at_horizon, reached, reward, exited)
        if self.stop_reward is not None:
            step = self._or_stopped(params, time, state, action, step)
        return step._replace(state=self._tallied(params, time, step.state, step.reward)) if self.tallies else step

    def branches(
        self, params: Params, time: Array, state: Array, action: Array, noise: Array
    ) -> list[tuple[Array, Step]]:
        """Each way in which jumps and exits may end the step, with its probability, for taking expectations."""
        sets = itertools.product((False, True), repeat=len(self.jumps))
        return [each for fired in sets for each in self.branches_with(fired, params, time, state, action, noise)]

    def branches_with(
        self, fired: Sequence[bool], params: Params, time: Array, state: Array, action: Array, noise: Array
    ) -> list[tuple[Array, Step]]:
        """The branches in which the `fired` jumps are due. In all but the first, the path has met an exit before."""
        if self.irregular:
            raise ValueError("A step has branches only on a regular time grid. Drop step_lengths and step_scale.")
        clock, chances = self._regular_clock(params["dt"], time), self.jump_probabilities(params, time, state, action)
        chance = math.prod((p if happens else 1 - p for p, happens in zip(chances, fired, strict=True)), start=1.0)
        moved, earned = self.transition(params, time, state, action, noise[..., : self.brownian_size])
        inside = self._reflected(params, time, state, action, moved)
        whole = self._arrive(params, *clock, *self._jump(params, time, state, action, noise, fired, inside, earned))
        ways = [(chance, whole)]
        if self.watches_path:
            stays, places = self._path(params, time, state, action, noise, moved).crossings()
            ways = [(chance * stays, whole)] + [
                (chance * each, self._arrive(params, *clock, place.state, self._earned_until(place, earned), True))
                for each, place in places
            ]
        if self.stop_reward is None:
            return ways
        return [(each, self._or_stopped(params, time, state, action, step)) for each, step in ways]

    def jump_cases(
        self, params: Params, time: Array, state: Array, action: Array, noise: Array
    ) -> list[tuple[Array, Array]]:
        """The chance of each set of jumps in this step, the empty one first, with `noise` made to fire that set.

        With many kinds, a case says only which kind is the first, and leaves the later ones to `noise`.
        """
        if self.irregular:
            params = self.irregular_clock(params, time, state, action, noise)[0]
        xp, columns, cases = array_namespace(noise), np.arange(self.noise_size), [(1.0, noise)]
        for index, chance in enumerate(self.jump_probabilities(params, time, state, action), self.smooth_noise_size):
            split = len(cases) if len(self.jumps) <= _MOST_COMBINED else 1
            calm, fired = (
                [(before * share, xp.where(columns == index, level, each)) for before, each in cases[:split]]
                for share, level in ((1 - chance, _CERTAIN), (chance, -_CERTAIN))
            )
            cases = [*calm, *cases[split:], *fired]
        return cases

    def shock(self, params: Params, time: Array, state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
        """The parts of the continuous move and of its reward that change their sign with the Brownian motions."""
        if self.irregular:
            params = self.irregular_clock(params, time, state, action, noise)[0]
        own = noise[..., : self.brownian_size]
        ahead, behind = (self.transition(params, time, state, action, each) for each in (own, -own))
        of_reward = (ahead[1] - behind[1]) / 2
        return self._tallied(params, time, self.wrap(ahead[0] - behind[0]) / 2, of_reward), of_reward

    def exits(
        self,
        fired: Sequence[bool],
        height: float,
        params: Params,
        time: Array,
        state: Array,
        action: Array,
        noise: Array,
    ) -> Array:
        """Whether the step exits if the `fired` jumps are due, and its excursions have this `height`."""
        assert self.exit is not None
        moved, earned = self.transition(params, time, state, action, noise[..., : self.brownian_size])
        inside = self._reflected(params, time, state, action, moved)
        reached = self._jump(params, time, state, action, noise, fired, inside, earned)[0]
        exited = self.exit(params, time + params["dt"], self.confined(self.wrap(reached)))
        if not self.watches_path:
            return exited
        return exited | self._path(params, time, state, action, noise, moved).leaves(height)

    def _path(self, params: Params, time: Array, state: Array, action: Array, noise: Array, moved: Array) -> Path:
        """The way from `state` to `moved`, where the continuous move ends."""

        def is_out(share: Array, place: Array) -> Array:
            assert self.exit is not None
            return self.exit(params, time + share * params["dt"], self.wrap(place))

        def moved_by(unit: np.ndarray) -> Array:
            return self.transition(params, time, state, action, 0 * noise[..., : len(unit)] + unit)[0]

        if isinstance(self.transition, EulerMaruyama):
            directions = self.transition.directions(params, time, state, action, self.brownian_size)
        else:
            directions = [self.wrap(moved_by(unit) - moved_by(-unit)) / 2 for unit in np.eye(self.brownian_size)]
            moved = state + self.wrap(moved - state)
        return Path(is_out, state, moved, directions, noise, isinstance(time, float) and not self.irregular)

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

    def confined(self, state: Array) -> Array:
        """The nearest state within the reflecting bounds."""
        return state if self.walls is None else array_namespace(state).clip(state, *np.array(self.walls))

    def _reflected(self, params: Params, time: Array, state: Array, action: Array, moved: Array) -> Array:
        """The drift stops at a bound, and the noise is mirrored in it. Stopping both would err by the root of dt."""
        if self.walls is None:
            return moved
        calm = array_namespace(moved).zeros((*moved.shape[:-1], self.brownian_size))
        drifted = self.transition(params, time, state, action, calm)[0]
        free = moved - drifted + self.confined(drifted)
        return self.confined(2 * self.confined(free) - free)

    def _tallied(self, params: Params, time: Array, state: Array, reward: Array) -> Array:
        if not self.tallies:
            return state
        gain = column(reward * array_namespace(state).exp(-params[DISCOUNT_RATE] * time))
        return state + gain * (np.arange(self.state_size) == self.state_size - 1)

    def _or_stopped(self, params: Params, time: Array, state: Array, action: Array, step: Step) -> Step:
        assert self.stop_reward is not None
        if never(stops := action[..., -1] > 0.5):
            return step
        where = array_namespace(step.state).where
        reward = where(stops, self.stop_reward(params, time, state), step.reward)
        return Step(where(column(stops), state, step.state), reward, step.dt, stops | step.terminated, step.time)

    def expected_jumps(self, params: Params, time: Array, state: Array, action: Array) -> list[Array]:
        return [jump.intensity(params, time, state, action) * params["dt"] for jump in self.jumps]

    def jump_probabilities(self, params: Params, time: Array, state: Array, action: Array) -> list[Array]:
        xp = array_namespace(state)
        return [xp.minimum(xp.maximum(count, 0.0), 1.0) for count in self.expected_jumps(params, time, state, action)]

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
        xp, longest = array_namespace(state), math.inf
        for count in self.expected_jumps(params, time, state, action):  # a step ends before it could lose a jump
            longest = xp.minimum(longest, params["dt"] / xp.maximum(count, 1e-30))
            dt = xp.minimum(dt, longest)
        if self.horizon is None:
            return {**params, "dt": dt}, time + dt, False
        last = (time + dt > self.horizon - _SHORTEST_LAST_STEP * params["dt"]) & (self.horizon - time <= longest)
        return {**params, "dt": xp.where(last, self.horizon - time, dt)}, xp.where(last, self.horizon, time + dt), last

    def _jump(
        self,
        params: Params,
        time: Array,
        state: Array,
        action: Array,
        noise: Array,
        fired: Sequence[Array],
        moved: Array,
        reward: Array,
    ) -> tuple[Array, Array]:
        """Add the jumps to the continuous move and its reward."""
        for index, happens in enumerate(fired):
            if not never(happens):
                xp, jump = array_namespace(state), self.jumps[index]
                arguments = (params, time, state, action, noise[..., self.jump_columns[index]])
                moved = moved + xp.where(column(happens), per_state(jump.size(*arguments), state), 0.0)
                if jump.reward is not None:
                    reward = reward + xp.where(happens, jump.reward(*arguments), 0.0)
        return moved, reward

    def _earned_until(self, place: Place, earned: Array) -> Array:
        """A rate stops at the exit. An exact step's reward may hold anything, and is paid whole."""
        return earned * place.share if isinstance(self.transition, EulerMaruyama) else earned

    def _arrive(
        self, params: Params, time: Array, at_horizon: Array, state: Array, reward: Array, exited: Array = False
    ) -> Step:
        state, terminated = self.confined(self.wrap(state)), at_horizon
        if self.exit is not None:
            exited = exited | self.exit(params, time, state)
            terminated = exited | at_horizon
        if terminated is not False and not never(terminated):
            xp, lump = array_namespace(state), self.terminal_reward(params, state)
            if self.exit_reward is not None:
                lump = xp.where(exited, self.exit_reward(params, time, state), lump)
            # A reward counts from the beginning of its step, and this part of it is paid at the end.
            reward = reward + xp.where(terminated, lump * xp.exp(-params[DISCOUNT_RATE] * params["dt"]), 0.0)
        return Step(state, reward, params["dt"], terminated, time)  # keywords would add a tenth to the cost of a step
