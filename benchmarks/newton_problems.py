"""Problems with known answers that lie a step away from the paper's two tasks. The tests use them too."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import brentq

from ito_agents import NewtonActorCritic, Task
from ito_envs import Diffusion, DiffusionEnv, MeanVarianceEnv, array_namespace

POOR = 0.1


def learnt_quietly(env: Any, seed: int, steps: int) -> NewtonActorCritic:
    """Its warnings are in `notes`."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return NewtonActorCritic(env, seed=seed).learn(steps)


def _drift(params: Any, t: Any, x: Any, a: Any) -> Any:
    return x @ params["A"].T + a @ params["B"].T


def _volatility(params: Any, t: Any, x: Any, a: Any) -> Any:
    return params["noise"] * array_namespace(x).ones_like(x)


def _reward_rate(params: Any, t: Any, x: Any, a: Any) -> Any:
    return -(x**2) @ params["state_cost"] - params["action_cost"] * a[..., 0] ** 2


class Plant(NamedTuple):
    """dX = (A X + B a) dt + noise dW, which pays -state_cost . X^2 - action_cost a^2."""

    A: Any = 1.0
    B: Any = 1.0
    noise: float = 1.0
    state_cost: Any = 1.0
    action_cost: float = 1.0
    dt: float = 0.01
    discount_rate: float = 0.0
    truncate_after: float = 2.0

    def _params(self) -> dict[str, Any]:
        arrays = {"A": np.atleast_2d(self.A), "B": np.reshape(self.B, (-1, 1)), "state_cost": np.ravel(self.state_cost)}
        return {**arrays, "noise": self.noise, "action_cost": self.action_cost}

    def env(self) -> DiffusionEnv:
        start = np.zeros(np.size(self.B))
        diffusion = Diffusion(_drift, _volatility, _reward_rate, initial_state=start, params=self._params())
        return DiffusionEnv(diffusion, dt=self.dt, discount_rate=self.discount_rate, truncate_after=self.truncate_after)

    def excess_cost(self, slope: np.ndarray) -> float:
        """How much more than the Riccati solution a slope costs, as a share. It is infinite if the state runs away."""
        params, shrink = self._params(), (1 + self.discount_rate * self.dt) ** -0.5
        free, forced = shrink * (np.eye(len(params["A"])) + params["A"] * self.dt), shrink * params["B"] * self.dt
        if abs(np.linalg.eigvals(free + forced @ slope)).max() >= 1:
            return np.inf
        state_cost = np.diag(params["state_cost"])
        cost = solve_discrete_lyapunov((free + forced @ slope).T, state_cost + self.action_cost * slope.T @ slope)
        return float(np.trace(cost) / np.trace(solve_discrete_are(free, forced, state_cost, self.action_cost)) - 1)


CART_POLE = Plant(
    A=[[0, 1, 0, 0], [0, 0, -0.72, 0], [0, 0, 0, 1], [0, 0, 15.8, 0]],
    B=[0, 0.98, 0, -1.46],
    noise=0.1,
    state_cost=[1, 0.1, 10, 0.1],
    action_cost=0.1,
    dt=0.02,
    truncate_after=1.0,
)


class Wealth(NamedTuple):
    """The mean gain over an episode and the Sharpe ratio, with an initial wealth of 1."""

    gain: float
    sharpe: float

    def is_poor_beside(self, best: "Wealth") -> bool:
        return not (abs(self.gain / best.gain - 1) < POOR and self.sharpe > (1 - POOR) * best.sharpe)


def _on_grid(dt: float, bound: float, multiplier: float, policy: Callable[..., np.ndarray] | None = None) -> Wealth:
    """The first two moments of X_T - multiplier on the default market, backwards in time. None is the best policy."""
    mean, x = np.expm1(0.28 * dt), np.linspace(-6, 3, 181)
    spread = (1 + mean) * np.expm1(0.3**2 * dt) ** 0.5
    moments = CubicSpline(x, np.column_stack([x - multiplier, (x - multiplier) ** 2]))
    for step in reversed(range(round(1 / dt))):
        if policy is None:
            wanted = -moments(x, 1)[:, 1] * mean / np.maximum(moments(x, 2)[:, 1], 1e-9) / (mean**2 + spread**2)
        else:
            wanted = policy(step * dt, x)
        action = np.clip(wanted, -bound, bound)
        moments = CubicSpline(x, (moments(x + action * (mean + spread)) + moments(x + action * (mean - spread))) / 2)
    first, second = moments(1.0)
    gain = first + multiplier - 1
    return Wealth(gain, gain / max(second - first**2, 1e-12) ** 0.5)


