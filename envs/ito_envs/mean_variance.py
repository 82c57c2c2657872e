"""The mean-variance portfolio of the paper's Section 5.1."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ito_envs import checks, limits
from ito_envs.arrays import Array, array_namespace, column
from ito_envs.diffusion import Diffusion, Jump, Params
from ito_envs.env import ConstantPolicy, DiffusionEnv
from ito_envs.history import HistoryWindows, discounted_returns, years_per_row
from ito_envs.labels import axis_labels, match_labels
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return action @ params["excess_return"][:, None]


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return (action @ params["loadings"].T)[..., None, :]


def _earn(params: Params, t: Array, state: Array, action: Array, returns: Array) -> tuple[Array, float]:
    """x' = x + a . R, for discounted wealth x, amounts a and returns R."""
    return state + array_namespace(state).vecdot(action, returns)[..., None], 0.0


def _earn_simulated(params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, float]:
    """The exact return of a discounted geometric Brownian motion over one step."""
    dt, xp = column(params["dt"]), array_namespace(state)
    returns = xp.exp(params["log_growth"] * dt + noise @ params["loadings"] * dt**0.5) - 1.0
    if "jump_intensity" in params:  # take out the jumps' mean, so that mu remains the expected return
        mean_jump = xp.expm1(params["jump_mean"] + params["jump_std"] ** 2 / 2)
        returns = returns - params["jump_intensity"] * dt * mean_jump
    return _earn(params, t, state, action, returns)


def _earn_with_factor(params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, float]:
    """The factor at the step's beginning adds to every asset's expected return. The last noise is its own."""
    dt, xp, factor = column(params["dt"]), array_namespace(state), state[..., 1:]
    returns = xp.expm1((params["log_growth"] + factor) * dt + noise[..., :-1] @ params["loadings"] * dt**0.5)
    kept, spread = factor_step(params, dt)
    moved = kept * factor + spread * column(noise @ params["factor_loadings"])
    return xp.concatenate([_earn(params, t, state[..., :1], action, returns)[0], moved], axis=-1), 0.0


def factor_step(params: Params, dt: Array) -> tuple[Array, Array]:
    """The share of the factor that a step keeps, and the standard deviation that it adds."""
    rate = params["factor_reversion"]
    kept = array_namespace(dt).exp(-rate * dt)
    return kept, params["factor_volatility"] * ((1 - kept**2) / (2 * rate)) ** 0.5


