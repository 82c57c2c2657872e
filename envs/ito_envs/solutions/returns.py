"""The objective of each path: a sum to the end, a discounted sum with its tail, or a long-run average."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ito_envs.failures import UndefinedStep
from ito_envs.solutions.ledger import Ledger, standard_error
from ito_envs.solutions.paths import Tick

Terms = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # (steps taken, states, actions) -> amounts per step

FADED = 7.0  # the discount rate times the time after which a tail is usually small
_FIRST_CHECK, _LONG_ENOUGH_TO_SKETCH = 256, 4_096
_FOREVER = 1e9  # steps, which only a sketch reaches
_HUGE = 1e100


@dataclass(frozen=True)
class Returns:
    """One figure per path, and where each path stopped.

    `failure` says why there is no figure. The values are then minus infinity if the policy has no finite objective,
    and NaN if that is not known. `doubt` is what the part that was not simulated adds to the standard error.
    `steps` is how many it took for the figure to stop changing, and `live` the paths that had not ended by then.
    `outcomes` are what the paths were paid, where `values` are of other terms. `left` is the discount at their end.
    """

    values: np.ndarray
    last: np.ndarray
    live: np.ndarray
    steps: float
    doubt: float = 0.0
    failure: str | None = None
    outcomes: np.ndarray | None = None
    left: float = 1.0

    @property
    def error(self) -> float:
        return math.hypot(standard_error(self.values), self.doubt)

    @property
    def is_unstable(self) -> bool:
        return bool(np.isneginf(self.values).all())


@dataclass(frozen=True)
class Patience:
    """How long a run without a horizon goes on, in steps of the walk.

    If it `may_mix`, it ends early once the states keep their distribution. Else the rewards decide after `enough`.
    Without a discount, `foresee` is asked for a sketch when the run grows long.
    """

    enough: float
    most: float
    foresee: Callable[[], Returns] | None = None
    may_mix: bool = True


BRIEF, SKETCH = Patience(enough=256, most=1_024), Patience(enough=2_048, most=16_384)


def natural_steps(metadata: dict[str, Any]) -> float:
    """How many steps matter: up to the horizon, or until the discount has faded."""
    rate = metadata["discount_rate"]
    return (metadata["horizon"] or (FADED / rate if rate else math.inf)) / metadata["dt"]


class _Run:
    """Adds up the ticks of one walk, a stretch at a time, and decides when that is enough."""

    def __init__(self, first: Tick, metadata: dict[str, Any], terms: Terms | None, patience: Patience) -> None:
        self.metadata, self.terms, self.patience = metadata, terms, patience
        self.ledger, self.sums = Ledger(first.states), np.zeros((3, len(first.live)))
        self.last, self.live = first.reached.copy(), first.live
        self.ticks = self.steps = self.position = 0
        self.length, self.time, self.next_check, self.steady_since = 1, 0.0, 0.0, 0.0
        # Each path's terms are sampled at one step of a stretch. Paths differ in which, so the error shows that noise.
        self.weights, self.states, self.actions = np.zeros(len(first.live)), first.states.copy(), first.actions.copy()
        self.rng = np.random.default_rng(0)
        self.offset = 0

    def add(self, tick: Tick) -> bool:
        """Returns whether a stretch has ended."""
        self.ticks, self.steps, self.live = self.ticks + 1, tick.count + tick.span, tick.live
        weights = np.exp(-self.metadata["discount_rate"] * tick.time) * tick.live
        self.sums[1] += weights * tick.dt
        self.sums[0 if self.terms is None else 2] += weights * np.where(tick.live, tick.rewards, 0.0)
        if self.terms is not None:
            rows = slice((self.position + self.offset) % self.length, None, self.length)
            self.weights[rows] = weights[rows] * (tick.span * self.length)
            self.states[rows], self.actions[rows] = tick.states[rows], tick.actions[rows]
        np.copyto(self.last, tick.reached, where=tick.live[:, None])
        self.position += 1
        return self.position == self.length

    def close_stretch(self, tick: Tick) -> None:
        has_horizon = self.metadata["horizon"] is not None
        if self.terms is not None and (rows := self.weights > 0).any():
            terms = self.terms(tick.count if has_horizon else 0, self.states[rows], self.actions[rows])
            self.sums[0, rows] += self.weights[rows] * terms
            self.weights[:] = 0.0
        self.position = 0
        if has_horizon:
            return
        self.time = float(np.broadcast_to(tick.time + tick.dt, len(tick.live))[tick.live].mean())
        self.ledger.mark(max(self.time, self.ledger.times[-1] + 1e-3 * self.metadata["dt"]), self.sums)
        if self.ticks <= _FIRST_CHECK:  # later rewards may be those of an explosion
            rewards = tick.rewards[tick.live]
            spread = 1e-6 * float(rewards.std()) + 1e-9 * float(abs(rewards).max())
            self.ledger.negligible = max(self.ledger.negligible, spread / self.metadata["dt"])
        self.length = max(1, self.steps // tick.span // 32)
        self.offset = int(self.rng.integers(self.length))

    def result(self, values: np.ndarray, doubt: float = 0.0) -> Returns:
        return Returns(values, self.last, self.live, self.steady_since or self.steps, doubt)

    def with_outcomes(self, found: Returns) -> Returns:
        is_ergodic = self.metadata["objective"] == "ergodic"
        _, lived, paid = self.sums if self.metadata["horizon"] is not None else self.ledger.sums(is_ergodic / 2, 1)[0]
        left = math.exp(-self.metadata["discount_rate"] * self.time)
        return replace(found, outcomes=paid / lived if is_ergodic else paid, left=left)

    def failed(self, reason: str, value: float = -np.inf) -> Returns:
        return replace(self.result(np.full(len(self.live), value)), failure=reason)

    def total(self) -> np.ndarray:
        return self.sums[0] if self.metadata["horizon"] is not None else self.ledger.between(0, 1)[0]

    def verdict(self, is_cut: bool) -> Returns | None:
        """None to go on. A run that `is_cut` cannot."""
        is_cut = is_cut or self.ticks >= self.patience.most or self.steps >= _FOREVER
        is_cut = is_cut or abs(self.last[self.live]).max() > _HUGE  # a state that costs nothing may run away
        if self.time < self.next_check and not is_cut:
            return None
        self.next_check = self.time * 2**0.25
        self.ledger.note_states(self.last)
        if self.ticks < np.clip(natural_steps(self.metadata), 8, _FIRST_CHECK) and not is_cut:
            return None
        verdict = (self._long_run if self.metadata["objective"] == "ergodic" else self._with_tail)(is_cut)
        if verdict is None and self.patience.foresee is not None and self.ticks >= _LONG_ENOUGH_TO_SKETCH:
            return self._heed(self.patience.foresee())
        return verdict

    def _heed(self, sketch: Returns) -> Returns | None:
        if sketch.is_unstable and self.ledger.trend(0.25, 0.5).ratio >= 1:
            return self.failed(str(sketch.failure))
        needed = 0.0 if sketch.failure else sketch.steps
        if needed > self.patience.most:
            return self._unsettled(f"It would take about {needed:.0e} steps")
        most = min(self.patience.most, max(8 * needed, 8 * self.patience.enough))
        self.patience = replace(self.patience, enough=max(self.patience.enough, needed), most=most, foresee=None)
        return None

    def _unsettled(self, reason: str | None = None) -> Returns:
        reason = reason or f"It is still changing after {self.steps:,} steps"
        return self.failed(
            f"The objective has not settled, which does not mean that the policy is unstable. {reason}. "
            "Longer episodes, a larger dt, a discount or a horizon would settle it sooner.",
            np.nan,
        )

    def _is_steady(self, ratio: float) -> bool:
        is_steady = abs(ratio - 1) <= 1e-3
        self.steady_since = (self.steady_since or self.steps) if is_steady else 0.0
        return is_steady

    def _has_mixed(self) -> bool:
        return self.patience.may_mix and self.ledger.has_mixed()

    def _explodes(self) -> bool:
        return self.ledger.spreading() > 1e3 or self.steps >= _FOREVER or abs(self.last).max() > _HUGE

    def _long_run(self, is_cut: bool) -> Returns | None:
        """The average over the second half, once that agrees with the quarter before it."""
        trend, (terms, lived, _) = self.ledger.trend(0.25, 0.5), self.ledger.between(0.5, 1)
        if trend.ratio > 1.2 and self._explodes():
            return self.failed("The reward per unit of time keeps growing in size.")
        if self._is_steady(trend.ratio) and (self.ticks >= self.patience.enough or self._has_mixed()):
            return self.result(terms / lived, abs(trend.change))
        if is_cut:
            # What still grows after a long run may grow for ever. A short episode may just not have finished starting.
            is_known = trend.ratio < (1.001 if self.ticks >= self.patience.enough else 1.2)
            return self.result(terms / lived, abs(trend.change)) if is_known else self._unsettled()
        return None

    def _with_tail(self, is_cut: bool) -> Returns | None:
        """The sum so far, continued as a geometric series once that adds little, or once nothing changes any more."""
        total, (tail, fading) = self.total(), self.ledger.tail()
        faded = self.metadata["discount_rate"] * self.time
        is_steady = self._is_steady(self.ledger.trend(0.5, 0.75).ratio)
        has_mixed = self.ticks >= self.patience.enough / 2 and self.live.all() and self._has_mixed()
        if not fading > 1e-12 or (has_mixed and not faded and fading < 0.1):
            if self._explodes() or faded > 4 * FADED or (is_steady and self.ledger.stands_still()):
                return self.failed("The episodes go on, and their rewards do not die away.")
            if has_mixed and not faded:
                return self._unsettled(f"No path has found an exit in {self.steps:,} steps")
            return self._unsettled() if is_cut else None
        size, noise = abs(float(tail.mean())), standard_error(total)
        is_small = size <= max(noise / 3, 1e-4 * abs(total.mean()), self.ledger.negligible * self.metadata["dt"])
        is_late = faded >= FADED * (1 if total.any() else 3) or self.live.mean() < 0.004
        is_late = is_late or (not faded and self.ticks >= self.patience.enough)
        if (is_small and is_late) or (is_steady and has_mixed):
            self.steady_since = 0.0 if total.any() else self.steady_since
            return self.result(total + tail, size / 3 if is_small else size * 1e-3)
        return self.result(total + tail, size / 3) if is_cut else None


def returns_of(
    ticks: Iterator[Tick], metadata: dict[str, Any], terms: Terms | None = None, patience: Patience = SKETCH
) -> Returns:
    """Add up the rewards, or `terms` in their place, for as long as the objective needs."""
    for tick in ticks:
        if tick.count == 0:
            run = _Run(tick, metadata, terms, patience)
        if tick.failure is not None:
            failure = tick.failure()
            if isinstance(failure, UndefinedStep):
                return run.failed(str(failure), np.nan)
            return run.failed(f"At step {tick.count + 1:,} {failure}.")
        if run.add(tick) or tick.truncated:
            run.close_stretch(tick)
            if metadata["horizon"] is None and (verdict := run.verdict(tick.truncated)) is not None:
                break
    else:
        if run.position:
            run.close_stretch(tick)
        run.live, run.steady_since = np.zeros_like(run.live), 0.0
        if metadata["objective"] == "ergodic":  # of an environment that ends its episodes all the same
            terms_sum, lived, _ = run.ledger.between(0, 1)
            verdict = run.result(terms_sum / lived)
        else:
            verdict = run.result(run.total())
    if verdict.failure is None and not np.isfinite(verdict.values).all():
        return run.failed("The state or the reward overflowed.")
    return verdict if verdict.failure or terms is None else run.with_outcomes(verdict)
