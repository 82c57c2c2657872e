"""The limits on a portfolio's weights, and optimising within them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ito_lab.backtest.asset_tables import spelled_as
from ito_lab.backtest.settings import EVERY_ASSET, BacktestSettings
from ito_lab.tables.request import option

_SLACK = 1e-9
_DUST = 1e-7  # a smaller weight is the solver's zero


class LimitsError(ValueError):
    """No weights keep all the limits."""


@dataclass(frozen=True, eq=False)
class Limits:
    """low <= w <= high, group_low <= members @ w <= group_high, and sum |w| <= leverage. Any bound may be infinite."""

    low: np.ndarray
    high: np.ndarray
    members: np.ndarray  # (groups, assets), of zeros and ones
    group_low: np.ndarray
    group_high: np.ndarray
    leverage: float

    def on(self, is_kept: np.ndarray) -> "Limits":
        """The limits on some of the assets, when the others are not held. A group without members sets none."""
        members = self.members[:, is_kept]
        counts = members.any(axis=1)
        groups = (members[counts], self.group_low[counts], self.group_high[counts])
        return Limits(self.low[is_kept], self.high[is_kept], *groups, self.leverage)

    def pinned(self, is_pinned: np.ndarray, weights: np.ndarray) -> "Limits":
        return replace(self, low=np.where(is_pinned, weights, self.low), high=np.where(is_pinned, weights, self.high))

    def allow(self, weights: np.ndarray) -> bool:
        sums = self.members @ weights
        gaps = (self.low - weights, weights - self.high, self.group_low - sums, sums - self.group_high)
        return bool(np.concatenate([*gaps, [np.abs(weights).sum() - self.leverage]]).max() <= _SLACK)

    def caps_allow(self, weights: np.ndarray) -> bool:
        """As `allow`, but without the least amounts that must be held."""
        return replace(self, low=np.minimum(self.low, 0), group_low=np.minimum(self.group_low, 0)).allow(weights)

    def best(
        self, quadratic: Any, linear: np.ndarray, *, total: float | None = None, loan_cost: float = 0
    ) -> np.ndarray:
        """Maximise linear . w - w' quadratic w / 2 - loan_cost max(0, sum w - 1), with sum w = total if it is given."""
        size, (matrix, bounds) = len(linear), self._inequalities
        scale = quadratic.diagonal().mean() or 1.0
        costs = np.append(-linear, np.zeros(matrix.shape[1] - size))
        summed = (np.arange(len(costs)) < size)[None].astype(float)
        if total is not None:
            matrix, bounds = sparse.vstack([summed, matrix]), np.append(total, bounds)
        if loan_cost:  # one more unknown, the loan, which is at least sum w - 1 and at least 0
            matrix = sparse.block_array([[matrix, None], [np.vstack([summed, 0 * summed]), -np.ones((2, 1))]])
            bounds, costs = np.append(bounds, [1.0, 0.0]), np.append(costs, loan_cost)
        upper = sparse.csc_array(quadratic / scale if sparse.issparse(quadratic) else np.triu(quadratic / scale))
        upper.resize((len(costs), len(costs)))
        weights = _solve(upper, costs / scale, matrix.tocsc(), bounds, equalities=int(total is not None))[:size]
        weights = np.where(np.abs(weights) < _DUST, 0.0, weights).clip(self.low, self.high)
        return weights / max(1.0, np.abs(weights).sum() / self.leverage) + 0.0  # the sum turns -0.0 into 0.0

    def nearest(self, wanted: np.ndarray, *, total: float | None = None) -> np.ndarray:
        """The allowed weights closest to `wanted`, relative to its sizes, so that a shared limit cuts all pro rata."""
        if self.allow(wanted) and (total is None or abs(wanted.sum() - total) < _SLACK):
            return wanted
        sizes = np.abs(wanted)
        stiffness = 1 / np.maximum(sizes, 1e-3 * (sizes.max() or 1.0))
        limits = self.pinned(wanted == 0, wanted)
        if total is not None or not self.allow(0 * wanted):  # otherwise nothing calls for an asset that is not wanted
            limits = self
        return limits.best(sparse.diags_array(stiffness), stiffness * wanted, total=total)

    @cached_property
    def fullest(self) -> float:
        """The sum of the weights that is nearest to 1 among those allowed."""
        size = len(self.low)
        if self.allow(np.full(size, 1 / size)):
            return 1.0
        # A linear programme: each unit invested earns 1, and each beyond wealth costs 2.
        none, ones = sparse.csc_array((size, size)), np.ones(size)
        fullest = float(self.best(none, ones, loan_cost=2.0).sum())
        return 1.0 if abs(fullest - 1) < 10 * _DUST else fullest

    @cached_property
    def _inequalities(self) -> tuple[Any, np.ndarray]:
        """A x <= b. The unknowns x are the weights, followed by bounds on their sizes if leverage needs them."""
        size = len(self.low)
        eye, ones = sparse.eye_array(size), np.ones((1, size))
        matrix = sparse.vstack([eye, -eye, self.members, -self.members])
        bounds = np.concatenate([self.high, -self.low, self.group_high, -self.group_low, [self.leverage]])
        if math.isinf(self.leverage) or (self.low >= 0).all():
            matrix = sparse.vstack([matrix, ones])
        else:
            matrix = sparse.block_array([[matrix, None], [None, ones], [eye, -eye], [-eye, -eye]])
            bounds = np.append(bounds, np.zeros(2 * size))
        is_finite = np.isfinite(bounds)
        return sparse.csr_array(matrix)[is_finite].tocsc(), bounds[is_finite]


