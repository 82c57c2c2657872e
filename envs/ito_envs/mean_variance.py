"""The mean-variance portfolio of the paper's Section 5.1."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ito_envs import checks, limits
from ito_envs.arrays import Array, array_namespace, column
from ito_envs.diffusion import Diffusion, Jump, Params
from ito_envs.env import ConstantPolicy, DiffusionEnv
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return action @ params["excess_return"][:, None]


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return (action @ params["loadings"].T)[..., None, :]


def _terminal_reward(params: Params, state: Array) -> Array:
    return (params["multiplier"] - params["target"]) ** 2 - (state[..., 0] - params["multiplier"]) ** 2


def _earn(params: Params, t: Array, state: Array, action: Array, returns: Array) -> tuple[Array, float]:
    """x' = x + a . R, for discounted wealth x, amounts a and returns R."""
    return state + array_namespace(state).vecdot(action, returns)[..., None], 0.0


def _earn_simulated(params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, float]:
    """The exact return of a discounted geometric Brownian motion over one step."""
    dt, xp = column(params["dt"]), array_namespace(state)
    returns = xp.exp(params["log_growth"] * dt + noise @ params["loadings"] * dt**0.5) - 1.0
    if "jump_intensity" in params:  # take out the jumps' mean, so that mu remains the expected return
        mean_jump = xp.expm1(params["jump_mean"] + params["jump_std"] ** 2 / 2)
        returns = returns - xp.minimum(params["jump_intensity"] * dt, 1.0) * mean_jump
    return _earn(params, t, state, action, returns)


def _jump_intensity(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["jump_intensity"]


def _jump_in_wealth(params: Params, t: Array, state: Array, action: Array, noise: Array) -> Array:
    xp = array_namespace(state)
    return xp.vecdot(action, xp.expm1(params["jump_mean"] + params["jump_std"] * noise))[..., None]


def _jump_params(intensity: Any, mean: Any, std: Any, assets: int) -> dict[str, Any]:
    sizes = {"jump_mean": checks.array("jump_mean", mean, 1), "jump_std": checks.array("jump_std", std, 1)}
    for name, value in sizes.items():
        if value.size not in (1, assets):
            raise ValueError(f"{name} has {value.size} entries, for {assets} asset(s). Give one, or one per asset.")
    if (sizes["jump_std"] < 0).any():
        raise ValueError(f"jump_std must be zero or positive, not {std!r}.")
    if not checks.non_negative("jump_intensity", intensity):
        return {}
    return {"jump_intensity": float(intensity), **{name: value * np.ones(assets) for name, value in sizes.items()}}


def discounted_returns(prices: Any, interest_rate: float, dt: float) -> np.ndarray:
    """Each step's return in excess of interest, `(rows - 1, assets)`."""
    table = checks.array("prices", prices, 2)
    table = table.reshape(len(table) if table.ndim else 1, -1)
    if (table <= 0).any():
        row = np.argwhere(table <= 0)[0, 0]
        raise ValueError(f"prices must be positive, but row {row} holds {table[row].min():g}. Are these returns?")
    return np.ascontiguousarray(table[1:] / table[:-1] * np.exp(-interest_rate * dt) - 1.0)


@dataclass(frozen=True, eq=False)
class HistoryWindows:
    """Noise that is a window of a history's returns."""

    returns: np.ndarray
    sequential: bool

    def __call__(self, rng: np.random.Generator, first_episode: int, episodes: int, steps: int) -> np.ndarray:
        returns = self.returns  # the view below is sliding_window_view's, at a tenth of its cost
        shape = (len(returns) - steps + 1, steps, returns.shape[1])
        windows = np.ndarray(shape, returns.dtype, returns, strides=(returns.strides[0], *returns.strides))
        if self.sequential:
            return windows[(first_episode + np.arange(episodes)) % (len(self.returns) // steps) * steps]
        return windows[(rng.random(episodes) * len(windows)).astype(np.int64)]


def _correlation_root(correlation: Any, assets: int) -> np.ndarray:
    matrix = checks.array("correlation", 0.0 if correlation is None else correlation, 2)
    if matrix.ndim == 0:
        if abs(matrix) > 1:
            raise ValueError(f"correlation must lie between -1 and 1, not {correlation!r}.")
        matrix = np.where(np.eye(assets, dtype=bool), 1.0, matrix)
    if matrix.shape != (assets, assets):
        raise ValueError(f"correlation has shape {matrix.shape}, but mu and sigma describe {assets} asset(s).")
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1.0)):
        raise ValueError("correlation must be symmetric, with ones on its diagonal. Is it a covariance matrix?")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "correlation must be positive definite. Check its entries, and drop assets that copy others."
        ) from None


