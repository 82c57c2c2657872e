"""A fitted diffusion as arrays. NumPy and JAX arrays both pass through."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy.special import ndtri

from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Transitions
from ito_agents.core.trees import namespace
from ito_agents.models.fitted.circles import Circles, circles_of
from ito_agents.models.fitted.ensemble import Ensemble
from ito_agents.models.fitted.exits import MOST_MERGED, Watch, watch_of
from ito_agents.models.fitted.fitting import Fit, inputs_of, moving, precision, reaches_horizon
from ito_agents.models.fitted.guesses import GAUGES, guess_at
from ito_agents.models.fitted.regression import Regression, constant
from ito_agents.models.fitted.terms import Basis, Scaling, Term, walls_of
from ito_agents.networks.scaling import time_scale, typical_spread

QUANTILES, _STARTS = 4096, 1024
_MARGIN = 0.15  # how far the model is trusted beyond the data, as a share of their range
_STEPS_PER_TIME_SCALE = 10  # with more, a window sees too little time, and the critic swings
_FEWEST_STEPS = 50  # to the horizon, or to the time in which the discount falls to 1/e
_FEWEST_TERMS = 48  # room in the basis, which doubles when need be: each size is one compilation
_BEYOND_THE_BEST = 2.0  # times the lead of the best reward rate over the usual one
_NEVER = -50.0  # log odds


class Endings(NamedTuple):
    """Functions of the state that a step reaches. A stop is paid in the state that it leaves."""

    final_reward: Array
    exit_reward: Array
    stop_reward: Array
    exit_odds: Array


class Table(NamedTuple):
    """Several regressions on one basis."""

    basis: Basis
    coefficients: Array  # (terms, outputs)
    signs: Array  # of the outputs that are exponentials, else zero

    @staticmethod
    def of(outputs: Sequence[Regression], variables: int, room: int) -> "Table":
        terms = list(dict.fromkeys(term for fitted in outputs for term in fitted.terms))
        while room < len(terms):
            room *= 2
        coefficients = np.zeros((room, len(outputs)))
        for column, fitted in enumerate(outputs):
            np.add.at(coefficients[:, column], [terms.index(term) for term in fitted.terms], fitted.coefficients)
        basis = Basis.of(terms + [Term()] * (room - len(terms)), variables)
        return Table(basis, coefficients, np.array([each.sign for each in outputs]))

    def at(self, variables: Array) -> Array:
        """The terms have no units, so the quicker single precision does. Their sum may hold a large constant."""
        xp, (basis, single) = (
            namespace(variables),
            jax.tree.map(lambda leaf: leaf.astype("f4"), (self.basis, variables)),
        )
        values = basis.at(single).astype(variables.dtype) @ self.coefficients
        return xp.where(self.signs == 0, values, self.signs * xp.exp(xp.minimum(values, 60.0) * (self.signs != 0)))


class Dynamics(NamedTuple):
    scaling: Scaling
    rates: Table  # the drift, the covariance, the gauges, the reward's own variance and the reward
    endings: Table
    networks: dict[str, Ensemble]
    exit_range: Array
    pay_of_a_guess: Array  # at most, per unit of time: about the worst that was seen
    most_pay: Array  # well above the best that was seen. Terms can grow faster than the doubt about them.
    loadings: Array
    watch: Watch
    least_variance: Array
    correlation_root: Array  # used where the covariance has no entries off its diagonal
    state_low: Array
    state_high: Array
    circles: Circles | None
    action_low: Array
    action_high: Array
    step_length: Array
    noise_table: Array  # (quantiles, states): the law of each independent noise, with mean 0 and variance 1
    starts: Array

    def root_times(self, covariance: Array, noise: Array) -> Array:
        """The covariance's Cholesky factor times `noise`. A fit need not be positive definite, so it is made so."""
        xp, size = namespace(noise), noise.shape[-1]
        if covariance.shape[-1] == size:
            return xp.sqrt(xp.maximum(covariance, 0) + self.least_variance) * (noise @ self.correlation_root.T)
        spread = xp.sqrt(xp.maximum(covariance[..., :size], 0) + self.least_variance)
        root: dict[tuple[int, int], Array] = {}
        entry, mixed = size, []
        for i in range(size):
            left = 1.0
            for j in range(i):
                correlation, entry = covariance[..., entry] / (spread[..., i] * spread[..., j]), entry + 1
                share = (correlation - sum(root[i, k] * root[j, k] for k in range(j))) / root[j, j]
                most = 0.995 * xp.sqrt(left)
                root[i, j] = xp.clip(share, -most, most)
                left = left - root[i, j] ** 2
            root[i, i] = xp.sqrt(left)
            mixed.append(sum(root[i, j] * noise[..., j] for j in range(i + 1)))
        return spread * xp.stack(mixed, axis=-1)

    def _variables(self, time: Array, state: Array, action: Array) -> Array:
        has_clock = len(self.scaling.centre) > state.shape[-1] + action.shape[-1]
        inputs = [state, *([time[..., None]] if has_clock else []), action]
        return self.scaling.variables(namespace(state).concatenate(inputs, axis=-1))

    def coefficients_at(self, time: Array, state: Array, action: Array) -> tuple[Array, Array, Array]:
        """The drift, the covariance's entries with the diagonal first, and the reward rate."""
        variables, size = self._variables(time, state, action), state.shape[-1]
        values = self.rates.at(variables)
        drift, covariance, rate = values[..., :size], values[..., size : -2 - GAUGES], values[..., -1]
        strangeness = (values[..., -2 - GAUGES : -2] ** 2).sum(axis=-1)
        if "rates" in self.networks:
            added, disagreement = self.networks["rates"].at(variables[..., 1:])
            drift, rate, strangeness = drift + added[..., :-1], rate + added[..., -1], strangeness.clip(disagreement)
        rate = rate.clip(max=self.most_pay)
        return drift, covariance, rate - guess_at(strangeness) * (rate - self.pay_of_a_guess).clip(0)

    def luck_at(self, time: Array, state: Array, action: Array, shock: Array, noise: Array) -> Array:
        """What the states' `shock` adds to a step's reward, and its own `noise`, of the variance of a Brownian step."""
        variables = self._variables(time, state, action)
        variance = jnp.maximum(self.rates.at(variables)[-2], 0) + 1e-30
        return shock @ self.loadings @ variables + jnp.sqrt(variance) * noise

    def endings_at(self, time: Array, state: Array, action: Array) -> Endings:
        variables = self._variables(time, state, action)
        at_exit = variables.clip(*self.exit_range)
        sparse = Endings(*self.endings.at(variables).T)._replace(exit_reward=Endings(*self.endings.at(at_exit).T)[1])
        added = {
            name: getattr(sparse, name) + networks.at((at_exit if name == "exit_reward" else variables)[1:])[0][0]
            for name, networks in self.networks.items()
            if name != "rates"
        }
        return sparse._replace(**added, exit_odds=self.watch.of(sparse.exit_odds))

    def shaped(self, normals: Array) -> Array:
        """Noise of the residuals' law. Opposite `normals` give opposite ranks."""
        ranks = jnp.minimum(ndtr(normals) * QUANTILES, QUANTILES - 1).astype(int)
        return jnp.asarray(self.noise_table)[ranks, jnp.arange(len(normals))]


