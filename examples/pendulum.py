"""A third-party environment: swing up Gymnasium's pendulum with networks. Usage: pendulum.py [STEPS]"""

import sys

import gymnasium as gym

from ito_agents import OnlineActorCritic
from ito_wrappers.vector import ContinuousTime

STEPS = 300_000


def train(seed, steps=STEPS):
    # A step of Pendulum-v1 lasts 0.05 s, and its reward is a rate. Each update averages 16 copies.
    env = ContinuousTime(gym.make_vec("Pendulum-v1", 16), dt=0.05, reward_is_rate=True, discount_rate=1.0)
    return OnlineActorCritic(env, seed=seed).learn(steps, progress_bar=sys.stderr.isatty())


def mean_return(agent, episodes=100):
    """Of the mean action, in Pendulum's own reward."""
    env = gym.make_vec("Pendulum-v1", episodes)
    observations, _ = env.reset(seed=2**31)
    total, truncated = 0.0, [False]
    while not all(truncated):
        observations, rewards, _, truncated, _ = env.step(agent.predict(observations, deterministic=True)[0])
        total += rewards.mean()
    return total


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else STEPS
    print(f"mean return {mean_return(train(seed=0, steps=steps)):.1f}")
