"""From a log's rows to its transitions: each row's action and reward lead to the state in the next row."""

from dataclasses import dataclass, replace

import numpy as np

from ito_lab.logs.options import LogOptions
from ito_lab.logs.rows import LogRows
from ito_lab.tables.request import Findings, counted

Log = dict[str, np.ndarray]  # as `learn_from` takes it

_ROUNDING = 0.05  # of a typical gap: how far a saved time may lie from the horizon that it stands for
_PAUSE = 5  # times the gap that three quarters of all stay within
_FALSE_PAUSES = 0.01  # in a whole log that was sampled at random times


@dataclass(frozen=True)
class Meaning:
    """What the table alone does not say."""

    objective: str
    horizon: float | None
    time_index: int | None  # where the observation holds the time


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


def _is_last(episodes: np.ndarray) -> np.ndarray:
    return np.append(np.diff(episodes) != 0, True)


def _pauses(rows: LogRows, max_gap: float | None, unit: str, findings: Findings) -> np.ndarray:
    """The rows after which the log was paused. Nobody knows what was done or earned until the next."""
    is_last = _is_last(rows.episode)
    gaps = _following(rows.time, is_last) - rows.time
    if not (gaps > 0).any():
        return np.zeros(len(gaps), dtype=bool)
    short, usual = np.quantile(gaps[gaps > 0], [0.25, 0.75], method="lower")
    by_chance = (usual - short) / np.log(3) * np.log(len(gaps) / _FALSE_PAUSES)  # were the gaps exponential
    is_stated = np.isfinite(rows.dt) if rows.next_state.shape[1] else rows.dt >= (1 - _ROUNDING) * gaps
    ends_in_final_state = np.roll(is_last & np.isnan(rows.action).all(axis=1), -1) & (
        rows.terminated | np.roll(rows.terminated, -1)
    )
    is_pause = (gaps > (max_gap or max(_PAUSE * usual, by_chance))) & ~is_stated & ~ends_in_final_state
    if is_pause.any():
        findings.warnings.append(
            f"An episode was cut short at {counted(int(is_pause.sum()), 'pause')} of the log. The gap after {unit} "
            f"{rows.line[is_pause][0]} lasts {gaps[is_pause][0]:.3g}, and a usual one {usual:.3g}. "
            "If such gaps are true steps, raise --max-gap."
        )
    return is_pause


def _since_start(time: np.ndarray, episodes: np.ndarray) -> np.ndarray:
    return time - time[np.searchsorted(episodes, episodes)]


def _clock(time: np.ndarray, whole: np.ndarray, cut: np.ndarray, horizon: float | None, slack: float) -> np.ndarray:
    """Times that fit within the horizon stand as they are.

    Others count from the first row of their episode as it is `whole`, or else as it is `cut` at its pauses.
    """
    if horizon is None:
        return _since_start(time, cut)
    for clock in (time, _since_start(time, whole), _since_start(time, cut)):
        if clock.min() >= 0 and clock.max() <= horizon + slack:
            return clock
    raise ValueError(
        f"An episode of the log lasts {clock.max():g}, longer than the horizon of {horizon:g}. "
        "Correct the horizon, or tell the episodes apart in a column named episode."
    )


def _terminal_episodes(rows: LogRows, meaning: Meaning, is_at_horizon: np.ndarray, is_pause: np.ndarray) -> np.ndarray:
    """For each row, whether its episode truly ends, rather than being cut short."""

    def in_episode(flags: np.ndarray) -> np.ndarray:
        return np.bincount(rows.episode, flags)[rows.episode] > 0

    if meaning.objective == "ergodic":
        return np.zeros(len(rows.time), dtype=bool)
    if meaning.objective == "episodic" and meaning.horizon is None and not rows.terminated.any():
        return ~in_episode(rows.truncated | is_pause)
    return in_episode(rows.terminated | is_at_horizon)


def transitions_of(
    rows: LogRows, meaning: Meaning, options: LogOptions, unit: str, findings: Findings
) -> tuple[Log, np.ndarray, int]:
    """Pair the rows, and return the steps, the moment at which each begins, and the number of episodes.

    `unit` is what the user calls a row. Steps that touch an empty cell are left out, with a warning.
    """
    whole, reward = rows.episode, _rewards(rows, _is_last(rows.episode), options.reward_row, findings)
    is_pause = _pauses(rows, options.max_gap, unit, findings)
    rows = replace(rows, episode=np.append(0, (_is_last(whole) | is_pause)[:-1].cumsum()))
    if options.dt is not None:
        rows = replace(rows, time=options.dt * _since_start(np.arange(len(whole), dtype=float), whole))
    is_last = _is_last(rows.episode)
    gaps = _following(rows.time, is_last) - rows.time
    has_next_state = rows.next_state.shape[1] > 0
    dt = np.where(np.isfinite(rows.dt) & (is_last | has_next_state), rows.dt, gaps)
    if options.dt is not None:
        dt = np.full(len(dt), options.dt)
    if not np.isfinite(dt).any():
        raise ValueError("No episode of the log has two rows, so it holds no step. Check --episode-column.")
    typical, longest = float(np.nanmedian(dt)), float(np.nanmax(dt))
    slack = _ROUNDING * typical
    time = _clock(rows.time, whole, rows.episode, meaning.horizon, slack)
    time_left = (np.inf if meaning.horizon is None else meaning.horizon) - time

    # An episode's last row is either its final state, or one more step whose end the log may not show.
    is_final_state = is_last & (np.isnan(rows.action).all(axis=1) | np.isnan(reward) | (time_left <= slack))
    is_open = is_last & ~is_final_state
    meets_horizon = is_open & (time_left <= longest + slack) & ~rows.truncated
    is_terminal = _terminal_episodes(rows, meaning, meets_horizon | (time_left <= slack), is_pause)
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
    reward = (reward * dt if options.reward_is_rate else reward) + on_arrival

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
    return {name: values[kept] for name, values in log.items()}, rows.moment[kept], int(rows.episode[-1]) + 1
