"""A constraint on the final mean and a measure of risk. Each turns a `Diffusion` into another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace, per_state
from ito_envs.diffusion import Diffusion, OfArray, Params

TARGET = "__target__"  # its key in `params`
SHORTFALL = "expected-shortfall"
_HIGHEST_LEVEL = 0.999


def _entries(name: str, given: Any, example: dict[str, Any]) -> list[Any]:
    if not isinstance(given, Mapping) or given.keys() != example.keys():
        raise ValueError(f"{name} must be a dict with the keys of {example}, not {given!r:.80}.")
    return [given[key] for key in example]


def checked_constraint(given: Any, first: int, size: int) -> dict[str, Any]:
    """The observation has `size` entries, of which those before `first` are the time."""
    target, index = _entries("constraint", given, {"target": 1.4, "state_index": 1})
    if isinstance(index, bool) or not isinstance(index, int | np.integer) or not first <= index < size:
        raise ValueError(
            f"The constraint's state_index is a place in the observation{', after the time' * first}: "
            f"from {first} to {size - 1}, not {index!r}."
        )
    return {"target": checks.number("The constraint's target", target), "state_index": int(index)}


def checked_risk(given: Any) -> dict[str, Any]:
    measure, level = _entries("risk", given, {"measure": SHORTFALL, "level": 0.95})
    if measure != SHORTFALL:
        raise ValueError(f"The only measure of risk is {SHORTFALL!r}, not {measure!r}.")
    if not 0 < checks.number("The risk's level", level) <= _HIGHEST_LEVEL:
        raise ValueError(
            f"The risk's level must lie between 0 and {_HIGHEST_LEVEL}, as 0.95 does for the worst 5%, not {level!r}."
        )
    return {"measure": measure, "level": float(level)}


def shortfall_terms(outcomes: np.ndarray, level: float) -> np.ndarray:
    """One for each outcome. Their mean is that of the worst outcomes, and their scatter gives its standard error."""
    threshold = np.quantile(outcomes, 1 - level, method="inverted_cdf")
    return threshold - np.maximum(threshold - outcomes, 0.0) / (1 - level)


@dataclass(frozen=True)
class _WithLagrangian:
    """A payment at the end, plus (w - z)^2 - (x - w)^2."""

    payment: Callable[..., Array]
    observe: OfArray | None
    index: int

    def __call__(self, params: Params, *time_and_state: Array) -> Array:
        state, aim = time_and_state[-1], params["multiplier"]
        seen = state if self.observe is None else self.observe(params, state)
        return self.payment(params, *time_and_state) + (aim - params[TARGET]) ** 2 - (seen[..., self.index] - aim) ** 2


def under_constraint(diffusion: Diffusion, target: float, index: int) -> Diffusion:
    """`index` counts the entries of the observation without the time."""
    if "multiplier" in diffusion.params:
        raise ValueError("Under a constraint the environment sets params['multiplier'] itself. Rename yours.")
    payments: dict[str, Any] = {
        name: _WithLagrangian(payment, diffusion.observe, index)
        for name in ("terminal_reward", "exit_reward", "stop_reward")
        if (payment := getattr(diffusion, name))
    }
    return replace(diffusion, params={**diffusion.params, "multiplier": target, TARGET: target}, **payments)


def _joined(own: Array, last: Array) -> Array:
    xp = array_namespace(last)
    return xp.concatenate([xp.broadcast_to(own, (*last.shape[:-1], np.shape(own)[-1])), last], axis=-1)


@dataclass(frozen=True)
class _WithoutTally:
    """Calls `function` without the last entry of the argument at `place`, and adds to its result what it `lacks`."""

    function: Callable[..., Any]
    place: int
    lacks: str = ""

    def __call__(self, params: Params, *arguments: Array) -> Any:
        given, xp = list(arguments), array_namespace(arguments[self.place])
        own, tally = given[self.place][..., :-1], given[self.place][..., -1:]
        given[self.place] = own
        if self.lacks == "tally and its noise":
            given[-1] = given[-1][..., :-1]
        result = self.function(params, *given)
        if self.lacks == "zero":
            return _joined(per_state(result, own) + xp.zeros_like(own), xp.zeros_like(tally))
        if self.lacks == "row":
            matrix = xp.asarray(result) + xp.zeros_like(own)[..., None]
            return xp.concatenate([matrix, xp.zeros_like(matrix[..., :1, :])], axis=-2)
        if not self.lacks:
            return result
        return (_joined(result[0], tally), result[1]) if isinstance(result, tuple) else _joined(result, tally)


def with_tally(diffusion: Diffusion) -> Diffusion:
    """One more state variable, which nothing in `diffusion` sees or moves. The step adds the rewards to it."""

    def blind(owner: Any, place: int, **lacking: str) -> Any:
        parts = {name: (getattr(owner, name), lacks) for name, lacks in lacking.items()}
        return replace(owner, **{name: _WithoutTally(own, place, lacks) for name, (own, lacks) in parts.items() if own})

    def extended(values: Any, last: float) -> Any:
        return None if values is None else [*np.broadcast_to(np.array(values, dtype=object), size), last]

    size, is_diagonal = np.size(diffusion.initial_state), diffusion.noise_size is None
    diffusion = blind(diffusion, 0, terminal_reward="", random_start="zero", observe="tally", state_of="tally")
    diffusion = blind(diffusion, 1, reward_rate="", exit="", exit_reward="", stop_reward="", step_scale="")
    diffusion = blind(diffusion, 1, drift="zero", volatility="zero" if is_diagonal else "row")
    return replace(
        blind(diffusion, 1, exact_transition="tally and its noise" if is_diagonal else "tally"),
        jumps=[blind(jump, 1, intensity="", size="zero", reward="") for jump in diffusion.jumps],
        initial_state=extended(diffusion.initial_state, 0.0),
        periods=extended(diffusion.periods, 0.0),
        state_low=extended(diffusion.state_low, -np.inf),
        state_high=extended(diffusion.state_high, np.inf),
    )
