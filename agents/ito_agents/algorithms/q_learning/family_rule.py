"""Jia and Zhou's q-learning as published, for a policy whose density is known: q is the temperature times its log."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ito_agents.algorithms.q_learning.rule import Draw, Learning, blend
from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions, over_points
from ito_agents.equations.directions import Method, increments
from ito_agents.equations.regularizers import sampled_entropy
from ito_agents.experience.log import restated_rewards
from ito_agents.families import Family

MOST_PARAMETERS = 200
_SLOWING = 100  # updates, after which the steps shrink as one over the root of their number
_AVERAGED = 1 / 3  # about this share of the latest updates makes up the reported parameters
_SHARE = 0.02  # that one batch has in the tests' mean squares
_VALUE_TIME = 10  # time scales: how far a whole step moves the value along its rate of change
_LONGEST_STEP = 0.3  # of a parameter, as a share of its size or of one


def _advantage_part(task: Task, parameters: Parameters) -> Tree:
    return parameters.policy, parameters.average_reward if task.objective == "ergodic" else ()


def conditions(method: Method, parameters: Parameters, batch: Transitions) -> tuple[Array, Array, Array]:
    """At each row: the increment, and its two test functions, the gradients of the value and of q plus the average."""
    task, multiplier = method.task, parameters.multiplier
    batch = batch._replace(action=task.clip(batch.action))
    if task.target is not None:
        batch = batch._replace(reward=restated_rewards(task, batch, task.target, multiplier))

    def tests(point: Point, action: Array) -> tuple[Array, Array]:
        def advantage(part: Tree) -> Array:
            return task.temperature * method.policy.apply(part[0], point).log_density(action) + sum(
                jax.tree.leaves(part[1])
            )

        of_value = jax.grad(method.critic.apply)(parameters.critic, point)
        return ravel_pytree(of_value)[0], ravel_pytree(jax.grad(advantage)(_advantage_part(task, parameters)))[0]

    return increments(method, parameters, batch), *over_points(
        tests, task, batch.time, batch.state, multiplier, batch.action
    )


def _solved(squares: Array, right: Array) -> Array:
    return jnp.linalg.solve(squares + jnp.diag(1e-6 * jnp.diag(squares) + 1e-200), right)


def _stepped(part: Tree, squares: Array, direction: Array) -> Tree:
    """Dividing by the tests' mean squares moves no root, and frees the step from the parameters' units."""
    old, unravel = ravel_pytree(part)
    step = _solved(squares, direction)
    return unravel(old + step / jnp.maximum(1, jnp.max(jnp.abs(step) / jnp.maximum(jnp.abs(old), 1)) / _LONGEST_STEP))


@dataclass(frozen=True)
class _Wider:
    family: Family
    factor: float

    def init(self, task: Task, rng: Any) -> Tree:
        return self.family.init(task, rng)

    def apply(self, params: Tree, point: Point) -> Any:
        drawn = self.family.apply(params, point)
        if not isinstance(drawn, Gaussian):
            return drawn
        return drawn._replace(log_variance=drawn.log_variance + 2 * math.log(self.factor))


class _Working(NamedTuple):
    parameters: Parameters
    value_squares: Array
    advantage_squares: Array


@dataclass(frozen=True)
class FamilyRule:
    task: Task
    policy: Family
    critic: Family
    exploration: float
    learning_rate: float
    time_scale: float
    window = 1

    @property
    def explorer(self) -> Family:
        return _Wider(self.policy, self.exploration)

    def start(self, parameters: Parameters, rng: Any) -> _Working:
        parts = parameters.critic, _advantage_part(self.task, parameters)
        sizes = [sum(map(np.size, jax.tree.leaves(part))) for part in parts]
        if sum(sizes) > MOST_PARAMETERS:
            raise ValueError(
                f"The policy and critic have {sum(sizes):,} parameters, and QLearning takes {MOST_PARAMETERS} in small "
                "families. Leave out policy and critic to use networks."
            )
        return _Working(parameters, *(np.zeros((size, size)) for size in sizes))

    def adopting(self, learning: Learning, parts: set[str]) -> _Working:
        given = {part: getattr(learning.parameters, part) for part in parts}
        return learning.working._replace(parameters=learning.working.parameters._replace(**given))

    def acting(self, learning: Learning) -> Tree:
        return learning.parameters.policy

    def reframed(self, learning: Learning, recent: Transitions, share: float) -> Learning:
        return learning

    def update(self, learning: Learning, draw: Draw, count: Array) -> Learning:
        task, working, batch = self.task, learning.working, draw.step
        current = working.parameters._replace(multiplier=learning.parameters.multiplier)
        deltas, *tests = conditions(Method(task, self.policy, self.critic, sampled_entropy), current, batch)
        time, rate = batch.dt.sum(), self.learning_rate / jnp.sqrt(1 + count / _SLOWING)
        squares = [
            jnp.where(count > 0, old, each.T * batch.dt @ each / time)
            for old, each in zip((working.value_squares, working.advantage_squares), tests, strict=True)
        ]
        # Weights that are known before the step move no root. These keep rare, far rows from drowning the rest.
        leverage = sum(jnp.sum(each.T * _solved(old, each.T), axis=0) for old, each in zip(squares, tests, strict=True))
        weights = 1 / (1 + leverage / sum(map(len, squares))) / time
        of_value, of_advantage = (rate * (weights * deltas) @ each for each in tests)
        squares = blend(squares, [each.T * (weights * batch.dt) @ each for each in tests], _SHARE)
        policy, average = _stepped(_advantage_part(task, current), squares[1], of_advantage)
        current = current._replace(
            critic=_stepped(current.critic, squares[0], _VALUE_TIME * self.time_scale * of_value),
            policy=policy,
            average_reward=average if task.objective == "ergodic" else current.average_reward,
        )
        return Learning(blend(learning.parameters, current, 1 / (1 + _AVERAGED * count)), _Working(current, *squares))
