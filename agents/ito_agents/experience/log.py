"""Turning a log, a mapping of arrays with a row per transition, into checked `Transitions`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ito_agents.core.checks import check_choice
from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.coverage import SAMPLE_ROWS, check_actions_vary
from ito_agents.experience.replay import Replay, take

REQUIRED_KEYS = ("observation", "action", "reward", "next_observation")
OPTIONAL_KEYS = ("dt", "time", "terminated", "truncated", "multiplier")
MOST_NUMBERS = 100_000_000  # in one entry of a log: 800 MB
_ROUNDING = 1e-6  # relative; a log may have passed through single precision

Columns = dict[str, np.ndarray]


def _refuse_rows(faulty: np.ndarray, fault: str, remedy: str) -> None:
    rows = np.flatnonzero(faulty.reshape(len(faulty), -1).any(axis=1))
    if len(rows):
        others = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        raise ValueError(f"In row {rows[0]:,} of the log{others} (counting from 0), {fault}. {remedy}")


def _column(name: str, values: Any, count: int, width: int | None) -> np.ndarray:
    """An entry of the log as `(count, width)`, or as `(count,)` if `width` is None."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMc":  # NumPy would turn dates into nanoseconds, and drop an imaginary part
            raise TypeError
        if array.size <= MOST_NUMBERS:
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"The log's {name!r} must be an array of real numbers, not {values!r:.80}. "
            "Give times and lengths as numbers, in the task's unit of time."
        ) from None
    if array.size > MOST_NUMBERS:
        raise ValueError(f"The log's {name!r} holds over {MOST_NUMBERS:,} numbers, the limit. Pass fewer rows.")
    if array.ndim == 0 and name in ("dt", "multiplier"):
        array = np.full(count, array)
    if array.shape[:1] != (count,) or math.prod(array.shape[1:]) != (width or 1):
        raise ValueError(
            f"The log's {name!r} has shape {array.shape}. It must have {count:,} rows, as 'reward' has, "
            f"and {width or 1} in each, as the task has."
        )
    _refuse_rows(~np.isfinite(array), f"{name!r} is NaN or infinite", "Mend or drop such rows.")
    return array.reshape((count, width) if width else count)


def _columns(task: Task, log: Mapping[str, Any]) -> Columns:
    needs = f"A log is a mapping with the keys {', '.join(REQUIRED_KEYS)}"
    if not hasattr(log, "keys"):
        raise ValueError(f"{needs}, not {log!r:.80}. To learn from a file, use `itogym train --log FILE`.")
    names = [check_choice("key of a log", name, REQUIRED_KEYS + OPTIONAL_KEYS) for name in log]
    if missing := [name for name in REQUIRED_KEYS if name not in names]:
        raise ValueError(f"{needs}. This one has no {' and no '.join(map(repr, missing))}.")
    if "multiplier" in names and task.target is None:
        raise ValueError("The log has a 'multiplier', but the task has no constraint. Leave it out, or set a target.")
    count = len(log["reward"]) if getattr(log["reward"], "ndim", isinstance(log["reward"], list | tuple)) else 0
    if not count:
        raise ValueError("The log has no rows. Its 'reward' must be an array with one number for each transition.")
    widths = {"observation": task.observation_size, "next_observation": task.observation_size}
    widths |= {} if task.is_discrete else {"action": task.action_size}
    columns = {name: _column(name, log[name], count, widths.get(name)) for name in names}
    for name in {"terminated", "truncated"} & set(names):
        _refuse_rows(
            ~np.isin(columns[name], (0, 1)), f"{name!r} is neither true nor false", "Use booleans, or 0 and 1."
        )
    return columns


def _actions(task: Task, actions: np.ndarray) -> np.ndarray:
    """Actions as agents keep them: within their bounds, or one-hot."""
    if task.first_choice is not None:
        choices = task.first_choice + np.arange(task.action_size)
        _refuse_rows(~np.isin(actions, choices), "the action is no choice", f"Use {choices[0]} to {choices[-1]}.")
        return (actions[:, None] == choices).astype(np.float64)
    carried_out = task.clip(actions)
    _refuse_rows(
        ~np.isclose(actions, carried_out, rtol=_ROUNDING, atol=0),
        f"the action lies outside the task's bounds, {task.action_low} to {task.action_high}",
        "Log the actions that were carried out, or widen the bounds.",
    )
    return carried_out


def _lengths_from_times(time: np.ndarray, goes_on: np.ndarray, terminated: np.ndarray) -> np.ndarray:
    """The gap to the next row. Where that row starts elsewhere, it is known only if all other gaps are equal."""
    gaps = np.where(goes_on, np.append(np.diff(time), np.nan), np.nan)
    if not goes_on.any():
        raise ValueError("No row of the log starts where the last ended, so 'time' gives no lengths. Add 'dt'.")
    if np.allclose(gaps[goes_on], np.median(gaps[goes_on]), rtol=1e-3, atol=0):
        return np.where(goes_on, gaps, np.median(gaps[goes_on]))
    _refuse_rows(terminated, "an episode ends after a step whose length 'time' does not give", "Add 'dt'.")
    return gaps


