"""The fitted diffusion as a user reads it: values with standard errors, and a plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ito_agents.algorithms.fitted.fitting import Fit, inputs_of
from ito_agents.algorithms.fitted.regression import Regression
from ito_agents.core.checks import check_rows
from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 60


class Estimate(NamedTuple):
    """A fitted `value` and its standard `error`, which takes the choice of terms as given."""

    value: np.ndarray
    error: np.ndarray


class FittedModel:
    """What `FittedActorCritic.model` returns: `dX = drift dt + noise`, earning `reward_rate` per unit of time.

    The state is the observation without its time. Each method takes one observation and action, or a batch of each.
    """

    def __init__(self, task: Task, fit: Fit, rows: Transitions) -> None:
        self._task, self._fit = task, fit
        inputs = inputs_of(task, rows.time, rows.state, rows.action)
        self._low, self._middle, self._high = np.quantile(inputs, [0.005, 0.5, 0.995], axis=0)
        self._names = [f"state[{index}]" for index in range(task.state_size)] + ["time"] * (task.time_index is not None)
        self._names += [f"action[{index}]" for index in range(task.action_size)]

    def _at(self, fitted: Sequence[Regression], shape: tuple[int, ...], observation: Any, action: Any) -> Estimate:
        task = self._task
        observations, is_single = check_rows("observation", observation, task.observation_shape or ())
        actions, is_one_action = check_rows("action", action, task.action_shape or ())
        if not is_one_action and len(actions) != len(observations):
            raise ValueError(
                f"There are {len(observations)} observations and {len(actions)} actions. Give one of each per row."
            )
        time, state = task.split(observations, np.zeros(len(observations)))
        inputs = inputs_of(task, time, state, np.broadcast_to(actions, (len(state), task.action_size)))
        variables, shape = self._fit.scaling.variables(inputs).T, shape if is_single else (len(state), *shape)
        return Estimate(
            value=np.column_stack([each.at(variables) for each in fitted]).reshape(shape),
            error=np.column_stack([each.error_at(variables) for each in fitted]).reshape(shape),
        )

    def drift(self, observation: Any, action: Any) -> Estimate:
        """Returns the mean change of each state per unit of time, jumps included, at `observation` under `action`."""
        return self._at(self._fit.drift, (self._task.state_size,), observation, action)

    def variance(self, observation: Any, action: Any) -> Estimate:
        """Returns the variance of each state's change per unit of time, at `observation` under `action`."""
        return self._at(self._variances(), (self._task.state_size,), observation, action)

    def reward_rate(self, observation: Any, action: Any) -> Estimate:
        """Returns the mean reward per unit of time, without lump sums at the end, at `observation` under `action`."""
        return self._at([self._fit.reward], (), observation, action)

    def _variances(self) -> list[Regression]:
        return [self._fit.covariance[index, index] for index in range(self._task.state_size)]

    def _curves(self) -> list[tuple[str, Regression, list[int]]]:
        """Each coefficient's name, its fit, and the inputs that it depends on."""
        named = [
            *((f"drift of state[{index}]", each) for index, each in enumerate(self._fit.drift)),
            *((f"variance of state[{index}]", each) for index, each in enumerate(self._variances())),
            ("reward rate", self._fit.reward),
        ]
        return [(name, fitted, self._fit.inputs_in(fitted)) for name, fitted in named]

    def summary(self) -> str:
        """Returns a line for each coefficient: its value in the middle of the data, and what it depends on."""
        middle, lines = self._fit.scaling.variables(self._middle)[:, None], []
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
            variables, axes = self._fit.scaling.variables(inputs).T, figure.add_subplot(rows, columns, place)
            value, margin = fitted.at(variables), 1.96 * fitted.error_at(variables)
            axes.fill_between(inputs[:, each], value - margin, value + margin, alpha=0.25, linewidth=0)
            axes.plot(inputs[:, each], value)
            axes.set(xlabel=self._names[each], ylabel=name)
        return figure
