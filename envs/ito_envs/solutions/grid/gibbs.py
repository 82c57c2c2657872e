"""The exploratory optimum on a grid: Bellman's equation with an integral over the actions in place of their maximum."""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ito_envs.actions import Actions
from ito_envs.solutions.exploring import Exploration
from ito_envs.solutions.grid.bellman import GridSolution
from ito_envs.solutions.model import Model
from ito_envs.solutions.search import UNBOUNDED, Gains, Mixture

POINTS = {1: 48, 2: 20}  # along each of so many actions
_FAINT = 16.0  # the logarithm of the factor by which a density is below its peak where it no longer matters
_MOST_ZOOMS = 16


@cache
def _cells(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's rule on the unit cube: the points, and the lower corner and the sides of a cell around each."""
    places, lengths = np.polynomial.legendre.leggauss(POINTS[size])
    index = np.array(list(product(range(len(places)), repeat=size)))
    return (places[index] + 1) / 2, (np.cumsum(lengths) - lengths)[index] / 2, lengths[index] / 2


class Gibbs(NamedTuple):
    """The density exp(Q / heat) at some states, as `chances` of `actions` within each one's `window`."""

    window: np.ndarray  # (2, rows, m)
    actions: np.ndarray  # (rows, points, m)
    chances: np.ndarray
    value: np.ndarray  # heat times the logarithm of its integral
    entropy: np.ndarray

    @classmethod
    def of(cls, gains: Gains, rows: np.ndarray, allowed: Actions, heat: float, window: np.ndarray) -> "Gibbs":
        volumes: Any = 1.0
        if allowed.choices is None:
            (points, _, sides), width = _cells(len(allowed.low)), (window[1] - window[0])[:, None]
            actions, volumes = window[0][:, None] + width * points, (width * sides).prod(axis=-1)
        else:
            actions = np.tile(allowed.choices, (len(rows), 1, 1))
        logs = gains(rows.repeat(actions.shape[1]), np.concatenate(actions)).reshape(len(rows), -1) / heat
        total, chances = logsumexp(logs, axis=1, b=volumes), softmax(logs + np.log(volumes), axis=1)
        entropy = -np.sum(chances * np.where(chances > 0, logs - total[:, None], 0.0), axis=1)
        return cls(window, actions, chances, heat * total, entropy)

    def next_window(self, limits: np.ndarray) -> np.ndarray:
        """It ends a cell beyond the last point that matters, and grows where that is at its edge."""
        _, corners, sides = _cells(self.window.shape[-1])
        density = self.chances / sides.prod(axis=-1)
        matters = (density > np.exp(-_FAINT) * density.max(axis=1, keepdims=True))[..., None]
        first = np.where(matters, corners - sides, 1.0).min(axis=1)
        last = np.where(matters, corners + 2 * sides, 0.0).max(axis=1)
        shares = np.array([np.where(first < 0, -0.3, first), np.where(last > 1, 1.3, last)])
        return np.clip(self.window[0] + shares * (self.window[1] - self.window[0]), *limits)


def zoomed(gains: Gains, count: int, allowed: Actions, heat: float, window: np.ndarray | None = None) -> Gibbs:
    """From `window`, or from all that is allowed, until the points cover the density closely."""
    limits, rows = np.clip([allowed.low, allowed.high], -UNBOUNDED, UNBOUNDED), np.arange(count)
    window = np.repeat(limits[:, None], count, axis=1) if window is None else window.copy()
    found = latest = Gibbs.of(gains, rows, allowed, heat, window)
    for _ in range(_MOST_ZOOMS if allowed.choices is None else 0):
        old, new = latest.window, latest.next_window(limits)
        is_cut = (new[0] < old[0]) | (new[1] > old[1])
        is_off = (is_cut | (new[1] - new[0] < 0.6 * (old[1] - old[0]))).any(axis=1) & np.isfinite(latest.value)
        if not len(rows := rows[is_off]):
            break
        latest = Gibbs.of(gains, rows, allowed, heat, new[:, is_off])
        found.window[:, rows] = latest.window
        for whole, part in zip(found[1:], latest[1:], strict=True):
            whole[rows] = part
    return found


class _GibbsSearch:
    """Stands in for a `Search`. Its `actions` are the means, or the likeliest choices."""

    def __init__(self, actions: np.ndarray, allowed: Actions, heat: float) -> None:
        self.actions, self._allowed, self._heat = actions, allowed, heat

    def improve(self, gains: Gains, *, rungs: int | None, rounds: int) -> np.ndarray:
        window = self.gibbs.window if rungs is None and hasattr(self, "gibbs") else None
        self.gibbs: Gibbs = zoomed(gains, len(self.actions), self._allowed, self._heat, window)
        if self._allowed.choices is None:
            self.actions = np.einsum("rp,rpm->rm", self.gibbs.chances, self.gibbs.actions)
        else:
            self.actions = self._allowed.choices[self.gibbs.chances.argmax(axis=1)]
        return self.gibbs.value

    def again(self, gains: Gains) -> np.ndarray:
        return self.improve(gains, rungs=None, rounds=0)

    @property
    def mixture(self) -> Mixture:
        """Two actions with the mean and the variance are enough to steer policy iteration."""
        gibbs = self.gibbs
        if self._allowed.choices is not None:
            return list(zip(gibbs.chances.T, gibbs.actions.swapaxes(0, 1), strict=True))
        spread = np.sqrt(np.einsum("rp,rpm->rm", gibbs.chances, (gibbs.actions - self.actions[:, None]) ** 2))
        return [(0.5, np.clip(self.actions + side * spread, *gibbs.window)) for side in (-1, 1)]


class GibbsGrid(Exploration, GridSolution):
    """Between the nodes an action is drawn as at one of them, which is picked by its nearness."""

    def __init__(self, temperature: float, model: Model, *arguments: Any) -> None:
        self.temperature = temperature
        self._latest: tuple[int, Gibbs] | None = None
        super().__init__(model, *arguments)

    def _search(self, actions: np.ndarray) -> Any:
        return _GibbsSearch(actions, self._model.actions, self._heat)

    def _at_nodes(self, count: int, states: np.ndarray) -> tuple[Gibbs, np.ndarray, np.ndarray]:
        """The distributions at all nodes, and for each state the nodes around it and their weights."""
        lattice = self._lattice
        if self._latest is None or self._latest[0] != count:
            gains = self._gains(count, self._surface(count + 1))
            self._latest = count, zoomed(gains, len(lattice.points), self._model.actions, self._heat)
        return self._latest[1], *lattice.linear.weights(lattice.chart.places(states))

    def _picked(self, chances: np.ndarray) -> np.ndarray:
        return (chances.cumsum(axis=1)[:, :-1] < self._rng.random((len(chances), 1))).sum(axis=1)

    def _drawn(self, count: int, states: np.ndarray) -> np.ndarray:
        gibbs, nodes, weights = self._at_nodes(count, states)
        nodes = nodes[np.arange(len(states)), self._picked(weights)]
        points = self._picked(gibbs.chances[nodes])
        if self._model.actions.choices is not None:
            return gibbs.actions[nodes, points]
        (_, corners, sides), (low, high) = _cells(len(self._model.low)), gibbs.window[:, nodes]
        return low + (high - low) * (corners[points] + sides[points] * self._rng.random(low.shape))

    def _entropies(self, count: int, states: np.ndarray) -> np.ndarray:
        gibbs, nodes, weights = self._at_nodes(count, states)
        return np.vecdot(weights, gibbs.entropy[nodes])

    def _soft_maxima(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._search(states).improve(
            lambda rows, actions: self._action_values(count, states[rows], actions), rungs=None, rounds=0
        )
