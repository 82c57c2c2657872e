"""Keeping the networks in the units of the states, actions and values that the policy really meets."""

import numpy as np

from ito_agents.core.task import Task, Tree
from ito_agents.families import planned
from ito_agents.networks.positions import is_control, resting_action
from ito_agents.networks.scaling import frame_of
from ito_agents.planning.symmetry import Symmetry
from ito_agents.planning.updates import Witnesses

_RIDGE = 0.01  # large weights in the last layer would magnify every step of the layers before it
_MOST_GAIN = 8.0  # by which a correction may exceed the errors that it answers
_MOST_TERMS = 150  # of the quadratic form
_STALE = 2.5  # the factor by which a unit may be off
_MOST_LOST = 0.02  # of its actions' variance, by which a wide policy may change with its units
_ENDLESS = 1e30
_FROZEN = 0.02  # the share of its unit below which a state's spread counts as none


def _is_off(old: np.ndarray, new: np.ndarray) -> bool:
    return bool(np.any((old > _STALE * new) | (new > _STALE * old)))


def view_of(position: np.ndarray, stretch: np.ndarray) -> dict[str, np.ndarray]:
    frame = frame_of(position)
    return {**frame, "spread": np.minimum(stretch * frame["spread"], _ENDLESS)}


def _next_view(frame: Tree, position: np.ndarray, stretch: np.ndarray) -> dict[str, np.ndarray]:
    """A state that follows the action, as a holding does, has no spread under a constant policy. It keeps its unit:
    in a tiny one, the policy's first move would overflow."""
    view = view_of(position, stretch)
    return {**view, "spread": np.where(view["spread"] < _FROZEN * frame["spread"], frame["spread"], view["spread"])}


def _has_moved(frame: Tree, view: Tree) -> bool:
    is_aside = np.any(np.abs(view["centre"] - frame["centre"]) > 2 * view["spread"])
    return _is_off(frame["spread"], view["spread"]) or bool(is_aside)


def _ridge(columns: np.ndarray, target: np.ndarray, weights: np.ndarray, ridge: float | np.ndarray) -> np.ndarray:
    weighted = columns.T * (weights / weights.sum())
    return np.linalg.solve(weighted @ columns + ridge * np.eye(columns.shape[1]), weighted @ target)


