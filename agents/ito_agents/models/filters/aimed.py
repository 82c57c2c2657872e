"""A plant with a cost, as a `Model`: the state is what its filter believes, the measured inputs and the set points.

A model that is a little wrong leaves surprises whose mean is not zero. The plan takes that mean as a lasting
disturbance, and prepares for any of a likely size. At rest the forecasts are then right, so no offset remains.

A model is least exact over a single step. So quick moves of an action cost a little, or it would chatter.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ito_agents.core.checks import check_number, untraceable
from ito_agents.core.task import Array, Task, Tree
from ito_agents.experience.replay import spread_positions
from ito_agents.models.filters.likelihood import Record, Run
from ito_agents.models.filters.response import Response
from ito_agents.models.model import Front, Identity, Parameterised, Step
from ito_agents.networks import filtering
from ito_agents.networks.positions import action_ranges, middle_action

_STARTS, _FROM_THE_START = 512, 0.25  # of them, that are where the log's episodes began
_STEPS_PER_RESPONSE, _RESPONSES_AHEAD, _FEWEST_AHEAD = 12, 4, 20
_TO_SETTLE = 8  # times the memory of the offsets
_LAG, _LEAST_LAG = 0.5, 3  # of the response time, and in steps: how far the filter may fall behind a load
_LIKELY_LOAD, _OFFSET_NOISE = 0.15, 0.3  # of an action's range; of the offset that such a load leaves
_MOVE = 0.15  # the cost of a move over an action's whole range, against that of a reading that is a spread off
_MARGIN = 0.5  # of a measured input's range


class Motion(NamedTuple):
    own: Tree
    starts: Array
    hold: Array  # the change over a whole step of the plan is that over one row, times this
    offset_size: Array
    kept: Array  # of each measured input, over a step


def _persistence(inputs: np.ndarray, steps: int) -> np.ndarray:
    """Per row, judged over many `steps` so that the errors of the readings hardly count."""
    steps = min(steps, len(inputs) // 4)
    correlation = 1 - np.mean((inputs[steps:] - inputs[:-steps]) ** 2, axis=0) / 2
    return correlation.clip(0.05, 1) ** (1 / steps)


def _ranges(own: Tree, inputs: np.ndarray, set_points: Sequence[tuple[float, float]]) -> np.ndarray:
    for index, pair in enumerate(set_points):
        if np.shape(pair) != (2,):
            raise ValueError(f"Each set point is a pair of its lowest and its highest value, unlike {pair!r:.60}.")
        check_number(f"The highest value of set point {index}", pair[1], above=check_number("A set point", pair[0]))
    margin, own_part = _MARGIN * np.ptp(inputs, axis=0), slice(filtering.readings_of(own), None)
    centre, spread = (own["frame"][name][own_part][: inputs.shape[1]] for name in ("centre", "spread"))
    measured = centre + spread * np.array([inputs.min(axis=0) - margin, inputs.max(axis=0) + margin])
    return np.hstack([measured, np.reshape(set_points, (-1, 2)).T])


class Aimed(Parameterised):
    """A step holds the action for as many of the log's rows as the plant's pace allows.

    Attributes:
        response_time: The time that the slowest reading takes to respond to the actions.
        settling_time: That in which the controller has all but made up for a load.
    """

    has_smooth_reward = must_settle = True

    _arrays = "_motion"

    def __init__(
        self,
        task: Task,
        own: Tree,
        record: Record,
        run: Run,
        cost: Callable[[Array, Array], Array],
        set_points: Sequence[tuple[float, float]],
        discount_rate: float | None,
    ) -> None:
        inputs = record.drive[:, : -task.action_size]
        fitted = Response.of(own, np.median(run.before, axis=0), action_ranges(task))
        quickest, slowest = (int(pick(fitted.response_steps(len(inputs)))) for pick in (np.min, np.max))
        self._rows, self.response_time = max(1, quickest // _STEPS_PER_RESPONSE), slowest * task.dt
        alert = fitted.alert(own["surprise"].T @ own["surprise"], max(math.ceil(_LAG * slowest), _LEAST_LAG))
        noise = np.linalg.norm(own["surprise"], axis=0)
        offset_size = np.maximum(_LIKELY_LOAD * alert.lag().clip(max=1 / _LIKELY_LOAD), noise / 10)
        fading = np.minimum(1 / max(slowest, _FEWEST_AHEAD / 2), 2 * (_OFFSET_NOISE * offset_size / noise) ** 2)
        own = own | {"gain": own["gain"] + alert.of_surprise - fitted.of_surprise, "fading": fading}
        self.settling_time = _TO_SETTLE * task.dt / fading.min()
        own |= {"bounds": np.array([task.action_low, task.action_high])}
        own |= {"range": _ranges(own, inputs, set_points)} if inputs.shape[1] or len(set_points) else {}
        if discount_rate is None:
            discount_rate = 1 / (max(_RESPONSES_AHEAD * slowest, _FEWEST_AHEAD) * task.dt)
        shown = replace(
            task,
            observation_size=task.observation_size + len(set_points),
            observation_shape=None,
            observation_low=None,
            observation_high=None,
            objective="discounted",
            discount_rate=check_number("discount_rate", discount_rate, above=0),
            temperature=0.0,
            regularizer="none",
        )
        self.front, self._cost, self._key = Front(shown, own), cost, Identity(self)
        self.task = replace(filtering.task_behind(shown, own), dt=self._rows * task.dt)
        self.noise_size = 1 + shown.observation_size
        firsts = np.resize(np.flatnonzero(record.is_start), round(_FROM_THE_START * _STARTS))
        rows = np.resize(np.append(firsts, spread_positions(len(inputs), _STARTS - len(firsts))), _STARTS)
        kept = _persistence(inputs, slowest) ** self._rows
        self._motion = Motion(
            own, np.hstack([run.before, inputs])[rows], fitted.held(self._rows)[-1], offset_size, kept
        )
        self._move_cost = _MOVE * self._curvature() / action_ranges(task) ** 2

    def _cost_at(self, readings: Array, passed: Array, action: Array) -> Array:
        cost = jnp.asarray(self._cost(jnp.concatenate([readings, passed]), action), dtype=float)
        if cost.size != 1:
            raise ValueError(f"cost gets one observation and one action. Return one number, not {cost.shape}.")
        return cost.reshape(())

    def _curvature(self) -> float:
        """What it usually costs if one reading is off by its spread, to either side."""
        own, task = self._motion.own, self.task
        count, middle = filtering.readings_of(own), middle_action(task)

        def bend(noise: Array) -> Array:
            inner, _, inputs, set_points, _ = self._parts(self.start(noise))
            readings = filtering.as_readings(
                own, inner[:count] + np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
            )
            costs = jax.vmap(self._cost_at, (0, None, None))(readings, self._passed(inputs, set_points), middle)
            return costs[1:].mean() - costs[0]

        try:
            bends = np.abs(jax.jit(jax.vmap(bend))(np.random.default_rng(0).standard_normal((256, self.noise_size))))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise untraceable(error) from None
        return float(np.nan_to_num(bends, posinf=0).mean())

    def _parts(self, state: Array) -> list[Array]:
        """The inner state, the offsets, the measured inputs in their spreads, the set points, and the last action.

        That begins with a 1, unless there was none.
        """
        own = self._motion.own
        sizes = filtering.size_of(own), filtering.readings_of(own), len(self._motion.kept)
        return jnp.split(state, [*np.cumsum(sizes), len(state) - 1 - self.task.action_size])

    def _passed(self, inputs: Array, set_points: Array) -> Array:
        own = self._motion.own
        centre, spread = (
            own["frame"][name][filtering.readings_of(own) :][: len(inputs)] for name in ("centre", "spread")
        )
        return jnp.concatenate([centre + spread * inputs, set_points])

    def start(self, noise: Array) -> Array:
        motion, count = self._motion, filtering.readings_of(self._motion.own)
        logged = jnp.asarray(motion.starts)[jnp.minimum(ndtr(noise[0]) * _STARTS, _STARTS - 1).astype(int)]
        inner, inputs = jnp.split(logged, [filtering.size_of(motion.own)])
        low, high = motion.own.get("range", np.zeros((2, 0)))[:, len(inputs) :]
        set_points = low + (high - low) * ndtr(noise[1 + count + len(inputs) :])
        return jnp.concatenate(
            [inner, motion.offset_size * noise[1 : 1 + count], inputs, set_points, np.zeros(1 + self.task.action_size)]
        )

    def observe(self, state: Array) -> Array:
        own, (inner, offsets, inputs, set_points, _) = self._motion.own, self._parts(state)
        sensed = jnp.concatenate([offsets, self._passed(inputs, set_points)])  # the readings in it are not used
        return filtering.seen(own, jnp.concatenate([inner, offsets]), sensed)

    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Step:
        motion, (inner, offsets, inputs, set_points, last) = self._motion, self._parts(state)
        own, count, passed = motion.own, len(offsets), self._passed(inputs, set_points)
        drive = filtering.scaled_drive(own, jnp.concatenate([passed[: len(inputs)], action]))
        forecast, news = inner + filtering.drift(own, inner, drive), noise[1 : 1 + count] @ own["surprise"]
        news = news / math.sqrt(self._rows)
        calm, reached = (
            inner + (filtering.corrected(own, forecast, offsets + each) - inner) @ motion.hold for each in (0.0, news)
        )
        readings = filtering.as_readings(
            own, (calm + forecast - filtering.corrected(own, forecast, offsets))[:count] + offsets
        )
        cost = self._cost_at(readings, passed, action) + last[0] * self._move_cost @ (action - last[1:]) ** 2
        offsets = offsets + self._rows * own["fading"] * news
        inputs = motion.kept * inputs + jnp.sqrt(1 - motion.kept**2) * noise[1 + count : 1 + count + len(inputs)]
        return Step(jnp.concatenate([reached, offsets, inputs, set_points, np.ones(1), action]), -cost * self.task.dt)
