"""The policy and the critic that a plan gives. NumPy and JAX arrays both pass through.

Each is a small network whose outputs multiply the scaled state, so a gain that varies with time, or a value that is
nearly a parabola, is easy for it. Its `frame` holds the units in which it works, and no gradient moves that.
"""

import math
from dataclasses import dataclass

import jax
import numpy as np

from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import filled_like, namespace
from ito_agents.networks import perceptron
from ito_agents.networks.positions import position_size, positions, resting_action
from ito_agents.networks.scaling import blank_frame, levelled, standardised

_FARTHEST = 5.0  # spreads from the centre
_GAIN = 0.5  # of the outputs that multiply the state, against the one that does not
QUICK_STATES = 4  # a small network cannot bend to each of more states than this, so they get curves of their own
_KNOTS = np.linspace(-2.4, 2.4, 7, dtype=np.float32)  # the centres of those curves' bells, in spreads
CURVE_GAIN = 4.0
_ROUNDING = 0.15  # of the corner at an action's bound, in the action's scale: a sharp one would have no gradient


def scaled(params: Tree, position: Array) -> Array:
    return standardised(params["frame"], position)


def hidden(net: Tree, inputs: Array) -> Array:
    """The last hidden layer, and a 1."""
    xp, values = namespace(inputs), perceptron.hidden(net["layers"], levelled(inputs, _FARTHEST))
    return xp.concatenate([values, xp.ones_like(values[..., :1])], axis=-1)


def bells(task: Task, inputs: Array) -> Array:
    """Bell curves in each state alone, side by side."""
    gaps = (inputs[..., : task.state_size, None] - _KNOTS) / (_KNOTS[1] - _KNOTS[0])
    return namespace(inputs).exp(-(gaps**2) / 2).reshape(*inputs.shape[:-1], -1)


def blank_curves(task: Task, *shape: int) -> dict[str, np.ndarray]:
    return {"curves": np.zeros((task.state_size * len(_KNOTS), *shape))} if task.state_size > QUICK_STATES else {}


def new_net(inputs: int, outputs: int, width: int, rng: np.random.Generator) -> Tree:
    layers = perceptron.new_layers(inputs, (width, width), 0, rng)[:-1]
    return {"layers": layers, "output": np.zeros((width + 1, outputs))}


def policy_factors(task: Task, inputs: Array) -> Array:
    xp, state = namespace(inputs), inputs[..., : task.state_size]
    return xp.concatenate([xp.ones_like(state[..., :1]), state * (_GAIN / math.sqrt(task.state_size))], axis=-1)


def critic_factors(task: Task, inputs: Array) -> Array:
    xp, state = namespace(inputs), inputs[..., : task.state_size]
    return xp.concatenate([policy_factors(task, inputs), state**2 * (_GAIN**2 / math.sqrt(task.state_size))], axis=-1)


def policy_inputs(task: Task, params: Tree, position: Array) -> Array:
    """A policy may not use a clock that the observation does not show."""
    inputs = scaled(params, position)
    return inputs * (np.arange(inputs.shape[-1]) < task.state_size) if task.time_index is None else inputs


def wanted_action(task: Task, params: Tree, position: Array) -> Array:
    """The action before its bounds."""
    inputs = policy_inputs(task, params, position)
    outputs = (hidden(params["net"], inputs) @ params["net"]["output"]).reshape(
        *inputs.shape[:-1], task.action_size, -1
    )
    frame = params["frame"]
    total = (outputs * policy_factors(task, inputs)[..., None, :]).sum(axis=-1)
    if "curves" in params["net"]:
        total = total + CURVE_GAIN * bells(task, inputs) @ params["net"]["curves"]
    return frame["offset"] + frame["scale"] * total


def action(task: Task, params: Tree, position: Array) -> Array:
    """The mean action, which stays between `low` and `high` of the frame."""
    xp, frame, wanted = namespace(position), params["frame"], wanted_action(task, params, position)
    corner, within = (_ROUNDING * frame["scale"]) ** 2, xp.clip(wanted, frame["low"], frame["high"])

    def rounding(gap: Array) -> Array:
        """What a smooth absolute value adds to the sharp one, in a form that loses no digits when a bound is far."""
        return corner / (xp.sqrt(gap**2 + corner) + xp.abs(gap)) / 2

    return within + (rounding(wanted - frame["low"]) - rounding(wanted - frame["high"]))


