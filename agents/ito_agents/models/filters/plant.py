"""A plant, known from a log without rewards. Its model is the filter's own, so any cost can be planned for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ito_agents.core.checks import check_count
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Transitions
from ito_agents.experience.log import read_log
from ito_agents.experience.replay import path_order, take
from ito_agents.models.filters import search
from ito_agents.models.filters.aimed import Aimed
from ito_agents.models.filters.experiment import check_experiment
from ito_agents.models.filters.likelihood import Fitted, Record, improved, run_over
from ito_agents.models.model import Model
from ito_agents.networks import filtering

_FEWEST_ROWS, _ROWS_PER_CHANNEL, _MOST_DRIVES = 50, 20, 12
_READINGS_PER_WEIGHT = 100  # of a bent model. Its controller may leave the log, and no later data correct it.
_UNSEEN = 0.25  # of the log, at its end
_VARIANTS, _VARIANT_STEPS, _RUN = 24, 4, 8  # rows in a run share their weight, since errors may follow one another
_MOST_PLAYED = 5000  # rows


@jax.jit
def _forecasts(filters: Tree, inner: Array, drive: Array, length: Array, surprise: Array) -> tuple[Array, Array]:
    """For each of the stacked `filters`, the next reading and inner state."""

    def one(own: Tree, inner: Array, drive: Array) -> tuple[Array, Array]:
        forecast = inner + length * filtering.drift(own, inner, filtering.scaled_drive(own, drive))
        reading = filtering.as_readings(own, forecast[: len(surprise)] + surprise)
        return reading, filtering.corrected(own, forecast, surprise)

    return jax.vmap(one)(filters, inner, drive)


@dataclass(frozen=True)
class Plant:
    """What `fit_plant` returns.

    Attributes:
        task: The readings, then the measured inputs, and the actions with their bounds.
        rows: The log's transitions, in the order of time.
        filter: The fitted filter.
        variants: Filters that were fitted to other weightings of the rows. Their spread shows the errors of the fit.
        early: One that was fitted without the last quarter of the log.
    """

    task: Task
    rows: Transitions
    filter: Tree
    variants: list[Tree]
    early: Tree

    @property
    def readings(self) -> int:
        """The number of readings."""
        return filtering.readings_of(self.filter)

    @property
    def hidden_states(self) -> int:
        """The number of hidden states that the fit found."""
        return filtering.size_of(self.filter) - self.readings

    @property
    def _record(self) -> Record:
        return _record_of(self.filter, self.task, self.rows)

    @in_float64
    def aimed(
        self,
        cost: Callable[[Array, Array], Array],
        set_points: Sequence[tuple[float, float]] = (),
        discount_rate: float | None = None,
    ) -> Model:
        """Give the plant an aim, for `plan`. That needs no new fit.

        Args:
            cost: The cost per unit of time, as a continuous function of one observation and one action in `jax.numpy`.
                The observation is the readings, then the measured inputs, then the set points.
            set_points: The lowest and the highest value of each number that is set while the controller runs.
            discount_rate: By default it looks about four times as far ahead as the plant takes to respond.

        Returns:
            A `Model`. Its plan is a controller with a memory.
        """
        record = self._record
        return Aimed(self.task, self.filter, record, run_over(self.filter, record), cost, set_points, discount_rate)

    @in_float64
    def free_run(self) -> tuple[int, np.ndarray]:
        """Returns the first row that `early` has not seen, and its forecasts from there by the drive alone."""
        own, first = self.early, _first_unseen(self.rows)
        record = _record_of(own, self.task, self.rows)
        before, forecasts = run_over(own, record).before, []
        inner = before[first]
        for row in range(first, min(len(before), first + _MOST_PLAYED)):
            inner = before[row] if record.is_start[row] else inner
            forecast = inner + record.length[row] * filtering.drift(own, inner, record.drive[row])
            forecasts.append(inner := filtering.corrected(own, forecast, np.zeros(self.readings)))
        return first, filtering.as_readings(own, np.array(forecasts))

    @in_float64
    def closed_loop(
        self, controller: Any, others: np.ndarray, loads: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate a controller from the start of the log, on the fit and then on each of its variants.

        Args:
            controller: Anything with `predict`.
            others: For each step, the measured inputs and then the set points.
            loads: For each step, what is added to the actions. Without them the log's own disturbances act instead,
                for at most as many steps as it has.

        Returns:
            The observations and the actions, with the leading axes (steps, models).
        """
        record, models = self._record, [self.filter, *self.variants]
        filters, surprises = jax.tree.map(lambda *each: np.array(each), *models), run_over(self.filter, record).surprise
        seen, taken, memory = [], [], None
        for step, passed in enumerate(others):
            row = step if loads is None else 0
            if is_start := step == 0 or (loads is None and record.is_start[row]):
                inner = np.array([filtering.started(own, record.reading[row]) for own in models])
                reading = np.tile(self.rows.state[row, : self.readings], (len(models), 1))
            seen.append(np.hstack([reading, np.tile(passed, (len(models), 1))]))
            actions, memory = controller.predict(seen[-1], memory, is_start, deterministic=True)
            taken.append(actions)
            drive = filtering.drive_of(self.filter, seen[-1], actions + (0 if loads is None else loads[step]))
            noise = (record.length[row], surprises[row]) if loads is None else (np.float64(1), 0 * surprises[0])
            reading, inner = jax.device_get(_forecasts(filters, inner, drive, *noise))
        return np.array(seen), np.array(taken)


