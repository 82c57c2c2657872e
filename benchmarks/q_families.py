"""QLearning beyond SAC's tasks: the published algorithm beside the paper's closed forms, and discrete actions.

python benchmarks/q_families.py [--first-seed N] [--seeds N]
"""

import argparse
import warnings

import gymnasium as gym
import numpy as np

from ito_agents import QLearning
from ito_envs import solutions
from ito_wrappers import ContinuousTime

STEPS, COPIES = 500_000, 100
FAMILIES = {"MeanVariance-v0": "mean-variance", "ErgodicLQ-v0": "affine"}


def other_policys_log(name: str, seed: int) -> dict[str, np.ndarray]:
    """Transitions under actions that are normal around 0.5 with a spread of 1, whatever the state."""
    env, rng, rows = gym.make_vec(name, COPIES), np.random.default_rng([seed, 1]), []
    observations, _ = env.reset(seed=seed)
    for actions in rng.normal(0.5, 1.0, (STEPS // COPIES, COPIES, 1)):
        reached, rewards, terminated, truncated, _ = env.step(actions)
        rows.append((observations, actions, rewards, reached, terminated))
        observations = env.reset()[0] if (terminated | truncated).all() else reached
    names = ("observation", "action", "reward", "next_observation", "terminated")
    return dict(zip(names, map(np.concatenate, zip(*rows, strict=True)), strict=True))


def cart_pole(seed: int) -> float:
    agent = QLearning(ContinuousTime(gym.make("CartPole-v1"), discount_rate=0.5), seed=seed).learn(25_000)
    env, standing, total = gym.make_vec("CartPole-v1", 100), np.ones(100, dtype=bool), 0.0
    observations, _ = env.reset(seed=2**31)
    while standing.any():
        observations, _, terminated, truncated, _ = env.step(agent.predict(observations, deterministic=True)[0])
        total, standing = total + standing.mean(), standing & ~(terminated | truncated)
    return total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    for name, family in FAMILIES.items():
        for source in ("its own actions", "another policy's"):
            agents, env = [QLearning(name, seed=seed, policy=family) for seed in seeds], gym.make(name)
            for agent in agents:
                agent.learn(STEPS) if source == "its own actions" else agent.learn_from(
                    other_policys_log(name, agent.seed)
                )
            shares = [solutions.score(env, agent, episodes=256).share_missed for agent in agents]
            print(
                f"{name} from {source}: misses {np.round(shares, 4)}; first policy {agents[0].parameters.policy}",
                flush=True,
            )
    print("CartPole-v1: mean returns", [round(float(cart_pole(seed)), 1) for seed in seeds])
