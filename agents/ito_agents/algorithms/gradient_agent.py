"""What the paper's three agents share."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from ito_agents.algorithms.gradient_settings import RATES, SMALLER_STEPS, GradientSettings, build_rule
from ito_agents.algorithms.scaled_rule import ScaledRule, with_given_weights
from ito_agents.base.agent import Agent
from ito_agents.base.decline import decline_note
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Tree
from ito_agents.core.trees import as_numpy
from ito_agents.experience.progress import Progress
from ito_agents.families.networks import NetworkCritic, NetworkPolicy

_MOST_NUMBERS = 250_000_000  # in one update's work: 2 GB
_PERIOD_STEPS, _PERIOD_EPISODES = 500, 16  # what a fair look at the rewards takes: steps of each copy, or episodes
_SWAMPED = 1e100  # a squared gradient that no scale of rewards explains


class GradientAgent(Agent):
    """An agent that follows the paper's directions by small steps."""

    _divergence_remedy = SMALLER_STEPS
    _is_online: ClassVar[bool]
    _options: GradientSettings

    def _build(self) -> None:
        self._rule: Any = build_rule(self.task, self._is_online, self._options)
        self._policy, self._critic = self._rule.method.policy, self._rule.method.critic
        has_network = isinstance(self._policy, NetworkPolicy) or isinstance(self._critic, NetworkCritic)
        if has_network and self._options.scale_networks:
            self._rule = ScaledRule(self._rule)

    def _check_work(self, transitions: int) -> None:
        """Refuse parts whose gradients on so many `transitions` at once would not fit in memory."""
        method, numbers = self._rule.method, 0
        for family, test in ((self._policy, method.policy_inner_test), (self._critic, method.critic_test)):
            numbers += 2 * sum(getattr(family, "hidden", ()))
            if test is not None:  # it sees each transition's own gradient
                numbers += 2 * sum(map(np.size, jax.tree.leaves(family.init(self.task, np.random.default_rng(0)))))
        if transitions * numbers > _MOST_NUMBERS:
            raise ValueError(
                f"An update would hold {numbers:,} numbers for each of {transitions:,} transitions, and the limit is "
                f"{_MOST_NUMBERS:,} in all. Use narrower layers, fewer copies or a smaller batch_size, or no trace."
            )

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        period: tuple[str, float] = ("episodes", _PERIOD_EPISODES)
        if self._is_online and self.task.objective != "episodic":
            copies = self.num_timesteps / max(1.0, float(self._progress.learner.updates))
            period = ("steps", _PERIOD_STEPS * copies)
        note = decline_note(self.task, self._history.rows, *period)
        return [] if note is None else [note]

    @in_float64
    def set_parameters(self, **parts: Tree) -> None:
        """Replace `parts`, which are any of those in `parameters`. No later scaling alters a network given here."""
        super().set_parameters(**parts)
        if isinstance(self._rule, ScaledRule):
            self._progress = self._progress._replace(learner=with_given_weights(self._progress.learner, set(parts)))

    def _check(self, progress: Progress) -> None:
        super()._check(progress)
        # Adam's steps stay finite on exploding gradients: it just stops moving. Only its own state shows the trouble.
        leaves = jax.tree.leaves(progress.learner.extra)
        if not all((np.abs(as_numpy(leaf), dtype=float) < _SWAMPED).all() for leaf in leaves):
            raise self._divergence("the gradients have exploded")

    @classmethod
    def _upgrade(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._upgrade(header, arrays)
        header["settings"]["scale_networks"] = False  # it learns on as it began

    @classmethod
    def _replace_settings(cls, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """`learning_rate` stands for every rate, as in the constructor. A part that was held still stays so."""
        rates = {name: None for name in RATES if "learning_rate" in given and stored.get(name)}
        return {**stored, **rates, **given}
