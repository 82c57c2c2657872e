"""The units in which a network learns, measured from its data.

A network's parameters always act on the raw observation and give the raw output, so they mean the same without any
scaling. Only the learning happens in units. A change of units is a linear map of the first layer and the last.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ito_agents.core.task import Array, Tree

_SMALLEST_PLAIN = 0.1
_ROUNDING = 1e-7  # of a mean: a spread below this is what rounding leaves of a constant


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
