"""Newton's method on the orthogonality conditions, with a trust region and standard errors."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.newton.conditions import Terms, Weighting, terms_at
from ito_agents.algorithms.newton.noise import fit_noise
from ito_agents.algorithms.newton.replay import Replay, Widened, unpack
from ito_agents.core.transitions import Parameters
from ito_agents.equations.directions import Method

_CHUNK = 2048  # rows per compiled call: one fixed size, so one compilation
_SHORT_CHUNK, _MANY_PARAMETERS = 256, 100  # with many, a long chunk's arrays leave the cache and take twice as long
_PROBE_ROWS = 2048
_NOISE_ROWS = 4096
_MOST_STEPS = 40
_MOST_SETBACKS = 6  # steps in a row that are cut short and lead further from a root
_MOST_HALVINGS = 30
_NONLINEARITY = 0.5
_MOST_WIDENING = 2.5  # of entropy: log pi is linear in a huge log variance, so linearity would not stop a leap there
_TOLERANCE = 0.3  # a step this short, in squared standard errors per unknown, is the last

Chunk = tuple[Parameters, np.ndarray, int]  # who acted, (columns, rows), and how many of the rows are not padding


class Solution(NamedTuple):
    vector: np.ndarray
    covariance: np.ndarray


class Linearised(NamedTuple):
    """The conditions' value, their Jacobian, and their covariance."""

    residual: np.ndarray
    jacobian: np.ndarray
    scatter: np.ndarray


def linearise(chunks: Iterable[Terms]) -> Linearised:
    residual = jacobian = scatter = np.zeros(())
    for terms in chunks:
        shares = np.einsum("pvr,vr->pr", terms.tests, terms.delta)  # a row's views share their noise
        residual, scatter = residual + shares.sum(axis=1), scatter + shares @ shares.T
        jacobian = jacobian + terms.tests.reshape(len(shares), -1) @ terms.gradient.reshape(len(terms.gradient), -1).T
    return Linearised(residual, jacobian, scatter)


def _weighting(terms: Terms, efficient: bool, focus: np.ndarray, centre: np.ndarray) -> Weighting:
    """The floor keeps rows where dJ/dx vanishes from taking all the weight. Views have no such rows, and there it only
    leaves out those whose noise is many powers of ten below the rest's, which would lead the first steps astray."""
    squares, variance = terms.delta[0] ** 2, terms.state_variance[0]
    if len(terms.delta) == 1:
        floor = np.median(variance) + np.median(squares)
    else:
        floor = 0.003 * (np.quantile(variance, 0.97) + np.median(squares))
    unexplained = np.median(np.maximum(squares - 4 * terms.variance[0], 0))
    return Weighting(np.array(efficient), focus, centre, np.array(floor or 1.0), np.array(unexplained))


