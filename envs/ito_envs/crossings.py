"""Where a step's path first meets an exit, between the two states that the step joins.

The path is taken in stretches: half of the drift, each Brownian motion in turn, and the other half of the drift.
Across any flat boundary the Brownian stretches add up to one Brownian motion of the right variance, so exits are
right to the order of dt. Each stretch is a straight line, and so `exit` need only say yes or no.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ito_envs.arrays import Array, array_namespace, column, never

_BISECTIONS = 20
_REACHES = (1.5, 3.5, 6.5, 10.0)  # standard deviations of a step at which an exit is looked for


class Place(NamedTuple):
    """A point of the path, and the share of the step's length that has passed there."""

    share: Array
    state: Array


class Path:
    """`directions[j]` is the move that a unit of `noise[..., j]` makes. The rest of the way to `end` is drift.

    `is_out` takes a `Place`'s fields. Where the copies share one clock, it takes any selection of them.
    """

    def __init__(
        self,
        is_out: Callable[[Array, Array], Array],
        start: Array,
        end: Array,
        directions: Sequence[Array],
        noise: Array,
        shares_clock: bool,
    ) -> None:
        self._is_out, self._directions, self._xp = is_out, directions, array_namespace(end)
        self._shares_clock = shares_clock
        self._noises = [noise[..., index] for index in range(len(directions))]
        moves = [direction * column(each) for direction, each in zip(directions, self._noises, strict=True)]
        self._corners = [(start + end - sum(moves)) / 2]
        for move in moves:
            self._corners.append(self._corners[-1] + move)
        self._first = Place(0.0, start), Place(0.5, self._corners[0])
        self._last = Place(0.5, self._corners[-1]), Place(1.0, end)

    def leaves(self, height: float) -> Array:
        """Whether the path exits if every excursion has this height. At zero, it exits whatever they are."""
        found = False
        for _, outer in self._stretches([(height, height)] * len(self._directions)):
            found = found | self._is_out(*outer)
        return found

    def crossing(self, chances: Array) -> tuple[Array, Place]:
        """Whether the path exits, and where. `chances` holds a uniform number for each Brownian motion."""
        xp, found, (inner, outer) = self._xp, False, self._last
        heights = [(-xp.log(chances[..., j]), -xp.log1p(-chances[..., j])) for j in range(len(self._directions))]
        for begin, end in reversed(list(self._stretches(heights))):
            if not never(is_out := self._is_out(*end)):
                found, inner, outer = found | is_out, self._pick(is_out, begin, inner), self._pick(is_out, end, outer)
        return found, outer if never(found) else self._boundary(inner, outer, found)[1]

    def crossings(self) -> tuple[Array, list[tuple[Array, Place]]]:
        """The chance that the path stays inside, and each place where it may exit, with the chance of that."""
        xp, places = self._xp, []
        stays = 1.0 - self._is_out(*self._first[1])
        if not never(stays < 1):
            places.append((1 - stays, self._boundary(*self._first, stays < 1)[1]))
        for corner, direction, noise in zip(self._corners, self._directions, self._noises, strict=False):
            left = 1.0
            for side in self._sides(noise):
                reach, is_near = _REACHES[-1] + 0.0 * noise, False
                for each in reversed(_REACHES):  # the nearest that is out, as the exit may be a band or an arc
                    is_out = self._is_out(0.5, corner + column(side * each) * direction)
                    reach, is_near = xp.where(is_out, each, reach), is_near | is_out
                if not never(is_near):
                    far = Place(0.5, corner + column(side * reach) * direction)
                    part, place = self._boundary(Place(0.5, corner), far, is_near)
                    distance = part * reach  # a Brownian bridge passes it with the chance below
                    chance = xp.exp(-2 * distance * xp.maximum(distance - side * noise, 0.0))
                    chance = xp.minimum(is_near * chance, left)
                    places.append((stays * chance, place))
                    left = left - chance
            stays = stays * left
        if not never(is_out := self._is_out(*self._last[1])):
            places.append((stays * is_out, self._boundary(*self._last, is_out)[1]))
        return xp.where(is_out, 0.0, stays), places

    def _sides(self, noise: Array) -> tuple[Array, Array]:
        """A bridge that ends higher tends to meet its lowest point first."""
        first = 2.0 * (noise < 0) - 1.0
        return first, -first

    def _stretches(self, heights: Sequence[tuple[Array, Array]]) -> Iterator[tuple[Place, Place]]:
        """In order of time. With standard exponential `heights`, the Brownian ones end at their bridge's extremes."""
        yield self._first
        for corner, direction, noise, pair in zip(self._corners, self._directions, self._noises, heights, strict=False):
            for side, height in zip(self._sides(noise), pair, strict=True):
                extreme = noise / 2 + side * (noise**2 / 4 + height / 2) ** 0.5
                yield Place(0.5, corner), Place(0.5, corner + column(extreme) * direction)
        yield self._last

    def _pick(self, condition: Array, one: Place, other: Place) -> Place:
        where = self._xp.where
        return Place(where(condition, one.share, other.share), where(column(condition), one.state, other.state))

    def _boundary(self, inner: Place, outer: Place, is_out: Array) -> tuple[Array, Place]:
        """The part of the way from `inner` to `outer` that lies inside, and the place just beyond it."""
        way = Place(outer.share - inner.share, outer.state - inner.state)
        if (
            self._shares_clock
            and isinstance(is_out, np.ndarray)
            and is_out.shape == way.state.shape[:-1] == (is_out.size,)
        ):
            # Only the rows that cross are searched, and only one of each run of equal ones, as a quadrature makes.
            rows, back = np.flatnonzero(is_out), np.zeros(len(is_out))
            ends = np.hstack([inner.state[rows], outer.state[rows]])
            is_new = np.append(
                True, (abs(np.diff(ends, axis=0)) > 1e-9 * np.tile(abs(way.state[rows[1:]]), 2)).any(axis=1)
            )
            chosen = (
                Place(each.share[rows[is_new]] if np.ndim(each.share) else each.share, each.state[rows[is_new]])
                for each in (outer, way)
            )
            back[rows] = self._bisect(*chosen)[is_new.cumsum() - 1]
        else:
            back = self._bisect(outer, way)
        return 1 - back, _before(outer, way, back)

    def _bisect(self, outer: Place, way: Place) -> Array:
        back = 0.0 * way.state[..., 0]
        for halvings in range(1, _BISECTIONS + 1):
            back = back + 0.5**halvings * self._is_out(*_before(outer, way, back + 0.5**halvings))
        return back


def _before(outer: Place, way: Place, back: Array) -> Place:
    return Place(outer.share - back * way.share, outer.state - column(back) * way.state)
