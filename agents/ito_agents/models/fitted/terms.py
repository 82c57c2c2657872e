"""The candidate terms of a fitted coefficient: products of the inputs, and of bell curves in them.

The inputs are the state, the time if it is observed, and the action, side by side.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Array
from ito_agents.core.trees import namespace
from ito_agents.networks.scaling import typical_spread

HIGHEST_DEGREE = 4
TIERS = ("linear", "quadratic", "polynomial", "local")  # a search tries simple terms before intricate ones
_MOST_OF_A_KIND = 400  # beyond this many candidates, a kind of term would take more time than it is worth
_FEWEST_HITS, _THINNEST = 10, 0.03  # of a wall: steps that end there, and its width in spreads
_WIDTHS = (1.5, 0.7, 0.35)  # of bell curves, in spreads of the input


class Scaling(NamedTuple):
    """Makes variables without units: 1, each input, and its logarithm where it is positive and varies manyfold."""

    centre: Array
    spread: Array
    least: Array  # of an input whose logarithm is taken
    log_centre: Array
    log_factor: Array  # zero for an input without a logarithm

    @staticmethod
    def of(inputs: np.ndarray) -> "Scaling":
        low, high = inputs.min(axis=0), inputs.max(axis=0)
        has_log = (low > 0) & (high > 4 * low)
        logs = np.log(np.where(has_log, inputs, 1.0))
        return Scaling(
            centre=np.median(inputs, axis=0),
            spread=typical_spread(inputs),
            least=np.where(has_log, low / 2, 1.0),
            log_centre=np.median(logs, axis=0),
            log_factor=has_log / typical_spread(logs),
        )

    def variables(self, inputs: Array) -> Array:
        xp = namespace(inputs)
        logs = (xp.log(xp.maximum(inputs, self.least)) - self.log_centre) * self.log_factor
        return xp.concatenate([xp.ones_like(inputs[..., :1]), (inputs - self.centre) / self.spread, logs], axis=-1)


class Bell(NamedTuple):
    variable: int
    centre: float
    width: float


def walls_of(reached: np.ndarray) -> np.ndarray:
    """Each column's least and greatest value, (2, columns), where many steps end exactly there; else infinite.

    That is a limit of the state, such as an empty store. The coefficients may change abruptly at it.
    """
    ends = np.array([reached.min(axis=0), reached.max(axis=0)])
    hits = (reached == ends[:, None, :]).sum(axis=1)
    is_wall = (hits >= max(_FEWEST_HITS, len(reached) / 1000)) & (hits.sum(axis=0) < len(reached))
    return np.where(is_wall, ends, [[-np.inf], [np.inf]])


def wall_bells(scaling: Scaling, reached: np.ndarray) -> list[Bell]:
    """A bell curve at each wall, so narrow that it misses the next value of a state that moves in whole numbers."""
    bells = []
    for (_, index), wall in np.ndenumerate(walls_of(reached)):
        if np.isfinite(wall):
            distances = np.abs(reached[:, index] - wall) / scaling.spread[index]
            centre = float((wall - scaling.centre[index]) / scaling.spread[index])
            bells.append(Bell(1 + index, centre, max(float(distances[distances > 0].min()) / 3, _THINNEST)))
    return bells


class Term(NamedTuple):
    """The product of the variables `factors` and of the `bells`. With neither, it is the constant."""

    factors: tuple[int, ...] = ()
    bells: tuple[Bell, ...] = ()

    def at(self, variables: np.ndarray) -> np.ndarray:
        """`variables` is (variables, rows)."""
        column = variables[0]
        for factor in self.factors:
            column = column * variables[factor]
        for bell in self.bells:
            column = column * np.exp(-(((variables[bell.variable] - bell.centre) / bell.width) ** 2) / 2)
        return column

    @property
    def used(self) -> set[int]:
        return {*self.factors, *(bell.variable for bell in self.bells)}

    def divisors(self) -> list["Term"]:
        """What moving a variable's origin would add to this term. They enter with it, so no origin is special."""
        subsets = (itertools.combinations(self.factors, size) for size in range(len(self.factors)))
        return [Term(factors, self.bells) for factors in dict.fromkeys(itertools.chain(*subsets))]


