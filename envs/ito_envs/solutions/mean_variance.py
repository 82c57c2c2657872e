"""Closed forms of the mean-variance portfolio."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_envs.diffusion import Params
from ito_envs.history import discounted_returns
from ito_envs.mean_variance import MeanVarianceEnv
from ito_envs.objectives import TARGET
from ito_envs.solutions.affine import AffinePolicy, entropy, single_env
from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.solution import Solution


@dataclass(frozen=True)
class TerminalWealth:
    """`sharpe` is (mean - initial wealth) / standard deviation, and None where there is no risk.

    `entropy` is the policy's, integrated over the episode.
    """

    mean: float
    variance: float
    sharpe: float | None
    entropy: float

    def value(self, multiplier: float, target: float, temperature: float = 0.0) -> float:
        """The expected reward of an episode, with the entropy bonus."""
        bonus = temperature * self.entropy if temperature else 0.0
        return (multiplier - target) ** 2 - (self.mean - multiplier) ** 2 - self.variance + bonus


@dataclass(frozen=True, eq=False)
class MeanVarianceOptimum:
    """The best policy on the time grid: Normal(-slope (x - multiplier), covariance * exp(decay (T - t))).

    `critic` is the paper's theta. `continuous_sharpe`, sqrt(exp(rho^2 T) - 1), is the limit of `sharpe` as dt shrinks.
    """

    policy: AffinePolicy
    slope: np.ndarray
    covariance: np.ndarray
    decay: float
    multiplier: float
    critic: np.ndarray
    sharpe: float
    continuous_sharpe: float


def _jump_moments(params: Params) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the second moment of the assets' returns in a jump."""
    mean = np.expm1(params["jump_mean"] + params["jump_std"] ** 2 / 2)
    return mean, np.outer(mean, mean) + np.diag((1 + mean) ** 2 * np.expm1(params["jump_std"] ** 2))


def return_moments(env: MeanVarianceEnv) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, covariance and second moment of one step's discounted returns, log-normal but for the jumps."""
    if env.returns is not None:
        raise ValueError("A price history has no closed form. Evaluate on its windows, or on a simulated market.")
    if env.has_factor:
        raise ValueError("This closed form is for a market without a factor. Use solutions.solve and solutions.score.")
    params = env.simulator.params
    mean = np.expm1(params["excess_return"] * params["dt"])
    covariance = np.outer(1 + mean, 1 + mean) * np.expm1(params["loadings"].T @ params["loadings"] * params["dt"])
    if "jump_intensity" in params:  # the jumps are compensated, so they leave the mean alone
        chance = params["jump_intensity"] * params["dt"]
        size, square = _jump_moments(params)
        covariance += chance * square - chance**2 * np.outer(size, size)
    return mean, covariance, covariance + np.outer(mean, mean)


def _steps_and_start(env: MeanVarianceEnv) -> tuple[int, float]:
    assert env.simulator.horizon_steps is not None
    return env.simulator.horizon_steps, float(env.simulator.initial_state[0])


def mean_variance_value(env: Any, policy: AffinePolicy) -> TerminalWealth:
    """Compute the mean and variance of terminal wealth exactly, by their recursion over the steps.

    Args:
        env: a `MeanVariance-v0` with a simulated market. Its bound on actions is ignored.
        policy: an `AffinePolicy`, whose state is the wealth.

    Returns:
        A record of the `mean`, the `variance`, the Sharpe ratio `sharpe`, and the policy's `entropy` over an episode.
        `sharpe` is None where there is no risk.
    """
    env = single_env(env, MeanVarianceEnv)
    return_mean, return_covariance, second_moment = return_moments(env)
    steps, start = _steps_and_start(env)
    slopes, intercepts, covariances = policy.per_step(steps, 1, len(return_mean))
    mean, variance = start, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for slope, intercept, covariance in zip(slopes[..., 0], intercepts, covariances, strict=True):
            amounts = slope * mean + intercept
            variance *= (1 + slope @ return_mean) ** 2 + slope @ return_covariance @ slope
            variance += amounts @ return_covariance @ amounts + np.vdot(second_moment, covariance)
            mean += amounts @ return_mean
    if not math.isfinite(mean + variance):
        raise FloatingPointError("The variance of terminal wealth overflows under this policy: it has diverged.")
    sharpe = float((mean - start) / math.sqrt(variance)) if variance > 0 else None
    return TerminalWealth(float(mean), float(variance), sharpe, float(entropy(covariances).sum() * env.metadata["dt"]))


