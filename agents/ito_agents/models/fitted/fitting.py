"""From transitions to the coefficients of a diffusion: drift, covariance, reward rate and endings."""

import itertools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Transitions
from ito_agents.experience.replay import successors, take
from ito_agents.models.fitted.cliffs import penalties_in
from ito_agents.models.fitted.ensemble import Ensemble, fit_ensemble
from ito_agents.models.fitted.exits import fit_exit, whole_steps
from ito_agents.models.fitted.guesses import gauges_of, guess_at
from ito_agents.models.fitted.regression import Regression, Search, constant, refit
from ito_agents.models.fitted.relevance import places_that_matter, relevance_of
from ito_agents.models.fitted.terms import Scaling, Term, wall_bells

MOST_COUPLED_STATES = 4  # beyond this many, correlations between the states' noises are taken as constant
FEWEST_ENDINGS = 4
_NEGLIGIBLE = 1e-4  # noise that is at most this share of a step's variance is taken as none
_EXACT = 1e-12  # a share that is only rounding
_WORTH_A_NETWORK = 1e-5  # networks do not get below this share
_MOST_LOADINGS, _LEFT_BY_LUCK = 200, 0.7
_DWARFED = 0.25  # the share of a reward's variance
_NONE = constant(0.0)
_SURE = 16.0  # a squared t-statistic
_NOISE_CAUTION = 1.5  # squared residuals have heavy tails
_VARIANCE_FLOOR = 0.05  # of the median variance: what caps the weight of a row that seems to have no noise
_LOWER_FLOORS = (5e-3, 5e-4, 5e-5)


class Fit(NamedTuple):
    """Each regression is a function of `scaling.variables(inputs)`. What `networks` give is added to some of them.

    Those are the `rates`, which are the drifts and the reward, and each lump sum, under its own name.
    """

    scaling: Scaling
    drift: list[Regression]
    reward: Regression
    loadings: np.ndarray  # (states, variables): what the reward gains by each state's shock
    networks: dict[str, Ensemble]
    covariance: Mapping[tuple[int, int], Regression] = MappingProxyType({})  # of states i >= j
    reward_variance: Regression = _NONE  # what the `loadings` leave of it
    gauges: Sequence[Regression] = ()  # of how far the rates are a guess
    final_reward: Regression = _NONE  # paid at the horizon, in the state reached
    stop_reward: Regression = _NONE  # paid in the state that was left
    exit_reward: Regression = _NONE
    exit_range: Array = None  # the least and the greatest variables at an exit. Its reward is unknown beyond them.
    exit_odds: Regression | None = None  # the log odds that the state reached ends the episode

    def rates_at(self, variables: np.ndarray) -> np.ndarray:
        """A column for each state's drift, and then the reward rate."""
        sparse = np.column_stack([each.at(variables) for each in (*self.drift, self.reward)])
        return sparse + (self.networks["rates"].at(variables[1:].T)[0] if "rates" in self.networks else 0.0)

    def rate_errors_at(self, variables: np.ndarray) -> np.ndarray:
        sparse = np.column_stack([each.error_at(variables) for each in (*self.drift, self.reward)])
        return sparse + (self.networks["rates"].error_at(variables[1:].T) if "rates" in self.networks else 0.0)

    def guess_at(self, variables: np.ndarray) -> np.ndarray:
        disagreement = self.networks["rates"].at(variables[1:].T)[1] if "rates" in self.networks else 0.0
        return guess_at(np.maximum(sum(each.at(variables) ** 2 for each in self.gauges), disagreement))

    def inputs_in(self, *fitted: Regression) -> list[int]:
        """Those that any of `fitted` depends on, as itself or as its logarithm."""
        return sorted(
            {(used - 1) % len(self.scaling.centre) for each in fitted for term in each.terms for used in term.used}
        )


def inputs_of(task: Task, time: np.ndarray, state: np.ndarray, action: np.ndarray) -> np.ndarray:
    return np.column_stack([state, *([] if task.time_index is None else [time]), action])


