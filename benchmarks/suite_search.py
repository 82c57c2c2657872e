"""The search for the suite's baselines, which `python benchmarks/tune.py --suite` runs.

It starts from settings that suit short runs, and goes once through a list of factors. Of a factor's changes it keeps
the first that lowers the share missed.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

from ito_lab.agents import make_agent
from ito_lab.problems import open_problem

Data = dict[str, Any]
Change = Callable[[Data], Data]

EPISODES = 256


def to(**values: Any) -> Change:
    return lambda settings: {**settings, **values}


def times(**factors: float) -> Change:
    def change(settings: Data) -> Data:
        scaled = {key: settings[key] * factor for key, factor in factors.items()}
        return settings | {
            key: max(1, round(value)) if isinstance(settings[key], int) else float(f"{value:.3g}")
            for key, value in scaled.items()
        }

    return change


START: dict[str, Data] = {
    "ppo": {
        "copies": 10, "n_steps": 100, "batch_size": 250, "n_epochs": 5, "learning_rate": 0.003, "gae_lambda": 0.9,
        "log_std_init": -1.0,
    },
    "sac": {
        "copies": 10, "train_freq": 2, "gradient_steps": 1, "net_arch": [64, 64], "learning_starts": 1000,
        "learning_rate": 0.003, "tau": 0.1, "n_steps": 3, "ent_coef": "auto_0.01",
    },
}  # fmt: skip
FACTORS: dict[str, list[list[Change]]] = {
    "ppo": [
        [to(log_std_init=-0.3), to(log_std_init=-1.8)],
        [to(gae_lambda=0.7), to(gae_lambda=0.98)],
        [times(learning_rate=1 / 3)],
        [times(n_steps=0.25, batch_size=0.5)],
        [times(n_epochs=2)],
    ],
    "sac": [
        [to(ent_coef="auto_0.001"), to(ent_coef="auto_0.05")],
        [times(n_steps=1 / 3)],
        [times(tau=4)],
    ],
}

# A favour that our agents do not get: a range of actions about twice as wide as the optimum needs.
ACTION_RANGES = {
    "MeanVariance-v0": 5.0, "ErgodicLQ-v0": 2.0, "Merton-v0": 2.5, "KimOmberg-v0": 1.5, "Execution-v0": 4.0,
    "MarketMaking-v0": 1.5, "Harvest-v0": 0.7, "Balance-v0": 4.0, "Escape-v0": 2.0,
}  # fmt: skip
# The portfolio has only a hundred episodes, and its multiplier moves when the copies end theirs.
_PORTFOLIO = {"copies": 4, "multiplier_step_size": 0.2}
OWN_START: dict[str, dict[str, Data]] = {
    "MeanVariance-v0": {"ppo": {**_PORTFOLIO, "n_steps": 250}, "sac": {**_PORTFOLIO, "train_freq": 5, "n_steps": 15}},
    "ErgodicLQ-v0": {"ppo": {"discount_rate": 0.1}, "sac": {"discount_rate": 0.3}},
    "Balance-v0": {"ppo": {"discount_rate": 1.0}, "sac": {"discount_rate": 1.0}},
}
OWN_FACTORS: dict[str, dict[str, list[Change]]] = {
    "MeanVariance-v0": {agent: [times(multiplier_step_size=0.3)] for agent in START},
    "ErgodicLQ-v0": {agent: [times(discount_rate=3)] for agent in START},
    "Balance-v0": {agent: [times(discount_rate=1 / 3)] for agent in START},
    # A quote pays at once, so a short sight may help.
    "MarketMaking-v0": {agent: [to(discount_rate=10.0)] for agent in START},
    "KimOmberg-v0": {"sac": [times(n_steps=3)]},  # all of the reward comes at the end
    "SwingUp-v0": {"sac": [times(gradient_steps=2)]},  # the most intricate policy, and little noise
}


def search(arguments: Data) -> Data:
    """The best `settings` of one agent on one problem, and all `candidates` with the share that each missed."""
    env_id, agent, steps = arguments["env"], arguments["agent"], arguments["steps"]
    problem, candidates = open_problem(env_id, {}), []

    def missed(settings: Data) -> float:
        try:
            with warnings.catch_warnings(action="ignore"):
                learnt = make_agent(agent, env_id, {}, seed=arguments["seed"], settings=settings).learn(steps)
            result = problem.evaluate(learnt, episodes=EPISODES, seed=arguments["seed"], brief=True)
            share = result.figures["share_missed"]
        except FloatingPointError:
            share = None
        candidates.append({"settings": settings, "share_missed": share})
        return math.inf if share is None else share

    best = {**START[agent], "anneal_steps": steps, **OWN_START.get(env_id, {}).get(agent, {})}
    if env_id in ACTION_RANGES:
        best["action_range"] = ACTION_RANGES[env_id]
    least = missed(best)
    for changes in (OWN_FACTORS.get(env_id, {}).get(agent, []), *FACTORS[agent]):
        for change in changes:
            if (share := missed(change(best))) < least:
                best, least = change(best), share
                break
    return {"settings": best, "candidates": candidates}
