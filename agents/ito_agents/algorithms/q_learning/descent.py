"""Gradient steps for a network whose outputs may be in any units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Tree

Layers = list[Tree]


class Net(NamedTuple):
    """Layers and Adam's moments, in single precision. The last layer takes its steps in `unit`, the outputs' size."""

    layers: Layers
    moments: Any
    unit: Array

    @staticmethod
    def of(layers: Layers, unit: Array) -> "Net":
        import optax  # slow to import, and a program with another agent may never need it

        layers, unit = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), (layers, unit))
        zeros = jax.tree.map(np.zeros_like, layers)
        return Net(layers, optax.ScaleByAdamState(np.zeros((), "int32"), zeros, zeros), unit)

    def moved(self, downhill: Layers, rate: Array, decay: Array = 0.0) -> "Net":
        """`downhill` is the gradient of a loss without units."""
        import optax

        def in_units(layers: Layers) -> Layers:
            return [*layers[:-1], jax.tree.map(lambda leaf: leaf * self.unit, layers[-1])]

        steps, moments = optax.scale_by_adam(b2=0.99).update(in_units(downhill), self.moments)
        decayed = [{**layer, "weights": (1 - rate * decay) * layer["weights"]} for layer in self.layers]
        layers = jax.tree.map(lambda old, step: old - rate * step, decayed, in_units(steps))
        return Net(layers, moments, self.unit)

    def fitted(
        self,
        predict: Callable[[Layers], Array],
        target: Array,
        weight: Array,
        rate: Array,
        share: Array,
        decay: float = 0.0,
    ) -> tuple["Net", Array]:
        """A step of least squares, and the predictions before it. The unit and the mean follow by `share`.

        The weights decay in proportion to the share of the target that is unexplained, so that noise is not fitted.
        """
        predicted, pull = jax.vjp(predict, self.layers)
        errors = predicted - target
        misfit = jnp.sqrt(weight @ errors**2)
        size = jnp.maximum(jnp.sqrt(weight @ (target - weight @ target) ** 2), misfit) + 1e-18
        net = self._replace(unit=self.unit + share * (size - self.unit))
        net = net.moved(pull(weight * (errors / net.unit) / net.unit)[0], rate, decay * (misfit / size) ** 4)
        last = {**net.layers[-1], "bias": net.layers[-1]["bias"] - share * (weight @ errors)}
        return net._replace(layers=[*net.layers[:-1], last]), predicted
