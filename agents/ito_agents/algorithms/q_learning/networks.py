"""The networks of the value and of the policy. Each one's `frame` holds the units in which it sees the position."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from ito_agents.core.distributions import Categorical, Gaussian, SquashedGaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.networks import perceptron
from ito_agents.networks.positions import action_ranges, middle_action, position_size, positions
from ito_agents.networks.scaling import blank_frame, levelled, standardised

_EXPLORATION = 0.4  # the least standard deviation while exploring, in the actions' unit
_MOST_CURVED = 64  # inputs, beyond which their products would outnumber the rest of a network
_RAREST_CHOICE = -2.5  # the least log odds of a choice against the best one, while exploring


def new_layers(
    inputs: int, hidden: tuple[int, ...], outputs: int, rng: np.random.Generator, is_curved: bool = False
) -> list[Tree]:
    """The last layer also sees the inputs, and if it `is_curved` their products. Noisy data may support no more."""
    *layers, last = perceptron.new_layers(inputs, hidden, outputs, rng)
    last = {**last, "linear": np.zeros((inputs, outputs))}
    return [
        *layers,
        {**last, "quadratic": np.zeros((inputs, inputs))} if is_curved and inputs <= _MOST_CURVED else last,
    ]


def forward(layers: list[Tree], inputs: Array) -> Array:
    last = layers[-1]
    outputs = perceptron.affine(last, perceptron.hidden(layers[:-1], inputs)) + inputs @ last["linear"]
    if "quadratic" not in last:
        return outputs
    return outputs + jnp.sum(inputs @ last["quadratic"] * inputs, axis=-1, keepdims=True) / inputs.shape[-1]


def inputs_at(params: Tree, point: Point) -> Array:
    return levelled(standardised(params["frame"], positions(point.task, point.time, point.state, point.multiplier)))


def _blank(
    task: Task, hidden: tuple[int, ...], outputs: int, rng: np.random.Generator, is_curved: bool = False
) -> Tree:
    size = position_size(task)
    return {
        "net": new_layers(size, hidden, outputs, rng, is_curved),
        "frame": blank_frame(size),
    }


@dataclass(frozen=True)
class ValueNetwork:
    hidden: tuple[int, ...]

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return _blank(task, self.hidden, 1, rng, is_curved=True)

    def apply(self, params: Tree, point: Point) -> Array:
        value, target = forward(params["net"], inputs_at(params, point))[0], point.task.target
        return value if target is None else value + (point.multiplier - target) ** 2


def half_ranges(task: Task) -> np.ndarray:
    return np.ones(task.action_size) if task.is_discrete else action_ranges(task) / 2


def policy_output(task: Task, net: list[Tree], inputs: Array) -> Array:
    """A policy may not use a clock that the observation does not show."""
    if task.time_index is None and task.horizon is not None:
        inputs = inputs * (np.arange(inputs.shape[-1]) < task.state_size)
    return forward(net, inputs)


def around(task: Task, output: Array, log_variance: Array) -> Gaussian | SquashedGaussian:
    """The distribution of continuous actions. An output of zero is the middle of a range, or the resting action."""
    centre, radius = middle_action(task), half_ranges(task)
    if np.isfinite(radius).all() and radius.all():
        return SquashedGaussian(
            Gaussian(output, log_variance), *(each.astype(output.dtype) for each in (centre, radius))
        )
    return Gaussian(output + centre.astype(output.dtype), log_variance)


@dataclass(frozen=True)
class PolicyNetwork:
    """Its `unit` is the size of an action: at first half the range, or `first_unit` where there is none."""

    hidden: tuple[int, ...]
    first_unit: float

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        radius = half_ranges(task)
        unit = np.where(np.isfinite(radius) & (radius > 0), radius, self.first_unit)
        return {**_blank(task, self.hidden, task.action_size, rng), "unit": unit, "log_variance": 2 * np.log(unit)}

    def apply(self, params: Tree, point: Point) -> Gaussian | SquashedGaussian | Categorical:
        output = policy_output(point.task, params["net"], inputs_at(params, point))
        return Categorical(output) if point.task.is_discrete else around(point.task, output, params["log_variance"])


@dataclass(frozen=True)
class Explorer:
    """A wider `policy`. Learning is off-policy, and an action's effect shows best where actions differ much."""

    policy: PolicyNetwork
    boldness: float

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return self.policy.init(task, rng)

    def apply(self, params: Tree, point: Point) -> Gaussian | SquashedGaussian | Categorical:
        least = 2 * jnp.log(_EXPLORATION * params["unit"])
        log_variance = jnp.maximum(params["log_variance"], least) + 2 * math.log(self.boldness)
        drawn = self.policy.apply({**params, "log_variance": log_variance}, point)
        if isinstance(drawn, Categorical):
            return Categorical(jnp.maximum(drawn.logits - drawn.logits.max(), _RAREST_CHOICE) / self.boldness)
        return drawn
