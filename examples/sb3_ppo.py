"""Stable-Baselines3's PPO on the unwrapped portfolio task. Needs itogym[sb3]. Usage: sb3_ppo.py [STEPS]

The multiplier stays at the target here. docs/wrappers.md shows how to learn it too, which the target needs.
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy

import ito_envs  # noqa: F401 (registers the ids)

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
env = gym.make("MeanVariance-v0")
model = PPO("MlpPolicy", env, gamma=1.0, seed=0).learn(steps)  # the task has a horizon and no discount
mean, spread = evaluate_policy(model, model.get_env(), n_eval_episodes=20)
print(f"mean return {mean:.4f}, with a standard deviation of {spread:.4f}")
