"""A fitted diffusion as arrays, and its step. NumPy and JAX arrays both pass through."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ito_agents.algorithms.fitted.circles import Circles, circles_of
from ito_agents.algorithms.fitted.fitting import Fit, inputs_of, precision, reaches_horizon
from ito_agents.algorithms.fitted.regression import Regression, constant
from ito_agents.algorithms.fitted.terms import Basis, Scaling, Term, walls_of
from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Transitions
from ito_agents.core.trees import namespace
from ito_agents.families.positions import typical_spread

QUANTILES = 4096
_MARGIN = 0.15  # how far the model is trusted beyond the data, as a share of their range
_STEPS_PER_TIME_SCALE = 10  # with more, a window sees too little time, and the critic swings
_FEWEST_STEPS = 50  # to the horizon, or to the time in which the discount falls to 1/e
_FEWEST_TERMS = 48  # room in the basis, which doubles when need be: each size is one compilation
_NEVER = -50.0  # log odds


class Outputs(NamedTuple):
    """The columns of `Dynamics.coefficients` that follow the drift and the covariance."""

    reward: Array
    final_reward: Array
    exit_reward: Array
    exit_odds: Array


class Move(NamedTuple):
    """One step. `outputs` holds for the state that it leaves, and `shock` is the part of the change that is noise."""

    time: Array
    state: Array
    length: Array
    shock: Array
    outputs: Outputs


class Dynamics(NamedTuple):
    scaling: Scaling
    basis: Basis
    coefficients: Array  # (terms, outputs)
    signs: Array  # of `Outputs` that are exponentials, else zero
    least_variance: Array
    correlation_root: Array  # used where the covariance has no entries off its diagonal
    state_low: Array
    state_high: Array
    circles: Circles | None
    action_low: Array
    action_high: Array
    step_length: Array
    horizon: Array  # infinite if there is none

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

    def coefficients_at(self, time: Array, state: Array, action: Array) -> tuple[Array, Array, Outputs]:
        """The drift, the covariance's entries with the diagonal first, and the rest."""
        xp, size = namespace(state), state.shape[-1]
        has_clock = len(self.scaling.centre) > size + action.shape[-1]
        inputs = xp.concatenate([state, *([time[..., None]] if has_clock else []), action], axis=-1)
        values = self.basis.at(self.scaling.variables(inputs)) @ self.coefficients
        rest = values[..., -len(Outputs._fields) :]
        rest = xp.where(self.signs == 0, rest, self.signs * xp.exp(xp.minimum(rest, 60.0) * xp.abs(self.signs)))
        return values[..., :size], values[..., size : -rest.shape[-1]], Outputs(*xp.moveaxis(rest, -1, 0))

    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Move:
        """At the horizon, steps have no length."""
        xp = namespace(state)
        drift, covariance, outputs = self.coefficients_at(time, state, action)
        left = self.horizon - time
        length = xp.where(left > 1e-3 * self.step_length, xp.minimum(left, self.step_length), 0.0)
        shock = self.root_times(covariance, noise) * xp.sqrt(length)[..., None]
        reached = state + drift * length[..., None] + shock
        reached = xp.clip(self.circles.onto(reached) if self.circles else reached, self.state_low, self.state_high)
        return Move(time + length, reached, length, shock, outputs)


