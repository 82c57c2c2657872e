"""How well a filter forecasts each next reading, and Gauss-Newton steps that improve it.

Forecasts of one step are the likelihood. Unlike longer ones they have no bias under feedback, since they take no later
action as given.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Transitions
from ito_agents.networks import filtering
from ito_agents.networks.filtering import queued

_BLOCK = 1024  # rows in a compiled call
_EXACT = 1e-5  # of the variance of a reading's change: a smaller error counts as none
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e4
_FEWEST_STARTS, _LONGEST_RUN_UP, _RUN_UP_WEIGHT = 8, 256, 0.01
_SETTLED = 2e-5  # the gain of a step, per row, that ends a fit


class Record(NamedTuple):
    """Rows in the order of their paths, and in a filter's units. `length` is in usual steps."""

    reading: np.ndarray
    drive: np.ndarray
    next_reading: np.ndarray
    length: np.ndarray
    is_start: np.ndarray
    weight: np.ndarray

    @staticmethod
    def of(own: Tree, task: Task, rows: Transitions, follows: np.ndarray) -> "Record":
        before, after = (filtering.scaled_readings(own, each) for each in (rows.state, rows.next_state))
        drive = filtering.scaled_drive(own, filtering.drive_of(own, rows.state, rows.action))
        return Record(before, drive, after, rows.dt / task.dt, ~follows, 1.0 - rows.terminated)

    def latest(self, count: int) -> "Record":
        part = Record(*(column[-count:] for column in self))
        return part._replace(is_start=np.append(True, part.is_start[1:]))

    def restarted(self) -> "Record":
        """With enough starts that a filter must forget its first state. Each new one has a run-up that hardly counts.

        Otherwise a fit can tune its one start to cancel an unstable mode, and so learn from readings yet to come.
        """
        if self.is_start.sum() >= _FEWEST_STARTS:
            return self
        first, *pieces = np.array_split(np.arange(len(self.weight)), _FEWEST_STARTS)
        run_up, parts = min(len(pieces[-1]), _LONGEST_RUN_UP), [Record(*(column[first] for column in self))]
        for piece in pieces:
            rows = np.arange(piece[0] - run_up, piece[-1] + 1)
            part = Record(*(column[rows] for column in self))
            part.is_start[0], part.weight[:run_up] = True, _RUN_UP_WEIGHT * part.weight[:run_up]
            parts.append(part)
        return Record(*map(np.concatenate, zip(*parts, strict=True)))

    def blocks(self) -> Iterator["Record"]:
        for first in range(0, len(self.weight), _BLOCK):
            block = [column[first : first + _BLOCK] for column in self]
            yield Record(*(np.pad(each, [(0, _BLOCK - len(each))] + [(0, 0)] * (each.ndim - 1)) for each in block))


class Run(NamedTuple):
    """A filter's inner state before and after each row, and the surprise between them."""

    before: np.ndarray
    after: np.ndarray
    surprise: np.ndarray


def _weights(own: Tree) -> Tree:
    return {name: own[name] for name in ("start", "drift", "gain", "bends", "turns") if name in own}


def _step(weights: Tree, last: Array, row: Record) -> Run:
    inner = jnp.where(row.is_start, filtering.started(weights, row.reading), last)
    forecast = inner + row.length * filtering.drift(weights, inner, row.drive)
    surprise = row.next_reading - forecast[: len(row.reading)]
    return Run(inner, filtering.corrected(weights, forecast, surprise), surprise)  # type: ignore[arg-type]


@quick_jit
def _run(weights: Tree, last: Array, block: Record) -> tuple[Array, Run]:
    return jax.lax.scan(lambda last, row: ((run := _step(weights, last, row)).after, run), last, block)


