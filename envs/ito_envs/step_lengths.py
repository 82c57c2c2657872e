"""Distributions of the length of a step, as multiples of `dt` with a mean of one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace, uniform

_SETTING = {"exponential": None, "uniform": "ratio", "log-uniform": "ratio", "lognormal": "sigma"}


@dataclass(frozen=True)
class StepLengths:
    """`spread` is the ratio of the longest step to the shortest, or the lognormal's sigma."""

    distribution: str
    spread: float = 0.0

    def __call__(self, noise: Array) -> Array:
        xp, spread = array_namespace(noise), self.spread
        if self.distribution == "exponential":
            return -xp.log(uniform(noise))
        if self.distribution == "uniform":
            return uniform(noise, 1.0, spread) * (2 / (1 + spread))
        if self.distribution == "log-uniform":
            return spread ** uniform(noise) * (math.log(spread) / (spread - 1))
        return xp.exp(spread * noise - spread**2 / 2)


def read_step_lengths(given: Any) -> StepLengths | None:
    if given is None:
        return None
    settings = dict(given) if isinstance(given, Mapping) else {"distribution": given}
    name = settings.pop("distribution", None)
    if not isinstance(name, str) or name not in _SETTING or list(settings) != list(filter(None, [_SETTING[name]])):
        raise ValueError(
            'step_lengths must be "exponential", {"distribution": "uniform" or "log-uniform", "ratio": ...} or '
            f'{{"distribution": "lognormal", "sigma": ...}}, not {given!r:.80}.'
        )
    if "ratio" in settings and checks.number("The ratio in step_lengths", settings["ratio"]) <= 1:
        raise ValueError(f"The ratio in step_lengths is longest to shortest, so above 1, not {settings['ratio']!r}.")
    return StepLengths(name, *(checks.positive(f"The {key} in step_lengths", settings[key]) for key in settings))
