"""The fitted diffusion as a `Model`, and as a user reads it: values with standard errors, and a plot."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ito_agents.core.checks import check_rows
from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Transitions
from ito_agents.core.trees import namespace
from ito_agents.experience.coverage import LEAST_ROWS
from ito_agents.experience.replay import spread_positions
from ito_agents.models.environment import is_over
from ito_agents.models.filters.front import Sensed
from ito_agents.models.fitted.dynamics import Dynamics, build_dynamics, redrawn
from ito_agents.models.fitted.fitting import FEWEST_ENDINGS, Fit, fit_diffusion, inputs_of
from ito_agents.models.model import Front, Model, Step, Visits
from ito_agents.networks.scaling import time_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES, MOST_ACTIONS = 30, 12
_POINTS, _MOST_PANELS = 60, 144


class Estimate(NamedTuple):
    """A fitted `value` and its standard `error`, which takes the choice of terms as given."""

    value: np.ndarray
    error: np.ndarray


def _either(is_first: Array, first: Step, second: Step) -> Step:
    return jax.tree.map(lambda one, other: jnp.where(is_first, one, other), first, second)


def _without_total(task: Task, rows: Transitions) -> tuple[Task, Transitions]:
    bounds: dict[str, Any] = {name: getattr(task, name)[:-1] for name in ("observation_low", "observation_high")}
    task = replace(task, observation_size=task.observation_size - 1, observation_shape=None, risk_level=None, **bounds)
    return task, rows._replace(state=rows.state[:, :-1], next_state=rows.next_state[:, :-1])


class FittedModel(Model):
    """What `fit_model` and `FittedActorCritic.model` return: `dX = drift dt + noise`, earning `reward_rate`.

    The state is the observation without its time. `drift`, `variance` and `reward_rate` each take one observation and
    action, or a batch of each. Behind a filter, that observation ends with the hidden states.

    Attributes:
        task: The problem, a `Task`.
        rows: The transitions that were fitted.
        fit: The regressions and the networks.
        seed: That of the networks.
        front: The `filter` before it and the `task` that the sensors show, or None.
        fitted_task: `task`, without the sum of rewards that a measure of risk adds to the state. So are `rows`.
        time_scale: The time in which the quickest state crosses its own spread.
    """

    has_smooth_reward = True
    visited: Visits

    def __init__(
        self, task: Task, rows: Transitions, fit: Fit | None = None, seed: int = 0, front: Front | None = None
    ) -> None:
        self.visited, self.start_time = Visits(rows.time, rows.state, rows.action, rows.next_state), rows.time.min()
        self.seed, self.front = seed, front
        self.task, self.noise_size, self._discount_rate = task, task.state_size + 1, task.discount_rate
        if task.risk_level is not None:
            self.task, (task, rows) = replace(task, discount_rate=0.0), _without_total(task, rows)
        self.fitted_task, self.rows, self.fit = task, rows, fit or fit_diffusion(task, rows, seed)
        self.dynamics, self.time_scale = build_dynamics(task, self.fit, rows, math.inf)
        self._in_shorter_steps: dict[int, Dynamics] = {}
        self._has_exits = self.fit.exit_odds is not None
        inputs = inputs_of(task, rows.time, rows.state, rows.action)
        self._low, self._middle, self._high = np.quantile(inputs, [0.005, 0.5, 0.995], axis=0)
        if front is not None:  # hidden states may be as quick as a step, which says nothing of the system's pace
            size, some = front.task.state_size, spread_positions(len(inputs), 4096)
            drift, variance = np.split(self._estimates(inputs[some]).value[:, :-1], 2, axis=1)
            crossing = time_scale(rows.state[some, :size], drift[:, :size], variance[:, :size])
            self.time_scale = float(np.clip(crossing, self.time_scale, len(inputs) * task.dt))
        self._names = [f"state[{index}]" for index in range(task.state_size)] + ["time"] * (task.time_index is not None)
        self._names += [f"action[{index}]" for index in range(task.action_size)]

    def tree_flatten(self) -> tuple[Any, Any]:
        """Returns the fit's arrays, and the rest. Fits of one task then share compiled code."""
        return (self.dynamics,), (self.task, self._has_exits, self._discount_rate)

    @classmethod
    def tree_unflatten(cls, others: Any, arrays: Any) -> "FittedModel":
        """Returns as much of a model as can step, from what `tree_flatten` parted into `arrays` and `others`."""
        model = object.__new__(cls)
        (model.dynamics,), (model.task, model._has_exits, model._discount_rate) = arrays, others
        return model

    def _with_total(self, states: Array, total: float) -> Array:
        widths = [(0, 0)] * (states.ndim - 1) + [(0, int(self.task.risk_level is not None))]
        return namespace(states).pad(states, widths, constant_values=total)

    def start(self, noise: Array) -> Array:
        """Returns one of the recorded starts, chosen by `noise`."""
        starts = jnp.asarray(self.dynamics.starts)
        return self._with_total(starts[jnp.minimum(ndtr(noise[-1]) * len(starts), len(starts) - 1).astype(int)], 0.0)

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Returns `count` of the recorded starts, drawn by `rng`."""
        return self._with_total(rng.choice(self.dynamics.starts, count), 0.0)

    def _length(self, time: Array) -> Array:
        return (
            self.step_length if self.task.horizon is None else jnp.clip(self.task.horizon - time, 0, self.step_length)
        )

    def _moves(self, time: Array, state: Array, action: Array, noise: Array) -> list[tuple[Array, Step]]:
        dynamics, length = self.dynamics, self._length(time)
        drift, covariance, rate = dynamics.coefficients_at(time, state, action)
        shock = dynamics.root_times(covariance, dynamics.shaped(noise[: len(state)])) * jnp.sqrt(length)
        reached = state + drift * length + shock
        reached = dynamics.circles.onto(reached) if dynamics.circles else reached
        luck = 0.0  # only a measure of risk cares for it
        if self.task.risk_level is not None:
            luck = dynamics.luck_at(time, state, action, shock, noise[len(state)] * jnp.sqrt(length))
        reached = jnp.clip(reached, dynamics.state_low, dynamics.state_high)
        step = Step(reached, rate * length + luck, False, length, (shock, luck))
        there, at_horizon = dynamics.endings_at(time + length, step.state, action), is_over(self, time + length)
        if self.task.horizon is not None:  # a fitted lump sum has its discount already
            step = step._replace(reward=step.reward + jnp.where(at_horizon, there.final_reward, 0.0))
        if not self._has_exits:
            return [(1.0, step)]
        exits = jnp.where(at_horizon, 0.0, 0.5 + 0.5 * jnp.tanh(there.exit_odds / 2))
        return [(1 - exits, step), (exits, step._replace(reward=step.reward + there.exit_reward, terminated=True))]

    def _tallied(self, time: Array, state: Array, step: Step) -> Step:
        """Under a measure of risk, the last entry of the state adds up the discounted rewards."""
        if self.task.risk_level is None:
            return step
        discount = jnp.exp(-self._discount_rate * time)
        shock = step.shock and (jnp.append(step.shock[0], discount * step.shock[1]), step.shock[1])
        return step._replace(state=jnp.append(step.state, state[-1] + discount * step.reward), shock=shock)

    def branches(self, time: Array, state: Array, action: Array, noise: Array) -> Sequence[tuple[Array, Step]]:
        """Returns the step from `state` at `time` under `action` and `noise`, with and without an exit."""
        ways = self._moves(time, state[: len(self.dynamics.state_low)], action, noise)
        return [(chance, self._tallied(time, state, step)) for chance, step in ways]

    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Step:
        """Returns the `Step` from `state` at `time` under `action`. The last entry of `noise` decides an exit."""
        (chance, step), *ending = self.branches(time, state, action, noise)
        for _, ended in ending:
            step = _either(ndtr(noise[-1]) > chance, ended, step)
        if not self.task.can_stop:
            return step
        own = state[: len(self.dynamics.state_low)]
        stopped = Step(own, self.dynamics.endings_at(time, own, action).stop_reward, True, step.dt, (0 * own, 0.0))
        return _either(action[-1] > 0.5, self._tallied(time, state, stopped), step)

    @property
    def step_length(self) -> Array:
        """The length of a step. Where the task's steps are very short, the model takes several at once."""
        return self.dynamics.step_length

    def merged(self, steps: int) -> Model:
        """Returns this model with at most so many of the task's `steps` taken at once."""
        model = copy.copy(self)
        if float(self.step_length) > (steps + 0.5) * self.task.dt:
            if steps not in self._in_shorter_steps:
                self._in_shorter_steps[steps] = build_dynamics(self.fitted_task, self.fit, self.rows, steps)[0]
            model.dynamics = self._in_shorter_steps[steps]
        return model

    @property
    def trusted_actions(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of the recorded actions, with a margin."""
        return self.dynamics.action_low, self.dynamics.action_high

    @property
    def trusted_states(self) -> tuple[Array, Array]:
        """The range of the recorded states, with a margin. No path of the model leaves it."""
        return self._with_total(self.dynamics.state_low, -np.inf), self._with_total(self.dynamics.state_high, np.inf)

    def variant(self, rng: np.random.Generator) -> Model:
        """Returns this model with its drift and its rewards moved by their errors, which `rng` draws."""
        model = copy.copy(self)
        model.dynamics = redrawn(self.fit, self.dynamics, rng)
        return model

    def as_env(self, *, truncate_after: float | None = None) -> gym.Env[np.ndarray, np.ndarray]:
        """Returns a Gymnasium environment that simulates this model, sensors included, up to `truncate_after`."""
        return Model.as_env(self if self.front is None else Sensed(self), truncate_after=truncate_after)

    def _estimates(self, inputs: np.ndarray) -> Estimate:
        """Columns for the drifts, the variances and the reward rate."""
        variables, size = self.fit.scaling.variables(inputs).T, self.fitted_task.state_size
        variances = [self.fit.covariance[index, index] for index in range(size)]
        return Estimate(
            np.insert(self.fit.rates_at(variables), size, [each.at(variables) for each in variances], axis=1),
            np.insert(
                self.fit.rate_errors_at(variables), size, [each.error_at(variables) for each in variances], axis=1
            ),
        )

    def _at(self, part: int, observation: Any, action: Any) -> Estimate:
        task, size = self.task, self.fitted_task.state_size
        observations, is_single = check_rows("observation", observation, task.observation_shape or ())
        actions, is_one_action = check_rows("action", action, task.action_shape or ())
        if not is_one_action and len(actions) != len(observations):
            raise ValueError(
                f"There are {len(observations)} observations and {len(actions)} actions. Give one of each per row."
            )
        time, state = task.split(observations, np.zeros(len(observations)))
        inputs = inputs_of(task, time, state[:, :size], np.broadcast_to(actions, (len(state), task.action_size)))
        chosen = 0 if is_single else slice(None), (slice(size), slice(size, -1), -1)[part]
        return Estimate(*(np.asarray(each[chosen]) for each in self._estimates(inputs)))

    def drift(self, observation: Any, action: Any) -> Estimate:
        """Returns the mean change of each state per unit of time, jumps included, at `observation` under `action`."""
        return self._at(0, observation, action)

    def variance(self, observation: Any, action: Any) -> Estimate:
        """Returns the variance of each state's change per unit of time, at `observation` under `action`."""
        return self._at(1, observation, action)

    def reward_rate(self, observation: Any, action: Any) -> Estimate:
        """Returns the mean reward per unit of time, without lump sums at the end, at `observation` under `action`."""
        return self._at(2, observation, action)

    def _curves(self) -> list[tuple[str, list[int], float]]:
        """Each coefficient's name, the inputs that it depends on, and the networks' share in it."""
        fit, states = self.fit, range(self.fitted_task.state_size)
        shares = fit.networks["rates"].shares if "rates" in fit.networks else np.zeros(len(states) + 1)
        named = [
            *((f"drift of state[{index}]", fit.drift[index], shares[index]) for index in states),
            *((f"variance of state[{index}]", fit.covariance[index, index], 0.0) for index in states),
            ("reward rate", fit.reward, shares[-1]),
        ]
        every = np.flatnonzero(self._high > self._low).tolist()
        return [(name, every if share else fit.inputs_in(fitted), share) for name, fitted, share in named]

    def summary(self) -> str:
        """Returns a line for each coefficient: its value in the middle of the data, and what it depends on."""
        middle, lines = self._estimates(self._middle[None]), []
        for (name, used, share), value, error in zip(self._curves(), middle.value[0], middle.error[0], strict=True):
            inputs = ", ".join(self._names[each] for each in used) or "nothing"
            how = f"is {share:.0%} by networks, which see all inputs" if share else f"depends on {inputs}"
            lines.append(f"{name}: {value:.4g} +- {error:.2g}, {how}")
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self._names, self._middle, strict=True))
        return "\n".join([f"At {where}:", *lines])

    def plot(self) -> "Figure":
        """Returns a Matplotlib figure: each coefficient against each input that it depends on, with a 95% band.

        The other inputs stand at their medians. A constant coefficient is drawn against the first state. Only
        the first 144 panels are drawn.
        """
        from matplotlib.figure import Figure

        panels = [(name, column, each) for column, (name, used, _) in enumerate(self._curves()) for each in used or [0]]
        panels = panels[:_MOST_PANELS]
        columns = min(len(panels), max(3, round(len(panels) ** 0.5)))
        rows = -(-len(panels) // columns)
        figure = Figure(figsize=(3.4 * columns, 2.6 * rows), layout="constrained")
        for place, (name, column, each) in enumerate(panels, start=1):
            inputs = np.tile(self._middle, (_POINTS, 1))
            inputs[:, each] = np.linspace(self._low[each], self._high[each], _POINTS)
            found, axes = self._estimates(inputs), figure.add_subplot(rows, columns, place)
            value, margin = found.value[:, column], 1.96 * found.error[:, column]
            axes.fill_between(inputs[:, each], value - margin, value + margin, alpha=0.25, linewidth=0)
            axes.plot(inputs[:, each], value)
            axes.set(xlabel=self._names[each], ylabel=name)
        return figure


def unfit_reason(task: Task, who: str = "FittedActorCritic") -> str | None:
    """Why no diffusion can be fitted to a task, or None."""
    if task.is_discrete:
        return f"{who} needs continuous actions."
    if task.state_size > MOST_STATES or task.action_size > MOST_ACTIONS:
        return (
            f"{who} takes at most {MOST_STATES} states and {MOST_ACTIONS} actions, and this task has "
            f"{task.state_size} and {task.action_size}."
        )
    return None if task.state_size else f"{who} needs a state besides the time."


def shortage(task: Task, rows: Transitions) -> str | None:
    """Why nothing can be fitted yet, if so."""
    least = max(LEAST_ROWS, 10 * (task.observation_size + task.action_size))
    if len(rows.time) < least:
        return f"it has {len(rows.time)} transitions, and needs {least}"
    if task.horizon is not None and rows.terminated.any() and rows.terminated.sum() < FEWEST_ENDINGS:
        return f"it has seen only {rows.terminated.sum()} of the {FEWEST_ENDINGS} ends of episodes that it needs"
    if task.horizon is not None and not rows.terminated.any() and rows.next_time.max() < task.horizon - task.dt / 2:
        return "no episode has reached the horizon"
    return None
