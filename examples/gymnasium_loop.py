"""A plain Gymnasium loop: hold a fixed amount of the risky asset for one year."""

import gymnasium as gym

import ito_envs  # noqa: F401 (registers the ids)

env = gym.make("MeanVariance-v0", mu=0.3, sigma=0.2)
observation, info = env.reset(seed=0)
terminated = truncated = False
while not (terminated or truncated):
    observation, reward, terminated, truncated, info = env.step([1.5])

time, wealth = observation
print(f"wealth {wealth:.4f} at time {time:g}, for a reward of {reward:.4f}")
