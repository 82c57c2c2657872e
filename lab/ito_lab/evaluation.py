"""The one evaluator: mean actions, common random numbers, and the true objective without the entropy bonus.

An affine policy is evaluated exactly. Any other is simulated, and the closed-form optimum then serves as a control
variate: only the policy's departures from the optimal action are sampled.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ito_envs import DiffusionVectorEnv, ErgodicLQEnv, MeanVarianceEnv, solutions
from ito_envs.solutions.mean_variance import return_moments
from ito_lab.environments import make_env

EVALUATION_SEED = 2_718_281_828  # above every seed that an agent gives an environment
_CLIPPED_SHARE_THAT_MATTERS = 0.01
_FEWEST_INDEPENDENT_WINDOWS = 5
_LONGEST_EPISODE = 10_000  # for an environment that never ends by itself

Policy = Callable[[int, np.ndarray], np.ndarray]  # (step, observations) -> mean actions


@dataclass
class Evaluation:
    """`figures` holds None where there is no number, and `warnings` then says why."""

    figures: dict[str, float | None]
    method: str
    warnings: list[str] = field(default_factory=list)
    terminal_wealth: np.ndarray | None = None


def affine_policy(agent: Any, metadata: Mapping[str, Any] | None = None) -> solutions.AffinePolicy | None:
    """The agent's mean action as slopes and intercepts on the time grid, or None if it is not affine in the state."""
    if not hasattr(agent, "mean_action"):
        return None
    task = agent.task
    dt, horizon = (task.dt, task.horizon) if metadata is None else (metadata["dt"], metadata["horizon"])
    size, scale = task.state_size, max(1.0, abs(agent.multiplier or 0.0))
    probes = np.random.default_rng(0).normal(0, 2, (3, size))
    states = scale * np.vstack([np.zeros(size), np.eye(size), probes])
    times = np.zeros(1) if task.time_index is None else dt * np.arange(round(horizon / dt))
    observations = np.tile(states, (len(times), 1))
    if task.time_index is not None:
        observations = np.insert(observations, task.time_index, np.repeat(times, len(states)), axis=1)
    actions = agent.mean_action(observations).reshape(len(times), len(states), -1)
    intercepts, changes = actions[:, 0], actions[:, 1:] - actions[:, :1]
    if not np.allclose(probes @ changes[:, :size], changes[:, size:], rtol=0, atol=1e-10 * abs(actions).max()):
        return None
    return solutions.AffinePolicy(changes[:, :size].swapaxes(1, 2) / scale, intercepts)


def _standard_error(samples: np.ndarray) -> float | None:
    return float(samples.std(ddof=1) / math.sqrt(len(samples))) if len(samples) > 1 else None


