"""The actor-critic's updates on a model, compiled."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.families import planned
from ito_agents.models.model import Model
from ito_agents.models.rollout import Move, Odds, located, moves, onward
from ito_agents.networks.descent import Learner
from ito_agents.networks.positions import is_control
from ito_agents.planning import switches
from ito_agents.planning.luck import luck_of_branch, tangent

ITERATIONS = 25  # at most, in one call
_ROUNDING = 0.15  # of an action's scale, by which the gradient reaches beyond a bound
_LEAK, _DEEPEST = 0.1, 2.0  # of the gradient at any depth beyond a bound; scales to which it lets an action sink
_CRITIC_STRIDE = 3  # the critic learns at every third step of a window's paths


class Goal(NamedTuple):
    """`centres` is 1 if rewards are measured from their average, and else 0.

    No value can pass `most_value` in size, or that many envelopes. Under an unstable policy, the critic would
    otherwise feed on itself.
    """

    multiplier: Array
    centres: Array
    most_value: Array
    low: Array  # a path goes on into another window only between these states
    high: Array


class Plan(NamedTuple):
    policy: Learner
    critic: Learner
    average_reward: Array


class Draws(NamedTuple):
    """All that is random or scheduled, with a leading axis of iterations."""

    time: Array  # (pairs,) of fresh starts
    state: Array  # (pairs, states)
    is_landing: Array  # (pairs,): whether a rare jump leads there. Its errors would drown the critic.
    persistence: Array  # (pairs,): a path goes on from the last window if its chance to be alive is above this
    noise: Array  # (window, paths, size)
    blur: Array  # (paths, states): normal numbers, which times `reach` give the offset at which a reward is probed
    reach: Array
    witness: Array  # (paths,): which of a path's steps is reported
    policy_rate: Array
    critic_rate: Array
    myopia: Array  # the share of what follows a step for which the critic stands in
    forgetting: Array  # a further discount per step
    hesitation: Array  # if stops were sure, going on would only ever be compared with stopping a step later


class Witnesses(NamedTuple):
    """Points of the simulated paths, with the critic's target there and the weight that it had.

    The rest is about each whole window: where it began and ended, the critic's error over it, and its discount.
    """

    position: Array
    target: Array
    weight: Array
    first: Array
    last: Array
    error: Array
    kept: Array
    first_weight: Array


class _Window(NamedTuple):
    """Simulated paths, as (steps, paths). `earned` and `kept` are a `Move`'s."""

    time: Array
    state: Array
    position: Array
    value: Array
    luck: Array
    earned: Array
    kept: Array
    alive: Array  # the product of `kept` so far


def _emphasis(task: Task, critic: Tree, position: Array) -> Array:
    """Weights of the state alone move no optimum. They keep far states and large values from drowning the rest."""
    distance = jnp.mean(planned.scaled(critic, position)[..., : task.state_size] ** 2, axis=-1)
    return 1 / (1 + distance / 4) / planned.envelope(critic, position)


def _annuity(task: Task, model: Model, time: Array) -> Array:
    """What a reward rate of one is worth from `time` on, in a path that does not exit."""
    left = jnp.inf if task.horizon is None else task.horizon - time
    if not task.discount_rate:
        return 0.0 if task.horizon is None else left
    return (
        jnp.expm1(-task.discount_rate * left) * model.step_length / jnp.expm1(-task.discount_rate * model.step_length)
    )


def _slope_of_steps(model: Model, goal: Goal, visited: tuple[Array, Array, Array], draws: Draws) -> Array:
    """What steps in the reward add to its slope in the state, which a path's gradient misses.

    Over a short random stretch, they are the change that the slopes at its ends do not explain.
    """
    (time, state, action), sides = visited, jnp.array([1.0, -1.0])[:, None, None, None]
    offset = jnp.broadcast_to(draws.blur * draws.reach, (2, *state.shape))

    def earned(states: Array) -> tuple[Array, Array]:
        moved = jax.vmap(
            lambda each: jax.vmap(partial(moves, model, goal.multiplier))(time, each, action, draws.noise)
        )(states)
        return moved.earned, moved.exits

    (ahead, behind), slopes, exits = jax.jvp(earned, (state + sides * offset,), (offset,), has_aux=True)
    unexplained = jnp.where(exits.sum(axis=0) > 0, 0.0, ahead - behind - slopes.sum(axis=0))
    return jnp.nan_to_num(unexplained[..., None] * draws.blur / (2 * draws.reach), posinf=0, neginf=0)


def _only_finite(moved: Move) -> tuple[Array, Move]:
    is_finite = jnp.isfinite(moved.state.sum(axis=-1) + moved.earned + moved.kept + moved.shock.sum(axis=-1))
    return is_finite, jax.tree.map(lambda leaf: jnp.where(is_finite.T, leaf.T, 0).T, moved)


