"""The searches for the baselines' settings, which `tune.py --suite` and `results.py` run.

PPO is cheap, so it has a search on each problem. That goes once through a list of factors, and keeps the first of a
factor's changes that lowers the share missed. SAC takes a gradient step for every step, and has one setting for all.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

from ito_lab.agents import agent_for
from ito_lab.problems import Problem, open_problem

Data = dict[str, Any]
Change = Callable[[Data], Data]

EPISODES = 96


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


PPO_START: Data = {
    "copies": 10, "n_steps": 100, "batch_size": 250, "n_epochs": 5, "learning_rate": 0.003, "gae_lambda": 0.9,
    "log_std_init": -1.0,
}  # fmt: skip
PPO_FACTORS: list[list[Change]] = [
    [to(log_std_init=-0.3), to(log_std_init=-1.8)],
    [to(gae_lambda=0.7), to(gae_lambda=0.98)],
    [times(learning_rate=1 / 3)],
    [times(n_steps=0.25, batch_size=0.5)],
    [times(n_epochs=2)],
]

# RL Zoo's practice for small continuous tasks: eight steps, and then eight gradient steps.
_ZOO: Data = {
    "copies": 8, "train_freq": 1, "gradient_steps": 8, "net_arch": [64, 64], "learning_starts": 1000,
    "learning_rate": 0.001, "tau": 0.02,
}  # fmt: skip
SAC_CANDIDATES = [
    _ZOO,
    {**_ZOO, "n_steps": 5, "ent_coef": "auto_0.01"},
    {**_ZOO, "learning_rate": 0.0003, "n_steps": 3, "ent_coef": "auto_0.01"},
    {**_ZOO, "learning_rate": 0.0003, "ent_coef": "auto_0.01"},
]
SAC_PROBLEMS = ("Merton-v0", "Execution-v0", "SwingUp-v0", "DoubleWell-v0")

# The paper's agent with networks, for a short run: the best of three on eight problems.
_NETWORKS: Data = {"policy": "network", "critic": "network"}
_OFFLINE: Data = {"batch_size": 4, "learning_rate": 0.02, "policy_learning_rate": 0.006, "decay_after": 20.0}
_ONLINE: Data = {"copies": 8, "learning_rate": 0.01, "policy_learning_rate": 0.001, "decay_exponent": 0.75}
_ONLINE_DECAY_AFTER = 500

# A favour that our agents do not get: a range of actions about twice as wide as the optimum needs.
_ACTION_RANGES = {
    "MeanVariance-v0": 5.0, "ErgodicLQ-v0": 2.0, "Merton-v0": 2.5, "KimOmberg-v0": 1.5, "Execution-v0": 4.0,
    "MarketMaking-v0": 1.5, "Harvest-v0": 0.7, "Balance-v0": 4.0, "Escape-v0": 2.0,
}  # fmt: skip
# SB3 cannot learn a long-run average, so a slight discount stands in. The portfolio's multiplier moves when the copies
# end their episodes, of which there are only a hundred.
_FOR_THE_TASK: dict[str, Data] = {
    "MeanVariance-v0": {"multiplier_step_size": 0.2},
    "ErgodicLQ-v0": {"discount_rate": 0.3},
    "Balance-v0": {"discount_rate": 0.3},
}
_OWN_PPO_START: dict[str, Data] = {"MeanVariance-v0": {"copies": 4, "n_steps": 250}}
_OWN_PPO_FACTORS: dict[str, list[Change]] = {
    "MeanVariance-v0": [times(multiplier_step_size=0.3)],
    "ErgodicLQ-v0": [times(discount_rate=1 / 3)],
    "Balance-v0": [times(discount_rate=1 / 3), times(discount_rate=3)],
}


def for_the_task(env_id: str, steps: int) -> Data:
    """What both baselines get on one of the suite's problems."""
    reach = {"action_range": _ACTION_RANGES[env_id]} if env_id in _ACTION_RANGES else {}
    return {"anneal_steps": steps, **_FOR_THE_TASK.get(env_id, {}), **reach}


def network_settings(metadata: Data) -> Data:
    online = {**_ONLINE, "decay_after": round(_ONLINE_DECAY_AFTER * metadata["dt"], 6)}
    return {**_NETWORKS, **(_OFFLINE if metadata["objective"] == "episodic" else online)}


def tried(agent: str, problem: Problem, settings: Data, steps: int, seed: int) -> Data:
    """The `settings` with the share that they missed, which is None if the run failed, and their last rewards."""
    late = None
    try:
        with warnings.catch_warnings(action="ignore"):
            learnt = agent_for(agent, problem, seed=seed, settings=settings).learn(steps)
        steps_so_far, rewards, *_ = learnt.history.values()
        late = float(rewards[steps_so_far > 0.8 * steps_so_far[-1]].mean())
        share = problem.evaluate(learnt, episodes=EPISODES, seed=seed, brief=True).figures["share_missed"]
    except FloatingPointError:
        share = None
    return {"settings": settings, "share_missed": share, "late_reward": late}


def badness(candidate: Data) -> tuple[float, float]:
    """Among policies that are unstable in the long run, the rewards of their episodes still show a way up."""
    share, late = candidate["share_missed"], candidate.get("late_reward")
    return math.inf if share is None else share, math.inf if late is None else -late


def ppo_candidates(problem: Problem, given: Data, steps: int, seed: int) -> list[Data]:
    name = problem.own_id or ""
    found = [tried("ppo", problem, {**PPO_START, **_OWN_PPO_START.get(name, {}), **given}, steps, seed)]
    for changes in (_OWN_PPO_FACTORS.get(name, []), *PPO_FACTORS):
        best = min(found, key=badness)
        for change in changes:
            found.append(tried("ppo", problem, change(best["settings"]), steps, seed))
            if badness(found[-1]) < badness(best):
                break
    return found


def search(arguments: Data) -> Data:
    """PPO's whole search on one problem, or one of SAC's candidates there."""
    env_id, steps, seed = arguments["env"], arguments["steps"], arguments["seed"]
    problem, given = open_problem(env_id, {}), for_the_task(env_id, steps)
    if "sac" in arguments:
        return {"candidates": [tried("sac", problem, {**arguments["sac"], **given}, steps, seed)]}
    return {"candidates": ppo_candidates(problem, given, steps, seed)}