def _best_rule(env: MeanVarianceEnv, mean: np.ndarray, second_moment: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The slope, the rate at which the distance to the multiplier decays, and the multiplier that meets the target.

    Where no asset earns more than cash the target is out of reach, and the rule holds nothing.
    """
    slope = np.linalg.lstsq(second_moment, mean, rcond=None)[0]
    decay = -math.log1p(-min(mean @ slope, 1 - 1e-15)) / env.metadata["dt"]
    start, target = _steps_and_start(env)[1], env.metadata["constraint"]["target"]
    reach = -math.expm1(-decay * env.metadata["horizon"])
    return slope, decay, start + (target - start) / reach if reach > 0 else target


def mean_variance_optimum(env: Any) -> MeanVarianceOptimum:
    """Find the best portfolio on the environment's time grid, in closed form.

    Args:
        env: a `MeanVariance-v0` with a simulated market. Its bound on actions is ignored.

    Returns:
        A record of the best exploring `policy`, which is
        `Normal(-slope (wealth - multiplier), covariance * exp(decay * time left))`, and of those four parts by name.
        It also holds the `critic`, the mean action's Sharpe ratio `sharpe`, and `continuous_sharpe`, its limit as `dt`
        shrinks.
    """
    env = single_env(env, MeanVarianceEnv)
    mean, _, second_moment = return_moments(env)
    slope, decay, multiplier = _best_rule(env, mean, second_moment)
    dt, horizon, temperature = env.metadata["dt"], env.metadata["horizon"], env.metadata["regularizer"]["temperature"]
    steps, start = _steps_and_start(env)
    covariance = temperature * dt / 2 * math.exp(-decay * dt) * np.linalg.inv(second_moment)
    growth = np.exp(decay * (horizon - dt * np.arange(steps)))

    assets = len(mean)
    quadratic = -temperature * assets * decay / 4
    bonus = temperature * (float(entropy(covariance)) - assets / 2) if temperature else 0.0
    params = env.simulator.params
    rate = params["loadings"].T @ params["loadings"]
    if "jump_intensity" in params:
        rate = rate + params["jump_intensity"] * _jump_moments(params)[1]
    squared_price_of_risk = params["excess_return"] @ np.linalg.solve(rate, params["excess_return"])
    direction = float(np.sign(env.metadata["constraint"]["target"] - start))
    return MeanVarianceOptimum(
        policy=AffinePolicy(-slope[:, None], slope * multiplier, growth[:, None, None] * covariance),
        slope=slope,
        covariance=covariance,
        decay=decay,
        multiplier=multiplier,
        critic=np.array([bonus - quadratic * (2 * horizon + dt), quadratic, decay]),
        sharpe=direction * math.sqrt(np.expm1(decay * horizon)),
        continuous_sharpe=direction * math.sqrt(np.expm1(squared_price_of_risk * horizon)),
    )


class MeanVarianceSolution(Solution):
    """V = (w - z)^2 - exp(-decay (T - t)) (x - w)^2, for the optimal multiplier w and the target z."""

    method = "the mean-variance closed form"

    def __init__(self, model: Model, env: MeanVarianceEnv) -> None:
        self._mean, _, self._second_moment = return_moments(env)
        self._slope, self._decay, self._aim = _best_rule(env, self._mean, self._second_moment)
        if not self._decay > 0 and model.params[TARGET] != model.start[0]:
            raise Unsolvable("No asset's return differs from cash's, so no policy reaches the target.")
        super().__init__(model.with_multiplier(self._aim))

    def _worth(self, count: int, squared_distance: np.ndarray) -> np.ndarray:
        left = self._model.metadata["horizon"] - count * self._model.dt
        return (self._aim - self._model.params[TARGET]) ** 2 - math.exp(-self._decay * left) * squared_distance

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._worth(count, (states[:, 0] - self._aim) ** 2)

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return (self._aim - states) * self._slope

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        distance = states[:, 0] - self._aim
        moved = 2 * distance * (actions @ self._mean) + np.vecdot(actions @ self._second_moment, actions)
        return self._worth(count + 1, distance**2 + moved)

    def _curvature(self, count: int) -> np.ndarray:
        left = self._model.metadata["horizon"] - (count + 1) * self._model.dt
        return 2 * math.exp(-self._decay * left) * self._second_moment


def plug_in_policy(env: Any, prices: Any = None) -> AffinePolicy:
    """The best rule if the sample moments of a history were the true ones: the practical limit of learning from it.

    Args:
        env: a `MeanVariance-v0`, which gives the target, the horizon and the interest rate.
        prices: a history with a column per asset. By default it is the environment's own.

    Returns:
        An `AffinePolicy` that holds `mean(R R')^-1 mean(R) (multiplier - wealth)`, for the discounted returns `R`.
    """
    env = single_env(env, MeanVarianceEnv)
    returns = env.returns
    if prices is not None:
        returns = discounted_returns(prices, env.interest_rate, env.metadata["dt"], env.action_labels)
    if returns is None:
        raise ValueError("The plug-in estimator needs a history. Pass prices, or an environment that was given them.")
    slope, _, multiplier = _best_rule(env, returns.mean(axis=0), returns.T @ returns / len(returns))
    return AffinePolicy(-slope[:, None], slope * multiplier)
