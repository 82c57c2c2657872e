"""Steps of a network's weights: Adam, along the principal axes of each layer's recent gradients.

A layer's inputs are strongly correlated, so along its own axes Adam would spend its steps on a few directions. The
method is SOAP (Vyas and others, arXiv 2409.11321). The axes are renewed between stages, outside compiled code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Tree

_MOMENTUM, _SQUARES_KEPT = 0.8, 0.97


class _Moments(NamedTuple):
    """Of one matrix's gradient: its mean, its mean squares along the `axes`, and its products on either side."""

    mean: Array
    squares: Array
    products: tuple[Array, ...]
    axes: tuple[Array, ...]


def _is_moments(node: Tree) -> bool:
    return isinstance(node, _Moments)


def _blank(weights: Array) -> _Moments:
    sides = weights.shape if weights.ndim == 2 else ()
    return _Moments(
        0 * weights, 0 * weights, tuple(np.zeros((size, size)) for size in sides), tuple(map(np.eye, sides))
    )


def _stepped(old: _Moments, slope: Array, count: Array) -> tuple[Array, _Moments]:
    def turned(matrix: Array) -> Array:
        return old.axes[0].T @ matrix @ old.axes[1] if old.axes else matrix

    mean = _MOMENTUM * old.mean + (1 - _MOMENTUM) * slope
    squares = _SQUARES_KEPT * old.squares + (1 - _SQUARES_KEPT) * turned(slope) ** 2
    step = turned(mean) / (1 - _MOMENTUM**count) * jax.lax.rsqrt(squares / (1 - _SQUARES_KEPT**count) + 1e-20)
    if not old.axes:
        return step, old._replace(mean=mean, squares=squares)
    products = (_SQUARES_KEPT * old.products[0] + slope @ slope.T, _SQUARES_KEPT * old.products[1] + slope.T @ slope)
    return old.axes[0] @ step.clip(-3, 3) @ old.axes[1].T, _Moments(mean, squares, products, old.axes)


def _renewed(old: _Moments) -> _Moments:
    if not old.axes:
        return old
    axes = tuple(np.linalg.eigh(each)[1] for each in old.products)
    left, right = ((new.T @ before) ** 2 for new, before in zip(axes, old.axes, strict=True))
    return old._replace(axes=axes, squares=left @ old.squares @ right.T)


class Learner(NamedTuple):
    """One network's parameters, the moments and the usual length of its gradient, and the count of its steps."""

    params: Tree
    moments: Tree
    gradient_size: Array = 0.0
    steps: Array = 0.0

    @staticmethod
    def of(params: Tree) -> "Learner":
        return Learner(params, jax.tree.map(_blank, params["net"]))

    def moved(self, uphill: Tree, rate: Array) -> "Learner":
        """A step along `uphill`, in units of its usual length and cut at three of those."""
        slopes, structure = jax.tree.flatten(uphill)
        size = jnp.nan_to_num(jnp.sqrt(sum(jnp.sum(each**2) for each in slopes)), posinf=0)
        usual = jnp.where(self.gradient_size > 0, self.gradient_size, size)
        slopes = [jnp.where(size > 0, each / jnp.maximum(usual, size / 3), 0) for each in slopes]
        pairs = zip(jax.tree.leaves(self.moments, _is_moments), slopes, strict=True)
        steps, moments = zip(*(_stepped(*pair, self.steps + 1) for pair in pairs), strict=True)
        net = jax.tree.map(
            lambda old, step: old + rate.astype(old.dtype) * step,
            self.params["net"],
            jax.tree.unflatten(structure, steps),
        )
        usual = 0.95 * usual + 0.05 * jnp.minimum(size, 3 * usual)
        return Learner({**self.params, "net": net}, jax.tree.unflatten(structure, moments), usual, self.steps + 1)

    def in_single_precision(self) -> "Learner":
        """All but the frame, which must tell apart states that are far from zero."""
        net, *others = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), (self.params["net"], *self[1:]))
        return Learner({**self.params, "net": net}, *others)

    def with_new_axes(self) -> "Learner":
        return self._replace(moments=jax.tree.map(_renewed, self.moments, is_leaf=_is_moments))
