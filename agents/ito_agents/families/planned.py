"""The policy and the critic that a plan gives. NumPy and JAX arrays both pass through.

Each is a small network whose outputs multiply the scaled state, so a gain that varies with time, or a value that is
nearly a parabola, is easy for it. Beyond four states it is *wide* instead: its last layer sees both hidden layers and
the state. Its `frame` holds the units in which it works, and no gradient moves that.
"""

import math
from dataclasses import dataclass

import jax
import numpy as np

from ito_agents.core.distributions import Categorical, Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import namespace, tree_of
from ito_agents.networks import filtering, perceptron
from ito_agents.networks.positions import position_size, positions, resting_action, seen_size
from ito_agents.networks.scaling import blank_frame, levelled, standardised

_FARTHEST = 5.0  # spreads from the centre
_GAIN = 0.5  # of the outputs that multiply the state, against the one that does not
QUICK_STATES = 4  # a small network cannot bend to more states than this
_UNITS_PER_STATE = 4  # in a wide network's first layer
_KNOTS = np.linspace(-2.4, 2.4, 7, dtype=np.float32)  # the centres of the bell curves in a stored network, in spreads
_CURVE_GAIN = 4.0
_CERTAIN = 1e9  # a plan's best choice is taken, also where actions are drawn


def scaled(params: Tree, position: Array) -> Array:
    return standardised(params["frame"], position)


def _is_wide(net: Tree) -> bool:
    return len(net["output"]) > len(net["layers"][-1]["bias"]) + 1


def features(task: Task, net: Tree, inputs: Array) -> Array:
    """What the last layer sees. The last entry is a 1."""
    xp, first = namespace(inputs), perceptron.hidden(net["layers"][:1], levelled(inputs, _FARTHEST))
    parts = [perceptron.hidden(net["layers"][1:], first)]
    if _is_wide(net):
        state, clocks = inputs[..., : seen_size(task)], inputs[..., seen_size(task) :]
        parts += [first, state, *(state * clocks[..., [index]] for index in range(clocks.shape[-1]))]
        parts = [part * math.sqrt(32 / len(net["output"])) for part in parts]
    return xp.concatenate([*parts, xp.ones_like(first[..., :1])], axis=-1)


def _bells(task: Task, inputs: Array) -> Array:
    """Agent files of version 2 have a curve in each state alone, where there are more than four."""
    gaps = (inputs[..., : seen_size(task), None] - _KNOTS) / (_KNOTS[1] - _KNOTS[0])
    return namespace(inputs).exp(-(gaps**2) / 2).reshape(*inputs.shape[:-1], -1)


def new_net(task: Task, outputs: int, factors: int, width: int, rng: np.random.Generator) -> Tree:
    size, inputs = seen_size(task), position_size(task)
    if size <= QUICK_STATES:
        layers = perceptron.new_layers(inputs, (width, width), 0, rng)[:-1]
        return {"layers": layers, "output": np.zeros((width + 1, outputs * factors))}
    widths = 2 * width + _UNITS_PER_STATE * min(size, 50), 2 * width
    layers = perceptron.new_layers(inputs, widths, 0, rng)[:-1]
    return {"layers": layers, "output": np.zeros((sum(widths) + size * (1 + inputs - size) + 1, outputs))}


def linear(task: Task, net: Tree, level: np.ndarray, gain: np.ndarray) -> Tree:
    """`net`, made to return `level` plus `gain` times the scaled state."""
    output, size = np.zeros_like(net["output"]), seen_size(task)
    if _is_wide(net):
        first = sum(len(layer["bias"]) for layer in net["layers"])
        output[first : first + size], output[-1] = gain.T / math.sqrt(32 / len(output)), level
    else:
        output[-1] = np.column_stack([level, gain * math.sqrt(size) / _GAIN]).ravel()
    return {**net, "output": output}


def width_of(net: Tree) -> int:
    return len(net["layers"][-1]["bias"]) // (1 + _is_wide(net))


