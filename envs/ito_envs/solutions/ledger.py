"""What a run of many paths has earned over each stretch of time, and what that says of the rest of it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


def standard_error(samples: np.ndarray) -> float:
    largest = float(abs(samples).max()) or 1.0  # squares of huge samples would overflow
    return float(np.std(samples / largest, ddof=1) / math.sqrt(len(samples))) * largest


class Trend(NamedTuple):
    """From an earlier stretch to the last: the change of the terms' rate, and its ratio. 0 and 1 if it is noise."""

    change: float
    ratio: float


@dataclass
class Ledger:
    """Sums per path of the discounted terms, time lived and rewards, over each stretch of steps.

    They are not running sums, in which the late stretches would round to nothing. Parts of the run are given as
    shares of its time. `negligible` is a rate of the terms that is too small to matter.
    """

    start: np.ndarray
    negligible: float = 0.0
    times: list[float] = field(default_factory=lambda: [0.0])
    _sums: list[np.ndarray] = field(default_factory=list)
    _states: dict[float, np.ndarray] = field(default_factory=dict)
    _reach: np.ndarray | float = 0.0

    def mark(self, time: float, sums: np.ndarray) -> None:
        self.times.append(time)
        self._sums.append(sums.copy())
        sums[:] = 0.0

    def note_states(self, states: np.ndarray) -> None:
        now = self.times[-1]
        self._states = {time: each for time, each in self._states.items() if time > now / 3} | {now: states.copy()}
        self._reach = np.maximum(self._reach, np.median(abs(states - self.start), axis=0))

    def between(self, begin: float, end: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The terms, the time lived and the time that passed."""
        (terms, lived, _), passed = self.sums(begin, end)
        return terms, lived, passed

    def sums(self, begin: float, end: float) -> tuple[np.ndarray, float]:
        first, last = (int(abs(np.array(self.times) - share * self.times[-1]).argmin()) for share in (begin, end))
        first = min(first, len(self._sums) - 1)
        last = max(last, first + 1)
        return sum(self._sums[first:last], np.zeros_like(self._sums[0])), self.times[last] - self.times[first]

    def trend(self, begin: float, middle: float) -> Trend:
        early, late = (
            terms / lived.mean() for terms, lived, _ in (self.between(begin, middle), self.between(middle, 1))
        )
        change = float((late - early).mean())
        if not abs(late).mean() > self.negligible:
            return Trend(0.0, 1.0)
        typical = np.median(abs(late)) / np.median(abs(early))
        if 4 < typical < np.inf:  # a few exploding paths hide the trend from a test of the means
            return Trend(change, float(typical))
        if abs(change) <= max(3 * standard_error(late - early), self.negligible):
            return Trend(0.0, 1.0)
        return Trend(change, float(abs(late.mean() / early.mean())))

    def tail(self) -> tuple[np.ndarray, float]:
        """Each path's terms to come, if they go on fading as they did of late, and the logarithm of that fading."""
        (_, before, earlier), (terms, lived, later) = self.between(0.5, 0.75), self.between(0.75, 1)
        if not terms.any():
            return terms, math.inf
        fading = float(np.log(before.sum() / earlier / (lived.sum() / later) / self.trend(0.5, 0.75).ratio))
        return terms / np.expm1(fading * 2 * later / (earlier + later)), fading

    def _states_at(self, share: float) -> np.ndarray:
        return self._states[min(self._states, key=lambda time: abs(time - share * self.times[-1]))]

    def spreading(self) -> float:
        """How many times further from the start the states are than half of the run ago."""
        before, now = (abs(self._states_at(share) - self.start).max() for share in (0.5, 1))
        return float(now / before)

    def stands_still(self) -> bool:
        half, now = self._states_at(0.5), self._states_at(1)
        return half is not now and np.array_equal(half, now)

    def has_mixed(self) -> bool:
        """Whether every state variable has come to rest, or has forgotten its past and keeps its distribution."""
        half, late, now = (self._states_at(share) for share in (0.5, 0.75, 1))
        noise = len(now) ** -0.5
        levels = np.quantile(np.vstack([half, now]), [0.1, 0.3, 0.5, 0.7, 0.9], axis=0)[:, None]
        shift = abs((half <= levels).mean(axis=1) - (now <= levels).mean(axis=1)).max(axis=0)
        signs = [np.sign(each - np.median(each, axis=0)) for each in (late, now)]
        memory = abs((signs[0] * signs[1]).mean(axis=0) - signs[0].mean(axis=0) * signs[1].mean(axis=0))
        rests = abs(now - half).max(axis=0) <= 1e-4 * self._reach
        return half is not now and bool((rests | ((shift <= 2.5 * noise) & (memory <= 0.05 + 2.5 * noise))).all())
