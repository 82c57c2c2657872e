"""The mean-variance portfolio with a factor. Wealth separates, which leaves a recursion in the factor alone."""

import numpy as np
from scipy.interpolate import CubicSpline

from ito_envs.mean_variance import factor_step
from ito_envs.objectives import TARGET
from ito_envs.solutions.model import Model
from ito_envs.solutions.rules import normal_rule
from ito_envs.solutions.solution import Solution

_NODES, _POINTS, _REACH = 81, 15, 9.0  # of the factor; of its noise; standard deviations that the nodes span


class FactorSolution(Solution):
    """V = (w - z)^2 - f(t, y) (x - w)^2, where f = E[f'] - E[f' R]' E[f' R R']^-1 E[f' R] for the next step's f'.

    The best Sharpe ratio is sqrt(1 / f(0, 0) - 1).
    """

    method = "the mean-variance recursion in the factor"

    def __init__(self, model: Model) -> None:
        assert model.steps is not None
        self._model, widest = model, factor_step(model.params, model.metadata["horizon"])[1]
        nodes = _REACH * widest * np.linspace(-1, 1, _NODES)
        self._logs = {model.steps: CubicSpline(nodes, 0 * nodes)}
        for count in reversed(range(model.steps)):
            level, first, second = self._moments(count, nodes)
            self._logs[count] = CubicSpline(nodes, np.log(level - np.vecdot(first, _slopes(first, second))))
        start, left = model.start[0], float(self._left(0, np.zeros(1))[0])
        self.sharpe = float(np.sign(model.params[TARGET] - start) * np.sqrt(1 / left - 1))
        super().__init__(model.with_multiplier(start + (model.params[TARGET] - start) / (1 - left)))

    def _left(self, count: int, factors: np.ndarray) -> np.ndarray:
        spline = self._logs[count]
        return np.exp(spline(factors.clip(spline.x[0], spline.x[-1])))

    def _moments(self, count: int, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """E[f'], E[f' R] and E[f' R R']. Given the factor's shock, the returns R are log-normal."""
        params, dt = self._model.params, self._model.dt
        (kept, spread), (shocks, weights) = factor_step(params, dt), normal_rule({0: _POINTS}, 1, gaussian=True)
        shared = params["factor_loadings"][:-1] @ params["loadings"] * dt**0.5
        covariance = params["loadings"].T @ params["loadings"] * dt - np.outer(shared, shared)
        of_shock = np.exp(params["excess_return"] * dt + shocks * shared - shared**2 / 2)
        weighted = weights * self._left(count + 1, kept * factors[:, None] + spread * shocks[:, 0])
        level, growth = weighted.sum(axis=1), np.exp(factors * dt)[:, None]
        gross = growth * (weighted @ of_shock)
        products = np.einsum("rk,ki,kj->rij", weighted * growth**2, of_shock, of_shock, optimize=True)
        second = products * np.exp(covariance) - gross[:, :, None] - gross[:, None] + level[:, None, None]
        return level, gross - level[:, None], second

    def _worth(self, cost: np.ndarray) -> np.ndarray:
        return (self._model.params["multiplier"] - self._model.params[TARGET]) ** 2 - cost

    def _gaps(self, states: np.ndarray) -> np.ndarray:
        return states[:, 0] - self._model.params["multiplier"]

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._worth(self._left(count, states[:, 1]) * self._gaps(states) ** 2)

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return -self._gaps(states)[:, None] * _slopes(*self._moments(count, states[:, 1])[1:])

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        (level, first, second), gaps = self._moments(count, states[:, 1]), self._gaps(states)
        spread = np.einsum("ri,rij,rj->r", actions, second, actions)
        return self._worth(level * gaps**2 + 2 * gaps * np.vecdot(actions, first) + spread)


def _slopes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.solve(second, first[..., None])[..., 0]