def factors(task: Task, net: Tree, inputs: Array, outputs: int) -> Array:
    """What each output is a combination of: 1, and unless `net` is wide the state, and for a critic its squares."""
    xp, state, root = namespace(inputs), inputs[..., : seen_size(task)], math.sqrt(seen_size(task))
    parts = [xp.ones_like(state[..., :1]), state * (_GAIN / root), state**2 * (_GAIN**2 / root)]
    return xp.concatenate(parts[: 1 + (net["output"].shape[1] // outputs - 1) // seen_size(task)], axis=-1)


def _outputs(task: Task, net: Tree, inputs: Array, count: int) -> Array:
    inputs = inputs.astype(net["output"].dtype)  # a plan learns in single precision
    outputs = features(task, net, inputs) @ net["output"]
    if outputs.shape[-1] == count:
        return outputs
    outputs = outputs.reshape(*inputs.shape[:-1], count, -1)
    return (outputs * factors(task, net, inputs, count)[..., None, :]).sum(axis=-1)


def policy_inputs(task: Task, params: Tree, position: Array) -> Array:
    """A policy may not use a clock that the observation does not show."""
    inputs = scaled(params, position)
    return inputs * (np.arange(inputs.shape[-1]) < seen_size(task)) if task.time_index is None else inputs


def lever(params: Tree, position: Array) -> Array:
    """Where a state scales the whole problem, the action is in proportion to this, and the value to its square."""
    return position @ params["frame"]["lever"] if "lever" in params["frame"] else np.ones((), position.dtype)


def wanted_action(task: Task, params: Tree, position: Array) -> Array:
    """The action before its bounds."""
    inputs = policy_inputs(task, params, position)
    total = _outputs(task, params["net"], inputs, task.action_size)
    if "curves" in params["net"]:
        total = total + _CURVE_GAIN * _bells(task, inputs) @ params["net"]["curves"]
    return (params["frame"]["offset"] + params["frame"]["scale"] * total) * lever(params, position)[..., None]


def bounded(frame: Tree, wanted: Array, rounding: Array) -> Array:
    """`wanted`, kept between the frame's `low` and `high` by corners that are rounded by so much of its scale."""
    xp, corner = namespace(wanted), (rounding * frame["scale"]) ** 2

    def beyond(gap: Array) -> Array:
        """What a smooth absolute value adds to the sharp one, in a form that loses no digits when a bound is far."""
        return corner / (xp.sqrt(gap**2 + corner + 1e-30) + xp.abs(gap)) / 2

    return xp.clip(wanted, frame["low"], frame["high"]) + (
        beyond(wanted - frame["low"]) - beyond(wanted - frame["high"])
    )


def action(task: Task, params: Tree, position: Array) -> Array:
    """The mean action. Only agent files of version 2 round its corners."""
    frame, wanted = params["frame"], wanted_action(task, params, position)
    if "rounding" in frame:
        return bounded(frame, wanted, frame["rounding"])
    return namespace(wanted).clip(wanted, frame["low"], frame["high"])


def holding(parameters: Parameters, constant: np.ndarray) -> Parameters:
    """`parameters`, with a policy that always takes the action `constant`."""
    policy = parameters.policy
    return parameters._replace(policy={**policy, "frame": {**policy["frame"], "low": constant, "high": constant}})


def is_constant(params: Tree) -> bool:
    return np.array_equal(params["frame"]["low"], params["frame"]["high"])


def with_one(inputs: Array) -> Array:
    xp = namespace(inputs)
    return xp.concatenate([xp.ones_like(inputs[..., :1]), inputs], axis=-1)


def envelope(params: Tree, position: Array) -> Array:
    """Where the reward is an exponential of the state, so is the value, and the critic learns only a factor of it."""
    xp, frame = namespace(position), params["frame"]
    tilted = xp.exp(xp.clip(((position - frame["centre"]) * frame["tilt"]).sum(axis=-1), -20, 20))
    return tilted * (lever(params, position) ** 2 + 1e-30)


def value(task: Task, params: Tree, position: Array) -> Array:
    """A quadratic form, which least squares sets, plus the network. It is the value beyond that of a steady `rate`."""
    inputs = scaled(params, position)
    of_form = (with_one(inputs) @ params["frame"]["form"] * with_one(inputs)).sum(axis=-1)
    if "curves" in params["frame"]:
        of_form = of_form + _bells(task, inputs) @ params["frame"]["curves"]
    of_net = params["frame"]["scale"] * _outputs(task, params["net"], inputs, 1)[..., 0]
    return (of_form + of_net) * envelope(params, position)


def whole_value(task: Task, params: Tree, time: Array, state: Array, multiplier: Array) -> Array:
    """The value itself. That of an ergodic task is relative to the average reward."""
    lasting = 0.0 if task.horizon is None else task.horizon - time
    if task.discount_rate:
        kept = 0.0 if task.horizon is None else namespace(state).exp(-task.discount_rate * lasting)
        lasting = (1 - kept) * task.dt / -math.expm1(-task.discount_rate * task.dt)
    frame = params["frame"]
    return value(task, params, positions(task, time, state, multiplier)) + frame["level"] + frame["rate"] * lasting


@dataclass(frozen=True)
class FittedPolicy:
    width: int

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        rest, ones = resting_action(task), np.ones(task.action_size)
        frame = {"offset": rest, "scale": ones, "low": rest, "high": rest, "log_variance": 0 * ones}
        net = new_net(task, task.action_size, 1 + seen_size(task), self.width, rng)
        return {"net": net, "frame": {**blank_frame(position_size(task)), **frame}}

    def apply(self, params: Tree, point: Point) -> Gaussian | Categorical:
        position = positions(point.task, point.time, point.state, point.multiplier)
        mean = action(point.task, params, position)
        return (
            Categorical(_CERTAIN * mean) if point.task.is_discrete else Gaussian(mean, params["frame"]["log_variance"])
        )


@dataclass(frozen=True)
class FittedCritic:
    width: int

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        size = position_size(task)
        frame = {
            "scale": 0.0,
            "level": 0.0,
            "rate": 0.0,
            "tilt": np.zeros(size),
            "form": np.zeros((1 + size, 1 + size)),
        }
        return {
            "net": new_net(task, 1, 1 + 2 * seen_size(task), self.width, rng),
            "frame": {**blank_frame(size), **frame},
        }

    def apply(self, params: Tree, point: Point) -> Array:
        return whole_value(point.task, params, point.time, point.state, point.multiplier)


def mean_action(task: Task, parameters: Parameters, time: Array, seen: Array) -> Array:
    return action(task, parameters.policy, positions(task, time, seen, parameters.multiplier))


def filter_in(policy: object, parameters: Parameters) -> Tree | None:
    """The filter of a policy of this family, if it has one."""
    return parameters.policy.get("filter") if isinstance(policy, FittedPolicy) else None


def blank_parameters(task: Task, width: int, rng: np.random.Generator) -> Parameters:
    policy, critic = (family(width).init(task, rng) for family in (FittedPolicy, FittedCritic))
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), Parameters(critic, policy, 0.0, task.target or 0.0))


def stored_parameters(task: Task, arrays: dict[str, np.ndarray]) -> Parameters:
    """Their networks have the shapes that the plan chose."""
    parameters, state = Parameters(**tree_of(arrays)), np.zeros(task.state_size)
    with np.errstate(all="ignore"):  # parts that do not fit raise
        if own := parameters.policy.get("filter"):
            believed = filtering.belief(own, np.zeros(filtering.memory_size(own)), state, np.array([False]))
            task, state = filtering.task_behind(task, own), filtering.seen(own, believed, state)
        origin = np.zeros(()), state
        mean_action(task, parameters, *origin).reshape(task.action_size)
        whole_value(task, parameters.critic, *origin, parameters.multiplier).reshape(())
    return parameters
