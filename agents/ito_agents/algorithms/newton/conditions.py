"""The terms of sum W Z delta = 0 at stored transitions, by autodiff."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.distributions import Gaussian
from ito_agents.core.fusion import fast_jit
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.equations import directions as equations
from ito_agents.equations.directions import Method
from ito_agents.experience.log import restated_rewards
from ito_agents.families import Family

# Per action, as a share of a state's mean variance: what caps the weight of a nearly noiseless action. Many actions
# are seldom all quiet at once, so there a fitted variance near zero is an error of the fit.
_ACTION_FLOOR = 0.02

# The multiplier changes rewards but not dynamics, so under a constraint a transition is as valid for any other one.
# Each is seen three times: with the multiplier at the state, and one episode's standard deviation to either side.
# The outer views' first-order noise cancels in all but the mean's conditions. The middle view has none, so it carries
# the variance's conditions. The rows below are each view's side and its weight in those.
_THREE_VIEWS = np.array([[1.0, -1.0, 0.0], [0.001, 0.001, 1.0]])
_ONE_VIEW = np.ones((2, 1))


class Weighting(NamedTuple):
    """W = 1 / (the variance of delta given the state + floor). `unexplained` is noise from elsewhere than the state.

    Weights of the state alone keep centred tests centred, so the policy's conditions ignore any error of the critic
    that depends on the state alone. With `efficient`, the variance is that given the action too: generalised least
    squares, right if the families hold the optimum. Where views cancel the noise, only the mean's conditions need it.
    `focus`, a precision per action, then narrows them to a Gaussian window around the mean of the unknowns `centre`.

    A step that is twice as long has twice the drift and about twice the variance. So W has the step's length above
    the line, and the variance and the floor below it are those of that length.
    """

    efficient: Array
    focus: Array
    centre: Array
    floor: Array
    unexplained: Array


class Terms(NamedTuple):
    """Trailing axes are (views, rows). A leading axis holds the unknowns, or in the last two the actions."""

    dt: Array
    delta: Array
    promised_rate: Array  # of reward, for the mean action, if the value does not drift
    log_density: Array
    entropy: Array
    gradient: Array  # d delta / d unknowns
    tests: Array  # W Z
    features: Array  # dJ / dtheta, for the check of stability. With a horizon the root is unique, and there are none.
    variance: Array  # of delta, given the state and the action, and per typical step
    state_variance: Array  # given the state alone
    weight: Array  # W, given the action too
    departure: Array  # of the action from the policy's mean
    log_variance: Array  # of the policy


def blank_parameters(method: Method, rng: np.random.Generator | None = None) -> Parameters:
    """The families' first parameters."""
    rng = rng or np.random.default_rng(0)
    policy, critic = (family.init(method.task, rng) for family in (method.policy, method.critic))
    return jax.tree.map(np.asarray, Parameters(critic=critic, policy=policy, average_reward=0.0, multiplier=0.0))


def unknowns_of(task: Task, parameters: Parameters) -> Tree:
    """What is solved for. The policy comes last."""
    return parameters.critic, parameters.average_reward if task.objective == "ergodic" else (), parameters.policy


def flatten(task: Task, parameters: Parameters) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(unknowns_of(task, parameters))])


def _with_unknowns(task: Task, parameters: Parameters, unknowns: Tree) -> Parameters:
    critic, average_reward, policy = unknowns
    if task.objective != "ergodic":
        average_reward = parameters.average_reward
    return Parameters(critic, policy, average_reward, parameters.multiplier)


