"""Everything about an environment but its position. Single, vector and compiled stepping all read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.diffusion import Array, Params, Transition

# (generator, index of the first episode, episodes, steps) -> (episodes, steps, noise size)
NoiseSource = Callable[[np.random.Generator, int, int, int], np.ndarray]


@dataclass(frozen=True)
class BrownianNoise:
    size: int

    def __call__(self, rng: np.random.Generator, first_episode: int, episodes: int, steps: int) -> np.ndarray:
        return rng.standard_normal((episodes, steps, self.size))


def with_multiplier(params: Params, multiplier: Array) -> Params:
    return {**params, "multiplier": multiplier}


@dataclass(frozen=True, eq=False)
class Simulator:
    """What `env.simulator` offers a compiled engine, which must treat `params` as a black box.

    With a horizon, an episode's noise is drawn whole at its reset, so the episodes after a seed are the same
    however many copies play them. Without one, noise is drawn step by step.
    """

    transition: Transition
    terminal_reward: Callable[[Params, Array], Array]
    with_multiplier: Callable[[Params, Array], Params]
    draw_noise: NoiseSource
    params: Params
    initial_state: np.ndarray
    horizon_steps: int | None
    truncation_steps: int | None

    def after_reset(self, seed: int | None, options: Mapping[str, Any], next_episode: int) -> tuple["Simulator", int]:
        """Apply `reset`'s arguments. Returns the simulator and the index of the episode to start."""
        known = ["episode", "multiplier"] if "multiplier" in self.params else ["episode"]
        for name in options:
            if name not in known:
                raise ValueError(f"Unknown reset option {name!r}. This environment takes: {', '.join(known)}.")
        episode = options.get("episode", next_episode if seed is None else 0)
        if not isinstance(episode, int | np.integer) or episode < 0:
            raise ValueError(f"The reset option 'episode' must be a whole number from 0, not {episode!r}.")
        if "multiplier" not in options:
            return self, int(episode)
        multiplier = checks.number("multiplier", options["multiplier"])
        return replace(self, params=self.with_multiplier(self.params, multiplier)), int(episode)


def overflow_error(time: float) -> FloatingPointError:
    return FloatingPointError(
        f"The state or the reward left the finite numbers at time {time:g}: the controlled system is unstable. "
        "Use a stabilising policy, a smaller dt or a smaller max_action."
    )