def _times_and_lengths(task: Task, columns: Columns, terminated: np.ndarray, ended: np.ndarray) -> Columns:
    """A length is NaN where the log does not give it."""
    before, after = columns["observation"], columns["next_observation"]
    goes_on = np.append((after[:-1] == before[1:]).all(axis=1), False) & ~ended
    time = columns.get("time") if task.time_index is None else before[:, task.time_index]
    if "dt" in columns:
        dt = columns["dt"]
    elif task.time_index is not None:
        dt = after[:, task.time_index] - time
    else:
        dt = np.full(len(before), task.dt) if time is None else _lengths_from_times(time, goes_on, terminated)
    _refuse_rows(dt <= 0, "the step takes no time, or goes back in time", "Sort the rows, and drop repeated times.")
    if time is None:
        elapsed = np.cumsum(dt) - dt
        time = elapsed - np.maximum.accumulate(np.where(np.append(True, ~goes_on[:-1]), elapsed, 0.0))
    return {"time": time, "dt": dt, "next_time": time + dt if task.time_index is None else after[:, task.time_index]}


def restated_rewards(task: Task, rows: Transitions, logged: Any, multiplier: Any) -> Any:
    """The rewards that `multiplier` would have paid in place of `logged`. Only (w - z)^2 - (x - w)^2 depends on it."""
    change = 2 * (multiplier - logged) * (rows.next_state[..., task.target_state_index] - task.target)
    return rows.reward + rows.terminated * change


def _logged_multiplier(task: Task, rows: Transitions, columns: Columns) -> Any:
    """Without the key, the log must have been paid as if the multiplier were the target, as it is at first."""
    if "multiplier" in columns:
        return columns["multiplier"]
    at_target = -((rows.next_state[:, task.target_state_index] - task.target) ** 2)
    size = np.mean(abs(at_target))
    _refuse_rows(
        rows.terminated & ~np.isclose(rows.reward, at_target, rtol=1e-3, atol=1e-3 * size),
        "the last reward is not -(x - target)^2, so another multiplier seems to have paid it",
        "Add the key 'multiplier'.",
    )
    return task.target


def read_log(task: Task, log: Mapping[str, Any]) -> Transitions:
    """Check a log against a task, and return its transitions.

    Args:
        task: The task that the log is of.
        log: Arrays with a row per transition, under the keys `observation`, `action`, `reward` (an amount per step)
            and `next_observation`, and optionally `dt`, `time`, `terminated`, `truncated` and `multiplier`. Without
            `dt`, a step's length comes from the clock in the observation, or else from the next row's `time`, or else
            from the task. With uneven gaps, `time` gives no length for an episode's last row, which is left out.

    Returns:
        NumPy transitions along one axis. Under a constraint, their rewards are restated for a multiplier at the target.

    Raises:
        ValueError: If the log does not fit the task. The message names the key and the row.
    """
    columns = _columns(task, log)
    never = np.zeros(len(columns["reward"]))
    terminated, truncated = (columns.get(name, never) > 0 for name in ("terminated", "truncated"))
    clock = _times_and_lengths(task, columns, terminated, terminated | truncated)
    if task.horizon is not None:
        overrun = (clock["next_time"] - task.horizon) / clock["dt"]
        _refuse_rows(overrun > 0.5, f"the time is past the horizon of {task.horizon:g}", "Start each episode at 0.")
        terminated = terminated | np.isclose(clock["next_time"], task.horizon, rtol=_ROUNDING, atol=0)
    if task.objective == "ergodic":
        _refuse_rows(
            terminated,
            "an episode terminates, which an ergodic task never does",
            "Mark a run that was merely cut off as 'truncated', or make the task episodic or discounted.",
        )
    rows = Transitions(
        **clock,
        state=task.split(columns["observation"], never)[1],
        action=_actions(task, columns["action"]),
        reward=columns["reward"],
        next_state=task.split(columns["next_observation"], never)[1],
        terminated=terminated,
        ended=terminated | truncated,
        valid=np.isfinite(clock["dt"]),
    )
    if task.target is not None:
        rows = rows._replace(reward=restated_rewards(task, rows, _logged_multiplier(task, rows, columns), task.target))
    return take(rows, rows.valid)


def new_rows(task: Task, rows: Transitions, replay: Replay) -> Transitions:
    """The rows of a log that `replay` lacks, if the two together can be learnt from.

    A log that has grown may be given again whole. Its old rows must not count twice.
    """
    if len(rows.reward) > replay.limit:
        raise ValueError(
            f"The log has {len(rows.reward):,} rows, and the agent keeps {replay.limit:,}. "
            "Raise replay_limit, or pass fewer rows."
        )
    for _, block in replay.blocks():
        count = len(block.reward)
        if all(np.array_equal(getattr(rows, name)[:count], getattr(block, name)) for name in ("state", "action")):
            if not np.allclose([rows.reward[:count], rows.dt[:count]], [block.reward, block.dt], rtol=0.01, atol=0):
                raise ValueError(
                    "The log repeats the states and actions of an earlier one, with other rewards or lengths. "
                    "What was learnt cannot be taken back, so give the corrected log to a new agent."
                )
            rows = take(rows, slice(count, None))
    check_actions_vary(task, replay.add(rows).spread(SAMPLE_ROWS))
    return rows
