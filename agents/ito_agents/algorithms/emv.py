"""Wang and Zhou's exploratory mean-variance algorithm, the paper's baseline."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.algorithms.actor_critic import ActorCritic
from ito_agents.algorithms.gradient_settings import SMALLER_STEPS, StepSettings, build_multiplier_rule, build_schedule
from ito_agents.base.agent import Agent
from ito_agents.base.algorithm import Clock, Setup
from ito_agents.base.batches import learn_from_batch
from ito_agents.base.settings import Count, NonNegative
from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.equations import directions as equations
from ito_agents.equations.regularizers import entropy
from ito_agents.equations.rules import LearnerState, MultiplierRule, new_state
from ito_agents.experience.limits import check_batch
from ito_agents.experience.requests import WholeEpisodes
from ito_agents.families import Family
from ito_agents.families.classical import MeanVarianceCritic, require_portfolio


@dataclass(frozen=True)
class EMVPolicy:
    """A Gaussian whose entropy is `entropy + entropy_decay (T - t)`: Wang and Zhou's phi_1 and phi_2.

    These fix the mean only up to `sign`, that of the market's Sharpe ratio.
    """

    sign: float

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return {"entropy": 0.0, "entropy_decay": 0.0, "sign": self.sign}

    def apply(self, params: Tree, point: Point) -> Gaussian:
        slope = jnp.sqrt(2 * params["entropy_decay"] / (point.task.temperature * math.pi))
        slope = params["sign"] * slope * jnp.exp(params["entropy"] - 0.5)
        log_variance = 2 * (params["entropy"] + params["entropy_decay"] * point.time_left) - math.log(
            2 * math.pi * math.e
        )
        return Gaussian(-slope * point.gap[None], log_variance[None])


class EMVExtra(NamedTuple):
    summed_returns: Array
    floor_hits: Array


@dataclass(frozen=True)
class EMVRule:
    method: equations.Method
    learning_rate: float
    schedule: Callable[[Array], Array]
    multiplier: MultiplierRule
    sign_from_data: bool
    needs_whole_episodes = False

    @property
    def task(self) -> Task:
        return self.method.task

    def cost(self, critic: Tree, policy: Tree, parameters: Parameters, batch: Transitions) -> Array:
        """C = sum (delta / dt)^2 dt / 2, the squared TD error, with the critic's decay tied to the policy's."""
        tied = parameters._replace(critic={**critic, "decay": 2 * policy["entropy_decay"]}, policy=policy)
        delta = equations.increments(self.method, tied, batch)
        return jnp.sum(delta**2 / batch.dt) / (2 * delta.shape[1])

    def blank_memory(self, state: LearnerState, copies: int) -> Tree:
        return ()

    def measure(self, state: LearnerState, memory: Tree, batch: Transitions) -> tuple[Tree, Tree]:
        parameters = state.parameters
        gradients = jax.grad(self.cost, argnums=(0, 1))(parameters.critic, parameters.policy, parameters, batch)
        held = self.task.clip(batch.action)[..., 0]
        gains = (batch.next_state - batch.state)[..., self.task.target_state_index]
        return (gradients, jnp.sum(jnp.where(batch.valid & (held != 0), gains / held, 0.0))), memory

    def apply(self, state: LearnerState, measured: Tree) -> LearnerState:
        old, (gradients, returns) = state.parameters, measured
        rate = self.learning_rate * self.schedule(state.batches + 1)
        critic, policy = jax.tree.map(lambda value, slope: value - rate * slope, (old.critic, old.policy), gradients)
        extra = EMVExtra(state.extra.summed_returns + returns, state.extra.floor_hits + (policy["entropy_decay"] < 0))
        policy["entropy_decay"] = jnp.maximum(policy["entropy_decay"], 0.0)
        critic["decay"] = 2 * policy["entropy_decay"]
        policy["sign"] = jnp.where(extra.summed_returns < 0, -1.0, 1.0) if self.sign_from_data else old.policy["sign"]
        return state._replace(parameters=old._replace(critic=critic, policy=policy), extra=extra)

    def finish_batch(self, state: LearnerState) -> LearnerState:
        return self.multiplier.finish_batch(self.task, state)


class ExploratoryMeanVariance(ActorCritic, StepSettings):
    objectives: ClassVar = ("episodic",)
    divergence_remedy: ClassVar = SMALLER_STEPS

    sign: int | None = None
    learning_rate: NonNegative = 0.0005
    batch_size: Count = 128

    @classmethod
    def default_settings(cls, setup: Setup, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"initial_multiplier": setup.task.target}

    def __post_init__(self) -> None:
        super().__post_init__()
        task = self.task
        if task.target is None or task.action_size != 1 or task.is_discrete or task.temperature == 0:
            raise ValueError(
                "EMV needs a mean-variance task with one asset and a positive temperature. "
                "Use OfflineActorCritic (--agent offline)."
            )
        require_portfolio(task)
        if self.sign not in (None, 1, -1):
            raise ValueError(f"sign must be 1, -1, or None to take it from the training data, not {self.sign!r}.")
        check_batch(self.batch_size, task.horizon_steps or 1)

    @cached_property
    def rule(self) -> EMVRule:
        method = equations.Method(self.task, EMVPolicy(float(self.sign or 1)), MeanVarianceCritic(), entropy)
        return EMVRule(method, self.learning_rate, build_schedule(self), build_multiplier_rule(self), self.sign is None)

    @property
    def families(self) -> tuple[Family, Family]:
        return self.rule.method.policy, self.rule.method.critic

    def first_state(self, rng: np.random.Generator) -> LearnerState:
        return jax.device_put(new_state(self.first_parameters(rng), EMVExtra(np.zeros(()), np.zeros(()))))

    def collect(self, state: LearnerState, clock: Clock) -> WholeEpisodes:
        return WholeEpisodes(self.batch_size)

    def update(self, state: LearnerState, batch: Transitions, clock: Clock) -> LearnerState:
        return learn_from_batch(self.rule, state, batch, len(batch.reward))

    def notes(self, state: LearnerState, clock: Clock) -> list[str]:
        """Where the sign came from, and whether a parameter had to be kept from turning negative."""
        source = "its training data" if self.sign is None else "the setting 'sign'"
        notes = [
            f"EMV took the sign of the Sharpe ratio, {float(state.parameters.policy['sign']):+.0f}, from {source}."
        ]
        if hits := int(state.extra.floor_hits):
            notes.append(f"EMV's entropy_decay fell below zero in {hits:,} updates, and was set to zero.")
        return notes


class EMV(Agent):
    """Wang and Zhou's algorithm for one risky asset, with the settings of the paper's Table 1.

    Args:
        env: A mean-variance task with one asset, in any form that `Agent` takes.
        sign: The sign of the Sharpe ratio, 1 or -1, which this algorithm cannot learn. By default it is the sign of the
            mean return (gain over amount held) in the training data.
        learning_rate: The step size. The default is 0.0005.
        batch_size: The episodes in one update. The default is 128.
        schedule, decay_exponent, decay_after: How the step size shrinks. By default it is multiplied by
            `max(1, batches / decay_after)^-decay_exponent`, with `decay_after=1` and `decay_exponent=0.51`. `schedule`
            may also be "log", "constant", or a function.
        multiplier_learning_rate: The step size of the Lagrange multiplier. The default is 0.05.
        multiplier_every: The batches between its updates. The default is 10.
    """

    algorithm_type = ExploratoryMeanVariance
