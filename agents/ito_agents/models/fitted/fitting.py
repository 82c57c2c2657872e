"""From transitions to the coefficients of a diffusion: drift, covariance, reward rate and endings."""

import itertools
from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.models.fitted.exits import fit_exit, whole_steps
from ito_agents.models.fitted.regression import Regression, Search, constant, refit
from ito_agents.models.fitted.terms import Scaling, Term, wall_bells

MOST_COUPLED_STATES = 4  # beyond this many, correlations between the states' noises are taken as constant
FEWEST_ENDINGS = 4
_NEGLIGIBLE = 1e-4  # noise that is at most this share of a step's variance is taken as none
_SURE = 16.0  # a squared t-statistic
_NOISE_CAUTION = 1.5  # squared residuals have heavy tails
_VARIANCE_FLOOR = 0.05  # of the median variance: what caps the weight of a row that seems to have no noise
_LOWER_FLOORS = (5e-3, 5e-4, 5e-5)


class Fit(NamedTuple):
    """Each regression is a function of `scaling.variables(inputs)`, and all but the last three are rates."""

    scaling: Scaling
    drift: list[Regression]
    covariance: dict[tuple[int, int], Regression]  # of states i >= j
    reward: Regression
    reward_variance: Regression
    final_reward: Regression  # paid at the horizon, in the state reached
    exit_reward: Regression
    exit_odds: Regression | None  # the log odds that the state reached ends the episode

    def inputs_in(self, *fitted: Regression) -> list[int]:
        """Those that any of `fitted` depends on, as itself or as its logarithm."""
        return sorted(
            {(used - 1) % len(self.scaling.centre) for each in fitted for term in each.terms for used in term.used}
        )


def inputs_of(task: Task, time: np.ndarray, state: np.ndarray, action: np.ndarray) -> np.ndarray:
    return np.column_stack([state, *([] if task.time_index is None else [time]), action])


def reaches_horizon(task: Task, rows: Transitions) -> np.ndarray:
    return rows.terminated & (rows.next_time > (task.horizon or np.inf) - 1e-6 * task.dt)


def precision(variance: np.ndarray, floor: float = _VARIANCE_FLOOR) -> np.ndarray:
    size = np.abs(variance)
    return 1 / (size + (floor * np.median(size) or size.mean() or 1.0))


def _fit_variance(search: Search, squares: np.ndarray, counts: np.ndarray) -> Regression:
    """Squares scatter in proportion to their mean, so the fit is weighted by its own predictions."""
    weights = counts
    for tier in ("quadratic", "local"):
        fitted = search.fit(squares, weights, tier, _NOISE_CAUTION)
        for _ in range(4 if len(fitted.terms) > 1 else 0):
            weights = counts * precision(fitted.at(search.variables)) ** 2
            fitted = refit(fitted.terms, search.variables, squares, weights)
    return fitted


def _fit_rate(search: Search, amounts: np.ndarray, dt: np.ndarray, counts: np.ndarray) -> tuple[Regression, Regression]:
    """The mean and the variance per unit of time of amounts per step. Rows whose `counts` are zero are left out."""
    rate = search.fit(amounts / dt, counts * dt, "polynomial")

    def squares() -> np.ndarray:
        return counts * (amounts - rate.at(search.variables) * dt) ** 2 / dt

    total = counts @ (amounts - np.average(amounts / dt, weights=counts) * dt) ** 2 / dt.mean()
    if squares().sum() <= _NEGLIGIBLE * total + 1e-20 * counts @ (amounts**2 / dt):
        return rate if squares().sum() <= 1e-12 * total else search.fit(amounts / dt, counts * dt), constant(0.0)
    variance = _fit_variance(search, squares(), counts)
    rate = search.fit(amounts / dt, counts * dt * precision(variance.at(search.variables)), may_vanish=True)
    if len(variance.terms) == 1:
        return rate, refit(variance.terms, search.variables, squares(), counts)
    variance = _fit_variance(search, squares(), counts)
    # Where the noise vanishes, as with an empty holding, a few rows pin the rate down. They get their full weight
    # step by step, for as long as that makes the residuals more likely.
    for floors in itertools.pairwise((_VARIANCE_FLOOR, *_LOWER_FLOORS) if rate.coefficients.any() else ()):
        loose, tight = (precision(variance.at(search.variables), floor) for floor in floors)
        if counts @ (np.log(tight / loose) - squares() * (tight - loose)) < _SURE:
            break
        variance = refit(variance.terms, search.variables, squares(), counts * tight**2)
        rate = refit(rate.terms, search.variables, amounts / dt, counts * dt * tight)
    return rate, variance


def _exponential(search: Search, target: np.ndarray, counts: np.ndarray) -> Regression | None:
    """A fit to the logarithm of a target of one sign. Utilities span powers of ten, but their logarithms are simple."""
    signs = np.sign(target[counts > 0])
    if abs(signs.sum()) < len(signs) or np.ptp(target[counts > 0]) == 0:
        return None
    logs = np.log(np.abs(np.where(counts > 0, target, target[counts > 0][0])))
    return search.fit(logs, counts, "polynomial")._replace(sign=float(signs[0]))


