"""The units in which a network learns, measured from its data.

A *frame* is a centre and a spread for each input. It comes from a sample, or for an agent that keeps none from running
`Moments`. A network either holds its frame, or has it folded into its first layer by `Units`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Tree
from ito_agents.core.trees import inverse_root

_SMALLEST_PLAIN = 0.1
_ROUNDING = 1e-7  # of a mean: a spread below this is what rounding leaves of a constant


def typical_spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, were it normal. A few wild rows do not move it, and it is never zero."""
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    rounding = 1e-9 * np.abs(values).max(axis=0)
    spread = np.where(high - low > rounding, (high - low) / 3.29, values.std(axis=0))
    return np.where(spread > rounding, spread, np.where(rounding > 0, 1e9 * rounding, 1.0))


def blank_frame(size: int) -> dict[str, np.ndarray]:
    return {"centre": np.zeros(size), "spread": np.ones(size)}


def frame_of(sample: np.ndarray) -> dict[str, np.ndarray]:
    return {"centre": np.median(sample, axis=0), "spread": typical_spread(sample)}


def standardised(frame: Tree, values: Array) -> Array:
    return (values - frame["centre"]) / frame["spread"]


def levelled(values: Array, farthest: float = 10.0) -> Array:
    """Far from its data an input levels off, so that a network's outputs keep their form."""
    return values * inverse_root(1 + values * values / farthest**2)


def time_scale(states: np.ndarray, drift: np.ndarray, variance: np.ndarray) -> float:
    """The time in which the quickest state crosses its own spread, by drift or by noise."""
    spread = typical_spread(states)
    speed = np.maximum(np.quantile(np.abs(drift), 0.68, axis=0) / spread, np.median(variance, axis=0) / spread**2 / 2)
    return float(1 / (speed.max() + 1e-300))


class Sums(NamedTuple):
    """Of some steps: their number, their deviations from a mean, and the squares of these. They add up over steps."""

    count: Array
    deviations: Array
    squares: Array


class Moments(NamedTuple):
    """The mean and variance of each of several quantities, over `count` steps."""

    count: Array
    mean: Array
    variance: Array

    def sums(self, values: Array, valid: Array) -> Sums:
        """What `merged` needs from `values`, whose leading axes are (steps, copies)."""
        valid = jnp.broadcast_to(valid, values.shape[:2])
        deviations = jnp.where(valid.reshape(valid.shape + (1,) * self.mean.ndim), values - self.mean, 0.0)
        return Sums(jnp.sum(valid, dtype=float), jnp.sum(deviations, (0, 1)), jnp.sum(deviations**2, (0, 1)))

    def merged(self, sums: Sums) -> "Moments":
        count = self.count + sums.count
        share = 1 / jnp.maximum(count, 1.0)
        variance = (self.count * self.variance + sums.squares) * share - (sums.deviations * share) ** 2
        return Moments(count, self.mean + sums.deviations * share, jnp.maximum(variance, 0.0))


def unit_for(size: Array, largest_plain: float) -> Array:
    """The unit for a quantity of this typical `size`: the size itself, but one where that is near enough.

    The default step sizes are tuned for plain sizes, from 0.1 to `largest_plain`. The unit moves away from one without
    a jump, and reaches `size` at the square of either limit.
    """
    large = jnp.minimum(size, jnp.maximum(1.0, size / largest_plain) ** 2)
    small = jnp.maximum(size, jnp.minimum(1.0, size / _SMALLEST_PLAIN) ** 2)
    return jnp.where(size > 1, large, jnp.where(size > 0, small, 1.0))


def spread_of(inputs: Moments) -> Array:
    """The unit of each input. A constant one only needs to come down to about one."""
    deviation, level = jnp.sqrt(inputs.variance), jnp.abs(inputs.mean)
    return unit_for(jnp.where(deviation > _ROUNDING * level, deviation, jnp.maximum(level, 1.0)), 2.0)


def centre_of(inputs: Moments, spread: Array) -> Array:
    """Zero for an input whose mean is within two units of it, and from four units on that mean."""
    return inputs.mean * jnp.clip(jnp.abs(inputs.mean) / spread / 2 - 1, 0.0, 1.0)


class Units(NamedTuple):
    """A network in these units sees (input - centre) / spread, and what it returns is multiplied by `output`."""

    centre: Array
    spread: Array
    output: Array

    def to_raw(self, params: Tree) -> Tree:
        """The parameters that do on raw inputs what `params` do in these units."""
        layers = list(params["layers"])
        weights = layers[0]["weights"] / self.spread[:, None]
        layers[0] = {"weights": weights, "bias": layers[0]["bias"] - jnp.sum(self.centre[:, None] * weights, axis=0)}
        layers[-1] = {name: array * self.output for name, array in layers[-1].items()}
        return {**params, "layers": layers}

    def from_raw(self, params: Tree) -> Tree:
        return Units(-self.centre / self.spread, 1 / self.spread, 1 / self.output).to_raw(params)
