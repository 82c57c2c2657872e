"""Places that no path has reached, but that may matter: where jumps land, and where rewards are high."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ito_envs.solutions.grid.domain import Domain, Focus
from ito_envs.solutions.model import Model

_POINTS = {1: 30_000, 2: 150_000}
_FURTHEST = 1e4  # times the spread of the visited states
_MOST_LURES = 4


def _rewards(model: Model, count: int, states: np.ndarray) -> np.ndarray:
    """The best of a step's mean rewards under a few actions. Those are small, so that they leave the state alone."""
    noise, best = np.zeros((len(states), model.dynamics.smooth_noise_size)), np.full(len(states), -np.inf)
    for share in (0.0, 1e-6, 1e-3, 1e-1):
        for bound in (model.low, model.high) if share else (model.rest,):
            actions = np.tile(model.rest + share * (bound.clip(-1e3, 1e3) - model.rest), (len(states), 1))
            best = np.fmax(
                best, sum(p * step.reward for p, step in model.on_dates.branches(count, states, actions, noise))
            )
    return np.where(np.isfinite(best), best, -np.inf)


def _scattered(domain: Domain, reach: np.ndarray) -> np.ndarray:
    """Points of the chart that thin out with the distance from the visited states."""
    size, chart = len(domain.centre), domain.chart
    low, high = np.arcsinh(np.clip((reach - domain.centre) / domain.scale, -_FURTHEST, _FURTHEST))
    points = domain.centre + domain.scale * np.sinh(np.random.default_rng(0).uniform(low, high, (_POINTS[size], size)))
    return np.where(chart.whole, points.round(), points)


def _hill(domain: Domain, count: int, top: np.ndarray, floor: float) -> Focus:
    """Look along each state variable for where the reward falls below `floor`. Along a ridge it never does."""
    widths = np.full(len(top), np.inf)
    distances = np.geomspace(1e-4, 1e2, 200)
    for axis, unit in enumerate(np.diag(domain.scale)):
        lines = (domain.chart.states(top + side * distances[:, None] * unit) for side in (-1, 1))
        sides = [distances[_rewards(domain.model, count, line) < floor].min(initial=np.inf) for line in lines]
        if min(sides) < max(3.0, abs(top - domain.centre)[axis] / domain.scale[axis]) or len(top) == 1:
            widths[axis] = min(np.mean(sides), max(min(sides), 1.0), 1e2) * domain.scale[axis]
    is_plateau = np.isinf(widths).all()
    return Focus(top, domain.scale if is_plateau else widths)


def _hills(domain: Domain, count: int, points: np.ndarray, usual: np.ndarray) -> Iterator[Focus]:
    """The highest point above what the `usual` states pay, and then the highest that is no part of a hill found."""
    lower, level = np.quantile(_rewards(domain.model, count, usual), [0.1, 0.5], method="nearest")
    heights = _rewards(domain.model, count, domain.chart.states(points)) - level - 1e-9 * abs(level)
    distances, is_left = (((points - domain.centre) / domain.scale) ** 2).sum(axis=1), heights > 0
    while is_left.any():
        height = heights[is_left].max()
        top = np.flatnonzero(is_left & (heights >= 0.98 * height))
        hill = _hill(
            domain, count, points[top[distances[top].argmin()]], lower + height / 2
        )  # of a plateau, the nearest
        yield hill
        is_left &= (abs(points - hill.centre) > 3 * hill.scale).any(axis=1)
        is_left[top] = False


def lures(domain: Domain, visited: np.ndarray, reach: np.ndarray) -> list[Focus]:
    """Hills of the reward within `reach`, a box in the chart. A policy gains by leaving its states only for those."""
    points, usual, steps = _scattered(domain, reach), np.random.default_rng(0).choice(visited, 1024), domain.model.steps
    found: list[Focus] = []
    for count in {(steps or 1) // 2, (steps or 1) - 1}:
        for hill in islice(_hills(domain, count, points, usual), _MOST_LURES):
            if not any((abs(hill.centre - other.centre) < other.scale).all() for other in found):
                found.append(hill)
    return found
