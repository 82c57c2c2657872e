"""Whether a fitted diffusion deserves belief. Each note is None where it does."""

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import chdtrc

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.replay import spread_positions, successors, take
from ito_agents.families import planned
from ito_agents.models.fitted.fitting import inputs_of, precision
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.fitted.regression import Regression
from ito_agents.models.model import Visits
from ito_agents.networks.scaling import typical_spread

_FALSE_ALARMS = 1e-4  # of each test
_MATERIAL = 0.25  # an error matters from this share of what the fit explains
_MEMORIES = (1, 4, 16, 64)  # in steps
_HELD_OUT = 0.1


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


def _by_episode(task: Task, rows: Transitions) -> tuple[Transitions, np.ndarray]:
    """The rows in the order of their paths, though copies were interleaved; and which follow the row before them."""
    path = list(range(len(rows.time)))
    for index, ahead in enumerate(successors(task, rows).tolist()):
        path[index + ahead] = path[index]
    order = np.argsort(path, kind="stable")
    return take(rows, order), np.diff(np.take(path, order), prepend=-1) == 0


def _fading_sums(values: np.ndarray, kept: float) -> np.ndarray:
    """Each row plus `kept` times the sum before it. SciPy's filters do the same, but take a second to import."""
    return solve_banded((1, 0), np.outer([1, -kept], np.ones(len(values))), values, check_finite=False)


def memory_note(model: FittedModel) -> str | None:
    """In a diffusion, the past says nothing about a step that the present does not. No fit has seen the past."""
    task, (rows, follows) = model.task, _by_episode(model.task, model.rows)
    fit, inputs = model.fit, inputs_of(task, rows.time, rows.state, rows.action)
    variables, running = fit.scaling.variables(inputs).T, ~rows.terminated
    parts: dict[str, tuple[np.ndarray, Regression, Regression]] = {
        f"the change of state {index}": (change, fit.drift[index], fit.covariance[index, index])
        for index, change in enumerate((rows.next_state - rows.state).T)
    }
    parts["the reward"] = (rows.reward, fit.reward, fit.reward_variance)
    merged, used = max(1.0, float(model.dynamics.step_length) / task.dt), np.flatnonzero(follows & running)
    for name, (amounts, rate, variance) in parts.items() if len(used) > 100 else ():
        fitted, weights = rate.at(variables), rows.dt * precision(variance.at(variables))
        errors = (amounts / rows.dt - fitted) * running
        past = (
            np.roll(_bounded(np.column_stack([errors * np.sqrt(weights), rows.action])), 1, axis=0) * follows[:, None]
        )
        traces = np.hstack([_fading_sums(past, 1 - 1 / (1 + (steps - 1) * merged)) for steps in _MEMORIES])
        present, root = np.vstack([rate.columns(variables), _bounded(inputs).T]).T[used], np.sqrt(weights[used, None])
        news = traces[used] - present @ np.linalg.lstsq(present * root, traces[used] * root, rcond=None)[0]
        size = np.sqrt(np.cov(fitted, aweights=weights)) + 1e-6 * np.abs(fitted).mean()
        if _explained(news, errors[used], weights[used]) > _MATERIAL * size:
            return (
                f"The fitted model is wrong: earlier steps predict {name}, beyond what the observation and the action "
                "do. Part of the state may be hidden, or actions may act late. Add what is missing to the observation, "
                "such as the last few observations and actions."
            )
    return None


def _action_values(
    model: FittedModel, parameters: Parameters, rows: Transitions, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The model's forecast of a step's reward plus the critic's next value, and the standard deviation of the latter.

    Each Brownian motion is moved either way in turn, which is exact where the critic is a cubic.
    """
    task, size, dynamics = model.task, model.task.state_size, model.dynamics
    drift, covariance, rate = dynamics.coefficients_at(rows.time, rows.state, actions)
    noise = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])[:, None, :] * np.ones((len(actions), 1))
    reached = rows.state + drift * rows.dt[:, None] + dynamics.root_times(covariance, noise) * np.sqrt(rows.dt)[:, None]
    time = np.broadcast_to(rows.time + rows.dt, reached.shape[:2])
    values = planned.whole_value(task, parameters.critic, time, reached, parameters.multiplier)
    return rate * rows.dt + np.exp(-task.discount_rate * rows.dt) * values.mean(axis=0), values.std(axis=0)


def martingale_note(model: FittedModel, parameters: Parameters, unseen: Transitions) -> str | None:
    """On transitions that the fit has not seen, the reward plus the critic's next value must differ from the model's
    forecast of that sum by noise alone: nothing known before the step may predict the difference."""
    task, rows = model.task, take(unseen, spread_positions(len(unseen.time), 8192))
    if len(rows.time) < 100:
        return None
    chosen = planned.mean_action(task, parameters, rows.time, rows.state)
    forecast, spread = _action_values(model, parameters, rows, rows.action)
    reached = planned.whole_value(task, parameters.critic, rows.next_time, rows.next_state, parameters.multiplier)
    # A last step's reward holds a lump sum. Leaving such steps out would bias the rest, so the forecast stands in.
    running = model.dynamics.coefficients_at(rows.time, rows.state, rows.action)[2] * rows.dt
    real = np.where(rows.terminated, running, rows.reward) + np.exp(-task.discount_rate * rows.dt) * reached
    advantage = (forecast - _action_values(model, parameters, rows, chosen)[0]) / rows.dt
    weights = rows.dt**2 / (spread**2 + np.median(spread**2) + np.median((real - forecast) ** 2) + 1e-300)
    waves = 2 * _bounded(inputs_of(task, rows.time, rows.state, rows.action - chosen))
    features = np.column_stack([np.ones(len(waves)), *(np.cos(k * np.arccos(waves / 2)) for k in (1, 2, 5))])
    size = np.sqrt(np.average(advantage**2, weights=weights))
    if (error := _explained(features, (real - forecast) / rows.dt, weights)) <= 2 * _MATERIAL * size:
        return None
    return (
        "The fitted model is wrong: on transitions that the fit has not seen, its forecast of reward and value is off "
        f"by {error:.3g} per unit of time, where the choice of action is worth about {size:.3g}. The dynamics may be "
        "too rough or too intricate for it. Learn for more steps, or use QLearning, which fits no model."
    )


def guessed_share(model: FittedModel, probes: Visits) -> float:
    """The share of `probes` at which the fit extrapolates. It can do so although each input is within its range."""
    task, fit, rows = model.task, model.fit, model.rows
    data, points = (
        fit.scaling.variables(inputs_of(task, each.time, each.state, each.action)).T for each in (rows, probes)
    )
    return float(np.any([each.leverage(data, points) > 1 for each in (*fit.drift, fit.reward)], axis=0).mean())


def doubt(model: FittedModel, parameters: Parameters) -> str | None:
    """Why the model is wrong in a way that matters to the policy and the critic of these `parameters`."""
    # The last rows: those that follow a row in the fit would tell it where that row led.
    seen = round((1 - _HELD_OUT) * len(model.rows.time))
    return memory_note(model) or martingale_note(
        FittedModel(model.task, take(model.rows, slice(seen))), parameters, take(model.rows, slice(seen, None))
    )
