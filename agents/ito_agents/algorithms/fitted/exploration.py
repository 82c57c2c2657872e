"""Collecting transitions: the mean action plus noise that persists, in units found from the data."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ito_agents.algorithms.fitted.dynamics import Model
from ito_agents.algorithms.fitted.networks import holding
from ito_agents.algorithms.fitted.runaways import is_lost
from ito_agents.algorithms.fitted.simulation import Starts, mean_policy, simulate
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.connection import Connection
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.persistent import persistent_noise
from ito_agents.experience.runaways import calm_steps, is_wild
from ito_agents.families.positions import action_ranges, middle_action, resting_action

_FIRST_SHARE, _LATER_SHARE = 0.3, 0.2  # of an action's range
# Of the spread. Noise that is new at every step shows what an action does, but averages out and moves no state.
_FRESH, _LASTING = 1.0, 0.8
_LOOK_EVERY = 3  # steps between two looks for a runaway
_PATHS, _SURE = 16, 3.0  # of a plan's trial on the model: paths, and standard errors
_BLOCK = 64  # steps whose noise is drawn at once


class Exploration(NamedTuple):
    """Act as `parameters` do, plus noise of the size `spread` that forgets in `memory` units of time."""

    parameters: Parameters
    spread: np.ndarray
    memory: np.ndarray


def _constant(parameters: Parameters, action: np.ndarray) -> Parameters:
    return parameters._replace(policy=holding(parameters.policy, action))


def first_exploration(task: Task, parameters: Parameters) -> Exploration:
    """All over a bounded action's range. An unbounded one has no scale to go by, so it starts at 1."""
    ranges = action_ranges(task)
    spread = np.where(np.isfinite(ranges), _FIRST_SHARE * ranges, 1.0)
    return Exploration(_constant(parameters, middle_action(task)), spread, np.array(10 * task.dt))


def next_exploration(
    task: Task, last: np.ndarray, model: Model, parameters: Parameters, rows: Transitions
) -> Exploration:
    """Noise of about the policy's own size; or more than the `last`, for an action that has shown no effect yet.

    A plan that does worse than the middle action on its own model is not played. It would lead the next round far
    away, and the next plan starts from the states that were visited. That holds only if the middle action itself
    keeps the state near, as it does not on an unstable system.
    """
    starts = Starts.of_episodes(rows)
    middle = _constant(parameters, np.clip(middle_action(task), model.dynamics.action_low, model.dynamics.action_high))
    played, plain = (
        simulate(task, model, mean_policy(task, each), each.multiplier, starts, _PATHS) for each in (parameters, middle)
    )
    losses = plain.total - played.total
    if losses.mean() > _SURE * losses.std(ddof=1) / math.sqrt(_PATHS) and not is_lost(model, plain).any():
        parameters, played = middle, plain
    size = np.sqrt(np.average((played.action - resting_action(task)) ** 2, (0, 1), played.weight))
    moving = model.fit.inputs_in(*model.fit.drift, *model.fit.covariance.values())
    has_effect = np.isin(task.observation_size + np.arange(task.action_size), moving)
    spread = np.minimum(np.maximum(2 * size, last / 5), _LATER_SHARE * action_ranges(task))
    wider = np.minimum(5 * last, _FIRST_SHARE * action_ranges(task))
    return Exploration(parameters, np.where(has_effect, spread, wider), np.array(model.time_scale / 2))


class Explorer:
    """Plays from a seeded reset. The same arguments give the same transitions, however they are asked for."""

    def __init__(
        self, env: Connection, task: Task, exploration: Exploration, boldness: float, seed: int, episode: int
    ) -> None:
        self._task, self._act, self._spread = (
            task,
            mean_policy(task, exploration.parameters),
            boldness * exploration.spread,
        )
        self._lanes, self._rng = Lanes(env.env, task, env.has_protocol), np.random.default_rng([seed, 1])
        self._lanes.reset(seed, reset_options(task, task.target, episode))
        self._noises, self._steps = self._noise(math.exp(-task.dt / exploration.memory)), 0
        self._calm, self._was_wild = np.zeros(task.state_size), np.zeros(self._lanes.copies, dtype=bool)

    def _noise(self, kept: float) -> Iterator[np.ndarray]:
        shape = (self._lanes.copies, self._task.action_size)
        slow = self._rng.standard_normal((1, *shape))
        while True:
            kicks, fresh = self._rng.standard_normal((2, _BLOCK, *shape))
            slow = persistent_noise(kicks, slow[-1], kept)
            yield from self._spread * (_LASTING * slow + _FRESH * fresh)

    def _abandon_runaways(self, row: Transitions) -> None:
        self._calm = np.maximum(self._calm, calm_steps(row, self._task.dt))
        wild = is_wild(row, self._calm) & (row.ended == 0)
        lost, self._was_wild = wild & self._was_wild, wild  # one long step may be a jump
        if lost.any():
            self._lanes.restart(lost)
            row.ended[lost] = 1

    def collect(self, steps: int) -> Transitions:
        """At least `steps` transitions, as (steps, copies), with the actions that were carried out."""
        task, lanes, rows, until = self._task, self._lanes, [], self._lanes.transitions + steps
        low, high = np.array(task.action_low), np.array(task.action_high)
        is_whole = np.dtype(task.action_dtype).kind != "f"
        while lanes.transitions < until:
            actions = np.minimum(np.maximum(self._act(*lanes.position) + next(self._noises), low), high)
            actions = np.rint(actions) if is_whole else actions
            rows.append(np.array(lanes.advance(actions[0].tolist() if lanes.is_single else actions), ndmin=2))
            self._steps += 1
            if task.horizon is None and self._steps % _LOOK_EVERY == 0:
                self._abandon_runaways(Transitions.columns(task, rows[-1]))
        return Transitions.unpacked(task, np.array(rows))
