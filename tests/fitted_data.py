"""Made-up transitions, for the tests of fitted models."""

import numpy as np

from ito_agents import Task
from ito_agents.core.transitions import Transitions
from ito_agents.models.fitted.model import FittedModel

DT = 0.02


def transitions(state, action, reward, next_state, dt=DT, terminated=False):
    ones, flags = np.ones(len(state)), np.zeros(len(state), dtype=bool) | terminated
    return Transitions(
        time=0 * ones, state=state, action=action, reward=reward, next_time=dt * ones, next_state=next_state,
        dt=dt * ones, terminated=flags, ended=flags, valid=ones > 0,
    )  # fmt: skip


def well(seed, rows=20_000, dt=DT):
    """dX = (X - X^3 + a) dt + sqrt(0.1 + a^2 / 4) dW, earning -X^2 - a^2."""
    x, a, noise = np.random.default_rng(seed).standard_normal((3, rows, 1))
    lengths = np.reshape(dt, (-1, 1))
    reached = x + (x - x**3 + a) * lengths + np.sqrt((0.1 + a**2 / 4) * lengths) * noise
    return transitions(x, a, -(x**2 + a**2)[:, 0] * dt, reached, dt)


def model_of(rows, **task):
    task = Task(dt=DT, observation_size=rows.state.shape[1], action_size=rows.action.shape[1], **task)
    return FittedModel(task, rows)