def _solve(quadratic: Any, linear: np.ndarray, matrix: Any, bounds: np.ndarray, equalities: int) -> np.ndarray:
    options = clarabel.DefaultSettings()
    options.verbose, options.max_threads = False, 1  # one thread gives the same bits every time
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-10
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(bounds) - equalities)]
    solution = clarabel.DefaultSolver(quadratic, linear, matrix, bounds, cones, options).solve()
    if "PrimalInfeasible" in str(solution.status):
        raise LimitsError(
            f"No weights keep all the limits. Lower {option('min_weight')}, or raise {option('max_weight')} or "
            f"{option('max_leverage')}."
        )
    if "Solved" not in str(solution.status):
        raise FloatingPointError(
            f"The solver found no weights ({solution.status}). Leave out assets that nearly copy others, "
            "and keep a cap on leverage."
        )
    return np.array(solution.x)


def limits_of(settings: BacktestSettings, names: list[str]) -> Limits:
    """The settings' limits on these assets. Unknown names and limits that contradict each other are refused."""
    groups = list(settings.groups)
    if clashes := [name for name in groups if name in (*names, EVERY_ASSET)]:
        raise ValueError(f"The group {clashes[0]!r} has the name of an asset. Give it another.")
    members = np.zeros((len(groups), len(names)))
    for row, (group, assets) in enumerate(settings.groups.items()):
        members[row, [names.index(spelled_as(name, names, f"The group {group!r}")) for name in assets]] = 1

    def bounds(keyword: str, default: np.ndarray) -> np.ndarray:
        """One for each asset, then one for each group."""
        given, found = getattr(settings, keyword), default.copy()
        by_name = dict(given) if isinstance(given, Mapping) else {} if given is None else {EVERY_ASSET: given}
        if EVERY_ASSET in by_name:
            found[: len(names)] = by_name.pop(EVERY_ASSET)
        for name, bound in by_name.items():
            found[[*names, *groups].index(spelled_as(name, [*names, *groups], option(keyword)))] = bound
        return found

    is_asset = np.arange(len(names) + len(groups)) < len(names)
    high = bounds("max_weight", np.full(len(is_asset), np.inf))
    low = bounds("min_weight", np.where(is_asset & (high >= 0), -high, -np.inf))
    if settings.long_only:
        low[is_asset] = np.maximum(low[is_asset], 0.0)
    cap = settings.max_leverage or math.inf
    limits = Limits(low[is_asset], high[is_asset], members, low[~is_asset], high[~is_asset], cap)
    limits.nearest(np.zeros(len(names)))
    return limits
