"""The user's own strategies: a function of the prices so far, or an estimator such as skfolio's."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ito_lab.backtest.market import Window
from ito_lab.backtest.strategy import Plan, Position, Strategy, constant_plan
from ito_lab.tables.request import counted


class OwnFunction(Strategy):
    description = "Your own function of the prices so far, kept within the limits."

    def __init__(self, name: str, function: Callable[[pd.DataFrame], Any]) -> None:
        self._name, self._function = name, function

    def fit(self, window: Window) -> Plan:
        def rule(position: Position) -> np.ndarray:
            return _ask(self._name, self._function, position.past(), window)

        return Plan(rule)


class OwnEstimator(Strategy):
    needs_whole_window = True

    def __init__(self, name: str, estimator: Any) -> None:
        self._name, self._estimator = name, estimator
        self.description = f"Your {type(estimator).__name__}, fitted to each window and kept within the limits."

    def fit(self, window: Window) -> Plan:
        returns = pd.DataFrame(
            window.prices[1:] / window.prices[:-1] - 1, window.dates[1:].copy(deep=True), window.names
        )
        in_users_order = returns[[name for name in window.settings.assets or () if name in returns]]
        return constant_plan(_ask(self._name, self._fitted_weights, in_users_order, window))

    def _fitted_weights(self, returns: pd.DataFrame) -> Any:
        estimator = copy.deepcopy(self._estimator)  # no fit may remember another
        estimator.fit(returns)
        if not hasattr(estimator, "weights_"):
            raise ValueError(f"The strategy {self._name!r} has no weights_ after its fit. Set them in fit(returns).")
        return estimator.weights_


def own_strategy(name: str, given: Any) -> Strategy:
    if isinstance(given, type):
        raise ValueError(f"The strategy {name!r} is a class. Pass an object of it, as in {given.__name__}().")
    if callable(getattr(given, "fit", None)):
        return OwnEstimator(name, given)
    if callable(given):
        return OwnFunction(name, given)
    raise ValueError(
        f"The strategy {name!r} must be a function from prices to weights, or have fit(returns) and weights_, "
        f"but it is {given!r:.60}."
    )


def _ask(name: str, function: Callable[[pd.DataFrame], Any], shown: pd.DataFrame, window: Window) -> np.ndarray:
    """Return the function's answer as allowed weights, in the window's order of assets."""
    columns, who = list(shown.columns), f"On {shown.index[-1]:%Y-%m-%d}, the strategy {name!r}"
    try:
        answer = function(shown)
    except Exception as error:
        error.add_note(f"{who} raised this.")
        raise
    try:
        if isinstance(answer, Mapping | pd.Series):
            weights = {asset: float(weight) for asset, weight in answer.items()}
        else:
            weights = dict(zip(columns, np.array(answer, dtype=float, ndmin=1).tolist(), strict=True))
        is_finite = np.isfinite(list(weights.values())).all()
        wanted = np.array([weights.get(asset, 0.0) for asset in window.names]).reshape(len(window.names))
    except (TypeError, ValueError):
        raise ValueError(
            f"{who} was shown {counted(len(columns), 'asset')} and gave {answer!r:.80}. "
            "It must give one weight for each, or weights by name."
        ) from None
    if unknown := [asset for asset in weights if asset not in (window.settings.assets or ())]:
        raise ValueError(f"{who} gave a weight for {unknown[0]!r}, which is no asset. Use the columns' names.")
    if not is_finite:
        raise ValueError(
            f"{who} gave a weight that is not a finite number. Prices are NaN before an asset's first; "
            "give 0 for an asset that is not to be held."
        )
    return window.limits.nearest(wanted)
