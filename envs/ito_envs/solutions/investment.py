"""Merton's and Kim and Omberg's problems. With power utility, V is exp(power * log wealth) times a factor."""

import math

import numpy as np

from ito_envs.problems.utility import log_growth, utility
from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.solution import Solution

_NO_OPTIMUM = "The expected utility is not finite at these parameters."


class MertonSolution(Solution):
    """Both shares are constant, so the bounds only clip them."""

    method = "Merton's closed form"

    def __init__(self, model: Model) -> None:
        from scipy.optimize import brentq  # slow to import

        super().__init__(model)
        params, (low, high) = model.params, (model.low[1], model.high[1])
        self._power, self._premium = 1 - params["risk_aversion"], params["mu"] - params["interest_rate"]
        risky = np.clip(self._premium / params["risk_aversion"] / params["sigma"] ** 2, model.low[0], model.high[0])

        def marginal_value(consumed: float) -> float:
            return 1 / self._persistence(risky, consumed) - 1 - consumed * model.dt

        if not self._persistence(risky, low) < 1:
            raise Unsolvable(f"{_NO_OPTIMUM} Raise discount_rate.")
        consumed = low if marginal_value(low) <= 0 else high
        if marginal_value(low) > 0 > marginal_value(high):
            consumed = brentq(marginal_value, low, high, xtol=1e-14)
        self._shares = np.array([risky, consumed])
        self._factor = consumed**self._power * model.dt / (1 - self._persistence(risky, consumed))

    def _persistence(self, risky: np.ndarray, consumed: np.ndarray | float) -> np.ndarray:
        """The expected, discounted utility of wealth after a step, over that before it."""
        params = self._model.params
        rate = log_growth(params, risky, self._premium) - consumed + self._power * (risky * params["sigma"]) ** 2 / 2
        return self._model.discount * np.exp(self._power * rate * self._model.dt)

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._factor * utility(self._model.params, states[:, 0])

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return np.tile(self._shares, (len(states), 1))

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        risky, consumed = actions.T
        factor = consumed**self._power * self._model.dt + self._factor * self._persistence(risky, consumed)
        return factor * utility(self._model.params, states[:, 0])


class KimOmbergSolution(Solution):
    """The factor is exp(y' K y / 2), with y = (premium, 1), and that of Q is such a form in z = (premium, 1, share).

    A step is Gaussian, and log E[exp(u . e + e' M e / 2)] = (u' (I - M)^-1 u - log det(I - M)) / 2.
    """

    method = "Kim and Omberg's recursion"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        params, dt, steps = model.params, model.dt, model.steps or 0
        power, sigma, rho = 1 - params["risk_aversion"], params["sigma"], params["correlation"]
        pull = params["reversion"] * dt
        move = np.array([[1 - pull, pull * params["mean_premium"], 0.0], [0.0, 1.0, 0.0]])
        loading = params["premium_volatility"] * dt**0.5 * np.array([rho, math.sqrt(1 - rho**2)])
        growth = np.array([[0.0, 0.0, 1.0], [0.0, 2 * params["interest_rate"], 0.0], [1.0, 0.0, -(sigma**2)]])
        self._forms, self._gains, critic = np.zeros((steps, 3, 3)), np.zeros((steps, 2)), np.zeros((2, 2))
        for count in reversed(range(steps)):
            exposure = np.outer(loading, critic[0] @ move)
            exposure[0, 2] += power * sigma * dt**0.5
            precision = np.eye(2) - critic[0, 0] * np.outer(loading, loading)
            form = move.T @ critic @ move + power * dt * growth + exposure.T @ np.linalg.solve(precision, exposure)
            if not (np.linalg.det(precision) > 0 and form[2, 2] * power < 0):
                raise Unsolvable(f"{_NO_OPTIMUM} Raise risk_aversion.")
            form[1, 1] -= math.log(np.linalg.det(precision))
            self._forms[count], self._gains[count] = form, -form[2, :2] / form[2, 2]
            critic = form[:2, :2] + np.outer(form[:2, 2], self._gains[count])

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._action_values(count, states, self._actions(count, states))

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return states[:, 1:] * self._gains[count, 0] + self._gains[count, 1]

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        z = np.column_stack([states[:, 1], np.ones(len(states)), actions])
        return utility(self._model.params, states[:, 0]) * np.exp(np.vecdot(z @ self._forms[count], z) / 2)