def _imitation(
    task: Task, old: Tree, inputs: np.ndarray, target: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Tree:
    """A new network like `old`, whose last layer is fitted to `target`, of shape (rows, outputs)."""
    factors = planned.factors(task, old, inputs, target.shape[1])
    net = planned.new_net(task, target.shape[1], factors.shape[1], planned.width_of(old), rng)
    features = planned.features(task, net, inputs)
    columns = (features[:, :, None] * factors[:, None, :]).reshape(len(inputs), -1)
    crowding = max(1, 5 * columns.shape[1] / len(inputs)) ** 2  # many weights would fit the paths' luck
    ridge = np.append(np.full(features.shape[1] - 1, _RIDGE * crowding), 1e-8)  # plain gains are free
    solved = _ridge(columns, target, weights, np.repeat(ridge, factors.shape[1])).reshape(
        *features.shape[1:], factors.shape[1], -1
    )
    return {**net, "output": solved.swapaxes(1, 2).reshape(len(solved), -1)}


def taught(
    task: Task, params: Tree, position: np.ndarray, wanted: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Tree:
    """A policy in the frame of `params` that wants about these actions."""
    inputs, frame = planned.policy_inputs(task, params, position), params["frame"]
    return {
        **params,
        "net": _imitation(task, params["net"], inputs, (wanted - frame["offset"]) / frame["scale"], weights, rng),
    }


def reframed_policy(
    task: Task,
    params: Tree,
    seen: Witnesses,
    least_scale: np.ndarray,
    stretch: np.ndarray,
    is_careful: bool,
    rng: np.random.Generator,
) -> Tree | None:
    """Nearly the same policy in fresh units. None if its own still serve, or if it `is_careful` and the copy poor."""
    if "lever" in params["frame"]:  # the network's own actions are those at a lever of one
        levers, entries = planned.lever(params, seen.position), params["frame"]["lever"]
        seen = seen._replace(
            position=seen.position / np.where(entries > 0, levers[:, None], 1.0), weight=seen.weight * levers**4
        )
    frame, view = params["frame"], _next_view(params["frame"], seen.position, stretch)
    actions = planned.action(task, params, seen.position)
    size = np.sqrt(np.average((actions - resting_action(task)) ** 2, axis=0, weights=seen.weight))
    scale = np.where(is_control(task), np.clip(size, least_scale, (frame["high"] - frame["low"]) / 2 + 1e-300), 1.0)
    if not (_has_moved(frame, view) or _is_off(frame["scale"], scale)):
        return None
    new = {**params, "frame": {**frame, **view, "offset": np.median(actions, axis=0), "scale": scale}}
    wanted = planned.wanted_action(task, params, seen.position).clip(frame["low"] - scale, frame["high"] + scale)
    new = taught(task, new, seen.position, wanted, seen.weight, rng)
    lost = np.average((planned.action(task, new, seen.position) - actions) ** 2, axis=0, weights=seen.weight)
    is_poor = np.mean(lost / (actions.var(axis=0) + (scale / 100) ** 2)) > _MOST_LOST
    return None if is_poor and is_careful else new


def _places(frame: Tree) -> tuple[np.ndarray, np.ndarray]:
    """The entries of the critic's quadratic form that least squares sets. With many states, products are left out."""
    left, right = np.triu_indices(len(frame["form"]))
    is_set = (left == 0) | (left == right) | (len(left) <= _MOST_TERMS)
    return left[is_set], right[is_set]


def _terms(frame: Tree, position: np.ndarray) -> np.ndarray:
    full, (left, right) = planned.with_one(planned.scaled({"frame": frame}, position)), _places(frame)
    return full[:, left] * full[:, right]


def _form(coefficients: np.ndarray, like: Tree) -> np.ndarray:
    form = np.zeros_like(like["form"])
    form[_places(like)] = coefficients
    return form


def _size(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.sqrt(np.average(values**2, weights=weights)))


def _tamed(errors: np.ndarray) -> np.ndarray:
    """A few paths may have errors many times the rest's, and those are cut."""
    middle = np.median(errors)
    most = 4 * np.quantile(np.abs(errors - middle), 0.9)
    return errors.clip(middle - most, middle + most)


def reframed_critic(
    task: Task, params: Tree, seen: Witnesses, symmetry: Symmetry, rng: np.random.Generator
) -> Tree | None:
    """A critic in fresh units that fits the targets, or None if the old one's still serve."""
    view = {**_next_view(params["frame"], seen.position, symmetry.stretch), "tilt": symmetry.tilt}
    old, new = (planned.envelope(each, seen.position) for each in (params, {"frame": params["frame"] | view}))
    values = planned.value(task, params, seen.position) / new
    errors, weights = _tamed(seen.target / new - values), seen.weight * old**2
    inputs = planned.scaled({"frame": view}, seen.position)
    terms = _terms({**params["frame"], **view}, seen.position)
    coefficients = _ridge(terms, values + errors, weights, 1e-4)
    form, rest = _form(coefficients, params["frame"]), values + errors - terms @ coefficients
    scale = _size(rest, weights) + 1e-4 * np.std(values + errors) + 1e-30
    if not (_has_moved(params["frame"], view) or _is_off(params["frame"]["scale"], np.array(scale))):
        return None
    net = _imitation(task, params["net"], inputs, rest[:, None] / scale, weights, rng)
    return {"frame": {**params["frame"], **view, "form": form, "scale": scale}, "net": net}


def corrected_critic(params: Tree, seen: Witnesses, share: float) -> Tree:
    """Move the quadratic form by `share` of the way to where the windows' errors are uncorrelated with it.

    This solves the paper's orthogonality condition at once. Gradient steps would take one window of time per sweep.
    """
    first, last = (_terms(params["frame"], each) for each in (seen.first, seen.last))
    before, after = (planned.envelope(params, each) for each in (seen.first, seen.last))
    weights = seen.first_weight * before**2 / np.sum(seen.first_weight * before**2)
    sizes, axes = np.linalg.eigh(first.T * weights @ first)
    axes = axes / np.sqrt(np.maximum(sizes, 0) + 1e-4)
    tests = first @ axes
    slopes = tests.T * weights @ (tests - (seen.kept * after / before)[:, None] * (last @ axes))
    slopes += max(0, 1 / _MOST_GAIN - np.linalg.eigvalsh(slopes + slopes.T)[0] / 2) * np.eye(len(slopes))
    shares = tests * (weights * _tamed(seen.error / before))[:, None]
    residual = shares.sum(axis=0)
    belief = max(0, 1 - 2 * np.sum(shares**2) / (residual @ residual + 1e-300))  # noise alone would give about half
    change = _form(axes @ np.linalg.solve(slopes, share * belief * residual), params["frame"])
    return {**params, "frame": {**params["frame"], "form": params["frame"]["form"] + change}}
