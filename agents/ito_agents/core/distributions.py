"""What a policy returns: the distribution of one action. All are sampled from standard normal noise."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.core.task import Array

_LOG_TWO_PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """A normal distribution over actions of shape `(m,)`.

    Args:
        mean: Of shape `(m,)`.
        log_variance: One number, or one for each independent entry.
        coupling: None if the action's own entries are independent. Otherwise a strictly lower-triangular `(m, m)`
            matrix: the independent entries are those of `(I + coupling) @ (action - mean)`, which reaches every
            covariance matrix.
    """

    mean: Array
    log_variance: Array
    coupling: Array | None = None

    @property
    def log_variances(self) -> Array:
        """`log_variance`, with one number per entry."""
        return jnp.broadcast_to(self.log_variance, jnp.shape(self.mean))

    def decouple(self, deviation: Array) -> Array:
        """Returns the independent entries that make up a `deviation` from the mean."""
        return deviation if self.coupling is None else deviation + self.coupling @ deviation

    def mixing(self) -> Array:
        """Returns the inverse of I + coupling, by its finite series. A solver would stall a compiled loop."""
        size = len(self.mean)
        if self.coupling is None:
            return jnp.eye(size)
        inverse, power = jnp.eye(size) - self.coupling, self.coupling
        for _ in range((size - 1).bit_length() - 1):
            power = power @ power
            inverse = inverse + inverse @ power
        return inverse

    def covariance(self) -> Array:
        """Returns the covariance matrix `(m, m)`."""
        mixing = self.mixing()
        return (mixing * jnp.exp(self.log_variances)) @ mixing.T

    def sample(self, noise: Array) -> Array:
        """Returns the action that `noise`, one standard normal per entry, stands for."""
        deviation = jnp.exp(self.log_variance / 2) * noise
        return self.mean + (deviation if self.coupling is None else self.mixing() @ deviation)

    def mode(self) -> Array:
        """Returns the action to take without exploring."""
        return self.mean

    def log_density(self, action: Array) -> Array:
        """Returns the logarithm of the density at `action`."""
        scale = 1 / jnp.exp(self.log_variance / 2)  # the same exponential as in `sample`, so it is computed once
        squares = (self.decouple(action - self.mean) * scale) ** 2
        return -jnp.sum(squares + self.log_variance + _LOG_TWO_PI) / 2

    def entropy(self) -> Array:
        """Returns the entropy, in nats."""
        return jnp.sum(self.log_variances + _LOG_TWO_PI + 1) / 2


class SquashedGaussian(NamedTuple):
    """centre + radius tanh(u / radius) for a Gaussian u: near the centre, u is in the action's own units.

    Args:
        base: The distribution of u.
        centre: The middle of each entry's range.
        radius: Half of that range.
    """

    base: Gaussian
    centre: Array
    radius: Array

    def _squash(self, value: Array) -> Array:
        return self.centre + self.radius * jnp.tanh(value / self.radius)

    def sample(self, noise: Array) -> Array:
        """Returns the action that `noise`, one standard normal per entry, stands for."""
        return self._squash(self.base.sample(noise))

    def mode(self) -> Array:
        """Returns the action to take without exploring."""
        return self._squash(self.base.mean)

    def log_density(self, action: Array) -> Array:
        """Returns the logarithm of the density at `action`."""
        unit = jnp.clip((action - self.centre) / self.radius, -1 + 1e-15, 1 - 1e-15)
        up, down = jnp.log(1 + unit), jnp.log(1 - unit)
        return self.base.log_density(self.radius * (up - down) / 2) - jnp.sum(up + down)


class Categorical(NamedTuple):
    """A choice among `len(logits)` actions. Inside an agent an action is a one-hot vector.

    Args:
        logits: The logarithm of each choice's probability, up to a constant.
    """

    logits: Array

    def _largest(self, scores: Array) -> Array:
        return jax.nn.one_hot(jnp.argmax(scores), len(self.logits), dtype=self.logits.dtype)

    def sample(self, noise: Array) -> Array:
        """Returns the action that `noise`, one standard normal per entry, stands for."""
        gumbel = -jnp.log(-jax.scipy.special.log_ndtr(noise))
        return self._largest(self.logits + gumbel)

    def mode(self) -> Array:
        """Returns the action to take without exploring."""
        return self._largest(self.logits)

    def log_density(self, action: Array) -> Array:
        """Returns the logarithm of the density at `action`."""
        return action @ jax.nn.log_softmax(self.logits)

    def entropy(self) -> Array:
        """Returns the entropy, in nats."""
        return -jax.nn.softmax(self.logits) @ jax.nn.log_softmax(self.logits)
