"""The rule of `LagrangeMultiplier`."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ito_wrappers._checks import finite, flat_box, not_negative, positive, whole
from ito_wrappers._rule import AnyEnv, Outcome, Rule


class Multiplier(Rule):
    """Learns one multiplier w for all copies. Each episode keeps the w that it began with.

    The environment's own w can change only at a full reset, which would cut other copies' episodes short.
    So it is allowed to lag. The terminal reward (w - z)^2 - (x - w)^2 is linear in w, with slope 2 (x - z),
    and that moves it exactly to the episode's w without touching any running reward.
    """

    changes_observations = True

    def __init__(
        self,
        env: AnyEnv,
        *,
        multiplier: float | None,
        step_size: float,
        episodes_per_update: int,
        decay: float,
        frozen: bool,
    ) -> None:
        super().__init__(env)
        constraint = self.metadata.get("constraint")
        if constraint is None:
            raise ValueError(
                'LagrangeMultiplier needs a target in env.metadata["constraint"], and there is none. '
                "Use MeanVariance-v0, or declare one with ContinuousTime(constraint=...), and wrap it only once."
            )
        self._target, self._index = constraint["target"], constraint["state_index"]
        self._step_size = positive("step_size", step_size)
        self._episodes_per_update = whole("episodes_per_update", episodes_per_update, 1)
        self._decay = not_negative("decay", decay)
        self.value = finite("multiplier", self._target if multiplier is None else multiplier)
        self.frozen = frozen
        self._in_environment = self.value
        self._in_episode = np.full(self.copies, self.value)
        self._updates, self._episodes, self._total_miss = 0, 0, 0.0

        box = flat_box(self.observation_space, "LagrangeMultiplier")
        self._dtype = np.promote_types(box.dtype, np.float32).type
        low, high = box.low.astype(self._dtype), box.high.astype(self._dtype)
        low[self._index], high[self._index] = -np.inf, np.inf
        self.observation_space = Box(low, high, dtype=self._dtype)
        # A task's default families expect wealth itself and a multiplier of the agent's own.
        self.metadata.update(constraint=None, task=None)

    def reset_options(self, options: dict[str, Any] | None, resets_all: bool) -> dict[str, Any] | None:
        options = options or {}
        if not resets_all:
            if "multiplier" in options:
                raise ValueError("All copies share the multiplier. Pass it without a reset_mask, or set .multiplier.")
            return options
        self.value = self._in_environment = finite("multiplier", options.get("multiplier", self.value))
        return {**options, "multiplier": self.value}

    def begin(self, starting: np.ndarray) -> None:
        self._in_episode[starting] = self.value

    def advance(self, observation: Any, outcome: Outcome, live: np.ndarray) -> tuple[Outcome, dict[str, Any]]:
        ended = outcome.terminated
        if not ended.any():
            return outcome, {}
        wealth = np.asarray(observation, dtype=np.float64)[..., self._index]
        miss = np.where(ended, wealth - self._target, 0.0)
        if not self.frozen:
            self._learn(float(miss.sum()), int(ended.sum()))
        reward = outcome.reward + 2 * (self._in_episode - self._in_environment) * miss
        return outcome._replace(reward=reward), {"terminal_wealth": (wealth, ended)}

    def _learn(self, total_miss: float, episodes: int) -> None:
        """w <- w - step_size * n^-decay * (mean(X_T) - z), at the n-th update.

        Episodes that end together make one update, however many: they all answer to the same old w,
        so a step for each batch of them would overshoot.
        """
        if not math.isfinite(total_miss):
            raise FloatingPointError(
                "Terminal wealth is not finite, so the multiplier cannot learn. Bound the actions."
            )
        self._total_miss += total_miss
        self._episodes += episodes
        if self._episodes >= self._episodes_per_update:
            self._updates += 1
            self.value -= self._step_size * self._updates**-self._decay * self._total_miss / self._episodes
            self._episodes, self._total_miss = 0, 0.0

    def observe(self, observation: Any) -> np.ndarray:
        shown = np.array(observation, dtype=self._dtype)
        shown[..., self._index] -= self._in_episode
        return shown


class MultiplierAttributes:
    """What both forms of `LagrangeMultiplier` show."""

    _rule: Multiplier

    @property
    def multiplier(self) -> float:
        """The w of episodes that start from now on. It can be set."""
        return self._rule.value

    @multiplier.setter
    def multiplier(self, value: float) -> None:
        self._rule.value = finite("multiplier", value)

    @property
    def frozen(self) -> bool:
        """Whether learning is switched off. It can be set."""
        return self._rule.frozen

    @frozen.setter
    def frozen(self, value: bool) -> None:
        self._rule.frozen = value