def balanced_inverse(matrix: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that does not depend on the units of the unknowns or the conditions."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(8):
        sizes = abs(matrix) * rows[:, None] * columns
        rows, columns = (
            old / np.sqrt(np.where(top > 0, top, 1)) for old, top in ((rows, sizes.max(1)), (columns, sizes.max(0)))
        )
    return columns[:, None] * np.linalg.pinv(matrix * rows[:, None] * columns, rcond=1e-12) * rows


def _spread_over(blocks: list[np.ndarray], count: int) -> np.ndarray:
    """`count` rows from all over the replay. The golden ratio keeps them out of step with any episode length."""
    ends = np.cumsum([len(block) for block in blocks])
    chosen = np.sort((np.arange(count) * 0.6180339887498949 % 1 * ends[-1]).astype(int))
    parts = np.split(chosen, np.searchsorted(chosen, ends[:-1]))
    return np.concatenate([block[part - end] for block, part, end in zip(blocks, parts, ends, strict=True)])


class Problem:
    """The conditions on one replay."""

    def __init__(self, method: Method, widened: Widened, replay: Replay, focus: np.ndarray) -> None:
        self._method, self._widened, self.focus = method, widened, focus
        blocks = list(replay.blocks())
        self._policy_size = sum(leaf.size for leaf in jax.tree.leaves(blocks[0][0].policy))
        self.chunks = self._chunks(blocks)
        features = (1 + method.task.state_size + method.task.action_size) ** 2 // 2
        sample = _spread_over([rows for _, rows in blocks], min(replay.size, max(_NOISE_ROWS, 60 * features)))
        self._noise = jax.device_put(fit_noise(method.task, unpack(method.task, sample)))
        # Trial steps are judged on a sample of the last two rounds, which hold most of the replay.
        self._probes = self._chunks(
            (acting, _spread_over([rows], min(len(rows), _PROBE_ROWS))) for acting, rows in blocks[-2:]
        )

    def _chunks(self, blocks: Iterable[tuple[Parameters, np.ndarray]]) -> list[Chunk]:
        size = _SHORT_CHUNK if self._policy_size > _MANY_PARAMETERS else _CHUNK
        parts = ((acting, rows[start : start + size]) for acting, rows in blocks for start in range(0, len(rows), size))
        return [
            (acting, np.ascontiguousarray(np.resize(rows, (size, rows.shape[1])).T), len(rows))
            for acting, rows in parts
        ]

    def _terms(self, vector: np.ndarray, chunk: Chunk, weighting: Weighting) -> Terms:
        acting, rows, length = chunk
        terms = terms_at(self._method, self._widened, vector, acting, self._noise, weighting, rows)
        return Terms(*(np.asarray(term)[..., :length] for term in terms))

    def probe(self, vector: np.ndarray) -> Terms:
        unweighted = Weighting(np.array(False), self.focus, vector, np.array(1.0), np.array(0.0))
        parts = (self._terms(vector, probe, unweighted) for probe in self._probes)
        return Terms(*(np.concatenate(term, axis=-1) for term in zip(*parts, strict=True)))

    def weighting(self, vector: np.ndarray, efficient: bool) -> Weighting:
        return _weighting(self.probe(vector), efficient, self.focus, vector)

    def all_terms(self, vector: np.ndarray, weighting: Weighting) -> Iterator[Terms]:
        return (self._terms(vector, chunk, weighting) for chunk in self.chunks)

    def _trusted_share(
        self, vector: np.ndarray, step: np.ndarray, here: Terms, weights: np.ndarray
    ) -> tuple[float, Terms]:
        """Halve the step until the critic's and the policy's parts of delta each move about as the linear model says.

        The rule has no units and knows no family. It lets a linear parameter jump, and an exponent move by about one.
        """
        task, first = self._method.task, len(vector) - self._policy_size
        predicted = [np.tensordot(step[part], here.gradient[part], 1) for part in (slice(first), slice(first, None))]
        rounding = 1e-12 * np.sum(weights * here.delta**2)
        share = 1.0
        for _ in range(_MOST_HALVINGS):
            there = self.probe(vector + share * step)
            of_policy = -task.temperature * task.dt * (there.log_density - here.log_density)
            changes = (there.delta - here.delta - of_policy, of_policy)
            widening = np.max(there.entropy - here.entropy) / task.action_size
            if widening < _MOST_WIDENING and all(
                np.sum(weights * (change - share * linear) ** 2)
                <= np.sum(weights * (_NONLINEARITY * share * linear) ** 2) + rounding
                for change, linear in zip(changes, predicted, strict=True)
            ):
                return share, there
            share /= 2
        return 0.0, here

    def solve(self, vector: np.ndarray, efficient: bool) -> Solution | None:
        """The root near `vector`, or None if Newton's method does not reach one."""
        here, start = self.probe(vector), vector  # a window that followed the steps could run off the data with them
        best_rank, setbacks, last_share, last_distance = 1, 0, 1.0, math.inf
        for _ in range(_MOST_STEPS):
            weighting = _weighting(here, efficient, self.focus, start)
            residual, jacobian, scatter = linearise(self.all_terms(vector, weighting))
            if not math.isfinite(jacobian.sum() + scatter.sum()):
                return None
            inverse = balanced_inverse(jacobian)
            step, rank = -inverse @ residual, round(np.sum(inverse * jacobian.T))
            best_rank = max(best_rank, rank)
            share, here = self._trusted_share(vector, step, here, 1 / (here.state_variance + weighting.floor))
            vector = vector + share * step
            distance = residual @ balanced_inverse(scatter) @ residual
            setbacks = setbacks + 1 if share < 1 and share <= last_share and distance > last_distance else 0
            last_share, last_distance = share, distance
            if share == 0 or setbacks == _MOST_SETBACKS:
                return None
            if share == 1 and (distance < _TOLERANCE * len(vector) or abs(step).max() <= 1e-10 * abs(vector).max()):
                # Far from the data, conditions become collinear and drop out. What the others allow is no root.
                return Solution(vector, inverse @ scatter @ inverse.T) if rank == best_rank else None
        return None


def chi_square_quantile(degrees: int, normal_quantile: float) -> float:
    """Wilson and Hilferty's approximation, good to 3%."""
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + normal_quantile * math.sqrt(spread)) ** 3
