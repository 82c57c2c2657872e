"""A gradient rule whose networks learn in units that it measures from the transitions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions, over_points
from ito_agents.equations.directions import Directions
from ito_agents.equations.rules import GradientRule, LearnerState
from ito_agents.families.networks import NetworkCritic, NetworkPolicy, features
from ito_agents.networks.scaling import Moments, Sums, Units, centre_of, spread_of, unit_for

_SETTLING_SPANS = 100
_SLACK = 1e-6  # of a step: the engines round the count differently
_LARGEST_PLAIN_VALUE = 10.0


class Scales(NamedTuple):
    """The centre and unit of each input, and the units of a value and of the average reward."""

    centre: Array
    spread: Array
    value: Array
    rate: Array


class Scaling(NamedTuple):
    """`steps` counts those of one copy. `is_drawn` says of each network whether it began from random weights."""

    inputs: Moments
    rewards: Moments
    steps: Array
    scales: Scales
    is_drawn: dict[str, Array]


def _span(task: Task) -> float:
    """The number of steps whose rewards make up a value."""
    if task.horizon_steps:
        return task.horizon_steps
    return float(np.clip(1 / (task.discount_rate or 1.0) / task.dt, 10, 1000))


def _is_settling(task: Task, steps: Array) -> Array:
    return steps < _SETTLING_SPANS * _span(task) - _SLACK


@dataclass(frozen=True)
class ScaledRule:
    """`rule`, with each update of a built-in network made in units in which its inputs and output are about one.

    Random weights suit inputs of about one. So at first a network keeps its weights in the measured units, and changes
    with them. Once the units have had time to settle, or if the user gave its weights, it keeps its outputs instead.
    """

    rule: GradientRule

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("rule"), name)

    def init(self, parameters: Parameters) -> LearnerState:
        state = self.rule.init(parameters)
        zero, one, zeros = np.zeros(()), np.ones(()), np.zeros(self.task.observation_size)
        scaling = Scaling(
            inputs=Moments(count=zero, mean=zeros, variance=zeros),
            rewards=Moments(count=zero, mean=zero, variance=zero),
            steps=zero,
            scales=Scales(centre=zeros, spread=zeros + 1, value=one, rate=one),
            is_drawn={"policy": one, "critic": one},
        )
        return state._replace(extra=state.extra._replace(scaling=scaling))

    def measure(self, state: LearnerState, memory: Tree, batch: Transitions) -> tuple[Tree, Tree]:
        direction, memory = self.rule.measure(state, memory, batch)
        scaling = state.extra.scaling
        inputs = over_points(features, self.task, batch.next_time, batch.next_state, state.parameters.multiplier)
        rewards = scaling.rewards.sums(batch.reward, batch.valid)
        sums = (scaling.inputs.sums(inputs, batch.valid), rewards, rewards.count / batch.reward.shape[1])
        return (direction, sums), memory

    def _measured(self, old: Scaling, input_sums: Sums, reward_sums: Sums, added_steps: Array) -> Scaling:
        task, span, steps = self.task, _span(self.task), old.steps + added_steps
        inputs, rewards = old.inputs.merged(input_sums), old.rewards.merged(reward_sums)
        size = (jnp.abs(rewards.mean) + task.temperature * task.dt) * span + jnp.sqrt(rewards.variance * span)
        # The first steps understate every range. Much later, a tiny spread is that of an entry that seldom moves.
        may_shrink = (steps > span - _SLACK) & _is_settling(task, steps)

        def unit(measured: Array, before: Array) -> Array:
            return jnp.where(may_shrink, measured, jnp.maximum(measured, before))

        spread = unit(spread_of(inputs), old.scales.spread)
        scales = Scales(
            centre=centre_of(inputs, spread),
            spread=spread,
            value=unit(unit_for(size, _LARGEST_PLAIN_VALUE), old.scales.value),
            rate=unit(unit_for(size / (span * task.dt), _LARGEST_PLAIN_VALUE), old.scales.rate),
        )
        return old._replace(inputs=inputs, rewards=rewards, steps=steps, scales=scales)

    def _converted(self, tree: Directions, scales: dict[str, Scales], to_raw: bool) -> Directions:
        """Take the networks in `tree` out of the units that `scales` has for each, or into them."""
        policy, convert = self.rule.method.policy, Units.to_raw if to_raw else Units.from_raw
        if isinstance(policy, NetworkPolicy):
            units = Units(scales["policy"].centre, scales["policy"].spread, policy.action_unit(self.task))
            tree = tree._replace(policy=convert(units, tree.policy))
        if isinstance(self.rule.method.critic, NetworkCritic):
            own = scales["critic"]
            units, factor = Units(own.centre, own.spread, own.value), own.rate if to_raw else 1 / own.rate

            def both(critic: Tree, average_reward: Array) -> tuple[Tree, Array]:
                return convert(units, critic), average_reward * factor

            critic, average_reward = both(tree.critic, tree.average_reward)
            auxiliary = tree.auxiliary and both(*tree.auxiliary)
            tree = tree._replace(critic=critic, average_reward=average_reward, auxiliary=auxiliary)
        return tree

    def _in_units(self, direction: Directions, old: Scales, new: Scales) -> Directions:
        """The direction that `rule` would have found if the data had come in the units `new`."""
        scales = dict.fromkeys(("policy", "critic"), new)
        (direction,) = jax.vjp(lambda tree: self._converted(tree, scales, to_raw=True), direction)[1](direction)
        # One found just before the units jumped is far too long, and would linger in the optimiser's averages.
        moved = jnp.any(jnp.abs(new.centre - old.centre) + new.spread > 4 * jnp.minimum(old.spread, new.spread))
        weight = jnp.where(moved | (new.value < old.value / 4), 0.0, 1.0)

        def divided(tree: Tree, unit: Array) -> Tree:
            return jax.tree.map(lambda leaf: leaf * (weight / unit), tree)

        if isinstance(self.rule.method.policy, NetworkPolicy):
            direction = direction._replace(policy=divided(direction.policy, new.value))
        if isinstance(self.rule.method.critic, NetworkCritic):
            direction = divided(direction._replace(policy=()), new.value**2)._replace(policy=direction.policy)
        return direction

    def apply(self, state: LearnerState, measured: Tree) -> LearnerState:
        direction, sums = measured
        old = state.extra.scaling
        new = self._measured(old, *sums)
        is_settling = _is_settling(self.task, old.steps)

        def kept(is_drawn: Array) -> Scales:
            return jax.tree.map(lambda *pair: jnp.where(is_settling & (is_drawn > 0), *pair), old.scales, new.scales)

        before = {role: kept(is_drawn) for role, is_drawn in old.is_drawn.items()}
        state = _with_learnt(state, self._converted(_learnt(state), before, to_raw=False))
        state = self.rule.apply(state, self._in_units(direction, old.scales, new.scales))
        state = _with_learnt(state, self._converted(_learnt(state), dict.fromkeys(before, new.scales), to_raw=True))
        return state._replace(extra=state.extra._replace(scaling=new))


def _learnt(state: LearnerState) -> Directions:
    """All that a direction moves, in the form of one."""
    now = state.parameters
    return Directions(
        critic=now.critic, average_reward=now.average_reward, auxiliary=state.extra.auxiliary, policy=now.policy
    )


def _with_learnt(state: LearnerState, new: Directions) -> LearnerState:
    parameters = state.parameters._replace(critic=new.critic, average_reward=new.average_reward, policy=new.policy)
    return state._replace(parameters=parameters, extra=state.extra._replace(auxiliary=new.auxiliary))


def with_given_weights(state: LearnerState, roles: set[str]) -> LearnerState:
    """`state`, in which no change of units alters what the networks of these `roles` return."""
    scaling = state.extra.scaling
    is_drawn = {role: flag * (role not in roles) for role, flag in scaling.is_drawn.items()}
    return state._replace(extra=state.extra._replace(scaling=scaling._replace(is_drawn=is_drawn)))
