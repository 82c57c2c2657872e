"""The simple portfolios that every backtest runs. The last three can serve as the reference."""

from abc import abstractmethod

import numpy as np

from ito_lab.backtest.market import Window
from ito_lab.backtest.settings import EQUAL_WEIGHT, MINIMUM_VARIANCE, REFERENCE
from ito_lab.backtest.strategy import Plan, Strategy, constant_plan


class Cash(Strategy):
    description = "Holds no asset, and earns the interest rate."
    holds_assets = False

    def fit(self, window: Window) -> Plan:
        return constant_plan(np.zeros(len(window.names)))


class FixedMix(Strategy):
    """Trades back to the same weights throughout a horizon."""

    @abstractmethod
    def weights(self, window: Window) -> np.ndarray:
        """Allowed weights for all of the window's assets."""

    def fit(self, window: Window) -> Plan:
        weights = self.weights(window)
        if window.limits.fullest >= min(1.0, window.limits.leverage) - 1e-6:
            return constant_plan(weights)
        return constant_plan(weights, f"The caps on weights leave room to invest only {window.limits.fullest:.0%}.")


class EqualWeight(FixedMix):
    description = "Holds the same amount of each asset, as nearly as the limits allow."

    def weights(self, window: Window) -> np.ndarray:
        assets = len(window.names)
        return window.limits.nearest(np.full(assets, 1 / assets), total=window.limits.fullest)


class BuyAndHold(EqualWeight):
    description = "Buys equal amounts at the start, and sells only what stops trading."
    trades_once = True


class MinimumVariance(FixedMix):
    description = "Holds the fully invested mix that had the least variance in the window, within the limits."
    needs_whole_window = True

    def weights(self, window: Window) -> np.ndarray:
        weights, whole = np.zeros(len(window.names)), window.on(window.is_whole)
        if whole.names:
            covariance = np.atleast_2d(np.cov((whole.prices[1:] / whole.prices[:-1]).T))
            best = np.linalg.solve(covariance, np.ones(len(covariance)))
            best *= whole.limits.fullest / best.sum()
            if not whole.limits.allow(best):
                best = whole.limits.best(covariance, 0 * best, total=whole.limits.fullest)
            weights[window.is_whole] = best
        return weights


class GivenWeights(FixedMix):
    description = "Holds your weights, as nearly as the limits allow."

    def weights(self, window: Window) -> np.ndarray:
        """The share of an asset that does not trade goes to the others, pro rata."""
        given = window.settings.reference
        weights = np.array([given.get(name, 0.0) for name in window.names])
        if weights.sum() > 0 and min(given.values()) >= 0:
            weights *= sum(given.values()) / weights.sum()
        return window.limits.nearest(weights)


REFERENCES: dict[str, FixedMix] = {
    EQUAL_WEIGHT: EqualWeight(),
    MINIMUM_VARIANCE: MinimumVariance(),
    REFERENCE: GivenWeights(),
}