def reaches_horizon(task: Task, rows: Transitions) -> np.ndarray:
    return rows.terminated & (rows.next_time > (task.horizon or np.inf) - 1e-6 * task.dt)


def is_stop(task: Task, rows: Transitions) -> np.ndarray:
    return (rows.action[:, -1] > 0.5) & task.can_stop


def moving(task: Task, rows: Transitions) -> Transitions:
    """The rows that are no stops. Their stop's entry, which does nothing, is zero."""
    if not task.can_stop:
        return rows
    rows = take(rows, ~is_stop(task, rows))
    return rows._replace(action=rows.action * (np.arange(task.action_size) < task.action_size - 1))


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


def _share_left(amounts: np.ndarray, dt: np.ndarray, counts: np.ndarray, squares: np.ndarray) -> float:
    total = counts @ (amounts - np.average(amounts / dt, weights=counts) * dt) ** 2 / dt.mean()
    return float(max(squares.sum() - 1e-20 * counts @ (amounts**2 / dt), 0) / (total + 1e-300))


def _fit_rate(search: Search, amounts: np.ndarray, dt: np.ndarray, counts: np.ndarray) -> tuple[Regression, Regression]:
    """The mean and the variance per unit of time of amounts per step. Rows whose `counts` are zero are left out."""
    rate = search.fit(amounts / dt, counts * dt, "polynomial")

    def squares() -> np.ndarray:
        return counts * (amounts - rate.at(search.variables) * dt) ** 2 / dt

    left = _share_left(amounts, dt, counts * search.relevance, squares() * search.relevance)
    if left <= _NEGLIGIBLE:
        return rate if left <= _EXACT or not search.is_sparse(rate) else search.fit(amounts / dt, counts * dt), _NONE
    if not search.is_sparse(rate):
        return rate, constant(squares().sum() / counts.sum())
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
        return exponential, _NONE
    rate, variance = _fit_rate(search, amounts, dt, counts)
    is_better = exponential is not None and misfit < _misfit(rate, search, amounts / dt, counts) / 4
    return exponential if exponential is not None and is_better else rate, variance


def _with_networks(
    fitted: list[Regression],
    variables: np.ndarray,
    inputs: int,
    targets: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    penalties: np.ndarray | None = None,
) -> tuple[list[Regression], Ensemble | None]:
    """What is left of the `fitted` columns of `targets`, and the networks in the first `inputs` that take the rest."""
    sparse, ones = np.column_stack([each.at(variables) for each in fitted]), np.ones(len(targets))
    is_open = [
        counts.any() and _share_left(target, ones, counts, counts * (target - own) ** 2) > _WORTH_A_NETWORK
        for target, own, counts in zip(targets.T, sparse.T, weights.T, strict=True)
    ]
    is_open[-1] |= penalties is not None
    networks = fit_ensemble(variables[1 : 1 + inputs].T, targets, sparse, weights * is_open, rng, penalties)
    if networks is None:
        return fitted, None
    return [each.times(1 - share) for each, share in zip(fitted, networks.shares, strict=True)], networks


def _fit_lump(
    task: Task, variables: np.ndarray, lumps: np.ndarray, rng: np.random.Generator
) -> tuple[Regression, Ensemble | None]:
    """Its terms may have the action. An exit cuts its step short, and so saves a part of what that action costs."""
    if len(lumps) < FEWEST_ENDINGS:
        return constant(float(lumps.mean()) if len(lumps) else 0.0), None
    ones, size = np.ones(len(lumps)), task.observation_size
    search = Search(variables, range(size + task.action_size), relevance_of(variables[1 : 1 + size].T))
    sparse = _fit_reward(search, lumps, ones, ones)[0]
    (sparse,), networks = _with_networks([sparse], variables, size, lumps[:, None], ones[:, None], rng)
    return sparse, networks


