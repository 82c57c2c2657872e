"""The objective of each path: a sum to the end, a discounted sum with its tail, or a long-run average."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ito_envs.solutions.paths import Tick

MOST_STEPS = 8_192
_FIRST_CHECK = 512


@dataclass(frozen=True)
class Returns:
    """One figure per path, and where each path stopped. `failure` says why there is no finite objective."""

    values: np.ndarray
    last: np.ndarray
    failure: str | None = None


def standard_error(samples: np.ndarray) -> float:
    largest = float(abs(samples).max()) or 1.0  # squares of huge samples would overflow
    return float(np.std(samples / largest, ddof=1) / math.sqrt(len(samples))) * largest


def natural_steps(metadata: dict[str, Any]) -> int:
    """How many steps matter: up to the horizon, or until discounting leaves 2% of the weight."""
    if metadata["horizon"] is not None:
        return round(metadata["horizon"] / metadata["dt"])
    per_step = metadata["discount_rate"] * metadata["dt"]
    return min(64 * math.ceil(4 / per_step / 64), MOST_STEPS // 4) if per_step else _FIRST_CHECK


@dataclass
class _Ledger:
    """Sums per path of the discounted terms and of the discounted time lived, over each stretch of steps.

    They are not running sums, in which the late stretches would round to nothing.
    """

    counts: list[int] = field(default_factory=list)
    sums: list[np.ndarray] = field(default_factory=list)

    def mark(self, count: int, sums: np.ndarray) -> None:
        self.counts.append(count)
        self.sums.append(sums.copy())
        sums[:] = 0.0

    def between(self, begin: float, end: float) -> np.ndarray:
        """Both sums over a part of the run, whose ends are given as shares of it."""
        first, last = np.searchsorted(self.counts, [begin * self.counts[-1], end * self.counts[-1]])
        return sum(self.sums[first + 1 : last + 1], self.sums[0])

    def growth(self, begin: float, negligible: float) -> float:
        """The terms' rate in the last quarter over that in the quarter from `begin`, or 1 if they look the same."""
        early, late = (part[0] / part[1].mean() for part in (self.between(begin, begin + 0.25), self.between(0.75, 1)))
        if not abs(late.mean()) > negligible:
            return 1.0
        typical = np.median(abs(late)) / np.median(abs(early))
        if 4 < typical < np.inf:  # a few exploding paths hide the trend from a test of the means
            return float(typical)
        changed = abs((late - early).mean()) > max(3 * standard_error(late - early), negligible)
        return float(abs(late.mean() / early.mean())) if changed else 1.0


def _long_run(ledger: _Ledger, negligible: float, final: bool) -> np.ndarray | str | None:
    """The average over the second half, once that agrees with the quarter before it."""
    growth = ledger.growth(0.25, negligible)
    if growth > (1.5 if final else 1e9):
        return (
            f"The reward per unit of time has not settled after {ledger.counts[-1]:,} steps, and keeps growing in size."
        )
    terms, lived = ledger.between(0.5, 1)
    averages = terms / lived
    # A noisy run shows no growth either. Rewards that settle have averages that draw together as it goes on.
    draws_together = averages.std() <= max(0.5 * abs(averages.mean()), negligible)
    if not draws_together:
        first_terms, first_lived = ledger.between(0.125, 0.25)
        draws_together = averages.std() <= (first_terms / first_lived).std()
    return averages if final or (abs(growth - 1) < 0.02 and draws_together) else None


def _with_tail(ledger: _Ledger, negligible: float, final: bool) -> np.ndarray | str | None:
    """The sum so far, continued as a geometric series, once that adds little or the terms are steady."""
    (_, lived_before), (terms, lived) = ledger.between(0.5, 0.75), ledger.between(0.75, 1)
    growth = ledger.growth(0.5, negligible)
    ratio = lived.sum() / lived_before.sum() * growth
    if not ratio < 1 - 1e-9:
        diverges = f"After {ledger.counts[-1]:,} steps the episodes go on, and their rewards do not die away."
        return diverges if final or ratio > 1e6 else None
    total, all_lived = ledger.between(0, 1)
    tail = ratio / (1 - ratio)
    small = abs(terms.mean()) * tail <= 0.05 * abs(total.mean()) + negligible * all_lived.mean()
    steady = growth == 1 and lived.min() == lived.max()  # and no path has ended
    return total + terms * tail if final or small or steady else None


def returns_of(
    ticks: Iterator[Tick], metadata: dict[str, Any], terms: Callable[[Tick], np.ndarray] | None = None
) -> Returns:
    """Add up the rewards, or `terms` of the live paths in their place, for as long as the objective needs."""
    conclude = _long_run if metadata["objective"] == "ergodic" else _with_tail
    check = math.inf if metadata["horizon"] is not None else natural_steps(metadata)
    ledger, spread = _Ledger(), 0.0
    for tick in ticks:
        if tick.count == 0:
            sums, last = np.zeros((2, len(tick.live))), tick.reached.copy()
            ledger.mark(0, sums)
        steps, live = tick.count + 1, tick.live
        rewards = tick.rewards[live]
        added = rewards if terms is None or not np.isfinite(rewards).all() else terms(tick)
        if not np.isfinite(added).all():
            cause = "an action was NaN" if np.isnan(tick.actions[live]).any() else "the state or the reward overflowed"
            return Returns(np.full(len(live), -np.inf), last, f"At step {steps:,} {cause}.")
        weights = np.exp(-metadata["discount_rate"] * tick.time) * live
        sums[0, live] += weights[live] * added
        sums[1] += weights * tick.dt
        last[live] = tick.reached[live]
        if steps <= 64 or steps % 16 == 0:
            ledger.mark(steps, sums)
        if steps <= 256:  # later rewards may be those of an explosion
            spread = max(spread, 1e-4 * float(rewards.std()) + 1e-9 * float(abs(rewards).max()))
        if steps == check:
            check *= 2
            verdict = conclude(ledger, spread / metadata["dt"], check > MOST_STEPS)
            if verdict is not None:
                break
    else:
        ledger.mark(steps, sums)
        ended = metadata["horizon"] is not None or (conclude is _with_tail and not tick.truncated)
        verdict = ledger.between(0, 1)[0] if ended else conclude(ledger, spread / metadata["dt"], True)
    if isinstance(verdict, str):
        return Returns(np.full(len(live), -np.inf), last, verdict)
    assert verdict is not None
    return Returns(verdict, last)