def redrawn(fit: Fit, dynamics: Dynamics, rng: np.random.Generator) -> Dynamics:
    """`dynamics`, with the drift and the rewards moved by a draw of their error."""

    def moved(fitted: Regression) -> Regression:
        values, vectors = np.linalg.eigh(fitted.covariance)
        error = vectors @ (np.sqrt(np.maximum(values, 0)) * rng.standard_normal(len(values)))
        return fitted._replace(coefficients=fitted.coefficients + error)

    fit = fit._replace(
        reward=moved(fit.reward),
        final_reward=moved(fit.final_reward),
        exit_reward=moved(fit.exit_reward),
        stop_reward=moved(fit.stop_reward),
        drift=[moved(each) for each in fit.drift],
    )
    networks = {name: each.variant(rng) for name, each in fit.networks.items()}
    return dynamics._replace(**_tables(fit), networks=networks)  # type: ignore[arg-type]


def _tables(fit: Fit) -> dict[str, Table]:
    pairs, variables = (
        sorted(fit.covariance, key=lambda pair: (pair[0] != pair[1], pair)),
        1 + 2 * len(fit.scaling.centre),
    )
    rates = [*fit.drift, *(fit.covariance[pair] for pair in pairs), *fit.gauges, fit.reward_variance, fit.reward]
    endings = [fit.final_reward, fit.exit_reward, fit.stop_reward, fit.exit_odds or constant(_NEVER)]
    return {
        "rates": Table.of(rates, variables, _FEWEST_TERMS),
        "endings": Table.of(endings, variables, _FEWEST_TERMS // 3),
    }


def _trusted(values: np.ndarray, least: np.ndarray, low: Array, high: Array) -> tuple[np.ndarray, np.ndarray]:
    margin = _MARGIN * np.ptp(values, axis=0)
    low = np.maximum(np.maximum(values.min(axis=0) - margin, least), low)
    return low, np.minimum(values.max(axis=0) + margin, high)


def _limits(task: Task, states: np.ndarray, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What no state passes: a wall in the data, or a bound of the observation space that the data keep to."""
    low, high = task.split(np.array([task.observation_low, task.observation_high]), None)[1]
    low_wall, high_wall = walls_of(reached)
    return (
        np.maximum(low_wall, np.where(states.min(axis=0) >= low, low, -np.inf)),
        np.minimum(high_wall, np.where(states.max(axis=0) <= high, high, np.inf)),
    )


def _noise_table(residuals: np.ndarray, merged: int) -> np.ndarray:
    """Normal quantiles, unless the residuals plainly are not normal, as with jumps. Then their own, for the sum of
    `merged` steps."""
    table = np.tile(ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)[:, None], residuals.shape[1])
    rng = np.random.default_rng(0)
    for index, column in enumerate(residuals.T):
        if np.mean(column**3) ** 2 / 6 + (np.mean(column**4) - 3) ** 2 / 24 > 0.01 + 30 / len(column):
            sums = sum(rng.choice(column, 16 * QUANTILES) for _ in range(min(merged, 100)))
            table[:, index] = np.sort(sums).reshape(QUANTILES, -1).mean(axis=1)
    return (table - table.mean(axis=0)) / table.std(axis=0)


def build_dynamics(task: Task, fit: Fit, rows: Transitions, most_merged: float) -> tuple[Dynamics, float]:
    """From the fit's own `rows`, with up to `most_merged` of the task's steps taken at once. Also the time scale."""
    size, rows = task.state_size, moving(task, rows)
    variables = fit.scaling.variables(inputs_of(task, rows.time, rows.state, rows.action)).T
    drift, rates = np.split(fit.rates_at(variables), [size], axis=1)
    variance = np.column_stack([fit.covariance[index, index].at(variables) for index in range(size)])
    shocks = rows.next_state - rows.state - drift * rows.dt[:, None]
    residuals = shocks * np.sqrt(np.column_stack([precision(each) for each in variance.T]) / rows.dt[:, None])
    residuals = np.where(variance.any(axis=0), residuals, np.random.default_rng(0).standard_normal(shocks.shape))
    is_cut = rows.terminated & ~reaches_horizon(task, rows)  # short, by an exit
    typical = np.roll(residuals, len(residuals) // 2, axis=0) * np.sqrt(np.abs(variance) * task.dt)
    residuals = residuals[~is_cut] if is_cut.mean() < 0.5 else residuals
    residuals = (residuals - residuals.mean(axis=0)) / (residuals.std(axis=0) + 1e-300)
    correlation = residuals.T @ residuals / len(residuals)
    correlation = np.where(correlation**2 * len(residuals) > 16, 0.999 * correlation, 0.0)
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    root = np.linalg.cholesky((vectors * np.maximum(values, 1e-3)) @ vectors.T)

    crossing = float(np.clip(time_scale(rows.state, drift, variance), task.dt, len(drift) * task.dt))
    span = min(task.horizon or math.inf, 1 / task.discount_rate if task.discount_rate else math.inf)
    longest = min(most_merged * task.dt, crossing / _STEPS_PER_TIME_SCALE, span / _FEWEST_STEPS)
    merged = max(1, int(min(longest / task.dt, MOST_MERGED if fit.exit_odds else math.inf) + 1e-6))
    watch = Watch()
    if fit.exit_odds and merged > 1:
        odds, shaken, moved = (
            fit.exit_odds.at(
                fit.scaling.variables(inputs_of(task, rows.next_time, rows.next_state + each, rows.action)).T
            )
            for each in (0.0, typical, typical + drift * task.dt)
        )
        watch = watch_of(odds, shaken, moved, merged)
    worst = min(np.quantile(rates, 0.01), 0.0 if fit.exit_odds else math.inf)  # an end forfeits the whole rate
    paid = np.where(rows.terminated, rates[:, 0], rows.reward / rows.dt)
    lumps = rows.reward[rows.terminated] - rates[rows.terminated, 0] * task.dt

    least = np.where(fit.scaling.log_factor > 0, fit.scaling.least, -np.inf)
    states = np.vstack([rows.state, rows.next_state])
    state_low, state_high = _trusted(states, least[:size], *_limits(task, states, rows.next_state))
    action_low, action_high = _trusted(rows.action, least[-task.action_size :], task.action_low, task.action_high)
    action_high[-1] = 1.0 if task.can_stop else action_high[-1]
    independent, starts = np.linalg.solve(root, residuals.T).T, rows.state[rows.time <= rows.time.min()]
    dynamics = Dynamics(
        scaling=fit.scaling,
        **_tables(fit),
        networks=fit.networks,
        exit_range=fit.exit_range,
        pay_of_a_guess=np.array(worst - np.abs(lumps).max(initial=0) / min(span, rows.next_time.max())),
        most_pay=np.array(paid.max() + _BEYOND_THE_BEST * (paid.max() - np.median(paid)) + 1e-6 * abs(paid).max()),
        loadings=fit.loadings,
        watch=watch,
        least_variance=1e-4 * np.median(np.abs(variance), axis=0) + 1e-12 * typical_spread(states) ** 2 / crossing,
        correlation_root=root,
        state_low=state_low,
        state_high=state_high,
        circles=circles_of(states),
        action_low=action_low,
        action_high=action_high,
        step_length=np.array(merged * task.dt),
        noise_table=_noise_table(independent / independent.std(axis=0), merged),
        starts=starts[np.arange(_STARTS) * len(starts) // _STARTS],
    )
    return dynamics, crossing
