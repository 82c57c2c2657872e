"""From a log's rows to its transitions: each row's action and reward lead to the state in the next row."""

from dataclasses import dataclass

import numpy as np

from ito_lab.logs.table import LogRows
from ito_lab.tables.request import Findings, counted

Log = dict[str, np.ndarray]  # as `learn_from` takes it

_ROUNDING = 0.05  # of a typical gap: how far a saved time may lie from the horizon that it stands for
_SUSPECT_GAP = 100  # typical gaps


@dataclass(frozen=True)
class Meaning:
    """What the table alone does not say."""

    objective: str
    horizon: float | None
    time_index: int | None  # where the observation holds the time
    reward_is_rate: bool
    reward_row: str | None  # "start" or "end" of the step that earned it; None to go by the empty cells


def _following(values: np.ndarray, is_last: np.ndarray) -> np.ndarray:
    """Each row's successor in its episode, or NaN."""
    shifted = np.roll(values, -1, axis=0)
    shifted[is_last] = np.nan
    return shifted


def _rewards(rows: LogRows, is_last: np.ndarray, reward_row: str | None, findings: Findings) -> np.ndarray:
    """The reward of the step that starts in each row."""
    is_empty = np.isnan(rows.reward)
    if reward_row is None and is_empty[np.roll(is_last, 1)].all() and not is_empty[is_last].all():
        findings.notes.append(
            "No episode's first row has a reward, so each is taken for the step that ends in its row."
        )
        reward_row = "end"
    return _following(rows.reward, is_last) if reward_row == "end" else rows.reward


def _clock(rows: LogRows, horizon: float | None, slack: float) -> np.ndarray:
    """Times that fit within the horizon stand as they are. Others count from their episode's first row."""
    if horizon is not None and rows.time.min() >= 0 and rows.time.max() <= horizon + slack:
        return rows.time
    time = rows.time - rows.time[np.searchsorted(rows.episode, rows.episode)]
    if horizon is not None and time.max() > horizon + slack:
        raise ValueError(
            f"An episode of the log lasts {time.max():g}, longer than the horizon of {horizon:g}. "
            "Correct the horizon, or tell the episodes apart in a column named episode."
        )
    return time


def _terminal_episodes(rows: LogRows, meaning: Meaning, is_at_horizon: np.ndarray) -> np.ndarray:
    """For each row, whether its episode truly ends, rather than being cut short."""

    def in_episode(flags: np.ndarray) -> np.ndarray:
        return np.bincount(rows.episode, flags)[rows.episode] > 0

    if meaning.objective == "ergodic":
        return np.zeros(len(rows.time), dtype=bool)
    if meaning.objective == "episodic" and meaning.horizon is None and not rows.terminated.any():
        return ~in_episode(rows.truncated)
    return in_episode(rows.terminated | is_at_horizon)


def transitions_of(rows: LogRows, meaning: Meaning, unit: str, findings: Findings) -> Log:
    """Pair the rows. `unit` is what the user calls one. Steps that touch an empty cell are left out, with a warning."""
    is_last = np.append(np.diff(rows.episode) != 0, True)
    gaps = _following(rows.time, is_last) - rows.time
    has_next_state = rows.next_state.shape[1] > 0
    dt = np.where(np.isfinite(rows.dt) & (is_last | has_next_state), rows.dt, gaps)
    if not np.isfinite(dt).any():
        raise ValueError("No episode of the log has two rows, so it holds no step. Check --episode-column.")
    typical, longest = float(np.nanmedian(dt)), float(np.nanmax(dt))
    slack = _ROUNDING * typical
    time, reward = _clock(rows, meaning.horizon, slack), _rewards(rows, is_last, meaning.reward_row, findings)
    time_left = (np.inf if meaning.horizon is None else meaning.horizon) - time

    # An episode's last row is either its final state, or one more step whose end the log may not show.
    is_final_state = is_last & (np.isnan(rows.action).all(axis=1) | np.isnan(reward) | (time_left <= slack))
    is_open = is_last & ~is_final_state
    meets_horizon = is_open & (time_left <= longest + slack) & ~rows.truncated
    is_terminal = _terminal_episodes(rows, meaning, meets_horizon | (time_left <= slack))
    is_step = ~is_final_state & (~is_open | is_terminal | has_next_state)
    ends_episode = is_step & (is_last | ~np.roll(is_step, -1))
    if longest - np.nanmin(dt) <= slack:
        dt = np.where(np.isnan(dt), typical, dt)
    dt = np.where(np.isnan(dt) & is_terminal, np.where(meets_horizon, time_left, typical), dt)
    is_step &= np.isfinite(dt)

    next_state = rows.next_state if has_next_state else _following(rows.state, is_last)
    if not has_next_state and (is_unseen := is_open & is_terminal).any():
        next_state[is_unseen] = rows.state[is_unseen]
        findings.warnings.append(
            f"The log does not show the final state of {counted(int(is_unseen.sum()), 'episode')}, so the state before "
            "stands in for it. Add a last row to each, with its time and state and no action."
        )
    on_arrival = np.roll(np.where(is_final_state & is_terminal, np.nan_to_num(reward), 0.0), -1) * ~is_last
    if on_arrival.any():
        findings.notes.append("The reward beside an episode's final state is paid once, on reaching it.")
    reward = (reward * dt if meaning.reward_is_rate else reward) + on_arrival

    def observed(states: np.ndarray, times: np.ndarray) -> np.ndarray:
        return states if meaning.time_index is None else np.insert(states, meaning.time_index, times, axis=1)

    log = {
        "observation": observed(rows.state, time),
        "action": rows.action,
        "reward": reward,
        "next_observation": observed(next_state, np.minimum(time + dt, time + time_left)),
        "dt": dt,
        "terminated": ends_episode & is_terminal,
        "truncated": ends_episode & ~is_terminal,
    }
    is_whole = np.isfinite(np.column_stack(list(log.values()))).all(axis=1)
    if (lacking := is_step & ~is_whole).any():
        findings.warnings.append(
            f"Left out for an empty cell: {counted(int(lacking.sum()), 'step')} of the log, "
            f"the first from {unit} {rows.line[lacking][0]}."
        )
    if not (kept := is_step & is_whole).any():
        raise ValueError("The log holds no whole step: a time, a state, an action, a reward and the state after it.")
    if longest > _SUSPECT_GAP * typical:
        findings.warnings.append(
            f"The step from {unit} {rows.line[np.nanargmax(dt)]} lasts {longest:.3g}, and a typical one {typical:.3g}. "
            "If the log was paused there, begin a new episode."
        )
    return {name: values[kept] for name, values in log.items()}
