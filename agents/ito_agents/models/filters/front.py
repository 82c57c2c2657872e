"""A filter in front of a model. Behind it the system is a diffusion that is seen in full, and driven by surprises."""

import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Transitions
from ito_agents.experience.replay import path_order, take
from ito_agents.models.filters.likelihood import Record, run_over
from ito_agents.models.model import Identity, Model, Parameterised, Step
from ito_agents.networks import filtering


def rows_behind(own: Tree | None, task: Task, rows: Transitions) -> Transitions:
    """`rows`, along one axis, with the states that a policy behind the filter would have seen."""
    if own is None:
        return rows
    order, follows = path_order(task, rows)
    run, back = run_over(own, Record.of(own, task, take(rows, order), follows)), np.argsort(order)
    return rows._replace(
        state=filtering.seen(own, run.before[back], rows.state),
        next_state=filtering.seen(own, run.after[back], rows.next_state),
    )


def batch_behind(own: Tree | None, task: Task, batch: Transitions) -> Transitions:
    """The same for the leading axes (steps, copies)."""
    rows = rows_behind(own, task, batch.rows())
    states = np.zeros((2, *batch.valid.shape, rows.state.shape[1]))
    states[:, batch.valid] = rows.state, rows.next_state
    return batch._replace(state=states[0], next_state=states[1])


class Sensed(Parameterised):
    """A model with a filter in front, as its sensors show it. The state is the readings, and then the model's own."""

    _arrays = "_model"

    def __init__(self, model: Model) -> None:
        assert model.front is not None
        self._model, (self.task, self._own) = model.merged(1), model.front
        self._readings, self._key = filtering.readings_of(self._own), Identity(self)
        self.noise_size, self.start_time = model.noise_size + self._readings, model.start_time

    def start(self, noise: Array) -> Array:
        state = self._model.start(noise[self._readings :])
        return jnp.concatenate([state[: self._readings], state])

    def observe(self, state: Array) -> Array:
        return state[: self._readings]

    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Step:
        own, count, behind = self._own, self._readings, state[self._readings :]
        inner = jnp.concatenate([filtering.scaled_readings(own, behind), behind[count:]])
        forecast = inner + filtering.drift(own, inner, filtering.scaled_drive(own, action))
        surprise = noise[:count] @ own["surprise"]
        readings = filtering.as_readings(own, forecast[:count] + surprise)
        reached = filtering.seen(own, filtering.corrected(own, forecast, surprise), readings)
        step = self._model.step(time, behind, action, noise[count:])
        return step._replace(state=jnp.concatenate([readings, reached]), shock=None)
