"""What the built-in algorithms share: a policy and a critic that are families, and a state with their `parameters`."""

from abc import abstractmethod
from typing import Any

import jax
import numpy as np

from ito_agents.base.algorithm import Algorithm, Arrays, Clock
from ito_agents.core.task import Array, Point, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import filled_like, named_leaves, named_numbers
from ito_agents.families import Family
from ito_agents.policies.predictor import Learnt

_MOST_PARAMETERS_SHOWN = 64


class ActorCritic(Algorithm):
    @property
    @abstractmethod
    def families(self) -> tuple[Family, Family]:
        """The policy and the critic."""

    def first_parameters(self, rng: np.random.Generator) -> Parameters:
        policy, critic = (family.init(self.task, rng) for family in self.families)
        parameters = Parameters(critic, policy, average_reward=0.0, multiplier=super().multiplier(None))
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), parameters)

    def action(self, state: Tree, point: Point) -> Any:
        return self.families[0].apply(state.parameters.policy, point)

    def value(self, state: Tree, point: Point) -> Array:
        return self.families[1].apply(state.parameters.critic, point)

    def multiplier(self, state: Tree) -> Array:
        return state.parameters.multiplier

    def learnt(self, state: Tree) -> Learnt:
        """Families compare by value, so agents with equal ones share compiled code."""
        return Learnt(*self.families, state.parameters)

    def with_parameters(self, state: Tree, parameters: Parameters, parts: set[str], clock: Clock) -> Tree:
        return state._replace(parameters=parameters)

    def to_arrays(self, state: Tree) -> Arrays:
        return named_leaves(state)

    def from_arrays(self, arrays: Arrays, first: Tree, clock: Clock) -> Tree:
        """The settings fix every shape and type."""
        return filled_like(first, arrays)

    def report(self, state: Tree) -> dict[str, float]:
        parameters = state.parameters
        shown = {
            name: part
            for name, part in (("policy", parameters.policy), ("critic", parameters.critic))
            if sum(leaf.size for leaf in jax.tree.leaves(part)) <= _MOST_PARAMETERS_SHOWN
        }
        if self.task.objective == "ergodic":
            shown["average_reward"] = parameters.average_reward
        if self.task.target is not None:
            shown["multiplier"] = parameters.multiplier
        return named_numbers(shown)