def _misfit(fitted: Regression, search: Search, target: np.ndarray, counts: np.ndarray) -> float:
    size = np.abs(target) + (np.median(np.abs(target)) or 1.0)
    return float(np.average(((fitted.at(search.variables) - target) / size) ** 2, weights=counts))


def _fit_reward(
    search: Search, amounts: np.ndarray, dt: np.ndarray, counts: np.ndarray
) -> tuple[Regression, Regression]:
    exponential = _exponential(search, amounts / dt, counts)
    misfit = np.inf if exponential is None else _misfit(exponential, search, amounts / dt, counts)
    if exponential is not None and misfit < 1e-12:
        return exponential, constant(0.0)
    rate, variance = _fit_rate(search, amounts, dt, counts)
    is_better = exponential is not None and misfit < _misfit(rate, search, amounts / dt, counts) / 4
    return exponential if exponential is not None and is_better else rate, variance


def _fit_lump(task: Task, variables: np.ndarray, lumps: np.ndarray) -> Regression:
    if len(lumps) < FEWEST_ENDINGS:
        return constant(float(lumps.mean()) if len(lumps) else 0.0)
    ones = np.ones(len(lumps))
    return _fit_reward(Search(variables, range(task.observation_size)), lumps, ones, ones)[0]


def _luck(variables: np.ndarray, shocks: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The part of the reward's noise that the states' shocks explain, such as a holding times a price's move.

    It has mean zero, so the reward rate can be fitted without it, on far less noise.
    """
    products = (shocks[:, None, :] * variables).reshape(-1, len(errors))
    products, terms = np.vstack([np.ones(len(errors)), products]), [Term((1 + each,)) for each in range(len(products))]
    fitted = refit(terms, products, errors, weights)
    terms = list(itertools.compress(terms, fitted.coefficients**2 > _SURE * np.diag(fitted.covariance)))
    return refit(terms, products, errors, weights).at(products) if terms else np.zeros(len(errors))


def fit_diffusion(task: Task, rows: Transitions) -> Fit:
    """`rows` is flat, with the actions that were carried out. Under a constraint, its multiplier is the target."""
    inputs = inputs_of(task, rows.time, rows.state, rows.action)
    scaling = Scaling.of(inputs)
    variables = np.ascontiguousarray(scaling.variables(inputs).T)
    search = Search(variables, range(inputs.shape[1]), wall_bells(scaling, rows.next_state))
    final = reaches_horizon(task, rows)
    exits = rows.terminated & ~final
    whole = whole_steps(task, variables, exits)
    changes = (rows.next_state - rows.state).T
    drift, variances = zip(*(_fit_rate(search, change, rows.dt, whole) for change in changes), strict=True)

    shocks = np.array([change - rate.at(variables) * rows.dt for change, rate in zip(changes, drift, strict=True)])
    covariance = {(index, index): variance for index, variance in enumerate(variances)}
    if task.state_size <= MOST_COUPLED_STATES:
        for j, i in itertools.combinations(range(task.state_size), 2):
            weights = whole * precision(variances[i].at(variables)) * precision(variances[j].at(variables))
            is_noisy = variances[i].coefficients.any() and variances[j].coefficients.any()
            products = shocks[i] * shocks[j] / rows.dt * is_noisy
            covariance[i, j] = search.fit(products, weights, "polynomial", _NOISE_CAUTION, may_vanish=True)

    running = 1.0 - rows.terminated  # on a last step, the reward holds a lump sum too
    reward, reward_variance = _fit_reward(search, rows.reward, rows.dt, running) if running.any() else 2 * [constant(0)]
    lumps = rows.reward - reward.at(variables) * rows.dt
    is_noisy = [each.coefficients.any() for each in variances]
    if reward_variance.coefficients.any() and any(is_noisy):
        weights = running * precision(reward_variance.at(variables)) / rows.dt
        if (luck := _luck(variables[: 1 + inputs.shape[1]], shocks[is_noisy], lumps, weights)).any():
            reward = _fit_reward(search, rows.reward - luck, rows.dt, running)[0]
            lumps = rows.reward - luck - reward.at(variables) * rows.dt
    reached = np.ascontiguousarray(scaling.variables(inputs_of(task, rows.next_time, rows.next_state, rows.action)).T)
    return Fit(
        scaling=scaling,
        drift=list(drift),
        covariance=covariance,
        reward=reward,
        reward_variance=reward_variance,
        final_reward=_fit_lump(task, reached[:, final], lumps[final]),
        exit_reward=_fit_lump(task, reached[:, exits], lumps[exits]),
        exit_odds=fit_exit(task, variables[:, ~final], reached[:, ~final], exits[~final]) if exits.any() else None,
    )
