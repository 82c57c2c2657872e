"""Update rules: how directions, step sizes and the multiplier change a learner's state. Engines run them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents import equations
from ito_agents.equations import Method
from ito_agents.families import Family
from ito_agents.task import Array, Point, Task, Tree
from ito_agents.transitions import Parameters, Transitions, over_points


class Tally(NamedTuple):
    """Running totals. `terminal` sums the constrained entry over the last observations of the `episodes`."""

    reward: Array
    episodes: Array
    terminal: Array

    def add(self, task: Task, batch: Transitions) -> "Tally":
        ended = jnp.broadcast_to(batch.ended & batch.valid, batch.reward.shape)
        terminal = self.terminal
        if task.target is not None:
            terminal += jnp.sum(jnp.where(ended, batch.next_state[..., task.target_state_index], 0.0))
        reward = jnp.sum(jnp.where(batch.valid, batch.reward, 0.0))
        return Tally(self.reward + reward, self.episodes + jnp.sum(ended, dtype=float), terminal)


class LearnerState(NamedTuple):
    """All that the next update needs. `extra` is the rule's own."""

    parameters: Parameters
    updates: Array
    batches: Array
    tally: Tally
    tally_at_multiplier: Tally
    extra: Tree


def new_state(parameters: Parameters, extra: Tree) -> LearnerState:
    zero = np.zeros(())
    return LearnerState(parameters, zero, zero, Tally(zero, zero, zero), Tally(zero, zero, zero), extra)


class Rule(Protocol):
    """What an engine needs. It must be hashable: equal rules share compiled code."""

    @property
    def task(self) -> Task: ...

    def act(self, state: LearnerState, time: Array, states: Array, noise: Array) -> Array:
        """One action per copy."""

    def update(self, state: LearnerState, batch: Transitions) -> LearnerState:
        """Learn from whole episodes (offline) or from one step (online)."""

    def finish_batch(self, state: LearnerState) -> LearnerState:
        """Called between batches of episodes, the only time at which the multiplier may change."""


def sample_actions(
    task: Task, policy: Family, parameters: Parameters, time: Array, states: Array, noise: Array
) -> Array:
    def at(point: Point, noise: Array) -> Array:
        return policy.apply(parameters.policy, point).sample(noise)

    return over_points(at, task, time, states, parameters.multiplier, noise)


@dataclass(frozen=True)
class PowerDecay:
    """l(j) = j^-exponent, with j counted in units of `after` and no decay before that."""

    exponent: float
    after: float

    def __call__(self, clock: Array) -> Array:
        return jnp.exp(-self.exponent * jnp.log(jnp.maximum(1.0, clock / self.after)))


def logarithmic_decay(clock: Array) -> Array:
    """l(t) = 1 / max(1, log t)."""
    return 1 / jnp.maximum(1.0, jnp.log(clock))


def no_decay(clock: Array) -> Array:
    return 1.0


@dataclass(frozen=True)
class MultiplierRule:
    """Move w by `learning_rate` times the mean miss of the last `every` batches."""

    learning_rate: float
    every: int

    def finish_batch(self, task: Task, state: LearnerState) -> LearnerState:
        state = state._replace(batches=state.batches + 1)
        if task.target is None:
            return state
        now, before = state.tally, state.tally_at_multiplier
        mean = (now.terminal - before.terminal) / jnp.maximum(now.episodes - before.episodes, 1.0)
        due = state.batches % self.every == 0
        change = jnp.where(due, self.learning_rate * equations.multiplier_step(mean, task.target), 0.0)
        return state._replace(
            parameters=state.parameters._replace(multiplier=state.parameters.multiplier + change),
            tally_at_multiplier=jax.tree.map(lambda new, old: jnp.where(due, new, old), now, before),
        )


class GradientExtra(NamedTuple):
    critic_optimizer: Tree
    policy_optimizer: Tree
    auxiliary: Tree
    memory: Tree


@dataclass(frozen=True)
class GradientRule:
    """Algorithms 1 to 5: follow the directions with an optax `optimizer`, or without one by plain steps.

    `clock` is what the schedule reads: "batches" (the paper's j), "time", or "updates" (as optax counts).
    """

    method: Method
    optimizer: Any
    critic_learning_rate: float
    policy_learning_rate: float
    average_reward_learning_rate: float
    schedule: Callable[[Array], Array]
    clock: str
    multiplier: MultiplierRule
    online: bool

    @property
    def task(self) -> Task:
        return self.method.task

    def init(self, parameters: Parameters, copies: int) -> LearnerState:
        auxiliary: Tree = ()
        if self.method.critic_method.startswith("quadratic"):
            auxiliary = jax.tree.map(jnp.zeros_like, (parameters.critic, parameters.average_reward))
        groups = ((parameters.critic, parameters.average_reward, auxiliary), parameters.policy)
        critic, policy = (() if self.optimizer is None else self.optimizer.init(group) for group in groups)
        memory = equations.blank_memory(self.method, parameters, copies) if self.online else ()
        return new_state(parameters, GradientExtra(critic, policy, auxiliary, memory))

    def act(self, state: LearnerState, time: Array, states: Array, noise: Array) -> Array:
        return sample_actions(self.task, self.method.policy, state.parameters, time, states, noise)

    def _steps(self, direction: Tree, optimizer_state: Tree, params: Tree) -> tuple[Tree, Tree]:
        if self.optimizer is None:
            return direction, optimizer_state
        return self.optimizer.update(jax.tree.map(jnp.negative, direction), optimizer_state, params)

    def update(self, state: LearnerState, batch: Transitions) -> LearnerState:
        old, extra = state.parameters, state.extra
        memory = extra.memory if self.online else equations.blank_memory(self.method, old, batch.state.shape[1])
        direction, memory = equations.directions(self.method, old, extra.auxiliary, memory, batch)
        critic_group = (old.critic, old.average_reward, extra.auxiliary)
        critic_steps, critic_optimizer = self._steps(direction[:3], extra.critic_optimizer, critic_group)
        policy_steps, policy_optimizer = self._steps(direction.policy, extra.policy_optimizer, old.policy)

        clocks = {"batches": state.batches + 1, "time": state.updates * self.task.dt, "updates": state.updates}
        decay = self.schedule(clocks[self.clock])

        def moved(params: Tree, steps: Tree, rate: float) -> Tree:
            return jax.tree.map(lambda value, step: value + decay * rate * step, params, steps) if rate else params

        parameters = old._replace(
            critic=moved(old.critic, critic_steps[0], self.critic_learning_rate),
            average_reward=moved(old.average_reward, critic_steps[1], self.average_reward_learning_rate),
            policy=moved(old.policy, policy_steps, self.policy_learning_rate),
        )
        auxiliary = moved(extra.auxiliary, critic_steps[2], self.critic_learning_rate)
        return state._replace(
            parameters=parameters,
            updates=state.updates + 1,
            tally=state.tally.add(self.task, batch),
            extra=GradientExtra(critic_optimizer, policy_optimizer, auxiliary, memory if self.online else ()),
        )

    def finish_batch(self, state: LearnerState) -> LearnerState:
        return self.multiplier.finish_batch(self.task, state)
