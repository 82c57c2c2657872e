"""The paper's families (Sections 5.1 and 5.2), for any number of assets or dimensions."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import check_number, check_size
from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.families import Sampler


def _lower_triangle(entries: Array, size: int, diagonal: bool) -> Array:
    """Lay `entries` out row by row. By slices: an index's gradient is a scatter, which stalls a compiled loop."""
    if size == 1:
        return entries.reshape(1, 1)
    rows = jnp.split(entries, np.cumsum(np.arange(size - 1) + diagonal))
    return jnp.concatenate([part for row in rows for part in (row, jnp.zeros(size - len(row)))]).reshape(size, size)


def _init_covariance(task: Task, variance: float) -> dict[str, Array]:
    if task.is_discrete:
        raise ValueError("A Gaussian policy needs continuous actions. Use policy='network' for discrete ones.")
    size = task.action_size
    check_size("The covariance of these actions", size * (size + 1) // 2, "Use policy='network'.")
    params = {"log_variance": np.full(size, math.log(check_number("initial_variance", variance, above=0)))}
    return params if size == 1 else {**params, "coupling": np.zeros(size * (size - 1) // 2)}


def _coupling(params: Tree) -> Array | None:
    return _lower_triangle(params["coupling"], len(params["log_variance"]), False) if "coupling" in params else None


def spread_of(params: Tree) -> np.ndarray:
    """The matrix by which a row of standard normal noise becomes an action's deviation from its mean."""
    coupled = np.eye(len(params["log_variance"]))
    coupled[np.tril_indices(len(coupled), -1)] = params.get("coupling", [])
    return (np.linalg.inv(coupled) * np.exp(params["log_variance"] / 2)).T


def require_portfolio(task: Task) -> None:
    if task.target is None or task.horizon is None or task.time_index is None:
        raise ValueError(
            "The mean-variance families need a horizon, a time_index and a constraint in the metadata. "
            "On another task use 'affine' and 'quadratic', or 'network'."
        )


@dataclass(frozen=True)
class MeanVariancePolicy:
    """Normal(-slope (x - w), exp(log_variance + variance_decay (T - t))): the paper's phi_1, phi_2 and phi_3."""

    initial_variance: float = 1.0

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        require_portfolio(task)
        covariance = _init_covariance(task, self.initial_variance)
        return {"slope": np.zeros(task.action_size), "variance_decay": 0.0, **covariance}

    def apply(self, params: Tree, point: Point) -> Gaussian:
        log_variance = params["log_variance"] + params["variance_decay"] * point.time_left
        return Gaussian(-params["slope"] * point.gap, log_variance, _coupling(params))


@dataclass(frozen=True)
class MeanVarianceCritic:
    """The negative of the paper's cost, whose theta_1, theta_2 and theta_3 are `linear`, `quadratic` and `decay`:

    (x - w)^2 exp(-decay (T - t)) + quadratic (t^2 - T^2) + linear (t - T) - (w - z)^2
    """

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        require_portfolio(task)
        return {"linear": 0.0, "quadratic": 0.0, "decay": 0.0}

    def apply(self, params: Tree, point: Point) -> Array:
        left = point.time_left
        of_time = left * (params["linear"] + params["quadratic"] * (point.time + point.task.horizon))
        return of_time + (point.multiplier - point.task.target) ** 2 - point.gap**2 * jnp.exp(-params["decay"] * left)


@dataclass(frozen=True)
class AffinePolicy:
    """Normal(slope @ x + intercept, exp(log_variance)): the paper's phi_1, phi_2 and phi_3."""

    initial_variance: float = 1.0

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        covariance = _init_covariance(task, self.initial_variance)
        size = task.action_size
        check_size("An affine policy", size * task.observation_size, "Use policy='network'.")
        return {"slope": np.zeros((size, task.observation_size)), "intercept": np.zeros(size), **covariance}

    def apply(self, params: Tree, point: Point) -> Gaussian:
        mean = jnp.sum(params["slope"] * point.observation, axis=1) + params["intercept"]
        return Gaussian(mean, params["log_variance"], _coupling(params))

    def in_numpy(self, task: Task, params: Tree, multiplier: Array) -> Sampler:
        slope, intercept, spread = params["slope"].T, params["intercept"], spread_of(params)
        return lambda observations, noise: observations.dot(slope) + intercept + noise.dot(spread)


@dataclass(frozen=True)
class QuadraticCritic:
    """x' Q x / 2 + linear . x, with `quadratic` the lower triangle of Q: the paper's theta_0 and theta_1.

    An ergodic critic is unique only up to a constant, so it alone has no `constant`.
    """

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        size = task.observation_size
        check_size("A quadratic critic", size * (size + 1) // 2, "Use critic='network'.")
        params = {"quadratic": np.zeros(size * (size + 1) // 2), "linear": np.zeros(size)}
        return params if task.objective == "ergodic" else {**params, "constant": 0.0}

    def apply(self, params: Tree, point: Point) -> Array:
        x = point.observation
        halved = _lower_triangle(params["quadratic"], len(x), True) * (1 - np.eye(len(x)) / 2)
        return jnp.sum(x * (jnp.sum(halved * x, axis=1) + params["linear"])) + params.get("constant", 0.0)
