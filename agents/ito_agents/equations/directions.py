"""The paper's equations as pure functions. All five of its algorithms are built from these.

Directions are sums over a batch's steps and means over its copies, and point uphill.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.core.checks import check_output
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions, over_points
from ito_agents.equations.path_functions import PathFunction, along_paths, fresh_memory, lengths_before
from ito_agents.equations.regularizers import Regularizer
from ito_agents.families import Family

CRITIC_METHODS = ("orthogonality", "martingale-loss", "quadratic-identity", "quadratic-gram")


@dataclass(frozen=True)
class Method:
    """The parts that a variant of the paper's method is composed of. None is the plain choice of each."""

    task: Task
    policy: Family
    critic: Family
    regularizer: Regularizer
    critic_method: str = "orthogonality"
    critic_test: PathFunction | None = None  # xi = dJ/dtheta
    policy_outer_test: PathFunction | None = None  # eta = 1
    policy_inner_test: PathFunction | None = None  # zeta = 0
    baseline: Callable[[Point, Array], Array] | None = None  # B = 0


class Memory(NamedTuple):
    """What xi, eta and zeta remember, one row per copy. `last_dt` is the latest step's length, if they need it."""

    critic: Tree
    outer: Tree
    inner: Tree
    last_dt: Array


class Directions(NamedTuple):
    critic: Tree
    average_reward: Array
    auxiliary: Tree
    policy: Tree


def martingale_increment(
    value: Array, next_value: Array, reward: Array, regularizer: Array, average_reward: Array, dt: Array, task: Task
) -> Array:
    """One step of the process that is a martingale under the true critic (Theorem 1 and Lemma 3):

        delta = J(t + dt, x') - J(t, x) + reward + (temperature p - discount_rate J(t, x) - V) dt

    `reward` is an amount per step, and `dt` the step's length. `next_value` is zero after termination.
    """
    rate = task.temperature * regularizer
    if task.discount_rate:
        rate = rate - task.discount_rate * value
    if task.objective == "ergodic":
        rate = rate - average_reward
    return next_value - value + reward + rate * dt


def duration(task: Task, batch: Transitions) -> Array:
    """The time that each step of `batch` takes, as a mean over the copies. Padding takes the task's dt."""
    return jnp.mean(jnp.where(batch.valid, batch.dt, task.dt), axis=1)


def multiplier_step(terminal_mean: Array, target: Array) -> Array:
    """The direction of w in Algorithms 4 and 5, with the target that the paper's print leaves out."""
    return target - terminal_mean


def blank_memory(method: Method, parameters: Parameters, copies: int) -> Memory:
    has_paths = method.critic_test or method.policy_outer_test or method.policy_inner_test
    return Memory(
        critic=fresh_memory(method.critic_test, parameters.critic, copies),
        outer=fresh_memory(method.policy_outer_test, (), copies),
        inner=fresh_memory(method.policy_inner_test, parameters.policy, copies),
        last_dt=jnp.full(copies, method.task.dt, float) if has_paths else (),
    )


def _values(method: Method, critic: Tree, multiplier: Array, time: Array, state: Array) -> Array:
    def at(point: Point) -> Array:
        return check_output("critic", method.critic.apply(critic, point))

    return over_points(at, method.task, time, state, multiplier)


def _policy_terms(method: Method, policy: Tree, multiplier: Array, batch: Transitions) -> tuple[Array, Array]:
    """log pi and p at every row."""

    def at(point: Point, action: Array) -> tuple[Array, Array]:
        distribution = method.policy.apply(policy, point)
        regularizer = jnp.asarray(method.regularizer(distribution, action, point), float)
        return distribution.log_density(action), check_output("regularizer", regularizer)

    return over_points(at, method.task, batch.time, batch.state, multiplier, batch.action)


def _increments(method: Method, parameters: Parameters, batch: Transitions, values: Array, regularizer: Array) -> Array:
    next_values = _values(method, parameters.critic, parameters.multiplier, batch.next_time, batch.next_state)
    next_values = jnp.where(batch.terminated, 0.0, next_values)
    delta = martingale_increment(
        values, next_values, batch.reward, regularizer, parameters.average_reward, batch.dt, method.task
    )
    return jnp.where(batch.valid, delta, 0.0)


def increments(method: Method, parameters: Parameters, batch: Transitions) -> Array:
    """delta at every row, and zero in the padding."""
    values = _values(method, parameters.critic, parameters.multiplier, batch.time, batch.state)
    _, regularizer = _policy_terms(method, parameters.policy, parameters.multiplier, batch)
    return _increments(method, parameters, batch, values, regularizer)


def martingale_loss_weights(delta: Array, time: Array, dt: Array, task: Task) -> Array:
    """Section 3.1 (i): descending the martingale loss weighs dJ/dtheta by (reward to go - J) exp(-2 beta t) dt.

    The reward to go less J telescopes into the discounted sum of the later increments.
    """

    def backwards(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        increment, length = row
        error = (increment + later) / (1 + task.discount_rate * length)
        return error, error

    errors = jax.lax.scan(backwards, jnp.zeros_like(delta[0]), (delta, dt), reverse=True)[1] * dt
    # A continuing task has no preferred origin of time, so there every step counts alike.
    return errors * jnp.exp(-2 * task.discount_rate * time) if task.objective == "episodic" else errors


def _weighted_sum(weights: Array, rows: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 2), rows)