def unflatten(task: Task, like: Parameters, vector: Array) -> Parameters:
    leaves, structure = jax.tree.flatten(unknowns_of(task, like))
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [vector[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
    return _with_unknowns(task, like, jax.tree.unflatten(structure, parts))


def _policy_tests(current: Gaussian, acted: Gaussian, action: Array, mean_test: Array, emphasis: Array) -> Array:
    """A function whose gradient is the policy's test functions: its score, centred on the policy that acted.

    With u = a - m_acted, they are (dm/dphi) mean_test / v and emphasis (dlog v/dphi) (u^2 - v_acted) / (2 v).
    """
    spread = current.decouple(acted.mixing()) ** 2 @ jnp.exp(acted.log_variances)
    of_variance = emphasis * (spread - current.decouple(action - acted.mean) ** 2) / 2
    of_mean = current.decouple(current.mean - jax.lax.stop_gradient(current.mean)) * current.decouple(mean_test)
    return jnp.sum((of_variance + of_mean) * jnp.exp(-current.log_variance))


def _increment_moments(point: Point, acted: Gaussian, noise: Array, action: Array) -> tuple[Array, Array]:
    """E[dx dx'] over a typical step: at the action, and on average over the policy that acted."""
    task, mixing = point.task, acted.mixing()

    def at(action: Array) -> Array:
        z = jnp.concatenate([jnp.ones(1), point.state, task.clip(action)])
        return jnp.sum((noise @ z) * z, axis=-1)

    of_actions = noise[..., -task.action_size :, -task.action_size :]
    from_exploring = jnp.sum((of_actions @ mixing) * mixing, axis=-2) @ jnp.exp(acted.log_variances)
    return at(action), jnp.where(jnp.trace(at(acted.mean)) > 0, at(acted.mean), 0.0) + from_exploring


def _variance_of_change(slope: Array, curvature: Array, moments: Array, length: Array) -> Array:
    """Of J' dx + dx' J'' dx / 2 for a normal dx over `length` typical steps, divided by that length.

    Where the slope vanishes, the second term is all the noise.
    """
    bend = jnp.sum(curvature[:, :, None] * moments, axis=1)
    return jnp.maximum(jnp.sum(slope[:, None] * moments * slope), 0.0) + length * jnp.abs(jnp.sum(bend * bend.T)) / 2


def _terms(
    method: Method,
    actor: Family,
    parameters: Parameters,
    acting: Tree,
    noise: Array,
    weighting: Weighting,
    row: Transitions,
) -> Terms:
    """One row's terms, with the views along the first axis."""
    task, unknowns = method.task, unknowns_of(method.task, parameters)
    point, carried_out = Point(task, row.time, row.state, parameters.multiplier), task.clip(row.action)
    acted = actor.apply(acting, point)
    moments = _increment_moments(point, acted, noise, row.action)

    def view(side: Array) -> tuple[Point, Transitions]:
        if task.target is None:
            return point, row._replace(action=carried_out)
        index = task.target_state_index
        distance = jnp.sqrt(jnp.abs(moments[1][index, index]) * (task.horizon_steps or 1 / task.dt))
        multiplier = row.state[index] + side * distance
        reward = restated_rewards(task, row, point.multiplier, multiplier)
        return replace(point, multiplier=multiplier), row._replace(action=carried_out, reward=reward)

    outer, middle = view(1.0)[0], view(0.0)[0]
    slope_at = jax.grad(lambda state: method.critic.apply(parameters.critic, replace(outer, state=state)))
    derivatives = slope_at(row.state), jax.jacfwd(slope_at)(row.state)
    variance, state_variance = (_variance_of_change(*derivatives, each, row.dt / task.dt) for each in moments)
    scale = state_variance + weighting.floor
    # Measured from the middle view's mean, the test is the same in all views, so their noise still cancels.
    departure = carried_out - method.policy.apply(parameters.policy, middle).mean
    centre = task.clip(method.policy.apply(unflatten(task, parameters, weighting.centre).policy, middle).mean)
    window = jnp.exp(-jnp.sum(weighting.focus * (carried_out - centre) ** 2) / 2)
    gain = window * scale / (variance + _ACTION_FLOOR * task.action_size * scale + weighting.unexplained)
    mean_test = jnp.where(weighting.efficient, gain * departure, row.action - acted.mean)

    def in_view(side: Array, emphasis: Array) -> Terms:
        at, seen = view(side)
        viewed = parameters._replace(multiplier=at.multiplier)

        def increment(unknowns: Tree) -> Array:
            return equations.increments(method, _with_unknowns(task, viewed, unknowns), seen)

        def tested(unknowns: Tree) -> Array:
            critic, policy, average_reward, _ = _with_unknowns(task, viewed, unknowns)
            of_critic, current = method.critic.apply(critic, at) + average_reward, method.policy.apply(policy, at)
            centred = of_critic + _policy_tests(current, acted, row.action, mean_test, emphasis)
            if task.target is not None:
                return centred / scale
            return (
                jnp.where(weighting.efficient, gain * (of_critic + current.log_density(carried_out)), centred) / scale
            )

        delta, gradient = jax.value_and_grad(increment)(unknowns)
        current = method.policy.apply(parameters.policy, at)
        value, features = jax.value_and_grad(method.critic.apply)(parameters.critic, at)
        advantage = task.temperature * current.log_density(task.clip(current.mean))
        return Terms(
            dt=row.dt,
            delta=delta,
            promised_rate=parameters.average_reward + task.discount_rate * value + advantage,
            log_density=current.log_density(carried_out),
            entropy=current.entropy(),
            gradient=gradient,
            tests=jax.grad(tested)(unknowns),
            features=features if task.horizon is None else jnp.zeros(0),
            variance=variance,
            state_variance=state_variance,
            weight=gain / scale,
            departure=departure,
            log_variance=current.log_variances,
        )

    return jax.vmap(in_view)(*(_ONE_VIEW if task.target is None else _THREE_VIEWS))


@partial(fast_jit, static_argnums=(0, 1))
def terms_at(
    method: Method,
    actor: Family,
    acting: Parameters,
    vector: Array,
    noise: Array,
    weighting: Weighting,
    rows: Transitions,
) -> Terms:
    """The terms at the unknowns `vector`, for `rows` that the family `actor` played with the parameters `acting`."""
    parameters = unflatten(method.task, blank_parameters(method)._replace(multiplier=acting.multiplier), vector)
    of_row = partial(_terms, method, actor, parameters, acting.policy, noise, weighting)
    terms = jax.vmap(of_row, out_axes=1)(rows)

    def stacked(tree: Tree) -> Array:
        leaves = (leaf.reshape(*terms.delta.shape, leaf.size // terms.delta.size) for leaf in jax.tree.leaves(tree))
        return jnp.concatenate([jnp.moveaxis(leaf, -1, 0) for leaf in leaves])

    vectors = ("gradient", "tests", "features", "departure", "log_variance")
    return terms._replace(**{name: stacked(getattr(terms, name)) for name in vectors})