@cache
def best_within(bound: float, dt: float) -> Wealth:
    """The least variance at a gain of 0.4, or the most gain if the bound forbids that."""
    if (furthest := _on_grid(dt, bound, 20.0)).gain < 0.4:
        return furthest
    return _on_grid(dt, bound, brentq(lambda w: _on_grid(dt, bound, w).gain - 0.4, 1.4, 20.0, xtol=1e-3))


def portfolio_run(temperature: float, wealth: float, bound: float, seed: int, dt: float) -> tuple[Wealth, list[str]]:
    """What 512 episodes reach, and the warnings. `bound` is in units of the initial wealth."""
    market = MeanVarianceEnv(
        initial_wealth=wealth, target=1.4 * wealth, temperature=temperature, max_action=bound * wealth, dt=dt
    )
    agent = learnt_quietly(market, seed, 512 * round(1 / dt))

    def policy(time: float, x: np.ndarray) -> np.ndarray:
        return agent.mean_action(np.column_stack([np.full_like(x, time), x * wealth]))[:, 0] / wealth

    return _on_grid(dt, bound, 1.4, policy), agent.notes


# The Riccati solution of dX = (a - X) dt + dW with the reward rate -X^2 - a^2, at a temperature of 0.1.
_CURVATURE = 2**0.5 - 1
LOGGED_TASK = Task(dt=0.005, observation_size=1, action_size=1)
LOGGED_TRUTH = {
    "policy": {"slope": -_CURVATURE, "intercept": 0.0, "log_variance": np.log(0.05)},
    "critic": {"quadratic": -2 * _CURVATURE, "linear": 0.0},
}


def irregular_logs(seeds: range, rows: int, shortest: float = 0.002) -> list[dict[str, np.ndarray]]:
    """That plant, under a policy that pushes the wrong way and adds one of two uniform kicks.

    The gaps run from `shortest` to 20 times that. The state moves exactly, with the action held over each gap.
    """
    draws = np.array([np.random.default_rng(seed).random((rows, 2)) for seed in seeds]).T
    normals = np.array([np.random.default_rng([seed, 1]).standard_normal(rows) for seed in seeds]).T
    kicks = np.where(draws[0] < 0.3, -2.5 + draws[1], 2 * draws[1])
    x, action, dt = np.zeros((rows + 1, len(seeds))), np.zeros_like(kicks), np.zeros_like(kicks)
    for row in range(rows):
        action[row] = 0.3 * x[row] + kicks[row]
        dt[row] = shortest * 20 ** np.clip(0.5 + 0.2 * action[row] - 0.3 * x[row], 0, 1)
        kept = np.exp(-dt[row])
        x[row + 1] = kept * x[row] + (1 - kept) * action[row] + np.sqrt((1 - kept**2) / 2) * normals[row]
    reward = -(x[:-1] ** 2 + action**2) * dt
    columns = {"observation": x[:-1], "action": action, "reward": reward, "next_observation": x[1:], "dt": dt}
    return [{name: column[:, run] for name, column in columns.items()} for run in range(len(seeds))]


def logged_scores(log: dict[str, np.ndarray]) -> dict[str, float]:
    """Each parameter's error after `learn_from`, in its standard errors. Without a root they are infinite."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        agent = NewtonActorCritic(LOGGED_TASK, seed=0).learn_from(log)
    errors = agent.standard_errors
    return {
        f"{role}.{name}": ((getattr(agent.parameters, role)[name] - value) / getattr(errors, role)[name]).item()
        if errors
        else np.inf
        for role, values in LOGGED_TRUTH.items()
        for name, value in values.items()
    }