def _played(
    task: Task, model: Model, goal: Goal, plan: Plan, start: tuple[Array, Array], is_known: Array, draws: Draws
) -> tuple[Array, _Window]:
    """A window from `start`, and at each of its steps the slope in the action of all that follows.

    The critic stands in only on paths that begin where it `is_known`.
    """
    policy, critic, average = plan.policy.params, plan.critic.params, goal.centres * plan.average_reward
    locate, fixed, steps = partial(located, model, goal.multiplier), jax.lax.stop_gradient, len(draws.noise)

    def value(time: Array, state: Array) -> Array:
        position = locate(time, state)
        most = goal.most_value * jnp.maximum(planned.envelope(critic, position), 1)
        return planned.value(task, critic, position).clip(-most, most)

    def step(now: tuple[Array, Array], row: tuple[Array, Array]) -> Any:
        action = planned.action(task, policy, locate(*now))
        moved = moves(model, goal.multiplier, *now, action + row[0], row[1], Odds(hesitation=draws.hesitation))
        return onward(*now, moved), (*now, action, moved)

    def total(changes: Array) -> tuple[Array, Any]:
        end, (times, states, actions, moved) = jax.lax.scan(step, start, (changes, draws.noise))
        missed = (
            0.0 if model.has_smooth_reward else _slope_of_steps(model, goal, fixed((times, states, actions)), draws)
        )
        times, states = jnp.concatenate([times, end[0][None]]), jnp.concatenate([states, end[1][None]])
        is_finite, moved = _only_finite(moved)
        after_exit = jnp.exp(-task.discount_rate * moved.length) * _annuity(task, model, moved.time)
        earned = moved.earned - average * (moved.length + moved.exits * after_exit)
        earned, kept = jnp.where(is_finite, earned, -goal.most_value), moved.kept * (1 - draws.forgetting)
        alive = jnp.cumprod(jnp.concatenate([jnp.ones_like(kept[:1]), kept]), axis=0)
        # No path goes on from beyond the goal's box, so nothing there would correct a hopeful critic.
        probes = jnp.concatenate([times, times[-1:]]), jnp.concatenate([states, states[-1:].clip(goal.low, goal.high)])
        values, slopes = tangent(value, *probes)
        values = jnp.concatenate([values[:steps], values[steps:].min(axis=0, keepdims=True)]) * is_known
        luck = jnp.sum(slopes[:steps] * moved.shock, axis=-1) + luck_of_branch(
            lambda *at: tangent(value, *at)[0], moved
        )
        # What is forgotten is replaced by a typical value, so that the critic's level does not matter.
        earned = earned + draws.forgetting * moved.kept * fixed(values[0].mean())
        # A boundary stops the path where the value is known, but not its slope.
        unseen = fixed(moved.met) * (values[:-1] + luck) + jnp.sum(missed * states[:-1], axis=-1)
        position, trust = locate(times, states), (1 - draws.myopia) ** jnp.arange(steps)
        taken_over = (1 - jnp.append(trust[1:] / trust[:-1], 0.0))[:, None] * kept * values[1:]
        gain = alive[:-1] * trust[:, None] * (earned + taken_over + unseen - fixed(unseen) - luck * is_known)
        return gain.sum(), (trust, _Window(times, states, position, values, luck, earned, kept, alive))

    gains, (trust, window) = jax.grad(total, has_aux=True)(jnp.zeros((*draws.noise.shape[:2], task.action_size)))
    if task.is_discrete:
        worth = switches.worth_of_choices(
            model, goal.multiplier, value, window.time[:-1], window.state[:-1], draws.noise
        )
        gains = (window.alive[:-1] * trust[:, None])[..., None] * worth
    counts = 1 - (draws.forgetting > 0) * jnp.arange(steps) / steps  # the last steps' gradient is mostly the critic's
    return jnp.nan_to_num(gains, posinf=0, neginf=0) * (counts / trust)[:, None, None], window


def _improved_policy(task: Task, plan: Plan, window: _Window, gains: Array, rate: Array) -> Learner:
    policy, position = plan.policy.params, window.position[:-1]

    def gain(net: Tree) -> Array:
        frame, wanted = policy["frame"], planned.wanted_action(task, {**policy, "net": net}, position)
        depth = jax.lax.stop_gradient(wanted - wanted.clip(frame["low"], frame["high"])) / frame["scale"]
        # Deep beyond a bound an action would have no gradient, and could never come back.
        leak = _LEAK * (depth != 0) * (gains - abs(gains) * (depth / _DEEPEST).clip(-2, 2))
        terms = gains * planned.bounded(frame, wanted, _ROUNDING) + leak * wanted
        if not is_control(task).all():
            terms = jnp.where(
                is_control(task), terms, switches.uphill(task, jax.lax.stop_gradient(wanted), gains) * wanted
            )
        return jnp.sum(_emphasis(task, plan.critic.params, position)[..., None] * terms)

    return plan.policy.moved(jax.grad(gain)(policy["net"]), rate)