class Model(NamedTuple):
    """`noise_table` (quantiles, states) is the law of each independent noise, with mean 0 and variance 1."""

    fit: Fit
    dynamics: Dynamics
    noise_table: np.ndarray
    time_scale: float

    def draw_noise(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """Noise of shape (*shape, states), whose second half along the last of `shape` mirrors the first in rank."""
        size = self.noise_table.shape[1]
        ranks = rng.integers(QUANTILES, size=(*shape[:-1], shape[-1] // 2, size))
        return self.noise_table[np.concatenate([ranks, QUANTILES - 1 - ranks], axis=-2), np.arange(size)]

    def redrawn(self, rng: np.random.Generator) -> Dynamics:
        """The dynamics, with the drift and the rewards moved by a draw of their error."""

        def moved(fitted: Regression) -> Regression:
            values, vectors = np.linalg.eigh(fitted.covariance)
            error = vectors @ (np.sqrt(np.maximum(values, 0)) * rng.standard_normal(len(values)))
            return fitted._replace(coefficients=fitted.coefficients + error)

        fit = self.fit._replace(
            reward=moved(self.fit.reward),
            final_reward=moved(self.fit.final_reward),
            exit_reward=moved(self.fit.exit_reward),
            drift=[moved(each) for each in self.fit.drift],
        )
        return self.dynamics._replace(coefficients=_packed(fit, len(self.dynamics.coefficients))[1])


def _outputs(fit: Fit) -> Outputs:
    return Outputs(fit.reward, fit.final_reward, fit.exit_reward, fit.exit_odds or constant(_NEVER))


def _packed(fit: Fit, room: int) -> tuple[Basis, np.ndarray]:
    pairs = sorted(fit.covariance, key=lambda pair: (pair[0] != pair[1], pair))
    outputs = [*fit.drift, *(fit.covariance[pair] for pair in pairs), *_outputs(fit)]
    terms = list(dict.fromkeys(term for fitted in outputs for term in fitted.terms))
    while room < len(terms):
        room *= 2
    coefficients = np.zeros((room, len(outputs)))
    for column, fitted in enumerate(outputs):
        coefficients[[terms.index(term) for term in fitted.terms], column] = fitted.coefficients
    return Basis.of(terms + [Term()] * (room - len(terms)), 1 + 2 * len(fit.scaling.centre)), coefficients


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


def _time_scale(task: Task, states: np.ndarray, drift: np.ndarray, variance: np.ndarray) -> float:
    """The time in which the quickest state crosses its own spread, by drift or by noise."""
    spread = typical_spread(states)
    speed = np.maximum(np.quantile(np.abs(drift), 0.68, axis=0) / spread, np.median(variance, axis=0) / spread**2 / 2)
    return float(np.clip(1 / (speed.max() + 1e-300), task.dt, len(states) * task.dt))


def build_model(task: Task, fit: Fit, rows: Transitions) -> Model:
    """`rows` are those of the fit."""
    size = task.state_size
    variables = fit.scaling.variables(inputs_of(task, rows.time, rows.state, rows.action)).T
    drift = np.column_stack([each.at(variables) for each in fit.drift])
    variance = np.column_stack([fit.covariance[index, index].at(variables) for index in range(size)])
    shocks = rows.next_state - rows.state - drift * rows.dt[:, None]
    residuals = shocks * np.sqrt(np.column_stack([precision(each) for each in variance.T]) / rows.dt[:, None])
    residuals = np.where(variance.any(axis=0), residuals, np.random.default_rng(0).standard_normal(shocks.shape))
    is_cut = rows.terminated & ~reaches_horizon(task, rows)  # short, by an exit
    residuals = residuals[~is_cut] if is_cut.mean() < 0.5 else residuals
    residuals = (residuals - residuals.mean(axis=0)) / (residuals.std(axis=0) + 1e-300)
    correlation = residuals.T @ residuals / len(residuals)
    correlation = np.where(correlation**2 * len(residuals) > 16, 0.999 * correlation, 0.0)
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    root = np.linalg.cholesky((vectors * np.maximum(values, 1e-3)) @ vectors.T)

    time_scale = _time_scale(task, rows.state, drift, variance)
    span = min(task.horizon or math.inf, 1 / task.discount_rate if task.discount_rate else math.inf)
    longest = min(time_scale / _STEPS_PER_TIME_SCALE, span / _FEWEST_STEPS)
    # How often a boundary is watched changes the chance of an exit, so with exits the step stays the task's own.
    merged = 1 if fit.exit_odds else max(1, int(longest / task.dt + 1e-6))

    least = np.where(fit.scaling.log_factor > 0, fit.scaling.least, -np.inf)
    states = np.vstack([rows.state, rows.next_state])
    state_low, state_high = _trusted(states, least[:size], *_limits(task, states, rows.next_state))
    action_low, action_high = _trusted(rows.action, least[-task.action_size :], task.action_low, task.action_high)
    basis, coefficients = _packed(fit, _FEWEST_TERMS)
    dynamics = Dynamics(
        scaling=fit.scaling,
        basis=basis,
        coefficients=coefficients,
        signs=np.array([each.sign for each in _outputs(fit)]),
        least_variance=1e-4 * np.median(np.abs(variance), axis=0) + 1e-12 * typical_spread(states) ** 2 / time_scale,
        correlation_root=root,
        state_low=state_low,
        state_high=state_high,
        circles=circles_of(states),
        action_low=action_low,
        action_high=action_high,
        step_length=np.array(merged * task.dt),
        horizon=np.array(task.horizon or math.inf),
    )
    independent = np.linalg.solve(root, residuals.T).T
    return Model(fit, dynamics, _noise_table(independent / independent.std(axis=0), merged), time_scale)
