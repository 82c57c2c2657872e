"""The actor-critic's updates on the fitted diffusion, compiled. They run in single precision."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.algorithms.fitted import networks
from ito_agents.algorithms.fitted.dynamics import Dynamics, Move, Outputs
from ito_agents.algorithms.fitted.terms import namespace
from ito_agents.core.task import Array, Task, Tree
from ito_agents.experience.fusion import fast_jit

WINDOW = 24  # steps of a simulated path, after which the critic stands in for the rest
PATHS = 64  # in mirrored pairs
ITERATIONS = 25  # at most, in one call
_GLANCE = 4  # steps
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

    No value can pass `most_value` in size. Under an unstable policy, the critic would otherwise feed on itself.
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
    noise: Array  # (window + 1, paths, states)
    witness: Array  # (paths,): which of a path's steps is reported
    policy_rate: Array
    critic_rate: Array
    myopia: Array  # the weight of the window's first steps alone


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


def final_reward(task: Task, outputs: Outputs, state: Array, multiplier: Array) -> Array:
    """The fit is for a multiplier at the target. This moves it to `multiplier`, less the Lagrangian's constant."""
    if task.target is None:
        return outputs.final_reward
    shift = multiplier - task.target
    return outputs.final_reward + shift * (2 * (state[..., task.target_state_index] - task.target) - shift)


def step_returns(task: Task, states: Array, moves: Move, multiplier: Array, average: Array) -> tuple[Array, Array]:
    """For all but the last of consecutive steps: what the step earns, lump sums included, and the factor by which
    discounting and endings multiply all that follows it."""
    xp, outputs = namespace(states), moves.outputs
    length, is_over = moves.length[:-1], moves.length[1:] == 0
    exits = 0.5 + 0.5 * xp.tanh(outputs.exit_odds[1:] / 2)
    lump = xp.where(is_over, final_reward(task, outputs, states, multiplier)[1:], exits * outputs.exit_reward[1:])
    discount = xp.exp(-task.discount_rate * length)
    return (outputs.reward[:-1] - average) * length + lump, discount * xp.where(is_over, 0.0, 1 - exits)


