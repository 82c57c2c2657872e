"""Holding a model's promise for a policy against what the real environment pays."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ito_agents.algorithms.fitted.checks import VARIANTS
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.trials import Trial, Wave, shortfall_term
from ito_agents.families.planned import whole_value
from ito_agents.models.filters.front import batch_behind
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.model import Model, Visits
from ito_agents.models.rollout import forecast
from ito_agents.planning.multiplier import lagrangian_constant

_FEWEST_EPISODES, _SHARE_OF_STEPS = 3, 1 / 8  # of those that were learnt from
_DRAWS = 4  # of the model's noise, in each step
_SURE, _MATERIAL = 3.0, 0.15  # standard errors; of the promised gain over a constant action
_CAUTION = 2.0


class Estimate(NamedTuple):
    """An objective, its standard error, and half the width of its 95% interval."""

    value: float
    error: float
    margin: float

    @staticmethod
    def of(value: float, error: float, draws: int = VARIANTS) -> "Estimate":
        """An `error` that rests on few `draws` is itself uncertain."""
        return Estimate(float(value), float(error), float(error * stdtrit(draws - 1, 0.975)))


class Promise(NamedTuple):
    """What a policy earns on the model, with the standard errors of the simulation and of the fit. Also what it gains
    there over a constant action."""

    objective: float
    error: float
    fit_error: float
    gain: float


def played(trial: Trial, episodes: int, learnt: int) -> list[Wave]:
    """Up to so many `episodes`, and fewer if they are long."""
    waves = [next(trial)]
    while (count := len(waves) * len(waves[0].returns)) < _FEWEST_EPISODES or (
        count < episodes and waves[-1].steps_so_far < _SHARE_OF_STEPS * learnt
    ):
        waves.append(next(trial))
    return waves


def plain_estimate(waves: list[Wave]) -> Estimate:
    returns = np.concatenate([each.returns for each in waves])
    return Estimate.of(returns.mean(), returns.std(ddof=1) / math.sqrt(len(returns)), len(returns))


def _weights(task: Task, rows: Transitions) -> np.ndarray:
    """Each step's part in its episode's objective. Those of an episode that was cut stand for the rest of it too."""
    dt = np.where(rows.valid, rows.dt, 0.0)
    if task.objective == "ergodic":
        return rows.valid / dt.sum(axis=0)
    is_cut = ~(rows.terminated & rows.valid).any(axis=0) & bool(task.discount_rate and task.horizon is None)
    covered = np.where(is_cut, -np.expm1(-task.discount_rate * dt.sum(axis=0)), 1.0)
    return rows.valid * np.exp(-task.discount_rate * (dt.cumsum(axis=0) - dt)) / covered


def _surprises(model: Model, parameters: Parameters, batch: Transitions) -> np.ndarray:
    """Two rows: by how much each step's reward, and the critic's value after it, passed the model's forecast.

    If the model is right, both have a mean of zero whatever the critic. This is the paper's martingale condition.
    """
    task, rows, multiplier = model.task, batch.rows(), float(parameters.multiplier)
    critic = {**parameters.critic, "frame": {**parameters.critic["frame"], "level": 0.0}}
    visits = Visits(rows.time, rows.state, task.clip(rows.action), rows.next_state)
    expected = forecast(model, parameters._replace(critic=critic), visits, _DRAWS)[:2]
    earned = rows.reward - rows.terminated * lagrangian_constant(task, multiplier)
    if task.risk_level is not None:
        earned = rows.terminated * shortfall_term(task, rows.next_state[:, -1], multiplier)
    later = whole_value(task, critic, rows.next_time, rows.next_state, multiplier)
    later = np.where(rows.terminated, 0.0, np.exp(-task.discount_rate * rows.dt) * later)
    return (np.array([earned, later]) - expected) * _weights(task, batch)[batch.valid]


def checked(
    model: FittedModel, parameters: Parameters, promise: Promise, waves: list[Wave]
) -> tuple[Estimate, str | None]:
    """The policy's real objective, and what the model gets wrong if its promise is broken.

    The surprises add up to the real objective less the promise, with far less scatter than whole returns have.
    """
    plain, batches = plain_estimate(waves), [each.rows for each in waves if each.rows is not None]
    if len(batches) < len(waves):
        return plain, "the environment overflows under this policy"
    if model.front is not None:
        batches = [batch_behind(model.front.filter, model.front.task, each) for each in batches]
    fine, episodes = model.merged(1), len(waves) * len(waves[0].returns)
    earned, later = np.hstack([_surprises(fine, parameters, each) for each in batches]) / episodes
    gap, error = (earned + later).sum(), float(np.linalg.norm(earned + later))

    def matters(size: float, error: float) -> bool:
        return not abs(size) <= max(_SURE * error, _MATERIAL * promise.gain)

    if matters(earned.sum(), float(np.linalg.norm(earned))):
        return plain, f"the model has the reward wrong where this policy goes, by {earned.sum():+.3g} in all"
    if matters(gap, math.hypot(error, promise.error)) or matters(
        plain.value - promise.objective, math.hypot(plain.margin, error, promise.error)
    ):
        fault = "where this policy goes, the state moves or the episode ends otherwise than the model says"
        return plain, f"{fault}, which comes to {gap:+.3g} step by step"
    # The fit has seen far more steps than the trial, so the trial moves the estimate only as far as it must.
    doubt = max(promise.fit_error**2, _CAUTION * error**2 * len(earned) / len(model.rows.time), gap**2 - error**2)
    share = doubt / (doubt + error**2 + 1e-300)
    return Estimate.of(promise.objective + share * gap, math.hypot(share**0.5 * error, promise.error)), None
