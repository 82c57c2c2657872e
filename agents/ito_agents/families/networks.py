"""Neural policies and critics, which know nothing of a solution's form."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import check_count, check_number
from ito_agents.core.distributions import Categorical, Gaussian, SquashedGaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.trees import namespace
from ito_agents.families import Sampler
from ito_agents.networks import perceptron

_WIDEST_TRUE_BOUND = 1e6  # a space that states a wider range means "unbounded"
_MOST_LAYERS = 100


def _centre_and_radius(low: Array, high: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Also returns which entries are bounded. The others get centre 0 and radius 1."""
    low, high = np.array(low), np.array(high)
    bounded = (low > -_WIDEST_TRUE_BOUND) & (high < _WIDEST_TRUE_BOUND) & (low < high)
    low, high = np.where(bounded, low, -1.0), np.where(bounded, high, 1.0)
    return (low + high) / 2, (high - low) / 2, bounded


def _units(task: Task, multiplier: Array) -> tuple[Array, np.ndarray]:
    """They scale bounded entries of the observation to [-1, 1], and measure a constrained one from the multiplier."""
    centre, radius, _ = _centre_and_radius(task.observation_low, task.observation_high)
    if task.time_index is not None and task.horizon is not None:
        centre[task.time_index] = radius[task.time_index] = task.horizon / 2
    if task.target is not None:
        centre = namespace(multiplier).where(np.arange(task.observation_size) == task.target_index, multiplier, centre)
    return centre, radius


def features(point: Point) -> Array:
    centre, radius = _units(point.task, point.multiplier)
    return (point.observation - centre) / radius


@dataclass(frozen=True)
class _Network:
    hidden: tuple[int, ...] = (32, 32)

    def __post_init__(self) -> None:
        widths = self.hidden if isinstance(self.hidden, list | tuple) else [self.hidden]
        if len(widths) > _MOST_LAYERS:
            raise ValueError(f"hidden lists {len(widths):,} layers, and the limit is {_MOST_LAYERS}. Use fewer.")
        object.__setattr__(self, "hidden", tuple(check_count("each width in hidden", width) for width in widths))

    def _init_layers(self, inputs: int, outputs: int, rng: np.random.Generator) -> list[dict[str, Array]]:
        return perceptron.new_layers(inputs, self.hidden, outputs, rng, gain=2.0, bias=0.5)

    def _forward(self, layers: Tree, point: Point) -> Array:
        return perceptron.affine(layers[-1], perceptron.hidden(layers[:-1], features(point), perceptron.hyperbolic))


@dataclass(frozen=True)
class NetworkPolicy(_Network):
    """Categorical for discrete actions. Otherwise Gaussian, and squashed where every action is bounded."""

    initial_variance: float = 1.0

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        params = {"layers": self._init_layers(task.observation_size, task.action_size, rng)}
        if task.is_discrete:
            return params
        _, radius, bounded = _centre_and_radius(task.action_low, task.action_high)
        variance = np.full(task.action_size, check_number("initial_variance", self.initial_variance, above=0))
        return {**params, "log_variance": np.log(np.where(bounded, np.minimum(variance, radius**2 / 2), variance))}

    def action_unit(self, task: Task) -> np.ndarray:
        """The size of an action to learn in: one, unless the bounds are closer or the first exploration is wider."""
        if task.is_discrete:
            return np.ones(task.action_size)
        _, radius, bounded = _centre_and_radius(task.action_low, task.action_high)
        return np.minimum(max(1.0, math.sqrt(self.initial_variance)), np.where(bounded, radius, np.inf))

    def apply(self, params: Tree, point: Point) -> Gaussian | SquashedGaussian | Categorical:
        output = self._forward(params["layers"], point)
        if point.task.is_discrete:
            return Categorical(output)
        centre, radius, bounded = _centre_and_radius(point.task.action_low, point.task.action_high)
        gaussian = Gaussian(output, params["log_variance"])
        return SquashedGaussian(gaussian, centre, radius) if bounded.all() else gaussian

    def in_numpy(self, task: Task, params: Tree, multiplier: Array) -> Sampler | None:
        if task.is_discrete:
            return None
        (*inner, last), (origin, unit) = params["layers"], _units(task, multiplier)
        centre, radius, bounded = _centre_and_radius(task.action_low, task.action_high)
        spread, is_squashed = np.exp(params["log_variance"] / 2), bounded.all()

        def sample(observations: np.ndarray, noise: np.ndarray) -> np.ndarray:
            hidden = perceptron.hidden(inner, (observations - origin) / unit, perceptron.hyperbolic)
            drawn = perceptron.affine(last, hidden) + spread * noise
            return centre + radius * np.tanh(drawn / radius) if is_squashed else drawn

        return sample


@dataclass(frozen=True)
class NetworkCritic(_Network):
    """A network times a learnt factor."""

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return {"layers": self._init_layers(task.observation_size, 1, rng), "log_scale": 0.0}

    def apply(self, params: Tree, point: Point) -> Array:
        value = jnp.exp(params["log_scale"]) * self._forward(params["layers"], point)[0]
        # The Lagrangian's constant belongs to the problem, and the network does not see the multiplier itself.
        return value if point.task.target is None else value + (point.multiplier - point.task.target) ** 2
