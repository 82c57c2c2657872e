"""Transitions as the networks see them, with what the lagging value says that each was worth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.algorithms.q_learning.networks import forward
from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.log import restated_rewards
from ito_agents.networks.positions import positions
from ito_agents.networks.scaling import levelled, standardised

_LOST = 4.0  # spreads from the centre. The value of a state that has run further would feed on itself.
_NEAR = 2.0  # spreads within which all states count alike. Else the states that are most common stay so.
_SLACK = 1.5  # times the possible values. At a tight bound, all states with a hopeful value would look alike.
_MEMORY = 0.999  # of the extreme rewards, per update
_LASTING = {"ergodic": 100, "episodic": 10_000}  # windows for which a reward counts, without a horizon or a discount


def single(values: Array) -> Array:
    return values.astype(np.float32)


class Sample(NamedTuple):
    """`emphasis` depends on the state alone, so it moves no optimum. It keeps far states from drowning the rest."""

    inputs: Array
    next_inputs: Array
    reward: Array
    dt: Array
    terminated: Array
    emphasis: Array

    @staticmethod
    def of(task: Task, parameters: Parameters, batch: Transitions) -> "Sample":
        multiplier, reward = parameters.multiplier, batch.reward
        if task.target is not None:  # the network leaves out the Lagrangian's constant
            constant = batch.terminated * (multiplier - task.target) ** 2
            reward = restated_rewards(task, batch, task.target, multiplier) - constant
        here, there = (
            single(standardised(parameters.critic["frame"], positions(task, time, state, multiplier)).clip(-1e6, 1e6))
            for time, state in ((batch.time, batch.state), (batch.next_time, batch.next_state))
        )
        distance = jnp.mean(here**2, axis=1)
        counts = batch.valid & (distance < _LOST**2)
        emphasis = counts / jnp.maximum(1, distance / _NEAR**2)
        reward = single(jnp.where(counts, reward, 0))
        return Sample(levelled(here), levelled(there), reward, single(batch.dt), batch.terminated, emphasis)

    def weights(self, factor: Array = 1.0) -> Array:
        weights = self.emphasis**2 * factor + 1e-20
        return weights / weights.sum()


class Extremes(NamedTuple):
    """The least and the greatest that have lately been seen of each, and of zero."""

    reward_rates: Array
    lump_sums: Array

    def after(self, sample: Sample) -> "Extremes":
        seen = ~sample.terminated * sample.reward / sample.dt, sample.terminated * sample.reward
        pooled = (jnp.append(new, _MEMORY * old) for new, old in zip(seen, self, strict=True))
        return Extremes(*(jnp.stack([each.min(), each.max()]) for each in pooled))

    def value_bounds(self, task: Task, window: int) -> Array:
        """What such rewards could add up to. Off-policy, a value may otherwise grow without end."""
        limit = task.horizon or (task.discount_rate and task.dt + 1 / task.discount_rate)
        lasting = limit or _LASTING[task.objective] * window * task.dt
        rates = self.reward_rates - self.reward_rates[::-1] if task.objective == "ergodic" else self.reward_rates
        return _SLACK * (rates * lasting + self.lump_sums)


def lagging_value(parameters: Parameters, bounds: Array, inputs: Array) -> Array:
    return forward(jax.tree.map(single, parameters.critic["net"]), inputs)[:, 0].clip(*bounds)


def worth(task: Task, parameters: Parameters, bounds: Array, sample: Sample) -> Array:
    """The reward plus the discounted value of the state reached."""
    later = jnp.exp(-task.discount_rate * sample.dt) * lagging_value(parameters, bounds, sample.next_inputs)
    return sample.reward + jnp.where(sample.terminated, 0, later)