def _quadratic_form_directions(
    method: Method,
    parameters: Parameters,
    auxiliary: Tree,
    batch: Transitions,
    delta: Array,
    correlate: Callable[[Array], Tree],
) -> tuple[Tree, Tree]:
    """Section 3.1 (iii): descend m' A m, where m = E[sum xi delta]. Returns the directions of (theta, V) and of u.

    The gradient is a product of two expectations. One sample for both would bias it, so the `auxiliary` u tracks
    A m from earlier samples only.
    """
    task, copies = method.task, delta.shape[1]
    (projection,) = jax.linear_transpose(correlate, delta)(auxiliary)  # xi . u / copies, at every row
    projection = jnp.where(batch.valid, projection, 0.0)

    def of_critic(critic: Tree, average_reward: Array) -> Array:
        return increments(method, parameters._replace(critic=critic, average_reward=average_reward), batch)

    descent = jax.vjp(of_critic, parameters.critic, parameters.average_reward)[1](-projection)
    if method.critic_method == "quadratic-gram":
        return descent, correlate(delta - projection * copies * batch.dt)
    span = jnp.sum(duration(task, batch))
    return descent, jax.tree.map(lambda moment, old: moment - span * old, correlate(delta), auxiliary)


def directions(
    method: Method, parameters: Parameters, auxiliary: Tree, memory: Memory, batch: Transitions
) -> tuple[Directions, Memory]:
    """The updates of Algorithms 1 to 5, before step sizes:

    critic: sum xi delta        V: sum delta
    policy: sum eta ((dlog(pi)/dphi + zeta) delta - dlog(pi)/dphi B dt + temperature dp/dphi dt)
    """
    task, multiplier, copies = method.task, parameters.multiplier, batch.state.shape[1]
    at_rows = (task, batch.time, batch.state, multiplier)
    values, pull_critic = jax.vjp(lambda c: _values(method, c, multiplier, batch.time, batch.state), parameters.critic)
    (_, regularizer), pull_policy = jax.vjp(lambda p: _policy_terms(method, p, multiplier, batch), parameters.policy)
    delta = _increments(method, parameters, batch, values, regularizer)
    critic_memory, outer_memory, inner_memory, last_dt = memory
    if jax.tree.leaves(last_dt):
        earlier_dt, last_dt = lengths_before(last_dt, task, batch)

    def along(function: PathFunction, memory: Tree, gradients: Tree) -> tuple[Tree, Tree]:
        return along_paths(function, memory, task, batch, earlier_dt, multiplier, gradients)

    if method.critic_test is not None:
        gradients = over_points(lambda point: jax.grad(method.critic.apply)(parameters.critic, point), *at_rows)
        xi, critic_memory = along(method.critic_test, critic_memory, gradients)

    def correlate(weights: Array) -> tuple[Tree, Array]:
        """sum xi weights, and the same for V, whose test function is 1."""
        weights = weights / copies
        critic = pull_critic(weights)[0] if method.critic_test is None else _weighted_sum(weights, xi)
        return critic, jnp.sum(weights) if task.objective == "ergodic" else jnp.zeros(())

    auxiliary_direction = ()
    if method.critic_method == "orthogonality":
        critic_direction = correlate(delta)
    elif method.critic_method == "martingale-loss":
        critic_direction = correlate(martingale_loss_weights(delta, batch.time, batch.dt, task))
    else:
        critic_direction, auxiliary_direction = _quadratic_form_directions(
            method, parameters, auxiliary, batch, delta, correlate
        )

    eta = jnp.broadcast_to(batch.valid / copies, delta.shape)
    if method.policy_outer_test is not None:
        outer, outer_memory = along(method.policy_outer_test, outer_memory, ())
        eta = eta * outer
    advantage = delta
    if method.baseline is not None:  # by the typical dt: the step's own may depend on the action, which would bias it
        advantage = delta - over_points(method.baseline, *at_rows, values) * task.dt
    (policy_direction,) = pull_policy((eta * advantage, eta * task.temperature * batch.dt))
    if method.policy_inner_test is not None:

        def score(point: Point, action: Array) -> Tree:
            return jax.grad(lambda policy: method.policy.apply(policy, point).log_density(action))(parameters.policy)

        scores = over_points(score, *at_rows, batch.action)
        zeta, inner_memory = along(method.policy_inner_test, inner_memory, scores)
        policy_direction = jax.tree.map(jnp.add, policy_direction, _weighted_sum(eta * delta, zeta))

    result = Directions(*critic_direction, auxiliary_direction, policy_direction)
    return result, Memory(critic_memory, outer_memory, inner_memory, last_dt)
