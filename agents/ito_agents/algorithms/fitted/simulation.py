"""Whole episodes on the fitted diffusion, in NumPy: for the multiplier and for checking a policy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.fitted import networks
from ito_agents.algorithms.fitted.dynamics import Dynamics, Model, Move
from ito_agents.algorithms.fitted.updates import step_returns
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.families.positions import positions

_MOST_STEPS = 300

Act = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (times, states) -> actions


class Starts(NamedTuple):
    time: np.ndarray
    state: np.ndarray

    @staticmethod
    def of_episodes(rows: Transitions) -> "Starts":
        """Where episodes began, however the rows of several copies are interleaved."""
        is_first = rows.time <= rows.time.min()
        return Starts(rows.time[is_first], rows.state[is_first])

    def draw(self, rng: np.random.Generator, *shape: int) -> "Starts":
        chosen = rng.integers(len(self.time), size=shape)
        return Starts(self.time[chosen], self.state[chosen])


class Visits(NamedTuple):
    time: np.ndarray
    state: np.ndarray
    action: np.ndarray


class Episodes(NamedTuple):
    """Leading axes are (steps, paths). `weight` is a step's discount times the chance to reach it."""

    time: np.ndarray
    state: np.ndarray
    action: np.ndarray
    weight: np.ndarray
    total: np.ndarray  # (paths,)
    shocks: np.ndarray  # (paths, states): the sum of all noise


def mean_policy(task: Task, parameters: Parameters) -> Act:
    def act(time: np.ndarray, state: np.ndarray) -> np.ndarray:
        return networks.action(task, parameters.policy, positions(task, time, state, parameters.multiplier))

    return act


def simulate(
    task: Task,
    model: Model,
    act: Act,
    multiplier: float,
    starts: Starts,
    paths: int,
    dynamics: Dynamics | None = None,
    steps: int | None = None,
) -> Episodes:
    """The same paths at every call, so that two policies or two `dynamics` can be compared."""
    dynamics, rng = dynamics or model.dynamics, np.random.default_rng(0)
    span = task.horizon or (4 / task.discount_rate if task.discount_rate else math.inf)
    steps = steps or math.ceil(min(span / float(dynamics.step_length), math.inf if task.horizon else _MOST_STEPS))
    first = starts.draw(rng, paths // 2)
    time, state, visited = np.tile(first.time, 2), np.tile(first.state, (2, 1)), []
    for _ in range(steps + 1):
        action = act(time, state)
        move = dynamics.step(time, state, action, model.draw_noise(rng, paths))
        visited.append((time, state, action, move))
        time, state = move.time, move.state
    moves: Move
    times, states, actions, moves = jax.tree.map(lambda *rows: np.array(rows), *visited)
    earned, kept = step_returns(task, states, moves, multiplier, 0.0)
    weight = np.cumprod(np.vstack([np.ones(paths), kept]), axis=0)
    return Episodes(times, states, actions, weight, (weight[:-1] * earned).sum(axis=0), moves.shock.sum(axis=0))


def action_values(
    task: Task, model: Model, parameters: Parameters, rows: Transitions, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The model's forecast of a step's reward plus the critic's next value, and the standard deviation of the latter.

    Each Brownian motion is moved either way in turn, which is exact where the critic is a cubic.
    """
    size, dynamics = task.state_size, model.dynamics
    drift, covariance, outputs = dynamics.coefficients_at(rows.time, rows.state, actions)
    noise = math.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])[:, None, :] * np.ones((len(actions), 1))
    reached = rows.state + drift * rows.dt[:, None] + dynamics.root_times(covariance, noise) * np.sqrt(rows.dt)[:, None]
    time = np.broadcast_to(rows.time + rows.dt, reached.shape[:2])
    values = networks.whole_value(task, parameters.critic, time, reached, parameters.multiplier)
    return outputs.reward * rows.dt + np.exp(-task.discount_rate * rows.dt) * values.mean(axis=0), values.std(axis=0)