def _improved_critic(
    task: Task, learner: Learner, position: Array, targets: Array, weights: Array, rate: Array
) -> Learner:
    critic = learner.params
    position, targets, weights = (
        each.reshape(-1, *each.shape[2:])[::_CRITIC_STRIDE] for each in (position, targets, weights)
    )

    def closeness(net: Tree) -> Array:
        fitted = planned.value(task, {**critic, "net": net}, position)
        return -jnp.mean(weights * ((fitted - targets) / (critic["frame"]["scale"] + 1e-15)) ** 2)

    return learner.moved(jax.grad(closeness)(critic["net"]), rate)


def _iteration(task: Task, model: Model, goal: Goal, plan: Plan, last: Any, draws: Draws) -> Any:
    (last_time, last_state, last_alive), (steps, paths, _) = last, draws.noise.shape
    goes_on = (last_alive > draws.persistence) & ((goal.low < last_state) & (last_state < goal.high)).all(axis=1)
    time = jnp.tile(jnp.where(goes_on, last_time, draws.time), 2)
    state = jnp.tile(jnp.where(goes_on[:, None], last_state, draws.state), (2, 1))
    is_known = jnp.tile(goes_on | (draws.is_landing == 0), 2)
    gains, window = _played(task, model, goal, plan, (time, state), is_known, draws)
    # After a rare jump much more can be at stake than anywhere else, and that must not drown the usual paths.
    pulls = jnp.mean(abs(gains) * _emphasis(task, plan.critic.params, window.position[:-1])[..., None] ** 0.5, axis=0)
    gains = gains * jnp.where(is_known[:, None], 1.0, jnp.minimum(1, jnp.median(pulls, axis=0) / (pulls + 1e-300)))

    errors = window.earned + window.kept * window.value[1:] - window.value[:-1] - window.luck

    def backwards(later: Array, row: Any) -> tuple[Array, Array]:
        return (total := row[0] + (1 - 1 / steps) * row[1] * later), total

    targets = window.value[:-1] + jax.lax.scan(backwards, jnp.zeros(paths), (errors, window.kept), reverse=True)[1]
    discount = jnp.exp(-task.discount_rate * (window.time - time)) * (1 - draws.forgetting) ** jnp.c_[: steps + 1]
    alive, position = window.alive / discount, window.position[:-1]
    weights = alive[:-1] * _emphasis(task, plan.critic.params, position) ** 2
    weights = weights * is_known
    surplus = jnp.sum(weights * errors) / (jnp.sum(weights) * model.step_length)
    # Off the states that it was taught on, a critic can explain any average. The rewards themselves cannot.
    rates = jnp.nan_to_num(plan.average_reward + window.earned / model.step_length)
    average = (plan.average_reward + 0.05 * jnp.nan_to_num(surplus)).clip(rates.min(), rates.max())
    plan = Plan(
        policy=_improved_policy(task, plan, window, gains, draws.policy_rate),
        critic=_improved_critic(task, plan.critic, position, targets, weights, draws.critic_rate),
        average_reward=jnp.where(goal.centres, average, plan.average_reward),
    )
    chosen = draws.witness, jnp.arange(paths)
    witnesses = Witnesses(
        position=position[chosen],
        target=targets[chosen],
        weight=weights[chosen],
        first=position[0],
        last=window.position[-1],
        error=jnp.sum(window.alive[:-1] * errors, axis=0),
        kept=window.alive[-1],
        first_weight=weights[0],
    )
    return plan, tuple(column[-1, : paths // 2] for column in (window.time, window.state, alive * is_known)), witnesses


@partial(quick_jit, static_argnums=0)
def improve(task: Task, model: Model, goal: Goal, plan: Plan, draws: Draws, count: Array) -> tuple[Plan, Witnesses]:
    """`count` updates of the policy and the critic. Rows of the witnesses beyond it have no weight."""

    def iteration(index: Array, carry: Any) -> Any:
        plan, last, witnesses = carry
        plan, last, seen = _iteration(
            task,
            model,
            goal,
            plan,
            last,
            jax.tree.map(lambda leaf: leaf[index].astype(int if leaf is draws.witness else float), draws),
        )
        return plan, last, jax.tree.map(lambda table, row: table.at[index].set(row), witnesses, seen)

    paths = draws.witness.shape[1]
    blank = jnp.zeros((ITERATIONS, paths))
    nowhere_seen = jnp.zeros((ITERATIONS, paths, len(plan.policy.params["frame"]["centre"])))
    witnesses = Witnesses(
        *(nowhere_seen if name in ("position", "first", "last") else blank for name in Witnesses._fields)
    )
    nowhere = (draws.time[0], draws.state[0], jnp.zeros(paths // 2))
    plan, _, witnesses = jax.lax.fori_loop(0, count, iteration, (plan, nowhere, witnesses))
    return plan, witnesses
