"""The multiplier that meets the target, within what the data can support and the action bounds allow."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.algorithms.newton.noise import fit_drift
from ito_agents.algorithms.newton.problem import Problem
from ito_agents.core.task import Array, Point, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.equations.directions import Method

_ONE_SIDED_95 = 1.645
_NEAR_BOUND = 4  # a first action that this factor would take to a bound may meet it later in the episode
_OFTEN_CLIPPED = 0.05  # of all steps
_STRETCHES = 2 ** np.linspace(0, 6, 19)  # of the multiplier's distance from the start
_PATHS, _STEPS = 512, 64


class Choice(NamedTuple):
    """`out_of_reach` says that noise limited the multiplier. `shortfall` is how far the bounds leave the mean."""

    multiplier: float
    out_of_reach: bool = False
    shortfall: float = 0.0


def _chi_square_quantile(degrees: int, normal_quantile: float) -> float:
    """Wilson and Hilferty's approximation, good to 3%."""
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + normal_quantile * math.sqrt(spread)) ** 3


@partial(jax.jit, static_argnums=0)
def _at_start(method: Method, parameters: Parameters, start: Array, multipliers: Array) -> tuple[Array, Array]:
    """The value and the mean action for each multiplier."""

    def at(multiplier: Array) -> tuple[Array, Array]:
        point = Point(method.task, 0.0, start, multiplier)
        return method.critic.apply(parameters.critic, point), method.policy.apply(parameters.policy, point).mean

    return jax.vmap(at)(multipliers)


def _stationary(method: Method, parameters: Parameters, start: np.ndarray, episodes_of_data: float) -> Choice:
    """Where J(0, x0; w) is stationary in w.

    J is a parabola in w. Half its curvature is the share of the way from x0 to w that the policy covers on average,
    1 - exp(-rho^2 T). Worthless assets would still show a rho^2 T of chi-square over the episodes of data. A share
    below that is noise, and dividing by it would lever up without bound.
    """
    task = method.task
    assert task.target is not None
    origin = float(start[task.target_state_index])
    width = task.target - origin or abs(origin) or 1.0
    below, middle, above = np.asarray(_at_start(method, parameters, start, origin + width * np.arange(-1.0, 2.0))[0])
    slope, share = (above - below) / (2 * width), (above - 2 * middle + below) / (2 * width**2)
    least = -math.expm1(-_chi_square_quantile(task.action_size, _ONE_SIDED_95) / episodes_of_data)
    return Choice(float(origin - slope / (2 * max(share, least))), out_of_reach=bool(share < least))


@partial(jax.jit, static_argnums=0)
def _simulate(
    method: Method, policy: Tree, drift: Array, noise: Array, start: Array, normals: Array, multipliers: Array
) -> tuple[Array, Array]:
    """For each multiplier, the clipped policy's mean move of the state over an episode, and its share of clipped steps.

    Only the drift is added up, since the noise has mean zero.
    """
    task, steps = method.task, normals.shape[1]
    assert task.horizon is not None
    length = task.horizon / steps / task.dt

    def step(multiplier: Array, state: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        count, normal = row
        wanted = method.policy.apply(policy, Point(task, count * length * task.dt, state, multiplier)).mean
        z = jnp.concatenate([jnp.ones(1), state, task.clip(wanted)])
        move, variance = z @ drift * length, jnp.maximum(jnp.diagonal(noise @ z @ z), 0.0) * length
        return state + move + jnp.sqrt(variance) * normal, (move, jnp.any(task.clip(wanted) != wanted))

    def episodes(multiplier: Array) -> tuple[Array, Array]:
        paths = jax.vmap(lambda path: jax.lax.scan(partial(step, multiplier), start, (jnp.arange(steps), path))[1])
        moves, clipped = paths(normals)
        return moves.sum(axis=1).mean(axis=0), clipped.mean()

    return jax.lax.map(episodes, multipliers)


def _within_bounds(method: Method, parameters: Parameters, problem: Problem, multiplier: float) -> Choice:
    """The critic is that of unbounded actions. Where clipping holds the mean back, aim as much further as it takes.

    That is judged on a diffusion with the fitted drift and noise.
    """
    task, start = method.task, problem.start
    assert task.target is not None and task.horizon_steps is not None
    origin = start[task.target_state_index]
    multipliers = origin + (multiplier - origin) * _STRETCHES
    normals = np.random.default_rng(0).standard_normal((_PATHS // 2, min(_STEPS, task.horizon_steps), task.state_size))
    fitted = (fit_drift(task, problem.rows(), problem.noise), problem.noise)
    moves, clipped = _simulate(method, parameters.policy, *fitted, start, np.vstack([normals, -normals]), multipliers)
    if clipped[0] < _OFTEN_CLIPPED:
        return Choice(multiplier)
    covered = np.maximum.accumulate(np.asarray(moves)[:, task.target_state_index] / (task.target - origin))
    shortfall = max(0.0, 1 - covered[-1]) * (task.target - origin)
    return Choice(float(np.interp(1.0, covered, multipliers)), shortfall=float(shortfall))


def best_multiplier(method: Method, parameters: Parameters, problem: Problem, episodes_of_data: float) -> Choice:
    """The multiplier for the critic and the policy in `parameters`, which are a root of `problem`."""
    task, start = method.task, problem.start
    choice = _stationary(method, parameters, start, episodes_of_data)
    further = _NEAR_BOUND * np.asarray(_at_start(method, parameters, start, np.full(3, choice.multiplier))[1][0])
    has_nothing_to_reach = choice.out_of_reach or task.target == start[task.target_state_index]
    if has_nothing_to_reach or task.horizon is None or (task.clip(further) == further).all():
        return choice
    return _within_bounds(method, parameters, problem, choice.multiplier)