@quick_jit
def _slopes(weights: Tree, carried: Array, before: Array, block: Record) -> tuple[Array, Array]:
    """Those of each surprise in the weights. `carried` has those of the inner state."""
    flat, unravel = ravel_pytree(weights)

    def outputs(flat: Array, last: Array, row: Record) -> Array:
        return jnp.concatenate(_step(unravel(flat), last, row)[1:])

    def chained(carried: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        both = own[0] + (own[1][..., None] * carried).sum(axis=1)
        return both[: len(carried)], both[len(carried) :]

    return jax.lax.scan(chained, carried, jax.vmap(partial(jax.jacrev(outputs, (0, 1)), flat))(before, block))


def run_over(own: Tree, record: Record) -> Run:
    last, runs = np.zeros(filtering.size_of(own)), []
    for block in record.blocks():
        last, run = jax.device_get(_run(_weights(own), last, block))
        runs.append(run)
    return Run(*(np.concatenate(column)[: len(record.weight)] for column in zip(*runs, strict=True)))


def scatter_of(record: Record, surprises: np.ndarray) -> np.ndarray:
    floor = _EXACT * (record.next_reading - record.reading).var(axis=0) + 1e-20
    return (surprises.T * record.weight) @ surprises / record.weight.sum() + np.diag(floor)


def misfit_of(record: Record, surprises: np.ndarray) -> float:
    """Minus the logarithm of the likelihood, less a constant."""
    scatter = scatter_of(record, surprises)
    return record.weight.sum() * np.linalg.slogdet(scatter)[1] / 2 if np.isfinite(scatter).all() else np.inf


class Fitted(NamedTuple):
    """`misfit` includes a weak prior: each weight is about one at most."""

    own: Tree
    run: Run
    misfit: float
    rows: float  # that count
    damping: float = _FIRST_DAMPING

    @staticmethod
    def of(own: Tree, record: Record) -> "Fitted":
        run = run_over(own, record)
        return Fitted(
            own, run, misfit_of(record, run.surprise) + float(np.sum(flat_weights(own) ** 2)) / 2, record.weight.sum()
        )


def flat_weights(own: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(_weights(own))])


def _is_free(own: Tree) -> np.ndarray:
    """No weight that writes to the queue is."""
    readings, marks = filtering.readings_of(own), jax.tree.map(np.ones_like, _weights(own))
    for each in (marks["drift"], marks["gain"], *(marks[name]["out"] for name in {"bends", "turns"} & marks.keys())):
        each[:, readings : readings + queued(own)] = 0
    marks["start"][:, : queued(own)] = 0
    return flat_weights(marks) > 0


def _with_weights(own: Tree, flat: np.ndarray) -> Tree:
    leaves, structure = jax.tree.flatten(_weights(own))
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return own | jax.tree.unflatten(
        structure, (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    )


def _normal_equations(fitted: Fitted, record: Record, shrinks: bool) -> tuple[np.ndarray, np.ndarray]:
    slope = flat_weights(fitted.own) * shrinks
    curvature, carried = np.eye(len(slope)), np.zeros((filtering.size_of(fitted.own), len(slope)))
    whitening = np.linalg.inv(np.linalg.cholesky(scatter_of(record, fitted.run.surprise)))
    for index, block in enumerate(record.blocks()):
        before, _, surprise = (column[index * _BLOCK :][:_BLOCK] for column in fitted.run)
        padded = np.pad(before, [(0, _BLOCK - len(before)), (0, 0)])
        carried, slopes = jax.device_get(_slopes(_weights(fitted.own), carried, padded, block))
        roots = np.sqrt(block.weight[: len(before), None])
        slopes = (whitening @ slopes[: len(before)] * roots[..., None]).reshape(-1, len(slope))
        curvature, slope = curvature + slopes.T @ slopes, slope + (surprise @ whitening.T * roots).ravel() @ slopes
    is_free = _is_free(fitted.own)
    return np.where(np.outer(is_free, is_free), curvature, np.eye(len(slope))), slope * is_free


def improved(fitted: Fitted, record: Record, steps: int, shrinks: bool = True) -> Fitted:
    """By Levenberg and Marquardt's method. SciPy's cannot weight the errors by their own changing scatter.

    The prior `shrinks` weights that have no effect yet to zero, so it must wait until new parts have found their use.
    """
    for _ in range(steps):
        if not np.isfinite(fitted.misfit):
            break
        (curvature, slope), damping = _normal_equations(fitted, record, shrinks), fitted.damping
        while damping < _MOST_DAMPING and np.isfinite(curvature).all():
            change = np.linalg.solve(curvature + damping * np.diag(curvature.diagonal()), slope)
            tried = Fitted.of(_with_weights(fitted.own, flat_weights(fitted.own) - change), record)
            if tried.misfit < fitted.misfit:
                break
            damping *= 4
        else:
            break
        gain, fitted = fitted.misfit - tried.misfit, tried._replace(damping=max(damping / 5, 1e-12))
        if gain < max(_SETTLED * len(record.weight), 0.02) and damping < _FIRST_DAMPING / 10:
            break
    return fitted
