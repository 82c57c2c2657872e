"""Trying policies on the environment itself, without exploring, to see which earns more."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.connection import Connection
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.player import Behaviour, Player

_DISCOUNT_TIMES = 4  # after which the rest of an episode is extrapolated
_SHARE_OF_STEPS, _FEWEST_STEPS = 1 / 8, 100  # of such an episode
_BLOCK = 256  # steps
_FEWEST_EPISODES, _SURE = 3, 3.0  # before a policy passes; standard errors
_MOST_WAVES = 1000  # where episodes last a step or two, each costs far more than its steps
_MOSTLY = 7 / 8
_LOST = -1e100  # the return of an episode that overflows


class Wave(NamedTuple):
    """An episode of each copy. `rows` are (steps, copies), or None after an overflow."""

    returns: np.ndarray
    steps_so_far: int
    rows: Transitions | None


Trial = Iterator[Wave]


def _most_steps(task: Task, learnt: int) -> int | None:
    """Where a trial's episodes are cut, so that it takes a time in proportion to the steps that were `learnt`."""
    if task.horizon is not None:
        return None
    if task.objective == "episodic" and not task.discount_rate:
        return learnt
    lasting = _DISCOUNT_TIMES / task.discount_rate / task.dt if task.discount_rate else math.inf
    return math.ceil(min(lasting, max(_SHARE_OF_STEPS * learnt, _FEWEST_STEPS)))


def shortfall_term(task: Task, total: np.ndarray, threshold: float) -> np.ndarray:
    """At the best `threshold`, its mean over episodes is the expected shortfall of their `total` rewards."""
    return threshold - np.maximum(threshold - total, 0) / (1 - (task.risk_level or 0.0))


def _returns(task: Task, rows: Transitions, threshold: float) -> np.ndarray:
    """Each copy's objective. The rate of an episode's second half stands for all that follows a cut."""
    reward, dt = np.where(rows.valid, rows.reward, 0.0), np.where(rows.valid, rows.dt, 0.0)
    end = dt.cumsum(axis=0)
    is_late = end > end[-1] / 2
    rate = (reward * is_late).sum(axis=0) / (dt * is_late).sum(axis=0)
    total = (reward * np.exp(-task.discount_rate * (end - dt))).sum(axis=0)
    if task.horizon is None and task.discount_rate:
        goes_on = ~(rows.terminated & rows.valid).any(axis=0)
        total += goes_on * rate * np.exp(-task.discount_rate * end[-1]) / task.discount_rate
    total = total if task.risk_level is None else shortfall_term(task, total, threshold)
    return np.nan_to_num(rate if task.objective == "ergodic" else total, nan=_LOST).clip(_LOST, -_LOST)


class Trials(NamedTuple):
    """The environment, lent to an algorithm for trying policies after `learnt` steps. These steps are not counted."""

    task: Task
    connection: Connection
    learnt: int
    seed: int

    def of(self, act: Behaviour, multiplier: float) -> Trial:
        """Play `act`'s mean action, paid at `multiplier`. Every policy meets the same noise."""
        task, connection, rng = self.task, self.connection, np.random.default_rng([self.seed, 2, self.learnt])
        lanes = Lanes(connection.env, task, connection.has_protocol)
        player, calm, episode = Player(task, lanes, act), np.zeros((_BLOCK, lanes.copies, task.action_size)), 0
        while True:
            lanes.reset(int(rng.integers(2**31)), reset_options(task, multiplier, episode))
            lanes.play_one_episode(_most_steps(task, self.learnt))
            pieces, episode = [], episode + lanes.copies
            try:
                with np.errstate(all="ignore"):
                    while lanes.playing:
                        pieces.append(player.play(calm))
                    rows = Transitions.unpacked(task, np.concatenate(pieces))
                    wave = Wave(_returns(task, rows, float(act.parameters.multiplier)), lanes.transitions, rows)
            except FloatingPointError:
                wave = Wave(np.full(lanes.copies, _LOST), lanes.transitions, None)
            yield wave


def _error(gains: np.ndarray) -> float:
    return float(gains.std(ddof=1) / math.sqrt(len(gains)))


def _is_clear_loss(gains: np.ndarray) -> bool:
    """An unstable policy's losses differ by powers of ten, which no standard error sums up."""
    return bool(gains.mean() < -_SURE * _error(gains) or (gains.mean() < 0 and np.mean(gains < 0) >= _MOSTLY))


def clear_loss(own: Trial, rival: Trial, episodes: int, learnt: int) -> np.ndarray | None:
    """Both policies' returns, as two rows, if `own` clearly loses. The trial ends early once it is ahead.

    A policy that insures against a rare event loses every episode without one. So a loss in so many `episodes` counts
    only if it lasts until the trial has taken as many steps as were `learnt` from.
    """
    waves: list[list[np.ndarray]] = []

    def play() -> int:
        (returns, taken, *_), (rival_returns, rival_taken, *_) = next(own), next(rival)
        waves.append([returns, rival_returns])
        return taken + rival_taken

    def gains() -> np.ndarray:
        return np.subtract(*np.hstack(waves))

    while not waves or len(gains()) < max(episodes, _FEWEST_EPISODES):
        steps = play()
        if len(gains()) >= _FEWEST_EPISODES and gains().mean() >= _error(gains()):
            return None
    if not _is_clear_loss(gains()):
        return None
    while steps < learnt and len(waves) < _MOST_WAVES:
        steps = play()
    return np.hstack(waves) if _is_clear_loss(gains()) else None


def mean_return(trial: Trial, waves: int, episodes: int, learnt: int) -> float:
    """Over so many `waves`. Long episodes make do with so many `episodes`, once they have taken the `learnt` steps."""
    returns: list[float] = []
    for wave in itertools.islice(trial, waves):
        returns.extend(wave.returns)
        if len(returns) >= max(episodes, _FEWEST_EPISODES) and wave.steps_so_far >= learnt:
            break
    return float(np.mean(returns))
