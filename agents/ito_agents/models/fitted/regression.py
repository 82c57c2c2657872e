"""Weighted least squares on the few terms for which the data give evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ito_agents.models.fitted.terms import TIERS, Bell, Candidates, Term

_MOST_ENTRIES = 100_000_000  # of the table of candidates, at 4 bytes each. Beyond it, the search sees only some rows.
_FEW = 32  # terms, beside two for each input
_COLLINEAR = 1e-4  # the share of a candidate's square that must be new, for single precision to tell it apart
_EXACT = 1e-13  # a residual variance, as a share of the target's, that is only rounding
# The share of the target's variance that a term must explain, even without noise. Simple terms always count, since a
# large one may hide a small one that matters. Intricate ones would otherwise refine an approximation without end.
_LEAST_SHARE = {"linear": 0.0, "quadratic": 0.0, "polynomial": 1e-8, "local": 1e-5}


class Regression(NamedTuple):
    """sum coefficients * terms; or, with a `sign` of 1 or -1, that sign times its exponential."""

    terms: tuple[Term, ...]
    coefficients: np.ndarray
    covariance: np.ndarray
    sign: float = 0.0

    def columns(self, variables: np.ndarray) -> np.ndarray:
        return np.array([term.at(variables) for term in self.terms])

    def at(self, variables: np.ndarray) -> np.ndarray:
        total = self.coefficients @ self.columns(variables)
        return self.sign * np.exp(total) if self.sign else total

    def error_at(self, variables: np.ndarray) -> np.ndarray:
        """The standard error, given the choice of terms."""
        columns = self.columns(variables)
        error = np.sqrt(np.maximum((self.covariance @ columns * columns).sum(axis=0), 0))
        return error * np.abs(self.at(variables)) if self.sign else error

    def times(self, factor: float) -> "Regression":
        if not factor:
            return constant(0.0)
        if self.sign:
            return self._replace(sign=factor * self.sign)
        return self._replace(coefficients=factor * self.coefficients, covariance=factor**2 * self.covariance)

    def plus(self, other: "Regression") -> "Regression":
        """Neither may be an exponential."""
        coefficients = np.append(self.coefficients, other.coefficients)
        return Regression(self.terms + other.terms, coefficients, block_diag(self.covariance, other.covariance))


def constant(value: float) -> Regression:
    return Regression((Term(),), np.array([value]), np.zeros((1, 1)))


def refit(terms: Sequence[Term], variables: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Regression:
    """Least squares on given terms. The covariance is the sandwich's, so it holds if the weights are off."""
    root = np.sqrt(weights / weights.mean())
    columns = np.array([term.at(variables) * root for term in terms])
    sizes = np.linalg.norm(columns, axis=1) + 1e-300
    columns /= sizes[:, None]
    inverse = np.linalg.pinv(columns @ columns.T, rcond=1e-13, hermitian=True)
    coefficients, residual = np.zeros(len(terms)), target * root
    for _ in range(2):  # the second pass wins back the digits that the normal equations lose
        coefficients += inverse @ (columns @ residual)
        residual = target * root - coefficients @ columns
    columns *= residual
    covariance = inverse @ (columns @ columns.T) @ inverse / np.outer(sizes, sizes)
    return Regression(tuple(terms), coefficients / sizes, covariance)