def _first_unseen(rows: Transitions) -> int:
    return round((1 - _UNSEEN) * len(rows.dt))


def _record_of(own: Tree, task: Task, rows: Transitions) -> Record:
    return Record.of(own, task, rows, path_order(task, rows)[1])


def _filter_of(task: Task, rows: Transitions, readings: int, seed: int) -> Tree:
    first = search.first_filter(readings, np.hstack([rows.state, rows.action]))
    record = _record_of(first, task, rows)
    found = search.searched(first, search.searched_part(record), np.random.default_rng(seed), _READINGS_PER_WEIGHT)
    return search.refined(found.own, record)


def _variants(own: Tree, record: Record, rng: np.random.Generator) -> list[Tree]:
    """By a Bayesian bootstrap, on the rows that the search takes."""
    record, found = search.searched_part(record), []
    for _ in range(_VARIANTS):
        weights = rng.exponential(size=len(record.weight))[np.arange(len(record.weight)) // _RUN]
        weighted = record._replace(weight=record.weight * weights).restarted()
        found.append(improved(Fitted.of(own, weighted)._replace(damping=1e-6), weighted, _VARIANT_STEPS).own)
    return found


def _check_sizes(task: Task, rows: Transitions, readings: int) -> None:
    if task.is_discrete or task.horizon is not None or task.time_index is not None or task.has_multiplier:
        raise ValueError("A plant has continuous actions and runs without end. Leave out the horizon or constraint.")
    if not 1 <= readings <= search.MOST_READINGS or task.state_size - readings + task.action_size > _MOST_DRIVES:
        raise ValueError(
            f"A plant has 1 to {search.MOST_READINGS} readings, and at most {_MOST_DRIVES} actions and inputs. "
            f"This one has {readings} and {task.state_size - readings + task.action_size}. Leave some out."
        )
    if len(rows.dt) < (least := max(_FEWEST_ROWS, _ROWS_PER_CHANNEL * (task.state_size + task.action_size))):
        raise ValueError(f"The log has {len(rows.dt)} usable rows, and this plant needs {least}. Record for longer.")


def plant_rows(task: Task, log: Mapping[str, Any]) -> Transitions:
    has_actions = hasattr(log, "keys") and np.ndim(log.get("action", 0))
    task = replace(task, action_low=None, action_high=None)  # a controller may have less room than the log had
    rows = read_log(task, {**log, "reward": np.zeros(len(log["action"]))} if has_actions else log)
    return take(rows, path_order(task, rows)[0])


@in_float64
def fit_plant(
    log: Mapping[str, Any], task: Task, *, inputs: int = 0, names: Sequence[str] | None = None, seed: int | None = None
) -> Plant:
    """Fit a plant's dynamics to a log of readings and actions. Its sensors may be noisy, coarse, slow or too few.

    Args:
        log: Arrays with a row per transition, as `Agent.learn_from` takes them. It needs no `reward`.
        task: A `Task`. An action without bounds is kept within the range of the log.
        inputs: How many of the observation's last entries are measured disturbances, which no action moves.
        names: What messages call the observation's entries, and then the action's.
        seed: A whole number. None stands for 0.

    Returns:
        A `Plant`. `plan(plant.aimed(cost))` gives its controller.

    Raises:
        ValueError: If the log does not show what the actions do. The message names the experiment to run.
    """
    seed, readings = check_count("seed", seed or 0, 0), task.observation_size - check_count("inputs", inputs, 0)
    _check_sizes(task, rows := plant_rows(task, log), readings)
    numbered = [
        f"{kind} {index}" for kind in ("observation", "action") for index in range(getattr(task, f"{kind}_size"))
    ]
    if len(names := list(names or numbered)) != len(numbered):
        raise ValueError(f"names needs {len(numbered)} entries: those of the observation, and then of the action.")
    if (is_still := np.ptp(rows.next_state[:, :readings], axis=0) == 0).any():
        raise ValueError(f"The reading {names[is_still.argmax()]} never varies in the log. Leave it out.")
    first = search.first_filter(readings, np.hstack([rows.state, rows.action]))
    check_experiment(_record_of(first, task, rows), names[task.observation_size :])
    low, high = (np.array(bound) for bound in (task.action_low, task.action_high))
    task = replace(
        task,
        action_low=tuple(np.where(np.isfinite(low), low, rows.action.min(axis=0))),
        action_high=tuple(np.where(np.isfinite(high), high, rows.action.max(axis=0))),
    )
    if not np.less(task.action_low, task.action_high).all():  # type: ignore[arg-type]
        raise ValueError(
            f"The actions' lower bounds, {task.action_low}, must be below their upper, {task.action_high}."
        )
    with np.errstate(all="ignore"):  # a step of the fit may be unstable, and is then shortened
        own, early = (_filter_of(task, each, readings, seed) for each in (rows, take(rows, slice(_first_unseen(rows)))))
        return Plant(task, rows, own, _variants(own, _record_of(own, task, rows), np.random.default_rng(seed)), early)
