"""The actor-critic's updates on the fitted diffusion, compiled. They run in single precision."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.algorithms.fitted import networks
from ito_agents.algorithms.fitted.dynamics import Dynamics, Move, Outputs
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.trees import namespace
from ito_agents.experience.fusion import fast_jit
from ito_agents.families.positions import positions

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
    noise: Array  # (window + 1, paths, states)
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


class _Window(NamedTuple):
    """Simulated paths, as (steps, paths). `earned` and `kept` are those of `step_returns`."""

    time: Array
    state: Array
    position: Array
    value: Array
    noise: Array  # the critic's slope times the shock, which has mean zero and is most of a return's scatter
    earned: Array
    kept: Array
    alive: Array  # the product of `kept` so far


def _emphasis(task: Task, critic: Tree, position: Array) -> Array:
    """Weights of the state alone move no optimum. They keep far states and large values from drowning the rest."""
    distance = jnp.mean(networks.scaled(critic, position)[..., : task.state_size] ** 2, axis=-1)
    return 1 / (1 + distance / 4) / networks.envelope(critic, position)


def _magnification(task: Task, critic: Tree, states: Array, shocks: Array) -> Array:
    """The variance per step with which noise multiplies an exponential value, or the gap between two mirrored paths."""
    spread, tilt = (critic["frame"][name][: task.state_size] for name in ("spread", "tilt"))
    (first, second), (one, other) = (jnp.split(each / spread, 2, axis=1) for each in (states, shocks))
    gaps, leftovers = jnp.sum((first - second) ** 2, axis=-1), jnp.sum((one + other) ** 2, axis=-1)
    return jnp.sum(leftovers / (1 + gaps)) / (jnp.sum(gaps / (1 + gaps)) + 1e-6) + jnp.mean((shocks @ tilt) ** 2)


def _played(
    task: Task, dynamics: Dynamics, goal: Goal, plan: Plan, start: tuple[Array, Array], draws: Draws
) -> tuple[Array, _Window]:
    """A window from `start`, and at each of its steps the slope in the action of all that follows."""
    policy, critic, average = plan.policy.params, plan.critic.params, goal.centres * plan.average_reward
    locate, fixed = partial(positions, task, multiplier=goal.multiplier), jax.lax.stop_gradient

    def value(time: Array, state: Array) -> Array:
        position = locate(time, state)
        most = goal.most_value * jnp.maximum(networks.envelope(critic, position), 1)
        return networks.value(task, critic, position).clip(-most, most)

    def step(now: tuple[Array, Array], row: tuple[Array, Array]) -> Any:
        move = dynamics.step(*now, networks.action(task, policy, locate(*now)) + row[0], row[1])
        return (move.time, move.state), (*now, move)

    def total(nudges: Array) -> tuple[Array, Any]:
        _, (times, states, moves) = jax.lax.scan(step, start, (nudges, draws.noise))
        earned, kept = step_returns(task, states, moves, goal.multiplier, average)
        alive = jnp.cumprod(jnp.concatenate([jnp.ones_like(kept[:1]), kept]), axis=0)
        # No path goes on from beyond the goal's box, so nothing there would correct a hopeful critic.
        probes = jnp.concatenate([states, states[-1:].clip(goal.low, goal.high)])
        values, pull = jax.vjp(partial(value, jnp.concatenate([times, times[-1:]])), fixed(probes))
        (slopes,) = pull(jnp.ones_like(values))
        values = values + jnp.sum(slopes * (probes - fixed(probes)), axis=-1)
        values = jnp.concatenate([values[:WINDOW], values[WINDOW:].min(axis=0, keepdims=True)])
        # Where a policy magnifies noise, its cost lies in paths too rare to be drawn, so the critic takes over sooner.
        handover = draws.myopia + _CAUTION * _magnification(task, critic, fixed(states), fixed(moves.shock))
        trust = (1 - jnp.minimum(handover, _MOST_HANDOVER)) ** jnp.arange(WINDOW)
        reach = alive[:-1] * trust[:, None]
        noise = jnp.sum(slopes[:-1] * moves.shock, axis=-1)
        window = _Window(times, states, locate(times, states), values, noise, earned, kept, alive)
        taken_over = (1 - jnp.append(trust[1:] / trust[:-1], 0.0))[:, None] * kept * values[1:]
        return jnp.sum(reach * (earned + taken_over - noise[:-1])), (trust, window)

    gains, (trust, window) = jax.grad(total, has_aux=True)(jnp.zeros((WINDOW + 1, PATHS, task.action_size)))
    return gains[:-1] / trust[:, None, None], window


def _improved_policy(task: Task, plan: Plan, window: _Window, gains: Array, rate: Array) -> Learner:
    policy, position = plan.policy.params, window.position[:-1]

    def gain(net: Tree) -> Array:
        actions = networks.action(task, {**policy, "net": net}, position)
        return jnp.sum(_emphasis(task, plan.critic.params, position)[..., None] * gains * actions) / PATHS

    def saturation(net: Tree) -> Array:
        """Far beyond a bound, the policy has no gradient to come back by."""
        wanted, frame = networks.wanted_action(task, {**policy, "net": net}, position[0]), policy["frame"]
        excess = jnp.maximum(wanted - frame["high"], frame["low"] - wanted) / frame["scale"]
        return -0.1 * jnp.mean(jnp.sqrt(1 + jnp.maximum(excess - 1.5, 0) ** 2))

    return plan.policy.moved(jax.grad(gain)(policy["net"]), rate, jax.grad(saturation)(policy["net"]))


def _improved_critic(
    task: Task, learner: Learner, position: Array, targets: Array, weights: Array, rate: Array
) -> Learner:
    critic, used = learner.params, slice(None, None, _CRITIC_STRIDE)

    def closeness(net: Tree) -> Array:
        fitted = networks.value(task, {**critic, "net": net}, position[used])
        return -jnp.mean(weights[used] * ((fitted - targets[used]) / (critic["frame"]["scale"] + 1e-15)) ** 2)

    return learner.moved(jax.grad(closeness)(critic["net"]), rate)


def _iteration(task: Task, dynamics: Dynamics, goal: Goal, plan: Plan, last: Any, draws: Draws) -> Any:
    last_time, last_state, last_alive = last
    goes_on = (last_alive > draws.persistence) & ((goal.low < last_state) & (last_state < goal.high)).all(axis=1)
    time = jnp.tile(jnp.where(goes_on, last_time, draws.time), 2)
    state = jnp.tile(jnp.where(goes_on[:, None], last_state, draws.state), (2, 1))
    gains, window = _played(task, dynamics, goal, plan, (time, state), draws)

    errors = window.earned + window.kept * window.value[1:] - window.value[:-1] - window.noise[:-1]

    def backwards(later: Array, row: Any) -> tuple[Array, Array]:
        return (total := row[0] + (1 - 1 / WINDOW) * row[1] * later), total

    targets = window.value[:-1] + jax.lax.scan(backwards, jnp.zeros(PATHS), (errors, window.kept), reverse=True)[1]
    alive, position = window.alive / jnp.exp(-task.discount_rate * (window.time - time)), window.position[:-1]
    weights = alive[:-1] * _emphasis(task, plan.critic.params, position) ** 2
    surplus = jnp.sum(weights * errors) / (jnp.sum(weights) * dynamics.step_length)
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


# Each of the two options saves a quarter of the time to compile, and none of the speed.
@partial(fast_jit, static_argnums=0, xla_cpu_use_fusion_emitters=False, xla_backend_optimization_level=1)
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
