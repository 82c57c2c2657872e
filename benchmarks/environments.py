"""The environments' cost per step: one copy against Pendulum-v1, and 1,024 native copies against SyncVectorEnv.

Run: python benchmarks/environments.py
Our figures include resets and the noise that they draw.
Exits with 1 if a single copy is the slower, or if the native copies are less than 100 times as fast.
"""

import sys

import gymnasium as gym
import numpy as np

import ito_envs
from ito_lab.rendering import markdown_table
from timing import Work, compare

gym.register_envs(ito_envs)

ENV_IDS = ("MeanVariance-v0", "ErgodicLQ-v0")
COPIES, LEAST_VECTOR_GAIN = 1024, 100
NATIVE_STEPS = 10 * 253  # ten mean-variance episodes, each with the step that restarts it
SYNC_STEPS = 50  # too few to reach a reset, which favours SyncVectorEnv


def single(env: gym.Env, steps: int = 5000) -> Work:
    actions = list(np.random.default_rng(0).uniform(-1, 1, (steps, 1)).astype(env.action_space.dtype))
    env.reset(seed=0)

    def work() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return work


def vector(env_id: str, mode: str, steps: int) -> Work:
    env = gym.make_vec(env_id, COPIES, vectorization_mode=mode)
    actions = list(np.random.default_rng(0).uniform(-1, 1, (steps, COPIES, 1)))
    env.reset(seed=0)

    def work() -> int:
        for action in actions:
            env.step(action)
        return steps * COPIES

    return work


def main() -> None:
    rows, slow = [], []

    def add(name: str, rival: str, timing: tuple[float, float, float], least: float) -> None:
        theirs, ours, gain = timing
        slow.append(gain <= least)
        rows.append([name, round(ours * 1e9), rival, round(theirs * 1e9), round(gain, 2)])

    for env_id in ENV_IDS:
        pendulum, env = gym.make("Pendulum-v1"), gym.make(env_id)
        add(env_id, "Pendulum-v1", compare(single(pendulum), single(env), 11), 1)
        add(f"{env_id}, unwrapped", "the same", compare(single(pendulum.unwrapped), single(env.unwrapped), 11), 1)
    for env_id in ENV_IDS:
        timing = compare(vector(env_id, "sync", SYNC_STEPS), vector(env_id, "vector_entry_point", NATIVE_STEPS), 3)
        add(f"{env_id}, {COPIES:,} copies", "SyncVectorEnv", timing, LEAST_VECTOR_GAIN)
    print(markdown_table(["environment", "ns a step", "against", "its ns", "times as fast"], rows))
    sys.exit(any(slow))


if __name__ == "__main__":
    main()
