"""The actor-critic's updates on a model, compiled. They run in single precision."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.trees import namespace
from ito_agents.families import planned
from ito_agents.models.model import Model
from ito_agents.models.rollout import located, moves, onward

WINDOW = 24  # steps of a simulated path, after which the critic stands in for the rest
PATHS = 64  # in mirrored pairs
ITERATIONS = 25  # at most, in one call
_CAUTION, _MOST_HANDOVER = 10.0, 0.3
_CRITIC_STRIDE = 3  # the critic learns at every third step of a window


class Learner(NamedTuple):
    """One network's parameters, Adam's moments, and the usual length of its gradient."""

    params: Tree
    moments: Any
    gradient_size: Array

    @staticmethod
    def of(params: Tree) -> "Learner":
        import optax  # slow to import, and a program with another agent may never need it

        zeros = jax.tree.map(lambda leaf: 0 * leaf, params["net"])
        return Learner(params, optax.ScaleByAdamState(namespace(zeros["output"]).zeros((), "int32"), zeros, zeros), 0.0)

    def moved(self, uphill: Tree, rate: Array, unitless: Tree | None = None) -> "Learner":
        """A step along `uphill`, in units of its usual length and cut at three of those, plus `unitless`."""
        import optax

        size = optax.tree.norm(uphill)
        size, uphill = jnp.nan_to_num(size, posinf=0), jax.tree.map(lambda x: jnp.where(size < jnp.inf, x, 0), uphill)
        usual = jnp.where(self.gradient_size > 0, self.gradient_size, size)
        direction = optax.tree.scale(1 / (jnp.maximum(usual, size / 3) + 1e-30), uphill)
        steps, moments = optax.scale_by_adam(0.8, 0.97, eps=1e-12).update(
            direction if unitless is None else optax.tree.add(direction, unitless), self.moments
        )
        net = optax.tree.add_scale(self.params["net"], rate, steps)
        return Learner({**self.params, "net": net}, moments, 0.95 * usual + 0.05 * jnp.minimum(size, 3 * usual))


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
    persistence: Array  # (pairs,): a path goes on from the last window if its chance to be alive is above this
    noise: Array  # (window, paths, size)
    witness: Array  # (paths,): which of a path's steps is reported
    policy_rate: Array
    critic_rate: Array
    myopia: Array  # the share of what follows a step for which the critic stands in, at least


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
    noise: Array  # what luck adds to the next value, which has mean zero and is most of a return's scatter
    earned: Array
    kept: Array
    alive: Array  # the product of `kept` so far


def _emphasis(task: Task, critic: Tree, position: Array) -> Array:
    """Weights of the state alone move no optimum. They keep far states and large values from drowning the rest."""
    distance = jnp.mean(planned.scaled(critic, position)[..., : task.state_size] ** 2, axis=-1)
    return 1 / (1 + distance / 4) / planned.envelope(critic, position)


def _magnification(task: Task, critic: Tree, position: Array, shaken: Array) -> Array:
    """The variance per step with which noise multiplies an exponential value, or the gap between two mirrored paths.

    `shaken` is each `position` moved by its step's shock.
    """
    spread, tilt = (critic["frame"][name][: task.state_size] for name in ("spread", "tilt"))
    states, shocks = (each[..., : task.state_size] for each in (position, shaken - position))
    (first, second), (one, other) = (jnp.split(each / spread, 2, axis=1) for each in (states, shocks))
    gaps, leftovers = jnp.sum((first - second) ** 2, axis=-1), jnp.sum((one + other) ** 2, axis=-1)
    return jnp.sum(leftovers / (1 + gaps)) / (jnp.sum(gaps / (1 + gaps)) + 1e-6) + jnp.mean((shocks @ tilt) ** 2)


def _annuity(task: Task, model: Model, time: Array) -> Array:
    """What a reward rate of one is worth from `time` on, in a path that does not exit."""
    left = jnp.inf if task.horizon is None else task.horizon - time
    if not task.discount_rate:
        return 0.0 if task.horizon is None else left
    return (
        jnp.expm1(-task.discount_rate * left) * model.step_length / jnp.expm1(-task.discount_rate * model.step_length)
    )


def _played(
    task: Task, model: Model, goal: Goal, plan: Plan, start: tuple[Array, Array], draws: Draws
) -> tuple[Array, _Window]:
    """A window from `start`, and at each of its steps the slope in the action of all that follows."""
    policy, critic, average = plan.policy.params, plan.critic.params, goal.centres * plan.average_reward
    locate, fixed = partial(located, model, goal.multiplier), jax.lax.stop_gradient

    def value(time: Array, state: Array) -> Array:
        position = locate(time, state)
        most = goal.most_value * jnp.maximum(planned.envelope(critic, position), 1)
        return planned.value(task, critic, position).clip(-most, most)

    def tangent(time: Array, state: Array) -> tuple[Array, Array]:
        """The value and its slope. The slope counts as a constant, which spares the critic a second derivative."""
        values, pull = jax.vjp(partial(value, fixed(time)), fixed(state))
        (slopes,) = pull(jnp.ones_like(values))
        return values + jnp.sum(slopes * (state - fixed(state)), axis=-1), slopes

    def step(now: tuple[Array, Array], row: tuple[Array, Array]) -> Any:
        moved = moves(model, goal.multiplier, *now, planned.action(task, policy, locate(*now)) + row[0], row[1])
        return onward(*now, moved), (*now, moved)

    def total(nudges: Array) -> tuple[Array, Any]:
        end, (times, states, moved) = jax.lax.scan(step, start, (nudges, draws.noise))
        times, states = jnp.concatenate([times, end[0][None]]), jnp.concatenate([states, end[1][None]])
        is_finite = jnp.isfinite(moved.state.sum(axis=-1) + moved.earned + moved.kept + moved.shock.sum(axis=-1))
        moved = jax.tree.map(
            lambda leaf: jnp.where(is_finite.reshape(is_finite.shape + (1,) * (leaf.ndim - 2)), leaf, 0), moved
        )
        forgone = moved.length + moved.exits * jnp.exp(-task.discount_rate * moved.length) * _annuity(
            task, model, moved.time
        )
        earned, kept = jnp.where(is_finite, moved.earned - average * forgone, -goal.most_value), moved.kept
        alive = jnp.cumprod(jnp.concatenate([jnp.ones_like(kept[:1]), kept]), axis=0)
        # No path goes on from beyond the goal's box, so nothing there would correct a hopeful critic.
        values, slopes = tangent(
            jnp.concatenate([times, times[-1:]]), jnp.concatenate([states, states[-1:].clip(goal.low, goal.high)])
        )
        values = jnp.concatenate([values[:WINDOW], values[WINDOW:].min(axis=0, keepdims=True)])
        noise = jnp.sum(slopes[:WINDOW] * moved.shock, axis=-1)
        if moved.shares.shape[-1] > 1:  # which branch was drawn is luck too, and only its chance has a gradient
            others = tangent(jnp.broadcast_to(moved.time[..., None], moved.shares.shape), moved.others)[0]
            noise += kept * values[1:] - jnp.sum(moved.shares * others, axis=-1)
        # A boundary stops the path where the value is known, but not its slope.
        stopped = fixed(moved.met) * (values[:-1] - fixed(values[:-1]) + noise - fixed(noise))
        # Where a policy magnifies noise, its cost lies in paths too rare to be drawn, so the critic takes over sooner.
        position, shaken = locate(times, states), locate(times[:-1], states[:-1] + moved.shock)
        handover = draws.myopia + _CAUTION * _magnification(task, critic, *fixed((position[:-1], shaken)))
        trust = (1 - jnp.minimum(handover, _MOST_HANDOVER)) ** jnp.arange(WINDOW)
        window = _Window(times, states, position, values, noise, earned, kept, alive)
        taken_over = (1 - jnp.append(trust[1:] / trust[:-1], 0.0))[:, None] * kept * values[1:]
        return jnp.sum(alive[:-1] * trust[:, None] * (earned + taken_over + stopped - noise)), (trust, window)

    gains, (trust, window) = jax.grad(total, has_aux=True)(jnp.zeros((WINDOW, PATHS, task.action_size)))
    return jnp.nan_to_num(gains, posinf=0, neginf=0) / trust[:, None, None], window


def _improved_policy(task: Task, plan: Plan, window: _Window, gains: Array, rate: Array) -> Learner:
    policy, position = plan.policy.params, window.position[:-1]

    def gain(net: Tree) -> Array:
        actions = planned.action(task, {**policy, "net": net}, position)
        return jnp.sum(_emphasis(task, plan.critic.params, position)[..., None] * gains * actions) / PATHS

    def saturation(net: Tree) -> Array:
        """Far beyond a bound, the policy has no gradient to come back by."""
        wanted, frame = planned.wanted_action(task, {**policy, "net": net}, position[0]), policy["frame"]
        excess = jnp.maximum(wanted - frame["high"], frame["low"] - wanted) / frame["scale"]
        return -0.1 * jnp.mean(jnp.sqrt(1 + jnp.maximum(excess - 1.5, 0) ** 2))

    return plan.policy.moved(jax.grad(gain)(policy["net"]), rate, jax.grad(saturation)(policy["net"]))


def _improved_critic(
    task: Task, learner: Learner, position: Array, targets: Array, weights: Array, rate: Array
) -> Learner:
    critic, used = learner.params, slice(None, None, _CRITIC_STRIDE)

    def closeness(net: Tree) -> Array:
        fitted = planned.value(task, {**critic, "net": net}, position[used])
        return -jnp.mean(weights[used] * ((fitted - targets[used]) / (critic["frame"]["scale"] + 1e-15)) ** 2)

    return learner.moved(jax.grad(closeness)(critic["net"]), rate)


def _iteration(task: Task, model: Model, goal: Goal, plan: Plan, last: Any, draws: Draws) -> Any:
    last_time, last_state, last_alive = last
    goes_on = (last_alive > draws.persistence) & ((goal.low < last_state) & (last_state < goal.high)).all(axis=1)
    time = jnp.tile(jnp.where(goes_on, last_time, draws.time), 2)
    state = jnp.tile(jnp.where(goes_on[:, None], last_state, draws.state), (2, 1))
    gains, window = _played(task, model, goal, plan, (time, state), draws)

    errors = window.earned + window.kept * window.value[1:] - window.value[:-1] - window.noise

    def backwards(later: Array, row: Any) -> tuple[Array, Array]:
        return (total := row[0] + (1 - 1 / WINDOW) * row[1] * later), total

    targets = window.value[:-1] + jax.lax.scan(backwards, jnp.zeros(PATHS), (errors, window.kept), reverse=True)[1]
    alive, position = window.alive / jnp.exp(-task.discount_rate * (window.time - time)), window.position[:-1]
    weights = alive[:-1] * _emphasis(task, plan.critic.params, position) ** 2
    surplus = jnp.sum(weights * errors) / (jnp.sum(weights) * model.step_length)
    plan = Plan(
        policy=_improved_policy(task, plan, window, gains, draws.policy_rate),
        critic=_improved_critic(task, plan.critic, position, targets, weights, draws.critic_rate),
        average_reward=plan.average_reward + 0.05 * goal.centres * jnp.nan_to_num(surplus),
    )
    chosen = draws.witness, jnp.arange(PATHS)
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
    return plan, tuple(column[-1, : PATHS // 2] for column in (window.time, window.state, alive)), witnesses


@partial(quick_jit, static_argnums=0)
def improve(task: Task, model: Model, goal: Goal, plan: Plan, draws: Draws, count: Array) -> tuple[Plan, Witnesses]:
    """`count` updates of the policy and the critic. Rows of the witnesses beyond it have no weight."""

    def iteration(index: Array, carry: Any) -> Any:
        plan, last, witnesses = carry
        plan, last, seen = _iteration(task, model, goal, plan, last, jax.tree.map(lambda leaf: leaf[index], draws))
        return plan, last, jax.tree.map(lambda table, row: table.at[index].set(row), witnesses, seen)

    blank = jnp.zeros((ITERATIONS, PATHS))
    nowhere_seen = jnp.zeros((ITERATIONS, PATHS, len(plan.policy.params["frame"]["centre"])))
    witnesses = Witnesses(
        *(nowhere_seen if name in ("position", "first", "last") else blank for name in Witnesses._fields)
    )
    nowhere = (draws.time[0], draws.state[0], jnp.zeros(PATHS // 2))
    plan, _, witnesses = jax.lax.fori_loop(0, count, iteration, (plan, nowhere, witnesses))
    return plan, witnesses
