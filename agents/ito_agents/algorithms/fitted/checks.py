"""Whether a fitted diffusion and the policy planned on it deserve belief. Each check gives a note or None."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import chdtrc

from ito_agents.algorithms.fitted import networks
from ito_agents.algorithms.fitted.dynamics import Dynamics, Model
from ito_agents.algorithms.fitted.fitting import Fit, inputs_of, precision
from ito_agents.algorithms.fitted.regression import Regression
from ito_agents.algorithms.fitted.simulation import Episodes, Starts, Visits, action_values, mean_policy, simulate
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.coverage import departure_note, observations_of
from ito_agents.experience.replay import spread_positions, successors, take
from ito_agents.families.positions import resting_action, typical_spread

_FALSE_ALARMS = 1e-4  # of each test
_MATERIAL = 0.25  # an error matters from this share of what the fit explains
_MEMORIES = (1, 4, 16, 64)  # in steps
EPISODES, _DRAWS, _PROBES = 256, 6, 512
_MOST_OUTSIDE = 0.05
_MORE = "Learn for more steps, unless a constant action is best."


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


def memory_note(task: Task, model: Model, rows: Transitions) -> str | None:
    """In a diffusion, the past says nothing about a step that the present does not. No fit has seen the past."""
    rows, follows = _by_episode(task, rows)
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


def martingale_note(task: Task, model: Model, parameters: Parameters, unseen: Transitions) -> str | None:
    """On transitions that the fit has not seen, the reward plus the critic's next value must differ from the model's
    forecast of that sum by noise alone: nothing known before the step may predict the difference."""
    rows = take(unseen, spread_positions(len(unseen.time), 8192))
    if len(rows.time) < 100:
        return None
    chosen = mean_policy(task, parameters)(rows.time, rows.state)
    forecast, spread = action_values(task, model, parameters, rows, rows.action)
    reached = networks.whole_value(task, parameters.critic, rows.next_time, rows.next_state, parameters.multiplier)
    # A last step's reward holds a lump sum. Leaving such steps out would bias the rest, so the forecast stands in.
    running = model.dynamics.coefficients_at(rows.time, rows.state, rows.action)[2].reward * rows.dt
    real = np.where(rows.terminated, running, rows.reward) + np.exp(-task.discount_rate * rows.dt) * reached
    advantage = (forecast - action_values(task, model, parameters, rows, chosen)[0]) / rows.dt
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


def _guessed_share(task: Task, fit: Fit, rows: Transitions, probes: Visits) -> float:
    """The share of `probes` at which the fit extrapolates. It can do so although each input is within its range."""
    data, points = (
        fit.scaling.variables(inputs_of(task, each.time, each.state, each.action)).T for each in (rows, probes)
    )
    return float(np.any([each.leverage(data, points) > 1 for each in (*fit.drift, fit.reward)], axis=0).mean())


def leaving_note(task: Task, model: Model, parameters: Parameters, rows: Transitions, episodes: Episodes) -> str | None:
    """Whether the policy's `episodes` on the model take actions, or lead to states, that no transition has tried."""

    def mean_action(observations: np.ndarray) -> np.ndarray:
        return mean_policy(task, parameters)(*task.split(observations, np.zeros(len(observations))))

    weights = episodes.weight.ravel() / episodes.weight.sum()
    drawn = np.unravel_index(np.random.default_rng(0).choice(len(weights), _PROBES, p=weights), episodes.weight.shape)
    probes = Visits(episodes.time[drawn], episodes.state[drawn], episodes.action[drawn])
    if note := departure_note(task, rows, mean_action, observations_of(task, probes)):
        return note
    seen = np.vstack([rows.state, rows.next_state])
    margin = 0.05 * np.ptp(seen, axis=0) + 1e-6 * typical_spread(seen)
    is_outside = (episodes.state < seen.min(axis=0) - margin) | (episodes.state > seen.max(axis=0) + margin)
    shares = np.average(is_outside, axis=(0, 1), weights=episodes.weight)
    if shares.max() > _MOST_OUTSIDE:
        where = f"state {shares.argmax()} spends {shares.max():.0%} of its time beyond all recorded values"
    elif (share := _guessed_share(task, model.fit, rows, probes)) > _MOST_OUTSIDE:
        where = f"it spends {share:.0%} of its time at combinations of states and actions unlike any recorded"
    else:
        return None
    return (
        f"The learnt policy leaves the data: on the fitted model, {where}, where the model is a guess. "
        "The policy may be unstable. Collect more."
    )


class Gain(NamedTuple):
    """What a policy gains in an episode on the model, over the best `constant` action of those tried."""

    mean: float
    error: float
    constant: np.ndarray

    @property
    def note(self) -> str | None:
        if self.mean > 2 * self.error:
            return None
        if self.mean < 0:
            return (
                f"The agent hands over the constant action {self.constant.round(4).tolist()}: on the fitted model, its "
                f"best plan earns {-self.mean:.3g} an episode less, with a standard error of {self.error:.2g}. {_MORE}"
            )
        return (
            "The data do not show that the learnt policy beats a constant action: on the fitted model it gains "
            f"{self.mean:.3g} an episode, with a standard error of {self.error:.2g}. {_MORE}"
        )


def gain_of(task: Task, model: Model, parameters: Parameters, rows: Transitions, own: Episodes) -> Gain:
    """That of the policy which played `own`. Its error is what the errors of the fit cause."""
    act, starts, rng = mean_policy(task, parameters), Starts.of_episodes(rows), np.random.default_rng(0)
    usual, rest = np.average(own.action, axis=(0, 1), weights=own.weight), resting_action(task)
    variance = np.average((own.action - usual) ** 2, axis=(0, 1), weights=own.weight)
    # A policy that is all but constant cannot be asked to beat itself.
    plain = [rest] if (variance < (_MATERIAL * (usual - rest)) ** 2).all() else [usual, rest]

    def totals(constant: np.ndarray | None, paths: int, dynamics: Dynamics | None = None) -> np.ndarray:
        policy = act if constant is None else lambda time, state: np.tile(constant, (len(state), 1))
        return simulate(task, model, policy, parameters.multiplier, starts, paths, dynamics).total

    constants = [np.clip(each, model.dynamics.action_low, model.dynamics.action_high) for each in plain]
    rival, theirs = max(((each, totals(each, EPISODES)) for each in constants), key=lambda pair: pair[1].mean())
    gain = np.mean(own.total - theirs)
    draws = [model.redrawn(rng) for _ in range(_DRAWS)]
    error = np.std(
        [np.mean(totals(None, EPISODES // 8, each) - totals(rival, EPISODES // 8, each)) for each in draws], ddof=1
    )
    return Gain(float(np.nan_to_num(gain, nan=-np.inf)), float(error), rival)
