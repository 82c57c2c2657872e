"""Fitting a model to rows, with a filter in front if they show that one is needed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ito_agents.core.checks import check_count
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Task, Tree, read_task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.log import new_rows, read_log
from ito_agents.experience.replay import Replay, path_order, take
from ito_agents.models.filters import search
from ito_agents.models.filters.front import rows_behind
from ito_agents.models.filters.likelihood import Fitted, Record, misfit_of
from ito_agents.models.filters.queue import delay_of, with_queue
from ito_agents.models.fitted.diagnosis import remembered_part
from ito_agents.models.fitted.fitting import inputs_of
from ito_agents.models.fitted.model import FittedModel, shortage, unfit_reason
from ito_agents.models.model import Front
from ito_agents.networks import filtering
from ito_agents.networks.filtering import queued
from ito_agents.networks.positions import resting_action

MOST_ROWS = 2_000_000


def model_behind(own: Tree | None, task: Task, rows: Transitions, seed: int = 0) -> FittedModel:
    behind = filtering.task_behind(task, own), rows_behind(own, task, rows)
    return FittedModel(*behind, seed=seed, front=own and Front(task, own))


def _found_filter(plain: FittedModel, rows: Transitions, follows: np.ndarray, last: Tree | None, seed: int) -> Tree:
    """The best for `rows` in the order of their paths. It may be the `last`, or None if `plain` does as well."""
    task, first = plain.task, search.first_filter(plain.task.state_size, np.hstack([rows.state, rows.action]))
    first |= {"frame": (last or first)["frame"]}
    record = search.searched_part(Record.of(first, task, rows, follows))
    rows = take(rows, slice(-len(record.weight), None))
    variables = plain.fit.scaling.variables(inputs_of(task, rows.time, rows.state, rows.action)).T
    amounts = plain.fit.rates_at(variables) * rows.dt[:, None]
    errors = np.column_stack([rows.next_state - rows.state, rows.reward]) - amounts
    delay = max(delay_of(record, record.weight * each) for each in errors.T)
    found = search.searched(with_queue(first, delay, resting_action(task)), record, np.random.default_rng(seed))
    kept = None
    if last is not None and queued(last) == queued(found.own):
        kept = Fitted.of(search.refined(last, record), record.restarted())
        found = min(kept, found, key=search.charged)
    without = misfit_of(record, record.next_reading - filtering.scaled_readings(first, rows.state + amounts[:, :-1]))
    if not delay and Fitted.of(found.own, record).misfit >= without:
        return None
    return last if found is kept else found.own


def fitted_model(
    task: Task, rows: Transitions, last: Tree | None = None, looks: bool = True, seed: int = 0
) -> tuple[FittedModel, bool]:
    """The `last` filter is improved. If the fit `looks`, it may instead find another, or that none is needed.

    Also returns whether the model's state means what it did behind the `last`.
    """
    plain = FittedModel(task, rows, seed=seed) if looks or last is None else None
    may_filter = looks and not task.has_multiplier and task.state_size <= search.MOST_READINGS
    if plain is not None and last is None and not (may_filter and remembered_part(plain, with_reward=False)):
        return plain, True
    order, follows = path_order(task, rows)
    own = last if plain is None else _found_filter(plain, take(rows, order), follows, last, seed)
    if own is None and plain is not None:
        return plain, last is None
    refined = search.refined(own, Record.of(own, task, take(rows, order), follows))
    return model_behind(refined, task, rows, seed), own is last


@in_float64
def fit_model(log: Mapping[str, Any], task: Any, *, seed: int | None = None) -> FittedModel:
    """Fit a diffusion to transitions that any policy made. If the readings need a filter, it has one in front.

    Args:
        log: Arrays with a row per transition, as `Agent.learn_from` takes them.
        task: A `Task`, or an environment whose spaces and metadata give one. It is not stepped.
        seed: A whole number, for the networks. None stands for 0.

    Returns:
        A `Model`, which `plan` takes and which `as_env` simulates.
    """
    check_count("seed", seed or 0, 0)
    task = task if isinstance(task, Task) else read_task(task)
    if reason := unfit_reason(task, "fit_model"):
        raise ValueError(reason)
    rows = new_rows(task, read_log(task, log), Replay(task, MOST_ROWS))
    if lack := shortage(task, rows):
        raise ValueError(f"The log is too short to fit: {lack}. Give it more transitions.")
    return fitted_model(task, rows, seed=seed or 0)[0]