def _factor_params(volatility: Any, reversion: Any, correlation: Any, loadings: np.ndarray) -> dict[str, Any]:
    params = {
        "factor_volatility": checks.non_negative("factor_volatility", volatility),
        "factor_reversion": checks.positive("factor_reversion", reversion),
    }
    if not volatility:
        return {}
    sigma = np.linalg.norm(loadings, axis=0)
    shared = np.linalg.solve(loadings.T, checks.number("factor_correlation", correlation) * sigma)
    if shared @ shared > 1:
        most = abs(correlation) / np.linalg.norm(shared)
        raise ValueError(f"With these assets, factor_correlation can be at most {most:.3g} in size, not {correlation}.")
    return {**params, "factor_loadings": np.append(shared, (1 - shared @ shared) ** 0.5)}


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

    The observation is `[t, discounted wealth]`, and the action is the discounted amount held in each risky asset.
    The reward is zero until the last step, which pays `(w - target)^2 - (wealth - w)^2`. The multiplier `w` starts at
    the target, and `reset(options={"multiplier": w})` changes it for this and all later episodes.

    Series and frames are matched by their labels. The assets then stand in the order of `action_labels`.

    Args:
        mu: the expected return per year: a number, or one per asset.
        sigma: the volatility: a number, or one per asset.
        correlation: the assets' correlations, as a matrix or one number for every pair.
        interest_rate: the return on cash per year, continuously compounded.
        horizon: the length of an episode, in years.
        dt: the length of a step, in years. By default it follows from the dates of `prices`, and is otherwise 1/252.
        initial_wealth: the wealth at the start.
        target: the mean of terminal wealth to reach.
        prices: a history with a column per asset, which replaces the simulated market. An episode is a window of it.
        windows: `"random"`, or `"sequential"` for windows that follow one another without overlap and then start
            over. A seed rewinds them, and `reset(options={"episode": i})` picks one.
        temperature: the weight of the entropy bonus that agents add.
        max_action: the bound on each amount, or None. `"auto"` is 100 times the largest of 1, the initial wealth and
            the gain that the target asks for. With a factor, whose best amounts have heavy tails, it is 10,000 times.
        render_mode: `"rgb_array"` or None.
        jump_intensity: the jumps per year. All assets jump together, and `mu` remains their expected return.
        jump_mean: the mean of a jump in the logarithm of the price: a number, or one per asset.
        jump_std: its standard deviation.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
        factor_volatility: above 0, a factor adds to every asset's expected return, and is observed after the wealth.
            It starts at 0, and has this volatility.
        factor_reversion: the rate at which it reverts to 0.
        factor_correlation: the correlation of its shocks with those of each asset.
    """

    plain_description = "holding nothing but cash"

    def __init__(
        self,
        mu: Any = 0.3,
        sigma: Any = 0.3,
        correlation: Any = None,
        interest_rate: float = 0.02,
        horizon: float = 1.0,
        dt: float | None = None,
        initial_wealth: float = 1.0,
        target: float = 1.4,
        prices: Any = None,
        windows: str = "random",
        temperature: float = 0.1,
        max_action: float | Literal["auto"] | None = "auto",
        render_mode: str | None = None,
        *,
        jump_intensity: float = 0.0,
        jump_mean: Any = -0.1,
        jump_std: Any = 0.05,
        step_lengths: Any = None,
        factor_volatility: float = 0.0,
        factor_reversion: float = 2.0,
        factor_correlation: float = 0.0,
    ) -> None:
        interest_rate, target = checks.number("interest_rate", interest_rate), checks.number("target", target)
        wealth = checks.number("initial_wealth", initial_wealth)
        dt = years_per_row(prices) if dt is None else checks.positive("dt", dt)
        steps = checks.whole_steps("horizon", horizon, dt)
        if windows not in ("random", "sequential"):
            raise ValueError(f"windows must be 'random' or 'sequential', not {windows!r}.")
        given = {"mu": mu, "sigma": sigma, "correlation": correlation, "jump_mean": jump_mean, "jump_std": jump_std}
        given, names = match_labels(given, dict.fromkeys(given, (0, 1)))
        market = _market_params(given["mu"], given["sigma"], given["correlation"], interest_rate)
        self.interest_rate = interest_rate
        self.returns = None if prices is None else discounted_returns(prices, interest_rate, dt)
        if self.returns is not None and len(self.returns) < steps:
            raise ValueError(
                f"The history in prices is too short: it has {len(self.returns) + 1} rows, and one episode needs "
                f"{steps + 1}. Give more rows or a shorter horizon."
            )
        assets = len(market["loadings"]) if self.returns is None else self.returns.shape[1]
        jumps = _jump_params(jump_intensity, given["jump_mean"], given["jump_std"], assets)
        if prices is not None and (jumps or step_lengths is not None):
            raise ValueError("A price history has its own jumps and time steps. Drop jump_intensity and step_lengths.")
        factor = _factor_params(factor_volatility, factor_reversion, factor_correlation, market["loadings"])
        if factor and (jumps or prices is not None):
            raise ValueError("A factor needs a simulated market without jumps. Drop prices and jump_intensity.")
        diffusion = Diffusion(
            drift=_drift,
            volatility=_volatility,
            initial_state=[wealth],
            params={**(market if self.returns is None else {}), **jumps},
            action_size=assets,
            noise_size=assets,
            exact_transition=_earn_simulated if self.returns is None else _earn,
            jumps=[Jump(_jump_intensity, _jump_in_wealth, noise_size=assets)] if jumps else [],
        )
        if factor:
            diffusion = Diffusion(
                initial_state=[wealth, 0.0],
                params={**market, **factor},
                action_size=assets,
                noise_size=assets + 1,
                exact_transition=_earn_with_factor,
            )
        usual = (1e4 if factor else 100) * max(1.0, abs(wealth), abs(target - wealth))
        super().__init__(
            diffusion,
            dt,
            horizon=horizon,
            temperature=temperature,
            max_action=usual if max_action == "auto" else max_action,
            render_mode=render_mode,
            step_lengths=step_lengths,
            constraint={"target": target, "state_index": 1},
        )
        self.action_labels = names if prices is None else next(iter(axis_labels(prices)[1:]), None)
        self.levels = (target,)
        self.plain_policy = ConstantPolicy(np.zeros(assets))
        self.metadata["task"], self.has_factor = "mean-variance", bool(factor)
        self.separate_axes = self.has_factor
        if self.returns is not None:
            self.simulator = replace(self.simulator, draw_noise=HistoryWindows(self.returns, windows == "sequential"))
            self.metadata["history"] = {"steps": len(self.returns), "windows": windows}


make_vector = partial(make_copies, MeanVarianceEnv)