def _loadings(variables: np.ndarray, shocks: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the part of the reward's noise that the states' shocks explain, such as a holding times a price's move.

    That part has mean zero, so the reward rate can be fitted without it, on far less noise.
    """
    loadings, places = np.zeros((len(shocks), len(variables))), np.flatnonzero(shocks.any(axis=1))
    if not 0 < len(places) * len(variables) <= _MOST_LOADINGS:
        return loadings
    products = np.vstack([np.ones(len(errors)), (shocks[places, None] * variables).reshape(-1, len(errors))])
    terms = [Term((each,)) for each in range(1, len(products))]
    fitted = refit(terms, products, errors, weights)
    is_sure = fitted.coefficients**2 > _SURE * np.diag(fitted.covariance)
    found = np.zeros(len(terms))
    if is_sure.any():
        found[is_sure] = refit(list(itertools.compress(terms, is_sure)), products, errors, weights).coefficients
    # Errors of approximation follow one another a little too, and they are no luck.
    is_much = weights @ (errors - found @ products[1:]) ** 2 < _LEFT_BY_LUCK * weights @ errors**2
    loadings[places] = found.reshape(len(places), -1) * is_much
    return loadings


def _covariance(
    search: Search, shocks: np.ndarray, variances: list[Regression], dt: np.ndarray, counts: np.ndarray
) -> dict[tuple[int, int], Regression]:
    covariance = {(index, index): variance for index, variance in enumerate(variances)}
    for j, i in itertools.combinations(range(len(shocks) * (len(shocks) <= MOST_COUPLED_STATES)), 2):
        weights = counts * precision(variances[i].at(search.variables)) * precision(variances[j].at(search.variables))
        products = shocks[i] * shocks[j] / dt * (variances[i].coefficients.any() and variances[j].coefficients.any())
        covariance[i, j] = search.fit(products, weights, "polynomial", _NOISE_CAUTION, may_vanish=True)
    return covariance


def _action_cost(
    search: Search, fitted: Regression, rates: np.ndarray, counts: np.ndarray, actions: range
) -> Regression | None:
    """The quadratic in the action alone that is in the `fitted` reward, if it dwarfs the rest and would blur that."""
    own = [term for term in fitted.terms if 0 < len(term.factors) <= 2 and not term.bells and term.used <= set(actions)]
    if fitted.sign or not own:
        return None
    others = [term for term in fitted.terms if term.used.isdisjoint(actions)]
    whole = refit([*own, *others], search.variables, rates, counts)
    # It has no errors of its own: the fit of the rest has them.
    cost = Regression(tuple(own), whole.coefficients[: len(own)], np.zeros((len(own), len(own))))
    rest = rates - cost.at(search.variables)
    return cost if rest[counts > 0].var() < _DWARFED * rates[counts > 0].var() else None


def _fit_rates(
    task: Task, search: Search, rows: Transitions, whole: np.ndarray, scaling: Scaling, rng: np.random.Generator
) -> tuple[Fit, np.ndarray]:
    """A fit without endings, and what it leaves of each row's reward. Only steps that are `whole` show the drift."""
    variables, dt, inputs = search.variables, rows.dt, len(scaling.centre)
    changes, running = (rows.next_state - rows.state).T, 1.0 - rows.terminated  # a last reward holds a lump sum too
    sparse = [_fit_rate(search, change, dt, whole) for change in changes]
    sparse.append(_fit_reward(search, rows.reward, dt, running) if running.any() else (_NONE, _NONE))
    amounts, counts = np.vstack([changes, rows.reward]), np.vstack([*len(changes) * [whole], running])
    loadings = np.zeros((len(changes), len(variables)))
    if sparse[-1][1].coefficients.any():
        is_noisy = np.array([variance.coefficients.any() and search.is_sparse(rate) for rate, variance in sparse[:-1]])
        errors = amounts - np.array([rate.at(variables) for rate, _ in sparse]) * dt
        weights, shocks = running * precision(sparse[-1][1].at(variables)) / dt, errors[:-1] * is_noisy[:, None]
        loadings[:, : 1 + inputs] = _loadings(variables[: 1 + inputs], shocks, errors[-1], weights)
        if loadings.any():
            amounts[-1] -= (loadings @ variables * shocks).sum(axis=0)
            sparse[-1] = _fit_reward(search, amounts[-1], dt, running)
    weights, targets, reward = counts * dt * search.relevance, amounts / dt, sparse[-1][0].at(variables)
    misfit = weights[-1] * (targets[-1] - reward) ** 2
    is_rough = weights[-1].any() and _share_left(targets[-1], dt / dt, weights[-1], misfit) > _EXACT
    actions = range(1 + inputs - task.action_size, 1 + inputs)
    cost = _action_cost(search, sparse[-1][0], targets[-1], running, actions) if is_rough else None
    if cost is not None:
        targets[-1] -= cost.at(variables)
        sparse[-1] = _fit_rate(search, targets[-1] * dt, dt, running)
        reward = sparse[-1][0].at(variables)
    penalties = penalties_in(targets[-1], reward, successors(task, rows), weights[-1]) if is_rough else None
    if penalties is not None:
        targets[-1] += penalties
        fit_rest = _fit_reward if cost is None else _fit_rate
        sparse[-1] = fit_rest(search, targets[-1] * dt, dt, running * (search.relevance > 0))
    rates, variances = map(list, zip(*sparse, strict=True))
    rates, networks = _with_networks(rates, variables, inputs, targets.T, weights.T, rng, penalties)
    own = {} if networks is None else {"rates": networks}
    fit = Fit(scaling, rates[:-1], rates[-1] if cost is None else rates[-1].plus(cost), loadings, own)
    errors = amounts - fit.rates_at(variables).T * dt
    for index in [] if networks is None else np.flatnonzero(networks.shares):
        squares = counts[index] * errors[index] ** 2 / dt
        left = _share_left(amounts[index], dt, counts[index] * search.relevance, squares * search.relevance)
        variances[index] = _fit_variance(search, squares, counts[index]) if left > _NEGLIGIBLE else _NONE
    covariance = _covariance(search, errors[:-1], variances[:-1], dt, whole)
    return fit._replace(covariance=covariance, reward_variance=variances[-1]), errors[-1]


def fit_diffusion(task: Task, rows: Transitions, seed: int = 0) -> Fit:
    """`rows` is flat, with the actions that were carried out. Under a constraint, its multiplier is the target."""
    rng, stops, rows = np.random.default_rng(seed), take(rows, is_stop(task, rows)), moving(task, rows)
    inputs = inputs_of(task, rows.time, rows.state, rows.action)
    scaling = Scaling.of(inputs)

    def variables_at(time: np.ndarray, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(scaling.variables(inputs_of(task, time, state, action)).T)

    variables, reached = (
        variables_at(rows.time, rows.state, rows.action),
        variables_at(rows.next_time, rows.next_state, rows.action),
    )
    relevance = relevance_of(inputs, places_that_matter(rows))
    search = Search(variables, range(inputs.shape[1]), relevance, wall_bells(scaling, rows.next_state))
    final = reaches_horizon(task, rows)
    exits = rows.terminated & ~final
    fit, left = _fit_rates(task, search, rows, whole_steps(task, variables, exits), scaling, rng)
    lumps = {
        "final_reward": _fit_lump(task, reached[:, final], left[final], rng),
        "exit_reward": _fit_lump(task, reached[:, exits], left[exits], rng),
        "stop_reward": _fit_lump(task, variables_at(stops.time, stops.state, stops.action), stops.reward, rng),
    }
    return fit._replace(
        **{name: sparse for name, (sparse, _) in lumps.items()},  # type: ignore[arg-type]
        networks=fit.networks | {name: own for name, (_, own) in lumps.items() if own is not None},
        exit_odds=fit_exit(task, variables[:, ~final], reached[:, ~final], exits[~final]) if exits.any() else None,
        gauges=gauges_of([*fit.drift, fit.reward], variables[:, relevance > 0], rng),
        exit_range=np.quantile(reached[:, exits] if exits.any() else reached, [0, 1], axis=1),
    )
