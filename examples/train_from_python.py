"""Train the paper's offline agent, save it, and set it beside the optimum. Usage: train_from_python.py [STEPS]"""

import sys
import tempfile
from pathlib import Path

import gymnasium as gym

from ito_agents import OfflineActorCritic, load
from ito_envs import solutions

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 150_000_000
env = gym.make("MeanVariance-v0", mu=0.3, sigma=0.3)
agent = OfflineActorCritic(env, seed=0).learn(steps, progress_bar=True)

with tempfile.TemporaryDirectory() as folder:
    agent.save(Path(folder) / "agent.npz")
    agent = load(Path(folder) / "agent.npz")

action, _ = agent.predict([0.0, 1.0], deterministic=True)
print(f"at time 0 with wealth 1, hold {action[0]:.4f}")

# The mean action is -slope (wealth - multiplier), and such a policy has an exact value.
slope = agent.parameters.policy["slope"]
wealth = solutions.mean_variance_value(env, solutions.AffinePolicy(-slope, slope * agent.multiplier))
print(f"mean terminal wealth {wealth.mean:.4f} (target 1.4)")
print(f"Sharpe ratio {wealth.sharpe:.4f} (optimum {solutions.mean_variance_optimum(env).sharpe:.4f})")