def _market_params(mu: Any, sigma: Any, correlation: Any, interest_rate: float) -> dict[str, np.ndarray]:
    mu, sigma = checks.array("mu", mu, 1), checks.array("sigma (the volatility)", sigma, 1)
    if (sigma <= 0).any():
        raise ValueError(f"sigma (the volatility) must be positive, not {sigma.tolist()}.")
    if mu.ndim and sigma.ndim and mu.shape != sigma.shape:
        raise ValueError(f"mu has {mu.size} entries and sigma has {sigma.size}. Give one of each per asset.")
    assets = max(mu.size, sigma.size)
    if mu.ndim == sigma.ndim == 0 and correlation is not None:
        assets = len(np.atleast_1d(checks.array("correlation", correlation, 2)))
    limits.check("The number of assets", assets, limits.VARIABLES, "Use fewer.")
    mu, sigma = np.broadcast_to(mu, assets), np.broadcast_to(sigma, assets)
    return {
        "excess_return": mu - interest_rate,
        "log_growth": mu - interest_rate - sigma**2 / 2,
        "loadings": _correlation_root(correlation, assets).T * sigma,  # (Brownian motions, assets)
    }


class MeanVarianceEnv(DiffusionEnv):
    """Reach a target mean of terminal wealth with the least variance.

    ## Spaces
    The observation is `[t, discounted wealth]`. The action is the discounted amount held in each risky asset.

    ## Rewards
    Zero until the last step, which pays `(w - target)^2 - (wealth - w)^2`. The multiplier `w` starts at the target.
    `reset(options={"multiplier": w})` changes it for this and all later episodes.

    ## Start and end
    Starts with `initial_wealth` and terminates at `horizon`.

    ## Arguments
    `mu` and `sigma` are numbers, or one per asset; `correlation` is a matrix, or one number for every pair.
    `prices` (rows `dt` apart, a column per asset) replaces all three: each episode is then a random window of that
    history. With `windows="sequential"` the windows follow one another without overlap and then start over;
    a seed rewinds them, and `reset(options={"episode": i})` picks one.

    ## Versions
    v0: the first.
    """

    plain_description = "holding nothing but cash"

    def __init__(
        self,
        mu: Any = 0.3,
        sigma: Any = 0.3,
        correlation: Any = None,
        interest_rate: float = 0.02,
        horizon: float = 1.0,
        dt: float = 1 / 252,
        initial_wealth: float = 1.0,
        target: float = 1.4,
        prices: Any = None,
        windows: str = "random",
        temperature: float = 0.1,
        max_action: float | None = 100.0,
        render_mode: str | None = None,
        *,
        jump_intensity: float = 0.0,
        jump_mean: Any = -0.1,
        jump_std: Any = 0.05,
        step_lengths: Any = None,
    ) -> None:
        interest_rate, target = checks.number("interest_rate", interest_rate), checks.number("target", target)
        dt = checks.positive("dt", dt)
        steps = checks.whole_steps("horizon", horizon, dt)
        if windows not in ("random", "sequential"):
            raise ValueError(f"windows must be 'random' or 'sequential', not {windows!r}.")
        market = _market_params(mu, sigma, correlation, interest_rate)
        self.interest_rate = interest_rate
        self.returns = None if prices is None else discounted_returns(prices, interest_rate, dt)
        if self.returns is not None and len(self.returns) < steps:
            raise ValueError(
                f"The history in prices is too short: it has {len(self.returns) + 1} rows, and one episode needs "
                f"{steps + 1}. Give more rows or a shorter horizon."
            )
        assets = len(market["loadings"]) if self.returns is None else self.returns.shape[1]
        jumps = _jump_params(jump_intensity, jump_mean, jump_std, assets)
        if prices is not None and (jumps or step_lengths is not None):
            raise ValueError("A price history has its own jumps and time steps. Drop jump_intensity and step_lengths.")
        diffusion = Diffusion(
            drift=_drift,
            volatility=_volatility,
            terminal_reward=_terminal_reward,
            initial_state=[checks.number("initial_wealth", initial_wealth)],
            params={"multiplier": target, "target": target, **(market if self.returns is None else {}), **jumps},
            action_size=assets,
            noise_size=assets,
            exact_transition=_earn_simulated if self.returns is None else _earn,
            jumps=[Jump(_jump_intensity, _jump_in_wealth, noise_size=assets)] if jumps else [],
        )
        super().__init__(
            diffusion,
            dt,
            horizon=horizon,
            temperature=temperature,
            max_action=max_action,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )
        self.levels = (target,)
        self.plain_policy = ConstantPolicy(np.zeros(assets))
        self.metadata.update(task="mean-variance", constraint={"target": target, "state_index": 1})
        if self.returns is not None:
            self.simulator = replace(self.simulator, draw_noise=HistoryWindows(self.returns, windows == "sequential"))
            self.metadata["history"] = {"steps": len(self.returns), "windows": windows}

    @property
    def multiplier(self) -> float:
        return self.simulator.params["multiplier"]


make_vector = partial(make_copies, MeanVarianceEnv)