class Search:
    """Chooses terms in the inputs `among` for any target on the same rows. `variables` is (variables, rows)."""

    def __init__(
        self, variables: np.ndarray, among: Sequence[int], relevance: np.ndarray, walls: Sequence[Bell] = ()
    ) -> None:
        self.variables, self.relevance = variables, relevance
        self._candidates = Candidates.of(variables, among, walls)
        terms, rows = self._candidates.terms, variables.shape[1]
        self._places = {term: place for place, term in enumerate(terms)}
        self._most_terms, self._few = min(32 + 6 * len(among), max(1, rows // 3)), _FEW + 2 * len(among)
        self._rows = np.sort(np.random.default_rng(0).permutation(rows)[: _MOST_ENTRIES // len(terms)])
        self._sample = variables[:, self._rows]
        single = self._sample.astype(np.float32)
        self._table = np.empty((len(terms), len(self._rows)), np.float32)
        for place, term in enumerate(terms):
            self._table[place] = term.at(single)

    def fit(
        self,
        target: np.ndarray,
        weights: np.ndarray,
        last_tier: str = "local",
        caution: float = 1.0,
        may_vanish: bool = False,
    ) -> Regression:
        """`caution` multiplies the evidence that a term needs, and limits their number. With `may_vanish`, a lone
        constant needs evidence too."""
        if np.ptp(target) <= 1e-12 * np.abs(target).max():
            return constant(float(target[0]))
        root = np.sqrt(weights[self._rows] / weights.mean())
        centred = (target - np.average(target, weights=weights))[self._rows] * root
        chosen, scaled = [0], centred / (centred.std() or 1.0)
        penalty, start = caution * self._candidates.penalty, 0
        squares = np.zeros(0)
        for tier in TIERS[: TIERS.index(last_tier) + 1]:
            fresh = self._table[start : (start := self._candidates.tier_ends[tier])]
            squares = np.append(squares, [row**2 @ weight for weight in [np.float32(root**2)] for row in fresh])
            before, least = chosen, _LEAST_SHARE[tier]
            most = min(self._most_terms, max(len(chosen), self._few + 1) if least else self._most_terms)
            most = most if caution == 1 else min(most, self._few // 2)
            chosen, variance = self._grown(chosen, scaled, root, squares, penalty, least, most)
            chosen = chosen if chosen == before else self._pruned(chosen, scaled, root, penalty)
            if variance <= _EXACT:
                break
        fitted = refit([self._candidates.terms[place] for place in chosen], self.variables, target, weights)
        is_nothing = (
            len(chosen) == 1 and fitted.coefficients[0] ** 2 < penalty[1:].min(initial=2) * fitted.covariance[0, 0]
        )
        return fitted._replace(coefficients=np.zeros(1)) if is_nothing and may_vanish else fitted

    def is_sparse(self, fitted: Regression) -> bool:
        """More terms than this only approximate, and networks do that sooner and better."""
        return len(fitted.terms) <= self._few

    def _column(self, place: int, root: np.ndarray) -> np.ndarray:
        return self._candidates.terms[place].at(self._sample) * root

    def _divisors(self, place: int) -> list[int]:
        return [self._places[term] for term in self._candidates.terms[place].divisors()]

    def _orthonormal(self, chosen: list[int], root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis, triangle = np.linalg.qr(np.array([self._column(place, root) for place in chosen]).T)
        return basis.T, triangle

    def _grown(
        self,
        chosen: list[int],
        target: np.ndarray,
        root: np.ndarray,
        squares: np.ndarray,
        penalty: np.ndarray,
        least: float,
        most: int,
    ) -> tuple[list[int], float]:
        """Add the term that explains most of what is left, while its evidence passes its penalty."""
        table, chosen = self._table[: len(squares)], list(chosen)
        basis = new = self._orthonormal(chosen, root)[0]
        residual, unexplained = target, squares.copy()
        while True:
            residual = residual - (new @ residual) @ new
            variance = float(np.mean(residual**2))
            if variance <= _EXACT or len(chosen) >= most:
                return chosen, variance
            products = np.float32(np.vstack([residual / variance**0.5, new]) * root) @ table.T
            unexplained -= np.square(products[1:], dtype=float).sum(axis=0)
            is_new = unexplained > _COLLINEAR * squares
            gain = np.divide(np.square(products[0], dtype=float), unexplained, np.zeros(len(table)), where=is_new)
            evidence = gain * (len(target) - len(chosen) - 1) / np.maximum(len(target) - gain, 1e-6 * len(target))
            margin = evidence - penalty[: len(table)]
            best = int(np.argmax(margin))
            if gain[best] * variance < least * len(target):  # only a simple term counts at so small a share
                best = int(np.argmax(margin[: self._candidates.tier_ends["quadratic"]]))
            if margin[best] <= 0 or best in chosen:
                return chosen, variance
            known, unexplained[best] = len(basis), 0.0
            for place in (*self._divisors(best), best):
                column = whole = self._column(place, root)
                for _ in range(2):
                    column = column - (basis @ column) @ basis
                if place not in chosen and column @ column > _COLLINEAR**2 * (whole @ whole):
                    chosen.append(place)
                    basis = np.vstack([basis, column / np.linalg.norm(column)])
            new = basis[known:]

    def _pruned(self, chosen: list[int], target: np.ndarray, root: np.ndarray, penalty: np.ndarray) -> list[int]:
        """Drop terms that later ones have made needless, or that a few noisy rows let in."""
        basis, triangle = self._orthonormal(chosen, root)
        projection = basis @ target
        residual = target - projection @ basis
        variance = max(residual @ residual / (len(target) - len(chosen)), _EXACT)
        if _EXACT < variance < _LEAST_SHARE["local"]:  # what is left is approximation, for which no term is too small
            variance = max(variance, _LEAST_SHARE["polynomial"] * len(target) / penalty.max())
        scatter, kept = (basis * residual**2) @ basis.T, list(range(len(chosen)))
        divisors = [set(self._divisors(place)) for place in chosen]
        while True:
            solver = np.linalg.pinv(triangle[:, kept])
            errors = np.maximum((solver @ scatter * solver).sum(axis=1), variance * (solver**2).sum(axis=1))
            places, needed = [chosen[each] for each in kept], {0}.union(*(divisors[each] for each in kept))
            margin = np.where(
                np.isin(places, list(needed)), np.inf, (solver @ projection) ** 2 / errors - penalty[places]
            )
            if margin.min() >= 0:
                return places
            del kept[int(margin.argmin())]
