"""The Gym engine's cost per step, against a hand-written NumPy rollout of the same plain `gym.Env`.

Run: python benchmarks/gym_engine.py [--only WORD]
The agents learn, and the rollout only acts and keeps its transitions. Those that update at every step are measured
against Stable-Baselines3's PPO instead. Exits with 1 if an agent is over its limit.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from ito_agents import Agent, ErgodicActorCritic, NewtonActorCritic, OfflineActorCritic, OnlineActorCritic
from ito_lab.rendering import markdown_table
from timing import compare

DT, EPISODE_STEPS, ROUNDS = 0.01, 200, 5
PPO_STEPS = 2048  # one rollout and its updates
MOST_AGAINST_ROLLOUT, MOST_AGAINST_PPO = 3.0, 1.0
SMALL = {"policy": "affine", "critic": "quadratic"}


class Plant(gym.Env):
    """dX = (a - X) dt + dW, which earns -X^2 - a^2: about the cheapest step that NumPy allows."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-10.0, 10.0, (1,), np.float64)

    def __init__(self, discount_rate: float) -> None:
        entropy = {"name": "entropy", "temperature": 0.1}
        self.metadata = {"dt": DT, "discount_rate": discount_rate, "regularizer": entropy}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state, self.count = np.zeros(1), 0
        return self.state, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        reward = -float(self.state[0] ** 2 + action[0] ** 2) * DT
        self.state = self.state + (action - self.state) * DT + DT**0.5 * self.np_random.standard_normal()
        self.count += 1
        return self.state, reward, False, self.count == EPISODE_STEPS, {}


def affine_mean() -> Callable[[np.ndarray], np.ndarray]:
    slope, intercept = np.array([[-0.4]]), np.zeros(1)
    return lambda observation: slope @ observation + intercept


def network_mean() -> Callable[[np.ndarray], np.ndarray]:
    """The default network's shape: two layers of 32 smooth rectifiers."""
    rng = np.random.default_rng(0)
    *hidden, last = [(rng.normal(0, 0.1, shape), np.zeros(shape[1])) for shape in ((1, 32), (32, 32), (32, 1))]

    def mean(values: np.ndarray) -> np.ndarray:
        for weights, bias in hidden:
            values = values @ weights + bias
            values = (values + np.sqrt(values**2 + 1) - 1) / 2
        return values @ last[0] + last[1]

    return mean


def roll_out(env: gym.Env, mean: Callable[[np.ndarray], np.ndarray], steps: int) -> int:
    rng, transitions = np.random.default_rng(0), []
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        action = mean(observation) + 0.3 * rng.standard_normal(1)
        reached, reward, terminated, truncated, _ = env.step(action)
        transitions.append((observation, action, reward, reached))
        observation = env.reset()[0] if terminated or truncated else reached
    return steps


class Case(NamedTuple):
    kind: type[Agent]
    discount_rate: float
    settings: dict[str, Any]
    mean: Callable[[], Callable[[np.ndarray], np.ndarray]]
    steps: int  # in one round, which starts from a new agent
    is_stepwise: bool


CASES = {
    "newton": Case(NewtonActorCritic, 0.0, {}, affine_mean, 50_000, False),
    "offline": Case(OfflineActorCritic, 1.0, SMALL, affine_mean, 25_000, False),
    "online": Case(OnlineActorCritic, 1.0, SMALL, affine_mean, 20_000, True),
    "ergodic": Case(ErgodicActorCritic, 0.0, SMALL, affine_mean, 20_000, True),
    "offline, networks": Case(OfflineActorCritic, 1.0, {}, network_mean, 12_000, False),
    "online, networks": Case(OnlineActorCritic, 1.0, {}, network_mean, 5_000, True),
    "ergodic, networks": Case(ErgodicActorCritic, 0.0, {}, network_mean, 5_000, True),
}


def measure(case: Case, rounds: int) -> tuple[float, float, float]:
    env, mean = Plant(case.discount_rate), case.mean()
    settings = {**case.settings, **({"episode_steps": EPISODE_STEPS} if case.kind is OfflineActorCritic else {})}
    return compare(
        lambda: case.kind(env, seed=0, **settings).learn(case.steps).num_timesteps,
        lambda: (
            PPO("MlpPolicy", env, seed=0).learn(PPO_STEPS).num_timesteps
            if case.is_stepwise
            else roll_out(env, mean, case.steps)
        ),
        rounds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the agents whose name holds this word")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # about what so short a run has learnt
    results = {name: measure(case, arguments.rounds) for name, case in CASES.items() if arguments.only in name}
    rows = [[name, round(a * 1e6, 1), round(b * 1e6, 1), round(ratio, 2)] for name, (a, b, ratio) in results.items()]
    print(markdown_table(["agent", "learning, us", "rollout or PPO, us", "ratio"], rows))
    limits = {name: MOST_AGAINST_PPO if case.is_stepwise else MOST_AGAINST_ROLLOUT for name, case in CASES.items()}
    if slow := [name for name, (_, _, ratio) in results.items() if ratio > limits[name]]:
        sys.exit(f"Over the limit: {'; '.join(slow)}.")


if __name__ == "__main__":
    main()