def holding(params: Tree, constant: np.ndarray) -> Tree:
    """The policy that always takes the action `constant`."""
    return {**params, "frame": {**params["frame"], "low": constant, "high": constant}}


def is_constant(params: Tree) -> bool:
    return np.array_equal(params["frame"]["low"], params["frame"]["high"])


def with_one(inputs: Array) -> Array:
    xp = namespace(inputs)
    return xp.concatenate([xp.ones_like(inputs[..., :1]), inputs], axis=-1)


def envelope(params: Tree, position: Array) -> Array:
    """Where the reward is an exponential of the state, so is the value, and the critic learns only a factor of it."""
    xp, frame = namespace(position), params["frame"]
    return xp.exp(xp.clip(((position - frame["centre"]) * frame["tilt"]).sum(axis=-1), -20, 20))


def value(task: Task, params: Tree, position: Array) -> Array:
    """A quadratic form, which least squares sets, plus the network. It is the value beyond that of a steady `rate`."""
    inputs = scaled(params, position)
    outputs = hidden(params["net"], inputs) @ params["net"]["output"]
    of_form = (with_one(inputs) @ params["frame"]["form"] * with_one(inputs)).sum(axis=-1)
    if "curves" in params["frame"]:
        of_form = of_form + bells(task, inputs) @ params["frame"]["curves"]
    of_net = params["frame"]["scale"] * (outputs * critic_factors(task, inputs)).sum(axis=-1)
    return (of_form + of_net) * envelope(params, position)


def whole_value(task: Task, params: Tree, time: Array, state: Array, multiplier: Array) -> Array:
    """The value itself. That of an ergodic task is relative to the average reward."""
    lasting = 0.0 if task.horizon is None else task.horizon - time
    if task.discount_rate:
        kept = 0.0 if task.horizon is None else namespace(state).exp(-task.discount_rate * lasting)
        lasting = (1 - kept) * task.dt / -math.expm1(-task.discount_rate * task.dt)
    frame = params["frame"]
    return value(task, params, positions(task, time, state, multiplier)) + frame["level"] + frame["rate"] * lasting


def _blank(task: Task, outputs: int, width: int, rng: np.random.Generator, **frame: Array) -> Tree:
    size = position_size(task)
    return {
        "net": new_net(size, outputs, width, rng),
        "frame": {**blank_frame(size), **frame},
    }


@dataclass(frozen=True)
class FittedPolicy:
    width: int

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        rest, ones = resting_action(task), np.ones(task.action_size)
        outputs = task.action_size * (1 + task.state_size)
        params = _blank(
            task, outputs, self.width, rng, offset=rest, scale=ones, low=rest, high=rest, log_variance=0 * ones
        )
        return {**params, "net": {**params["net"], **blank_curves(task, task.action_size)}}

    def apply(self, params: Tree, point: Point) -> Gaussian:
        position = positions(point.task, point.time, point.state, point.multiplier)
        return Gaussian(action(point.task, params, position), params["frame"]["log_variance"])


@dataclass(frozen=True)
class FittedCritic:
    width: int

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        params = _blank(
            task, 1 + 2 * task.state_size, self.width, rng, scale=0.0, level=0.0, rate=0.0, **blank_curves(task)
        )
        params["frame"]["tilt"] = 0 * params["frame"]["centre"]
        params["frame"]["form"] = np.zeros((1 + len(params["frame"]["centre"]),) * 2)
        return params

    def apply(self, params: Tree, point: Point) -> Array:
        return whole_value(point.task, params, point.time, point.state, point.multiplier)


def mean_action(task: Task, parameters: Parameters, time: Array, seen: Array) -> Array:
    return action(task, parameters.policy, positions(task, time, seen, parameters.multiplier))


def blank_parameters(task: Task, width: int, rng: np.random.Generator) -> Parameters:
    policy, critic = (family(width).init(task, rng) for family in (FittedPolicy, FittedCritic))
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), Parameters(critic, policy, 0.0, task.target or 0.0))


def stored_parameters(task: Task, arrays: dict[str, np.ndarray]) -> Parameters:
    blank = blank_parameters(task, len(arrays["policy.net.output"]) - 1, np.random.default_rng(0))
    return jax.tree.map(np.array, filled_like(blank, arrays))