def _tail_warnings(samples: np.ndarray, what: str) -> list[str]:
    squares = np.sort((samples - samples.mean()) ** 2)
    if squares[-max(1, len(squares) // 100) :].sum() <= squares.sum() / 2 or squares.mean() < 1e-18:
        return []
    return [f"Heavy tails: 1% of the simulated paths hold over half the variance of {what}, so a sample may mislead."]


def _clip_warnings(share: float, what: str) -> list[str]:
    if share < _CLIPPED_SHARE_THAT_MATTERS:
        return []
    return [f"The exact figures ignore max_action, which the mean action exceeds in {share:.0%} of {what}."]


def _wealth_figures(env: MeanVarianceEnv, mean: float, variance: float) -> dict[str, float | None]:
    gain = mean - float(env.simulator.initial_state[0])
    return {"mean": mean, "variance": variance, "sharpe": gain / math.sqrt(variance) if variance > 0 else None}


def _on_history(env: MeanVarianceEnv, policy: Policy) -> Evaluation:
    simulator, dt, bound = env.simulator, env.metadata["dt"], env.action_space.high  # type: ignore[attr-defined]
    assert env.returns is not None and simulator.horizon_steps is not None
    windows = len(env.returns) - simulator.horizon_steps + 1
    wealth = np.tile(simulator.initial_state, (windows, 1))
    ruined = np.zeros(windows, dtype=bool)
    for step in range(simulator.horizon_steps):
        actions = policy(step, np.insert(wealth, 0, step * dt, axis=1)).clip(-bound, bound)
        wealth, _ = simulator.transition(simulator.params, step * dt, wealth, actions, env.returns[step:][:windows])
        ruined |= wealth[:, 0] <= 0
    figures = {**_wealth_figures(env, float(wealth.mean()), float(wealth.var())), "optimal_sharpe": None}
    independent = len(env.returns) // simulator.horizon_steps
    method = f"all {windows:,} overlapping windows of the history ({independent} independent)"
    result = Evaluation(figures, method, [], wealth[:, 0])
    if independent < _FEWEST_INDEPENDENT_WINDOWS:
        result.warnings.append(
            f"The history holds fewer than {_FEWEST_INDEPENDENT_WINDOWS} independent windows, so the variance is "
            "understated and the Sharpe ratio means little. Give more rows, or a shorter horizon."
        )
    if ruined.any():
        result.warnings.append(
            f"Wealth fell to zero or below in {ruined.mean():.1%} of the windows. `itogym backtest` caps leverage."
        )
    return result


def _portfolio(
    env: MeanVarianceEnv, policy: Policy, exact: solutions.AffinePolicy | None, episodes: int, seed: int
) -> Evaluation:
    """With b = a + slope x for the optimal slope, and q its decay per step, any policy has

    E[X_T] = q^K x_0 + sum q^(K-k-1) E[b . E[R]]      E[X_T^2] = q^K x_0^2 + sum q^(K-k-1) E[b' E[R R'] b]
    """
    optimum, (mean_return, _, second_moment) = solutions.mean_variance_optimum(env), return_moments(env)
    copies, bound = DiffusionVectorEnv(env, episodes), env.action_space.high  # type: ignore[attr-defined]
    observations, _ = copies.reset(seed=seed)
    kept = math.exp(-optimum.decay * env.metadata["dt"])
    first, second = observations[:, 1], observations[:, 1] ** 2
    clipped = np.zeros(episodes, dtype=bool)
    for step in range(env.simulator.horizon_steps or 0):
        actions = policy(step, observations)
        departures = actions.clip(-bound, bound) + observations[:, 1:] * optimum.slope
        first = kept * first + departures.dot(mean_return)
        second = kept * second + np.vecdot(departures.dot(second_moment), departures)
        observations, _, _, _, info = copies.step(actions)
        clipped |= info["action_clipped"]

    if exact is not None:
        value = solutions.mean_variance_value(env, exact)
        result = Evaluation(_wealth_figures(env, value.mean, value.variance), "exact")
        result.warnings = _clip_warnings(float(clipped.mean()), "episodes")
    else:
        mean = float(first.mean())
        variance = max(float(second.mean()) - mean**2, 0.0) if np.ptp(observations[:, 1]) else 0.0
        result = Evaluation(_wealth_figures(env, mean, variance), f"{episodes:,} simulated episodes")
        if (sharpe := result.figures["sharpe"]) is not None:
            influence = first / math.sqrt(variance) - sharpe / (2 * variance) * (second - 2 * mean * first)
            result.figures["sharpe_error"] = _standard_error(influence)
        result.warnings = _tail_warnings(observations[:, 1], "terminal wealth")
    result.figures["optimal_sharpe"], result.terminal_wealth = optimum.sharpe, observations[:, 1]
    return result


def _regrets(env: ErgodicLQEnv, policy: Policy, optimum: Any, paths: int, seed: int) -> tuple[np.ndarray, float]:
    """Each path's regret, and the share of clipped actions.

    Regret is the stationary mean of -(a - a*)' H (a - a*) / 2, for the optimal action a* and curvature H.
    """
    simulator, bound = env.simulator, env.action_space.high  # type: ignore[attr-defined]
    slope, intercept = optimum.policy.slope, optimum.policy.intercept
    slowest = -np.linalg.eigvals(simulator.params["A"] + slope.T @ simulator.params["B"]).real.max()
    settling = math.ceil(5 / max(slowest, 0.05) / env.metadata["dt"])
    rng, states = np.random.default_rng(seed), np.tile(simulator.initial_state, (paths, 1))
    regrets, clipped = np.zeros(paths), 0.0
    for step in range(2 * settling):
        wanted = policy(0, states)
        actions = wanted.clip(-bound, bound)
        if step >= settling:
            departures = actions - states.dot(slope.T) - intercept
            regrets -= np.vecdot(departures.dot(optimum.action_curvature), departures) / (2 * settling)
            clipped += float((wanted != actions).any(axis=1).mean()) / settling
        noise = simulator.draw_noise(rng, 0, 1, paths)[0]
        states, _ = simulator.transition(simulator.params, 0.0, states, actions, noise)
        if not abs(states).max() < 1e100:
            return np.full(paths, np.inf), 0.0
    return regrets, clipped


def _linear_quadratic(
    env: ErgodicLQEnv, policy: Policy, exact: solutions.AffinePolicy | None, paths: int, seed: int
) -> Evaluation:
    try:
        optimum = solutions.linear_quadratic_optimum(env)
    except ValueError as no_optimum:
        return Evaluation(
            dict.fromkeys(("average_reward", "optimal_average_reward", "regret")), "none", [str(no_optimum)]
        )
    regrets, clipped = _regrets(env, policy, optimum, paths if exact is None else 32, seed)
    if exact is not None:
        regret = optimum.average_reward - solutions.linear_quadratic_value(env, exact).average_reward
        result = Evaluation({}, "exact", _clip_warnings(clipped, "steps"))
    else:
        regret, result = float(regrets.mean()), Evaluation({}, f"{paths:,} simulated paths")
        if math.isfinite(regret):
            result.figures["regret_error"], result.warnings = (
                _standard_error(regrets),
                _tail_warnings(regrets, "regret"),
            )
    stable = math.isfinite(regret)
    if not stable:
        result.warnings = ["The system is unstable under the mean action, so its average reward has no finite value."]
    result.figures = {
        "average_reward": optimum.average_reward - regret if stable else None,
        "optimal_average_reward": optimum.average_reward,
        "regret": regret if stable else None,
        **result.figures,
    }
    return result


def _by_episodes(env: Any, agent: Any, episodes: int, seed: int) -> Evaluation:
    returns, steps = np.zeros(episodes), 0
    dt, horizon = env.metadata.get("dt"), env.metadata.get("horizon")
    longest = round(horizon / dt) if dt and horizon else _LONGEST_EPISODE
    for episode in range(episodes):
        observation, _ = env.reset(seed=seed + episode)
        for _ in range(longest):
            observation, reward, terminated, truncated, _ = env.step(agent.predict(observation, deterministic=True)[0])
            returns[episode], steps = returns[episode] + reward, steps + 1
            if terminated or truncated:
                break
    figures = {
        "mean_return": float(returns.mean()),
        "mean_return_error": _standard_error(returns),
        "average_reward": float(returns.sum() / (steps * dt)) if dt else None,
        "optimal_average_reward": None,
    }
    return Evaluation(figures, f"{episodes} episodes, undiscounted")


def evaluate(
    agent: Any,
    env_id: str,
    env_arguments: Mapping[str, Any],
    *,
    exact: bool | None = None,
    episodes: int | None = None,
    seed: int = EVALUATION_SEED,
) -> Evaluation:
    """Evaluate anything with SB3's `predict`. `exact` insists on the closed form, or forbids it."""
    env = make_env(env_id, env_arguments)
    core = env.unwrapped
    # A wrapper that adds a horizon or a discount poses another problem than the one that the closed forms solve.
    same_problem = all(env.metadata.get(key) == core.metadata.get(key) for key in ("horizon", "discount_rate"))
    same_problem &= env.observation_space == core.observation_space
    if not (isinstance(core, MeanVarianceEnv | ErgodicLQEnv) and same_problem):
        return _by_episodes(env, agent, episodes or 20, seed)
    affine = None if exact is False else affine_policy(agent, core.metadata)
    if exact and affine is None:
        raise ValueError("Only an affine policy has an exact value. Leave out exact=True.")

    def policy(step: int, observations: np.ndarray) -> np.ndarray:
        if affine is None:
            return np.asarray(agent.predict(observations, deterministic=True)[0], dtype=np.float64)
        return observations[:, -affine.slope.shape[2] :].dot(affine.slope[step].T) + affine.intercept[step]

    if isinstance(core, ErgodicLQEnv):
        return _linear_quadratic(core, policy, affine, episodes or 512, seed)
    result = (
        _portfolio(core, policy, affine, episodes or 2048, seed) if core.returns is None else _on_history(core, policy)
    )
    if result.figures["sharpe"] is None:
        result.warnings.append("Terminal wealth does not vary under the mean action, so it has no Sharpe ratio.")
    return result
