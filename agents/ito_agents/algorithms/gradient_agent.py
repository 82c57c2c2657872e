"""What the paper's three agents share."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np

from ito_agents.algorithms.actor_critic import ActorCritic
from ito_agents.algorithms.gradient_settings import RATES, SMALLER_STEPS, GradientSettings, build_rule, default_settings
from ito_agents.algorithms.scaled_rule import ScaledRule, with_given_weights
from ito_agents.base.agent import Agent
from ito_agents.base.algorithm import Arrays, Clock, Setup
from ito_agents.base.decline import decline_note
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import as_numpy
from ito_agents.equations.rules import LearnerState
from ito_agents.families import Family
from ito_agents.families.networks import NetworkCritic, NetworkPolicy

_MOST_NUMBERS = 250_000_000  # in one update's work: 2 GB
_PERIOD_STEPS, _PERIOD_EPISODES = 500, 16  # what a fair look at the rewards takes: steps of each copy, or episodes
_SWAMPED = 1e100  # a squared gradient that no scale of rewards explains


class GradientAlgorithm(ActorCritic, GradientSettings):
    """Follows the paper's directions by small steps."""

    divergence_remedy: ClassVar = SMALLER_STEPS
    is_online: ClassVar[bool]

    @classmethod
    def default_settings(cls, setup: Setup, given: Mapping[str, Any]) -> dict[str, Any]:
        return default_settings(setup.task, cls.is_online, setup.copies if cls.is_online else 1, given)

    @cached_property
    def rule(self) -> Any:
        rule = build_rule(self.task, self.is_online, self)
        has_network = isinstance(rule.method.policy, NetworkPolicy) or isinstance(rule.method.critic, NetworkCritic)
        return ScaledRule(rule) if has_network and self.scale_networks else rule

    @property
    def families(self) -> tuple[Family, Family]:
        return self.rule.method.policy, self.rule.method.critic

    def first_state(self, rng: np.random.Generator) -> LearnerState:
        return jax.device_put(self.rule.init(self.first_parameters(rng)))

    def check_work(self, transitions: int) -> None:
        """Refuse parts whose gradients on so many `transitions` at once would not fit in memory."""
        method, numbers = self.rule.method, 0
        for family, test in ((method.policy, method.policy_inner_test), (method.critic, method.critic_test)):
            numbers += 2 * sum(getattr(family, "hidden", ()))
            if test is not None:  # it sees each transition's own gradient
                numbers += 2 * sum(map(np.size, jax.tree.leaves(family.init(self.task, np.random.default_rng(0)))))
        if transitions * numbers > _MOST_NUMBERS:
            raise ValueError(
                f"An update would hold {numbers:,} numbers for each of {transitions:,} transitions, and the limit is "
                f"{_MOST_NUMBERS:,} in all. Use narrower layers, fewer copies or a smaller batch_size, or no trace."
            )

    def with_parameters(self, state: LearnerState, parameters: Parameters, parts: set[str], clock: Clock) -> Any:
        """No later scaling alters a network that is given here."""
        state = state._replace(parameters=parameters)
        return with_given_weights(state, parts) if isinstance(self.rule, ScaledRule) else state

    def check(self, state: LearnerState) -> None:
        # Adam's steps stay finite on exploding gradients: it just stops moving. Only its own state shows the trouble.
        if not all((np.abs(as_numpy(leaf), dtype=float) < _SWAMPED).all() for leaf in jax.tree.leaves(state.extra)):
            raise FloatingPointError("the gradients have exploded")

    @classmethod
    def upgrade(cls, version: int, settings: dict[str, Any], arrays: Arrays) -> None:
        if version == 1:
            settings["scale_networks"] = False  # it learns on as it began

    @classmethod
    def changed_settings(cls, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """`learning_rate` stands for every rate, as in the constructor. A part that was held still stays so."""
        rates = {name: None for name in RATES if "learning_rate" in given and stored.get(name)}
        return {**stored, **rates, **given}


class GradientAgent(Agent):
    """An agent that learns on its own policy, so that its history shows whether it has become worse."""

    algorithm: GradientAlgorithm

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        period: tuple[str, float] = ("episodes", _PERIOD_EPISODES)
        if self.algorithm.is_online and self.task.objective != "episodic":
            period = ("steps", _PERIOD_STEPS * self.num_timesteps / max(1.0, float(self.state.updates)))
        note = decline_note(self.task, self._history.rows, *period)
        return [] if note is None else [note]
