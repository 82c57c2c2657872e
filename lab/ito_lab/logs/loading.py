"""A log's file and the user's options, as transitions and the task that they pose."""

import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ito_agents import Task
from ito_lab.logs.columns import Columns
from ito_lab.logs.names import is_per_time, is_rate
from ito_lab.logs.options import LogOptions
from ito_lab.logs.rows import LogRows
from ito_lab.logs.table import read_rows
from ito_lab.logs.transitions import Log, Meaning, transitions_of
from ito_lab.tables.request import Findings, counted, listed


@dataclass(frozen=True)
class LoadedLog:
    transitions: Log
    moments: np.ndarray  # when each step began
    task: Task
    states: list[str]  # the headers
    actions: list[str]
    warnings: list[str]


def _objective(posed: dict[str, Any], has_terminal_rows: bool) -> str:
    objective, horizon, rate = posed.get("objective"), posed.get("horizon"), posed.get("discount_rate")
    if horizon is not None and objective not in (None, "episodic"):
        raise ValueError(f"A task with a --horizon is episodic, not {objective}. Leave out one of the two options.")
    if objective == "discounted" and not rate:
        raise ValueError("--objective discounted needs a positive --discount-rate, per unit of the log's time.")
    if objective == "ergodic" and rate:
        raise ValueError("--objective ergodic is the long-run average, which has no --discount-rate. Leave out one.")
    if horizon is not None:
        return "episodic"
    return objective or ("discounted" if rate else "episodic" if has_terminal_rows else "ergodic")


def _new_task(posed: dict[str, Any], log: Log) -> Task:
    actions = log["action"].shape[1]
    low, high = (np.ravel(posed.get(name, end)) for name, end in (("action_low", -np.inf), ("action_high", np.inf)))
    if not {low.size, high.size} <= {1, actions} or not (low < high).all():
        raise ValueError(
            f"The log has {counted(actions, 'action')}. Give --action-low and --action-high one number, or one for "
            "each, with the lower bound below the upper."
        )
    return Task(dt=float(log["dt"].mean()), observation_size=log["observation"].shape[1], action_size=actions, **posed)


def _check_sizes(task: Task, states: list[str], actions: list[str]) -> None:
    sizes = (("state", states, task.state_size), ("action", actions, 1 if task.is_discrete else task.action_size))
    for role, names, size in sizes:
        if len(names) != size:
            raise ValueError(
                f"The task's {role} has {counted(size, 'number')}, and the log's has {len(names)} ({listed(names)}). "
                f"Choose the columns with --{role}-columns."
            )


def rows_of(path: Path, options: LogOptions, findings: Findings) -> tuple[LogRows, Columns]:
    try:
        return read_rows(path, options, findings)
    except ValueError as error:
        raise ValueError(" ".join([str(error), *findings.doubts])) from None


def announce(path: Path, log: Log, episodes: int, findings: Findings, more: str = "") -> None:
    lengths = " to ".join(dict.fromkeys(f"{each:.3g}" for each in (log["dt"].min(), log["dt"].max())))
    print(
        f"{path}: {counted(len(log['dt']), 'step')} in {counted(episodes, 'episode')}, each lasting {lengths}.{more}",
        *findings.doubts,
        *findings.notes,
        sep="\n",
        file=sys.stderr,
    )
    for warning in findings.warnings:
        warnings.warn(warning, stacklevel=3)


def load_log(path: Path, options: LogOptions, task: Task | dict[str, Any]) -> LoadedLog:
    """Read a log for a known `task`, or for a new one with these fields. Says on standard error what was read."""
    findings = Findings()
    rows, columns = rows_of(path, options, findings)
    states, actions, (reward,) = (columns.names(role) for role in ("state", "action", "reward"))
    if isinstance(task, Task):
        _check_sizes(task, states, actions)
        shape = {"objective": task.objective, "horizon": task.horizon, "time_index": task.time_index}
    else:
        horizon = task.get("horizon")
        objective = _objective(task, bool(rows.terminated.any()))
        shape = {"objective": objective, "horizon": horizon, "time_index": None if horizon is None else 0}
    options = replace(options, reward_is_rate=options.reward_is_rate or is_rate(reward))
    if is_per_time(reward) and not options.reward_is_rate:
        findings.warnings.append(
            f"{reward!r} is taken as the amount earned in each step. If it is a rate, pass --reward-is-rate, and "
            "count time in its unit."
        )
    log, moments, episodes = transitions_of(rows, Meaning(**shape), options, columns.unit, findings)  # type: ignore[arg-type]
    task = task if isinstance(task, Task) else _new_task({**task, **shape}, log)
    roles = (
        f" The objective is {task.objective}.\nState: {listed(states)}. Action: {listed(actions)}. "
        f"Reward: {reward}, {'per unit of time' if options.reward_is_rate else 'as an amount per step'}."
    )
    announce(path, log, episodes, findings, roles)
    return LoadedLog(log, moments, task, states, actions, findings.warnings)
