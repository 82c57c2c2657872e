"""Whether a fitted diffusion deserves belief. Each note is None where it does."""

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import chdtrc

from ito_agents.experience.replay import path_order, take
from ito_agents.models.fitted.fitting import inputs_of, precision
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.fitted.regression import Regression
from ito_agents.models.model import Visits
from ito_agents.networks.scaling import typical_spread

_FALSE_ALARMS = 1e-4  # of each test
_MATERIAL = 0.25  # an error matters from this share of what the fit explains
_GUESS = 0.1
_MEMORIES = (1, 4, 16, 64)  # in steps


def _explained(features: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> float:
    """The root mean square of the part of `errors` that `features` predict, or zero if luck would explain as much."""
    root = np.sqrt(weights / weights.mean())
    basis, sizes, _ = np.linalg.svd(features * root[:, None], full_matrices=False)
    shares = basis[:, sizes > 1e-6 * sizes.max()] * (errors * root)[:, None]
    projection, scatter = shares.sum(axis=0), shares.T @ shares
    if not shares.any() or chdtrc(len(projection), projection @ np.linalg.pinv(scatter) @ projection) > _FALSE_ALARMS:
        return 0.0
    return float(np.sqrt(max(projection @ projection - np.trace(scatter), 0) / len(errors)))


def _bounded(values: np.ndarray) -> np.ndarray:
    return np.tanh((values - np.median(values, axis=0)) / typical_spread(values) / 3)


def _fading_sums(values: np.ndarray, kept: float) -> np.ndarray:
    """Each row plus `kept` times the sum before it. SciPy's filters do the same, but take a second to import."""
    return solve_banded((1, 0), np.outer([1, -kept], np.ones(len(values))), values, check_finite=False)


def remembered_part(model: FittedModel, with_reward: bool) -> str | None:
    """In a diffusion, the past says nothing about a step that the present does not. No fit has seen the past."""
    task, fit = model.fitted_task, model.fit
    order, follows = path_order(task, model.rows)
    rows, readings = take(model.rows, order), (task if model.front is None else model.front.task).state_size
    inputs = inputs_of(task, rows.time, rows.state, rows.action)
    variables, running = fit.scaling.variables(inputs).T, ~rows.terminated
    parts: dict[str, tuple[np.ndarray, Regression, Regression]] = {
        f"the change of state {index}": (change, fit.drift[index], fit.covariance[index, index])
        for index, change in enumerate((rows.next_state - rows.state).T)
    }
    parts["the reward"] = (rows.reward, fit.reward, fit.reward_variance)
    merged, used = max(1.0, float(model.dynamics.step_length) / task.dt), np.flatnonzero(follows & running)
    rates = fit.rates_at(variables).T
    for index, (name, (amounts, rate, variance)) in enumerate(parts.items()):
        if len(used) <= 100 or index >= readings + with_reward:
            break
        fitted = rates[index]
        errors, weights = (amounts / rows.dt - fitted) * running, rows.dt * precision(variance.at(variables))
        past = (
            np.roll(_bounded(np.column_stack([errors * np.sqrt(weights), rows.action])), 1, axis=0) * follows[:, None]
        )
        traces = np.hstack([_fading_sums(past, 1 - 1 / (1 + (steps - 1) * merged)) for steps in _MEMORIES])
        present, root = np.vstack([rate.columns(variables), _bounded(inputs).T]).T[used], np.sqrt(weights[used, None])
        news = traces[used] - present @ np.linalg.lstsq(present * root, traces[used] * root, rcond=None)[0]
        size = np.sqrt(np.cov(fitted, aweights=weights)) + 1e-6 * np.abs(fitted).mean()
        if _explained(news, errors[used], weights[used]) > _MATERIAL * size:
            return name
    return None


def memory_note(model: FittedModel) -> str | None:
    """Behind a filter the rewards are not asked about, since they know more of the state than any reading does."""
    name = remembered_part(model, with_reward=model.front is None)
    return name and (
        f"The fitted model is wrong: earlier steps predict {name}, beyond what the observation and the action do, and "
        "no filter that was tried mends that. Part of the state may be hidden, or actions may act late. Add what is "
        "missing to the observation."
    )


def guessed_share(model: FittedModel, probes: Visits) -> float:
    """The share of `probes` at which the fit extrapolates. It can do so although each input is within its range."""
    task, fit = model.fitted_task, model.fit
    inputs = inputs_of(task, probes.time, probes.state[:, : task.state_size], probes.action)
    return float(np.mean(fit.guess_at(fit.scaling.variables(inputs).T) > _GUESS))
