"""A policy's objective on a model."""

import math
from typing import Any

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.models.model import Model
from ito_agents.models.rollout import PATHS, blocks


def objectives(model: Model, parameters: Parameters, steps: int, seed: Any) -> np.ndarray:
    """One for each mirrored pair of paths. The rate of a path's second half stands for all that follows `steps`."""
    task, done = model.task, 0
    total, late, lasted = np.zeros((3, PATHS))
    for block in blocks(model, parameters, steps, seed):
        is_late = (done + np.arange(len(block.time)) >= steps / 2)[:, None]
        undone = np.exp(task.discount_rate * (block.time - model.start_time)) * (block.weight > 0)
        gains, done = block.gains, done + len(block.time)
        total, late = total + gains.sum(axis=0), late + np.where(is_late & (undone > 0), gains * undone, 0).sum(axis=0)
        lasted += (is_late * block.weight * undone * block.move.length).sum(axis=0)
    rate = np.where(np.isfinite(total), late / np.maximum(lasted, 1e-300), -np.inf)
    if task.objective == "ergodic":
        total = rate
    elif task.horizon is None and task.discount_rate:
        annuity = float(model.step_length) / -math.expm1(-task.discount_rate * float(model.step_length))
        left = np.nan_to_num(block.weight[-1] * block.move.kept[-1])
        total = total + np.where(left > 0, left * annuity * rate, 0.0)
    if task.target is not None:
        total = total + (parameters.multiplier - task.target) ** 2
    return total.reshape(2, -1).mean(axis=0)