def _iteration(task: Task, dynamics: Dynamics, goal: Goal, plan: Plan, last: Any, draws: Draws) -> Any:
    policy, critic = plan.policy.params, plan.critic.params
    last_time, last_state, last_alive = last
    goes_on = (last_alive > draws.persistence) & ((goal.low < last_state) & (last_state < goal.high)).all(axis=1)
    time = jnp.tile(jnp.where(goes_on, last_time, draws.time), 2)
    state = jnp.tile(jnp.where(goes_on[:, None], last_state, draws.state), (2, 1))
    locate, average = partial(networks.positions, task, multiplier=goal.multiplier), goal.centres * plan.average_reward

    def value(time: Array, state: Array) -> Array:
        return networks.value(task, critic, locate(time, state)).clip(-goal.most_value, goal.most_value)

    def emphasis(position: Array) -> Array:
        """Weights of the state alone move no optimum. They keep far states and large values from drowning the rest."""
        distance = jnp.mean(networks.scaled(critic, position)[..., : task.state_size] ** 2, axis=-1)
        return 1 / (1 + distance / 4) / networks.envelope(critic, position)

    def window(net: Tree) -> tuple[Array, Any]:
        def step(now: tuple[Array, Array], noise: Array) -> Any:
            move = dynamics.step(*now, networks.action(task, {**policy, "net": net}, locate(*now)), noise)
            return (move.time, move.state), (*now, move)

        _, (times, states, moves) = jax.lax.scan(step, (time, state), draws.noise)
        earned, kept = step_returns(task, states, moves, goal.multiplier, average)
        alive = jnp.cumprod(jnp.concatenate([jnp.ones_like(kept[:1]), kept]), axis=0)
        # No path goes on from beyond the goal's box, so nothing there would correct a hopeful critic.
        tail = value(jnp.tile(times[-1], (2, 1)), jnp.stack([states[-1], states[-1].clip(goal.low, goal.high)])).min(
            axis=0
        )
        total = jnp.sum(alive[:-1] * earned, axis=0) + alive[-1] * tail
        # Where a policy magnifies noise, its cost lies in paths too rare to be drawn. Over a few steps it still shows.
        glance = jnp.sum((alive[:-1] * earned)[:_GLANCE], axis=0) + alive[_GLANCE] * value(
            times[_GLANCE], states[_GLANCE]
        )
        total = total + draws.myopia * WINDOW / _GLANCE * glance
        return jnp.mean(emphasis(locate(time, state)) * total), (times, states, moves.shock, earned, kept, alive, tail)

    def saturation(net: Tree) -> Array:
        """Far beyond a bound, the policy has no gradient to come back by."""
        wanted, frame = networks.wanted_action(task, {**policy, "net": net}, locate(time, state)), policy["frame"]
        excess = jnp.maximum(wanted - frame["high"], frame["low"] - wanted) / frame["scale"]
        return -0.1 * jnp.mean(jnp.sqrt(1 + jnp.maximum(excess - 1.5, 0) ** 2))

    uphill, (times, states, shocks, earned, kept, alive, tail) = jax.grad(window, has_aux=True)(policy["net"])
    policy_learner = plan.policy.moved(uphill, draws.policy_rate, jax.grad(saturation)(policy["net"]))

    # The critic's slope times the shock has mean zero, and is most of a return's noise, so it is taken out.
    values, noise = jax.jvp(partial(value, times), (states,), (shocks,))
    values = values.at[-1].set(tail)
    errors = earned + kept * values[1:] - values[:-1] - noise[:-1]

    def backwards(later: Array, row: Any) -> tuple[Array, Array]:
        return (total := row[0] + (1 - 1 / WINDOW) * row[1] * later), total

    targets = values[:-1] + jax.lax.scan(backwards, jnp.zeros(PATHS), (errors, kept), reverse=True)[1]
    discounted, alive = alive, alive / jnp.exp(-task.discount_rate * (times - time))
    position = locate(times[:-1], states[:-1])
    weights = alive[:-1] * emphasis(position) ** 2

    def closeness(net: Tree) -> Array:
        scale = critic["frame"]["scale"] + 1e-15
        fitted = networks.value(task, {**critic, "net": net}, position[::_CRITIC_STRIDE])
        return -jnp.mean(weights[::_CRITIC_STRIDE] * ((fitted - targets[::_CRITIC_STRIDE]) / scale) ** 2)

    critic_learner = plan.critic.moved(jax.grad(closeness)(critic["net"]), draws.critic_rate)
    surplus = jnp.sum(weights * errors) / (jnp.sum(weights) * dynamics.step_length)
    plan = Plan(policy_learner, critic_learner, plan.average_reward + 0.05 * goal.centres * jnp.nan_to_num(surplus))
    chosen = draws.witness, jnp.arange(PATHS)
    witnesses = Witnesses(
        position=position[chosen],
        target=targets[chosen],
        weight=weights[chosen],
        first=position[0],
        last=locate(times[-1], states[-1]),
        error=jnp.sum(discounted[:-1] * errors, axis=0),
        kept=discounted[-1],
        first_weight=weights[0],
    )
    return plan, (times[-1, : PATHS // 2], states[-1, : PATHS // 2], alive[-1, : PATHS // 2]), witnesses


@partial(fast_jit, static_argnums=0, xla_cpu_use_fusion_emitters=False)  # the older emitters compile a third faster
def improve(
    task: Task, dynamics: Dynamics, goal: Goal, plan: Plan, draws: Draws, count: Array
) -> tuple[Plan, Witnesses]:
    """`count` updates of the policy and the critic. Rows of the witnesses beyond it have no weight."""

    def iteration(index: Array, carry: Any) -> Any:
        plan, last, witnesses = carry
        plan, last, seen = _iteration(task, dynamics, goal, plan, last, jax.tree.map(lambda leaf: leaf[index], draws))
        return plan, last, jax.tree.map(lambda table, row: table.at[index].set(row), witnesses, seen)

    blank = jnp.zeros((ITERATIONS, PATHS))
    nowhere_seen = jnp.zeros((ITERATIONS, PATHS, len(plan.policy.params["frame"]["centre"])))
    witnesses = Witnesses(
        *(nowhere_seen if name in ("position", "first", "last") else blank for name in Witnesses._fields)
    )
    nowhere = (draws.time[0], draws.state[0], jnp.zeros(PATHS // 2))
    plan, _, witnesses = jax.lax.fori_loop(0, count, iteration, (plan, nowhere, witnesses))
    return plan, witnesses
