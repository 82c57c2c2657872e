"""A log's rows as numbers, and their order by episode and time."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from ito_lab.tables.request import Findings, counted


@dataclass(frozen=True)
class LogRows:
    """One entry for each row of the table. NaN stands for an empty cell."""

    line: np.ndarray
    episode: np.ndarray  # whole numbers
    time: np.ndarray
    moment: np.ndarray  # the time as written, which stays the same when the file grows
    state: np.ndarray  # (rows, states)
    action: np.ndarray  # (rows, actions)
    reward: np.ndarray
    next_state: np.ndarray  # (rows, states), or (rows, 0) if the log leaves it to the next row
    dt: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    is_first: np.ndarray

    def take(self, index: np.ndarray) -> "LogRows":
        return LogRows(**{field.name: getattr(self, field.name)[index] for field in fields(self)})


def _closes_episode(rows: LogRows) -> np.ndarray:
    """For each row but the last. A flag stands beside the last action, or beside the final state that follows it."""
    is_flagged = rows.terminated | rows.truncated
    is_final_state = np.isnan(rows.action).all(axis=1) & np.append(False, is_flagged[:-1] & (np.diff(rows.time) > 0))
    return ((is_flagged | is_final_state)[:-1] & ~is_final_state[1:]) | rows.is_first[1:]


def in_order(
    rows: LogRows, has_episodes: bool, only_orders: bool, place: Callable[[int], str], findings: Findings
) -> LogRows:
    """Sort the rows, and number their episodes. A time that `only_orders` them may be too coarse to tell two apart."""
    values = np.column_stack([rows.episode, rows.time, rows.state, rows.action, rows.reward, rows.next_state])
    is_copy = pd.DataFrame(values).duplicated().to_numpy() & (not only_orders)
    if not has_episodes:  # two episodes may well begin alike
        is_copy = is_copy & (np.diff(rows.time, prepend=np.nan) == 0)
    if is_copy.any():
        findings.notes.append(f"Left out: {counted(int(is_copy.sum()), 'row')} that only repeated another.")
        rows = rows.take(~is_copy)
    if (np.diff(rows.time) < 0).sum() > (np.diff(rows.time) > 0).sum():  # the newest row is the first
        rows = rows.take(np.arange(len(rows.time))[::-1])
    if has_episodes:
        rows = rows.take(np.lexsort((rows.time, rows.episode)))
        begins = (np.diff(rows.episode) != 0) | _closes_episode(rows)
    else:
        goes_back = np.diff(rows.time) < 0
        begins = _closes_episode(rows) | (goes_back & (rows.time[1:] == rows.time[0]))
        if (goes_back & ~begins).any():
            raise ValueError(
                f"Time goes back in {place(rows.line[1:][goes_back & ~begins][0])} of the log. If an episode begins "
                "there, add a column named episode. Otherwise sort the rows by time."
            )
    rows = replace(rows, episode=np.append(0, begins.cumsum()))
    if not only_orders and (is_tied := (np.diff(rows.time) == 0) & (np.diff(rows.episode) == 0)).any():
        first, second = sorted(rows.line[np.argmax(is_tied) :][:2])
        raise ValueError(
            f"The log has one time for two different rows, {place(first)} and {place(second)}. If the rows are "
            "evenly spaced, give their step with --dt. Otherwise tell the episodes apart with --episode-column."
        )
    return rows
