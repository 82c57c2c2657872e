"""A MuJoCo task with irregular steps, learnt without a model. It needs the [mujoco] extra.

Usage: half_cheetah.py [STEPS]
"""

import sys

import gymnasium as gym

from ito_agents import QLearning
from ito_wrappers import ContinuousTime, IrregularSteps

STEPS = 50_000


def make():
    # The cheetah's usual step is five of MuJoCo's, 0.05 s. Here each action is held for one to nine of them instead.
    env = gym.make("HalfCheetah-v5", frame_skip=1, max_episode_steps=5000)
    return IrregularSteps(ContinuousTime(env, reward_is_rate=True, discount_rate=0.2), longest=9)


def metres_run(agent):
    """In one episode of 50 seconds, with the mean action."""
    env = make()
    observation, _ = env.reset(seed=2**31)
    truncated = False
    while not truncated:
        observation, _, _, truncated, info = env.step(agent.predict(observation, deterministic=True)[0])
    return info["x_position"]


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else STEPS
    agent = QLearning(make(), seed=0).learn(steps, progress_bar=sys.stderr.isatty())
    print(f"It runs {metres_run(agent):.1f} metres in 50 seconds.")
