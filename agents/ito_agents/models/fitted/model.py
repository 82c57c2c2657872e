"""The fitted diffusion as a `Model`, and as a user reads it: values with standard errors, and a plot."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ito_agents.core.checks import check_count, check_rows
from ito_agents.core.task import Array, Task, read_task, unmet_need
from ito_agents.core.transitions import Transitions
from ito_agents.experience.coverage import LEAST_ROWS
from ito_agents.experience.log import new_rows, read_log
from ito_agents.experience.replay import Replay
from ito_agents.models.environment import is_over
from ito_agents.models.fitted.dynamics import build_dynamics, redrawn
from ito_agents.models.fitted.fitting import FEWEST_ENDINGS, Fit, fit_diffusion, inputs_of
from ito_agents.models.fitted.regression import Regression
from ito_agents.models.model import Model, Step, Visits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES = MOST_ACTIONS = 12
_MOST_ROWS = 2_000_000
_POINTS = 60


class Estimate(NamedTuple):
    """A fitted `value` and its standard `error`, which takes the choice of terms as given."""

    value: np.ndarray
    error: np.ndarray


class FittedModel(Model):
    """What `fit_model` and `FittedActorCritic.model` return: `dX = drift dt + noise`, earning `reward_rate`.

    The state is the observation without its time. `drift`, `variance` and `reward_rate` each take one observation and
    action, or a batch of each.

    Attributes:
        task: The problem, a `Task`.
        rows: The transitions that were fitted.
        fit: The regressions.
        time_scale: The time in which the quickest state crosses its own spread.
    """

    has_smooth_reward = True

    def __init__(self, task: Task, rows: Transitions, fit: Fit | None = None) -> None:
        self.task, self.rows, self.fit = task, rows, fit or fit_diffusion(task, rows)
        self.dynamics, self.time_scale = build_dynamics(task, self.fit, rows, math.inf)
        self.noise_size, self._has_exits = task.state_size + 1, self.fit.exit_odds is not None
        self.visited, self.start_time = Visits(rows.time, rows.state, rows.action, rows.next_state), rows.time.min()
        inputs = inputs_of(task, rows.time, rows.state, rows.action)
        self._low, self._middle, self._high = np.quantile(inputs, [0.005, 0.5, 0.995], axis=0)
        self._names = [f"state[{index}]" for index in range(task.state_size)] + ["time"] * (task.time_index is not None)
        self._names += [f"action[{index}]" for index in range(task.action_size)]

    def tree_flatten(self) -> tuple[Any, Any]:
        """Returns the fit's arrays, and the rest. Fits of one task then share compiled code."""
        return (self.dynamics,), (self.task, self._has_exits)

    @classmethod
    def tree_unflatten(cls, others: Any, arrays: Any) -> "FittedModel":
        """Returns as much of a model as can step, from what `tree_flatten` parted into `arrays` and `others`."""
        model = object.__new__(cls)
        (model.dynamics,), (model.task, model._has_exits) = arrays, others
        return model

    def start(self, noise: Array) -> Array:
        """Returns one of the recorded starts, chosen by `noise`."""
        starts = self.dynamics.starts
        return jnp.asarray(starts)[jnp.minimum(ndtr(noise[-1]) * len(starts), len(starts) - 1).astype(int)]

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Returns `count` of the recorded starts, drawn by `rng`."""
        return rng.choice(self.dynamics.starts, count)

    def _length(self, time: Array) -> Array:
        return (
            self.step_length if self.task.horizon is None else jnp.clip(self.task.horizon - time, 0, self.step_length)
        )

    def branches(self, time: Array, state: Array, action: Array, noise: Array) -> Sequence[tuple[Array, Step]]:
        """Returns the step from `state` at `time` under `action` and `noise`, with and without an exit."""
        dynamics, length = self.dynamics, self._length(time)
        drift, covariance, rate = dynamics.coefficients_at(time, state, action)
        shock = dynamics.root_times(covariance, dynamics.shaped(noise[:-1])) * jnp.sqrt(length)
        reached = state + drift * length + shock
        reached = dynamics.circles.onto(reached) if dynamics.circles else reached
        step = Step(
            jnp.clip(reached, dynamics.state_low, dynamics.state_high), rate * length, False, length, (shock, 0.0)
        )
        there, at_horizon = dynamics.endings_at(time + length, step.state, action), is_over(self, time + length)
        if self.task.horizon is not None:  # a fitted lump sum has its discount already
            step = step._replace(reward=step.reward + jnp.where(at_horizon, there.final_reward, 0.0))
        if not self._has_exits:
            return [(1.0, step)]
        exits = jnp.where(at_horizon, 0.0, 0.5 + 0.5 * jnp.tanh(there.exit_odds / 2))
        return [(1 - exits, step), (exits, step._replace(reward=step.reward + there.exit_reward, terminated=True))]

    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Step:
        """Returns the `Step` from `state` at `time` under `action`. The last entry of `noise` decides an exit."""
        (chance, step), *ending = self.branches(time, state, action, noise)
        if not ending:
            return step
        exits = ndtr(noise[-1]) > chance
        return step._replace(reward=jnp.where(exits, ending[0][1].reward, step.reward), terminated=exits)

    @property
    def step_length(self) -> Array:
        """The length of a step. Where the task's steps are very short, the model takes several at once."""
        return self.dynamics.step_length

    def merged(self, steps: int) -> Model:
        """Returns this model with at most so many of the task's `steps` taken at once."""
        model = copy.copy(self)
        if float(self.step_length) > (steps + 0.5) * self.task.dt:
            model.dynamics = build_dynamics(self.task, self.fit, self.rows, steps)[0]
        return model

    @property
    def trusted_actions(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of the recorded actions, with a margin."""
        return self.dynamics.action_low, self.dynamics.action_high

    @property
    def trusted_states(self) -> tuple[Array, Array]:
        """The range of the recorded states, with a margin. No path of the model leaves it."""
        return self.dynamics.state_low, self.dynamics.state_high

    def variant(self, rng: np.random.Generator) -> Model:
        """Returns this model with its drift and its rewards moved by their errors, which `rng` draws."""
        model = copy.copy(self)
        model.dynamics = redrawn(self.fit, self.dynamics, rng)
        return model

    def _at(self, fitted: Sequence[Regression], shape: tuple[int, ...], observation: Any, action: Any) -> Estimate:
        task = self.task
        observations, is_single = check_rows("observation", observation, task.observation_shape or ())
        actions, is_one_action = check_rows("action", action, task.action_shape or ())
        if not is_one_action and len(actions) != len(observations):
            raise ValueError(
                f"There are {len(observations)} observations and {len(actions)} actions. Give one of each per row."
            )
        time, state = task.split(observations, np.zeros(len(observations)))
        inputs = inputs_of(task, time, state, np.broadcast_to(actions, (len(state), task.action_size)))
        variables, shape = self.fit.scaling.variables(inputs).T, shape if is_single else (len(state), *shape)
        return Estimate(
            value=np.column_stack([each.at(variables) for each in fitted]).reshape(shape),
            error=np.column_stack([each.error_at(variables) for each in fitted]).reshape(shape),
        )

    def drift(self, observation: Any, action: Any) -> Estimate:
        """Returns the mean change of each state per unit of time, jumps included, at `observation` under `action`."""
        return self._at(self.fit.drift, (self.task.state_size,), observation, action)

    def variance(self, observation: Any, action: Any) -> Estimate:
        """Returns the variance of each state's change per unit of time, at `observation` under `action`."""
        return self._at(self._variances(), (self.task.state_size,), observation, action)

    def reward_rate(self, observation: Any, action: Any) -> Estimate:
        """Returns the mean reward per unit of time, without lump sums at the end, at `observation` under `action`."""
        return self._at([self.fit.reward], (), observation, action)

    def _variances(self) -> list[Regression]:
        return [self.fit.covariance[index, index] for index in range(self.task.state_size)]

    def _curves(self) -> list[tuple[str, Regression, list[int]]]:
        """Each coefficient's name, its fit, and the inputs that it depends on."""
        named = [
            *((f"drift of state[{index}]", each) for index, each in enumerate(self.fit.drift)),
            *((f"variance of state[{index}]", each) for index, each in enumerate(self._variances())),
            ("reward rate", self.fit.reward),
        ]
        return [(name, fitted, self.fit.inputs_in(fitted)) for name, fitted in named]

    def summary(self) -> str:
        """Returns a line for each coefficient: its value in the middle of the data, and what it depends on."""
        middle, lines = self.fit.scaling.variables(self._middle)[:, None], []
        for name, fitted, used in self._curves():
            inputs = ", ".join(self._names[each] for each in used) or "nothing"
            lines.append(f"{name}: {fitted.at(middle)[0]:.4g} +- {fitted.error_at(middle)[0]:.2g}, depends on {inputs}")
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self._names, self._middle, strict=True))
        return "\n".join([f"At {where}:", *lines])

    def plot(self) -> "Figure":
        """Returns a Matplotlib figure: each coefficient against each input that it depends on, with a 95% band.

        The other inputs stand at their medians. A constant coefficient is drawn against the first state.
        """
        from matplotlib.figure import Figure

        panels = [(name, fitted, each) for name, fitted, used in self._curves() for each in used or [0]]
        columns = min(len(panels), max(3, round(len(panels) ** 0.5)))
        rows = -(-len(panels) // columns)
        figure = Figure(figsize=(3.4 * columns, 2.6 * rows), layout="constrained")
        for place, (name, fitted, each) in enumerate(panels, start=1):
            inputs = np.tile(self._middle, (_POINTS, 1))
            inputs[:, each] = np.linspace(self._low[each], self._high[each], _POINTS)
            variables, axes = self.fit.scaling.variables(inputs).T, figure.add_subplot(rows, columns, place)
            value, margin = fitted.at(variables), 1.96 * fitted.error_at(variables)
            axes.fill_between(inputs[:, each], value - margin, value + margin, alpha=0.25, linewidth=0)
            axes.plot(inputs[:, each], value)
            axes.set(xlabel=self._names[each], ylabel=name)
        return figure


def unfit_reason(task: Task, who: str = "FittedActorCritic") -> str | None:
    """Why no diffusion can be fitted to a task, or None."""
    if task.is_discrete:
        return f"{who} needs continuous actions."
    if need := unmet_need(task, ()):
        return f"{who} does not take {need}."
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


def fit_model(log: Mapping[str, Any], task: Any, *, seed: int | None = None) -> FittedModel:
    """Fit a diffusion to transitions that any policy made.

    Args:
        log: Arrays with a row per transition, as `Agent.learn_from` takes them.
        task: A `Task`, or an environment whose spaces and metadata give one. It is not stepped.
        seed: A whole number, or None. The fit by sparse terms draws nothing, so every seed gives the same.

    Returns:
        A `Model`, which `plan` takes and which `as_env` simulates.
    """
    check_count("seed", seed or 0, 0)
    task = task if isinstance(task, Task) else read_task(task)
    if reason := unfit_reason(task, "fit_model"):
        raise ValueError(reason)
    rows = new_rows(task, read_log(task, log), Replay(task, _MOST_ROWS))
    if lack := shortage(task, rows):
        raise ValueError(f"The log is too short to fit: {lack}. Give it more transitions.")
    return FittedModel(task, rows)
