"""The rule of `ExpectedShortfall`."""

from collections import deque
from typing import Any

import numpy as np

from ito_wrappers._rule import AnyEnv, Outcome, Rule

_IN_THE_TAIL = 25  # of the latest episodes, from which the threshold is taken


class Shortfall(Rule):
    """The mean of u - max(u - R, 0) / (1 - level) is greatest at a quantile u, where it is that of the worst R."""

    def __init__(self, env: AnyEnv) -> None:
        super().__init__(env)
        if not (risk := self.metadata.get("risk")):
            raise ValueError(
                'ExpectedShortfall needs env.metadata["risk"], and there is none. Use Hedging-v0 or '
                "DiffusionEnv(..., risk=...), and wrap it only once."
            )
        self._tail = 1 - risk["level"]
        self._outcomes: deque[float] = deque(maxlen=round(_IN_THE_TAIL / self._tail))
        self.metadata.update(risk=None, paid_risk=risk, discount_rate=0.0)  # the reward so far is discounted already

    def advance(self, observation: Any, outcome: Outcome, live: np.ndarray) -> tuple[Outcome, dict[str, Any]]:
        if not (ended := outcome.terminated).any():
            return outcome._replace(reward=0.0 * outcome.reward), {}
        totals = np.asarray(observation, dtype=np.float64)[..., -1]
        self._outcomes.extend(totals[ended].tolist())
        threshold = np.quantile(self._outcomes, self._tail)
        paid = threshold - np.maximum(threshold - totals, 0.0) / self._tail
        return outcome._replace(reward=np.where(ended, paid, 0.0)), {}
