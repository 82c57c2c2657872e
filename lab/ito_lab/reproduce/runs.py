"""One run of a table or of the figure. These functions are what a study's workers call."""

import functools
import warnings
from typing import Any

import numpy as np

from ito_agents import Agent, DivergenceError
from ito_envs import ErgodicLQEnv, MeanVarianceEnv, solutions
from ito_lab.agents import make_agent
from ito_lab.evaluation import affine_policy

Data = dict[str, Any]

STEPS_A_YEAR = 252
PATH_STEPS = 20 * STEPS_A_YEAR
RESTART_DIVISOR = 4
VARIANCE_FACTOR = 100
CURVES = {
    "phi_1": "policy.slope",
    "phi_2": "policy.intercept",
    "phi_3": "policy.log_variance",
    "running_average_reward": "running_reward_rate",
}
_POINTS_ON_A_CURVE = 120


def path_and_seed(seed: int, run: int, mu: float, sigma: float) -> tuple[np.ndarray, int]:
    """A run's training prices and its agent's seed. All tables and agents get the same, whatever else is run."""
    cell = np.array([mu, sigma], dtype="<f8").view("<u4").tolist()
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(run, *cell)))
    dt = 1 / STEPS_A_YEAR
    log_returns = (mu - sigma**2 / 2) * dt + sigma * dt**0.5 * rng.standard_normal(PATH_STEPS)
    return np.exp(np.cumsum([0.0, *log_returns])), int(rng.integers(2**32))


def new_agent(arguments: Data) -> Agent:
    """The untrained agent of a run, in its environment. Actions are unbounded, as in the paper."""
    if "mu" in arguments:
        prices, seed = path_and_seed(*(arguments[key] for key in ("seed", "run", "mu", "sigma")))
        env_id, env = "MeanVariance-v0", {"prices": prices, "windows": arguments["windows"]}
    else:
        seed = int(np.random.SeedSequence(arguments["seed"], spawn_key=(arguments["run"],)).generate_state(1)[0])
        env_id, env = "ErgodicLQ-v0", {"truncate_after": None}
    unbounded = {**env, "max_action": None}
    return make_agent(arguments["agent"], env_id, unbounded, seed=seed, settings=arguments["settings"])


def mean_action(agent: Agent) -> solutions.AffinePolicy:
    if (policy := affine_policy(agent)) is None:
        raise ValueError("The reproduction evaluates policies exactly, so their mean must be affine in the state.")
    return policy


def _learn(agent: Agent, steps: int) -> None:
    with warnings.catch_warnings():  # the agent's notes go into the result, not into thousands of warnings
        warnings.simplefilter("ignore", UserWarning)
        agent.learn(steps)


def _terminal_wealth(market: MeanVarianceEnv, policy: solutions.AffinePolicy) -> Data:
    wealth = solutions.mean_variance_value(market, policy)
    return {"mean": wealth.mean, "variance": wealth.variance, "sharpe": wealth.sharpe}


@functools.lru_cache(maxsize=64)
def _widest_variance(mu: float, sigma: float) -> float:
    market = MeanVarianceEnv(mu=mu, sigma=sigma)
    best = solutions.mean_variance_value(market, solutions.mean_variance_optimum(market).policy.mean_action())
    return VARIANCE_FACTOR * max(best.variance, 1.0)


def has_diverged(result: Data, mu: float, sigma: float) -> bool:
    """Parameters can stay finite under a policy that nobody could use: its variance is then far beyond the optimum's
    and the square of the initial wealth, 1. Judging that here, and not in the run, also covers stored results."""
    return bool(result["diverged"] or result["variance"] > _widest_variance(mu, sigma))


def portfolio_run(arguments: Data) -> Data:
    """Learn from one path, and evaluate the mean action exactly in the market that made the path.

    The paper lowers the step size where learning diverges, without saying how. Here such a run starts again with a
    smaller one, at most `arguments["restarts"]` times.
    """
    market = MeanVarianceEnv(mu=arguments["mu"], sigma=arguments["sigma"])
    prices, _ = path_and_seed(*(arguments[key] for key in ("seed", "run", "mu", "sigma")))
    plug_in = _terminal_wealth(market, solutions.plug_in_policy(market, prices))
    settings = arguments["settings"]
    for restarts in range(arguments["restarts"] + 1):
        agent = new_agent({**arguments, "settings": settings})
        try:
            _learn(agent, arguments["steps"])
            learned = _terminal_wealth(market, mean_action(agent))
        except FloatingPointError:  # the parameters overflowed, or the variance of wealth under them
            if restarts < arguments["restarts"]:
                settings = {**settings, "learning_rate": agent.settings["learning_rate"] / RESTART_DIVISOR}
            continue
        if getattr(agent, "failure", None):
            break
        details = {"multiplier": agent.multiplier, "steps": agent.num_timesteps, "notes": agent.notes}
        return {"diverged": False, "restarts": restarts, **learned, **details, "plug_in": plug_in}
    return {"diverged": True, "restarts": arguments["restarts"], "plug_in": plug_in}


def trajectory_run(arguments: Data) -> Data:
    """Learn along one trajectory of the linear-quadratic task. A run without a stable policy counts as diverged."""
    agent, env = new_agent(arguments), ErgodicLQEnv()
    try:
        _learn(agent, arguments["steps"])
    except DivergenceError:
        return {"diverged": True}
    reward = solutions.linear_quadratic_value(env, mean_action(agent)).average_reward
    if not np.isfinite(reward) or getattr(agent, "failure", None):
        return {"diverged": True}
    history = agent.history
    steps = history["steps"]
    kept = np.unique(np.searchsorted(steps, np.geomspace(steps[0], steps[-1], _POINTS_ON_A_CURVE).round()))
    return {
        "diverged": False,
        "regret": solutions.linear_quadratic_optimum(env).average_reward - reward,
        "notes": agent.notes,
        "steps": steps[kept],
        **{name: history[column][kept] for name, column in CURVES.items()},
    }
