"""Update rules: how directions, step sizes and the multiplier change a learner's state. Engines run them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import check_output
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Tally, Transitions, over_points
from ito_agents.equations import directions as equations
from ito_agents.equations.directions import Method
from ito_agents.families import Family


class LearnerState(NamedTuple):
    """All that the next update needs. `memory` is that of episodes under way, and `extra` is the rule's own.

    `clock` is the time that has passed in a copy, over the updates that followed a single step.
    """

    parameters: Parameters
    updates: Array
    batches: Array
    tally: Tally
    tally_at_multiplier: Tally
    memory: Tree
    extra: Tree
    clock: Array


def new_state(parameters: Parameters, extra: Tree) -> LearnerState:
    zero, tally = np.zeros(()), Tally.blank()
    return LearnerState(
        parameters,
        updates=zero,
        batches=zero,
        tally=tally,
        tally_at_multiplier=tally,
        memory=(),
        extra=extra,
        clock=zero,
    )


class Rule(Protocol):
    """What an engine needs. It must be hashable: equal rules share compiled code."""

    @property
    def task(self) -> Task: ...

    @property
    def method(self) -> Method:
        """Its policy is the one that acts."""

    @property
    def needs_whole_episodes(self) -> bool:
        """Whether `measure` must see all of a batch's steps at once."""

    def blank_memory(self, state: LearnerState, copies: int) -> Tree:
        """What `measure` remembers at the start of an episode."""

    def measure(self, state: LearnerState, memory: Tree, batch: Transitions) -> tuple[Tree, Tree]:
        """What the update needs from `batch`, in a form that adds up over consecutive steps; and the next memory."""

    def apply(self, state: LearnerState, measured: Tree, /) -> LearnerState:
        """One update: after a batch of episodes (offline), or after one step (online)."""

    def finish_batch(self, state: LearnerState) -> LearnerState:
        """Called between batches of episodes, the only time at which the multiplier may change."""


def measure(rule: Rule, state: LearnerState, memory: Tree, batch: Transitions) -> tuple[tuple[Tree, Tally], Tree]:
    measured, memory = rule.measure(state, memory, batch)
    return (measured, Tally.of(rule.task, batch)), memory


def apply(rule: Rule, state: LearnerState, measured: Tree, tally: Tally) -> LearnerState:
    state = rule.apply(state, measured)
    return state._replace(updates=state.updates + 1, tally=state.tally.plus(tally))


def learn_from_step(rule: Rule, state: LearnerState, batch: Transitions) -> LearnerState:
    sums, memory = measure(rule, state, state.memory, batch)
    clock = state.clock + equations.duration(rule.task, batch)[0]
    return apply(rule, state, *sums)._replace(memory=memory, clock=clock)


def sample_actions(
    task: Task, policy: Family, parameters: Parameters, time: Array, states: Array, noise: Array
) -> Array:
    def at(point: Point, noise: Array) -> Array:
        distribution = policy.apply(parameters.policy, point)
        if not hasattr(distribution, "sample"):
            raise ValueError("The policy's apply must return a distribution, such as ito_agents.Gaussian(mean, 0.0).")
        check_output("policy's mean", jax.eval_shape(distribution.mode), (task.action_size,))
        return check_output("policy's sample", distribution.sample(noise), (task.action_size,))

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
    scaling: Tree = ()  # kept by a rule that wraps this one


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

    @property
    def task(self) -> Task:
        return self.method.task

    def init(self, parameters: Parameters) -> LearnerState:
        auxiliary: Tree = ()
        if self.method.critic_method.startswith("quadratic"):
            auxiliary = jax.tree.map(jnp.zeros_like, (parameters.critic, parameters.average_reward))
        groups = ((parameters.critic, parameters.average_reward, auxiliary), parameters.policy)
        critic, policy = (() if self.optimizer is None else self.optimizer.init(group) for group in groups)
        return new_state(parameters, GradientExtra(critic, policy, auxiliary))

    def _steps(self, direction: Tree, optimizer_state: Tree, params: Tree) -> tuple[Tree, Tree]:
        if self.optimizer is None:
            return direction, optimizer_state
        return self.optimizer.update(jax.tree.map(jnp.negative, direction), optimizer_state, params)

    @property
    def needs_whole_episodes(self) -> bool:
        return self.method.critic_method == "martingale-loss"

    def blank_memory(self, state: LearnerState, copies: int) -> Tree:
        return equations.blank_memory(self.method, state.parameters, copies)

    def measure(self, state: LearnerState, memory: Tree, batch: Transitions) -> tuple[Tree, Tree]:
        return equations.directions(self.method, state.parameters, state.extra.auxiliary, memory, batch)

    def apply(self, state: LearnerState, direction: equations.Directions) -> LearnerState:
        old, extra = state.parameters, state.extra
        critic_group = (old.critic, old.average_reward, extra.auxiliary)
        critic_steps, critic_optimizer = self._steps(direction[:3], extra.critic_optimizer, critic_group)
        policy_steps, policy_optimizer = self._steps(direction.policy, extra.policy_optimizer, old.policy)

        clocks = {"batches": state.batches + 1, "time": state.clock, "updates": state.updates}
        decay = self.schedule(clocks[self.clock])

        def moved(params: Tree, steps: Tree, rate: float) -> Tree:
            return jax.tree.map(lambda value, step: value + decay * rate * step, params, steps) if rate else params

        parameters = old._replace(
            critic=moved(old.critic, critic_steps[0], self.critic_learning_rate),
            average_reward=moved(old.average_reward, critic_steps[1], self.average_reward_learning_rate),
            policy=moved(old.policy, policy_steps, self.policy_learning_rate),
        )
        auxiliary = moved(extra.auxiliary, critic_steps[2], self.critic_learning_rate)
        return state._replace(parameters=parameters, extra=GradientExtra(critic_optimizer, policy_optimizer, auxiliary))

    def finish_batch(self, state: LearnerState) -> LearnerState:
        return self.multiplier.finish_batch(self.task, state)
