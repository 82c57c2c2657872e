"""What the paper's three agents share."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from ito_agents.algorithms.gradient_settings import RATES, SMALLER_STEPS, GradientSettings, build_rule
from ito_agents.base.agent import Agent
from ito_agents.core.trees import as_numpy
from ito_agents.experience.progress import Progress

_SWAMPED = 1e100  # a squared gradient that no scale of rewards explains


class GradientAgent(Agent):
    """An agent that follows the paper's directions by small steps."""

    _divergence_remedy = SMALLER_STEPS
    _is_online: ClassVar[bool]
    _options: GradientSettings

    def _build(self) -> None:
        self._rule = build_rule(self.task, self._is_online, self._options)
        self._policy, self._critic = self._rule.method.policy, self._rule.method.critic

    def _check(self, progress: Progress) -> None:
        super()._check(progress)
        # Adam's steps stay finite on exploding gradients: it just stops moving. Only its own state shows the trouble.
        leaves = jax.tree.leaves(progress.learner.extra)
        if not all((np.abs(as_numpy(leaf), dtype=float) < _SWAMPED).all() for leaf in leaves):
            raise self._divergence("the gradients have exploded")

    @classmethod
    def _replace_settings(cls, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """`learning_rate` stands for every rate, as in the constructor. A part that was held still stays so."""
        rates = {name: None for name in RATES if "learning_rate" in given and stored.get(name)}
        return {**stored, **rates, **given}
