"""QLearning beside the SAC of Stable-Baselines3 and of SBX, on Gymnasium's own tasks.

    pip install ".[sb3,mujoco]" sbx-rl
    python benchmarks/q_learning.py [--agents NAME...] [--tasks NAME...] [--first-seed N] [--seeds N] [--out DIR]

Finished runs are kept in the folder, and are not repeated. The method was developed on seeds from 1000 up.
Times are CPU seconds, with compilation and without imports.
"""

import argparse
import itertools
import json
import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import numpy as np

from ito_lab.rendering import markdown_table
from ito_wrappers import ContinuousTime, IrregularSteps

BUDGETS = {"Pendulum-v1": 10_000, "Reacher-v5": 30_000, "HalfCheetah-v5": 50_000}  # in usual steps
EPISODES = {"Pendulum-v1": 100, "Reacher-v5": 100, "HalfCheetah-v5": 5}
FINER, LONGEST_HOLD = 5, 9
DISCOUNT = 0.99  # over a usual step
HIDDEN = [64, 64]  # the default of QLearning


class Case(NamedTuple):
    task: str
    steps: str  # "usual", "fine" or "irregular"
    agent: str


CASES = [
    *(Case(task, "usual", agent) for task in BUDGETS for agent in ("q-learning", "sb3", "sbx")),
    *(Case(task, steps, "q-learning") for task in list(BUDGETS)[:2] for steps in ("fine", "irregular")),
    Case("Pendulum-v1", "fine", "sbx"),
]


def make(task: str, steps: str, discount: float = DISCOUNT) -> gym.Env:
    """Rewards are scaled with the step, so that a return means the same for every kind of step."""
    finer = 1 if steps == "usual" else FINER
    env = gym.make(task, max_episode_steps=gym.spec(task).max_episode_steps * finer)
    core = env.unwrapped
    discount_rate = -math.log(discount) / core.dt
    if hasattr(core, "model"):
        core.model.opt.timestep /= finer
    else:
        core.dt /= finer
    env = gym.wrappers.TransformReward(env, lambda reward: reward / finer)
    env = ContinuousTime(env, core.dt, discount_rate=discount_rate)
    return IrregularSteps(env, LONGEST_HOLD) if steps == "irregular" else env


def builder(name: str) -> Callable[[gym.Env, int], Any]:
    if name == "q-learning":
        from ito_agents import QLearning

        return lambda env, seed: QLearning(env, seed=seed)
    if name == "sb3":
        from stable_baselines3 import SAC
    else:
        from sbx import SAC

    def build(env: gym.Env, seed: int) -> Any:
        gamma = math.exp(-env.metadata["discount_rate"] * env.metadata["dt"])
        return SAC("MlpPolicy", env, learning_rate=1e-3, gamma=gamma, policy_kwargs={"net_arch": HIDDEN}, seed=seed)

    return build


def mean_return(case: Case, act: Callable[[np.ndarray], np.ndarray]) -> float:
    """Over one episode of each copy, from the same starts for every agent."""
    copies = gym.vector.SyncVectorEnv([lambda: make(case.task, case.steps, discount=1.0)] * EPISODES[case.task])
    observations, _ = copies.reset(seed=2**31)
    totals, playing = np.zeros(copies.num_envs), np.ones(copies.num_envs, dtype=bool)
    while playing.any():
        observations, rewards, terminated, truncated, _ = copies.step(act(observations))
        totals += rewards * playing
        playing &= ~(terminated | truncated)
    return float(totals.mean())


def random_return(task: str) -> float:
    space, rng = gym.make(task).action_space, np.random.default_rng(0)
    return mean_return(
        Case(task, "usual", ""), lambda seen: rng.uniform(space.low, space.high, (len(seen), *space.shape))
    )


def run(case: Case, seed: int) -> dict[str, float]:
    build, env = builder(case.agent), make(case.task, case.steps)
    jax.clear_caches()
    started = time.process_time()
    agent = build(env, seed).learn(BUDGETS[case.task] * (FINER if case.steps == "fine" else 1))
    seconds = time.process_time() - started
    return {"seconds": seconds, "return": mean_return(case, lambda seen: agent.predict(seen, deterministic=True)[0])}


def kept(folder: Path, case: Case, seed: int) -> dict[str, float]:
    path = folder / f"{'-'.join(case)}-{seed}.json"
    if not path.exists():
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(run(case, seed)))
        draft.replace(path)
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--agents", nargs="+", choices=("q-learning", "sb3", "sbx"))
    parser.add_argument("--tasks", nargs="+", choices=list(BUDGETS))
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/q-learning-benchmark"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    seeds, rows = range(given.first_seed, given.first_seed + given.seeds), []
    for task, case in itertools.product(given.tasks or BUDGETS, CASES):
        if case.task == task and case.agent in (given.agents or [case.agent]):
            runs = [kept(given.out, case, seed) for seed in seeds]
            returns, seconds = ([each[key] for each in runs] for key in ("return", "seconds"))
            listed = ", ".join(f"{each:.4g}" for each in returns)
            rows.append([*case, statistics.median(returns), listed, statistics.median(seconds)])
    print(markdown_table([*Case._fields, "median return", "returns", "CPU seconds"], rows))
    print("A random policy:", ", ".join(f"{random_return(task):.4g} on {task}" for task in given.tasks or BUDGETS))


if __name__ == "__main__":
    main()
