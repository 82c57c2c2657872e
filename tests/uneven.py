"""An environment whose steps have given lengths. It imports no JAX, so it starts quickly in another process."""

import gymnasium as gym
import numpy as np


class Uneven(gym.Env):
    """Its state is the time elapsed, and each step pays 1. It is truncated after the last of `lengths`."""

    observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, lengths, **metadata):
        self.lengths, self.metadata = lengths, {"dt": 0.1, **metadata}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count, self.time = 0, 0.0
        return np.zeros(1), {}

    def step(self, action):
        dt = self.lengths[self.count]
        self.count, self.time = self.count + 1, self.time + (dt if isinstance(dt, float) else 0.0)
        return np.array([self.time]), 1.0, False, self.count == len(self.lengths), {"dt": dt}