class Basis(NamedTuple):
    """Terms as matrices, so that compiled code depends on their number alone."""

    factors: Array  # (variables, degree * terms): each column picks one variable
    exponent: Array  # (2 variables, terms): the coefficients of the variables, then of their squares

    @staticmethod
    def of(terms: Sequence[Term], variables: int) -> "Basis":
        factors, exponent = np.zeros((HIGHEST_DEGREE, variables, len(terms))), np.zeros((2, variables, len(terms)))
        for index, term in enumerate(terms):
            for place, factor in itertools.zip_longest(range(HIGHEST_DEGREE), term.factors, fillvalue=0):
                factors[place, factor, index] = 1.0
            for bell in term.bells:
                exponent[0, [0, bell.variable], index] += np.array([-bell.centre / 2, 1]) * bell.centre / bell.width**2
                exponent[1, bell.variable, index] -= 0.5 / bell.width**2
        return Basis(np.hstack(tuple(factors)), exponent.reshape(2 * variables, -1))

    def at(self, variables: Array) -> Array:
        xp = namespace(variables)
        values = xp.exp(xp.concatenate([variables, variables**2], axis=-1) @ self.exponent)
        return math.prod(xp.split(variables @ self.factors, HIGHEST_DEGREE, axis=-1), start=values)


def _products(among: Sequence[int], degree: int) -> list[Term]:
    """All of this degree; or if they are too many, those of the most variables that are not."""
    for most in range(degree, 0, -1):
        count = sum(math.comb(len(among), size) * math.comb(degree - 1, size - 1) for size in range(1, most + 1))
        if count <= _MOST_OF_A_KIND or most == 1 or degree == 2:
            break
    every = itertools.combinations_with_replacement(among, degree)
    return [Term(factors) for factors in every if len(set(factors)) <= most]


def _bells(variables: np.ndarray, variable: int, widths: Sequence[float]) -> Iterator[Bell]:
    low, high = np.quantile(variables[variable], [0.002, 0.998])
    for width in widths:
        count = min(math.ceil((high - low) / width) + 1, round(7 / width))
        yield from (Bell(variable, float(centre), width) for centre in np.linspace(low, high, count))


def _kinds(
    variables: np.ndarray, inputs: Sequence[int], logs: Sequence[int], walls: Sequence[Bell]
) -> Iterator[tuple[str, list[Term]]]:
    def at_walls(*degrees: int) -> list[Term]:
        powers = (
            Term((each,) * degree, (wall,))
            for degree in degrees
            for wall in walls
            for each in inputs
            if each != wall.variable
        )
        return list(dict.fromkeys(powers))

    yield "linear", [Term(), *_products(inputs, 1)]
    yield "quadratic", _products(inputs, 2)
    yield "quadratic", at_walls(0, 1, 2)
    yield "polynomial", at_walls(3, 4)
    yield "polynomial", [Term((log,)) for log in logs]
    yield from (("polynomial", _products(inputs, degree)) for degree in range(3, HIGHEST_DEGREE + 1))
    yield "local", [Term((), (bell,)) for each in inputs for bell in _bells(variables, each, _WIDTHS)]
    wide = [bell for each in inputs for bell in _bells(variables, each, _WIDTHS[:2])]
    pairs = [pair for pair in itertools.combinations(wide, 2) if pair[0].variable != pair[1].variable]
    for kind in (
        [Term((each,), (bell,)) for bell in wide for each in inputs if each != bell.variable],
        [Term((each, each), (bell,)) for bell in wide for each in inputs if each != bell.variable],
        *([Term((), pair) for pair in pairs if pair[0].width == pair[1].width == width] for width in _WIDTHS[:2]),
    ):
        yield "local", kind if len(kind) <= _MOST_OF_A_KIND else []


class Candidates(NamedTuple):
    """`penalty` is the squared t-statistic that a term needs: more, the more terms of its kind could pass by luck."""

    terms: list[Term]
    penalty: np.ndarray
    tier_ends: dict[str, int]

    @staticmethod
    def of(variables: np.ndarray, among: Sequence[int], walls: Sequence[Bell] = ()) -> "Candidates":
        """Terms in the inputs `among`, for `variables` of shape (variables, rows)."""
        size, varies = len(variables) // 2, np.ptp(variables, axis=1) > 1e-6
        inputs, logs = ([first + each for each in among if varies[first + each]] for first in (1, 1 + size))
        terms, penalty, ends = [], [], {}
        for tier, kind in _kinds(variables, inputs, logs, walls):
            terms += kind
            penalty += [2 * math.log(len(kind) or 1) + 2 * (1 + TIERS.index(tier))] * len(kind)
            ends[tier] = len(terms)
        return Candidates(terms, np.array(penalty), ends)
