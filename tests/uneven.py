"""An environment whose steps have given lengths. It imports no JAX, so it starts quickly in another process."""

import gymnasium as gym
import numpy as np


class Uneven(gym.Env):
    """Its state is the time elapsed, plus `noise`, and each step pays 1. The last of `lengths` truncates it."""

    observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, lengths, noise=0.0, **metadata):
        self.lengths, self.noise, self.metadata = lengths, noise, {"dt": 0.1, **metadata}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count, self.time = 0, 0.0
        return self.noise * self.np_random.standard_normal(1), {}

    def step(self, action):
        dt = self.lengths[self.count]
        self.count, self.time = self.count + 1, self.time + (dt if isinstance(dt, float) else 0.0)
        observation = self.time + self.noise * self.np_random.standard_normal(1)
        return observation, 1.0, False, self.count == len(self.lengths), {"dt": dt}


def skipping():
    return gym.wrappers.MaxAndSkipObservation(Uneven([0.1] * 9), 2)
