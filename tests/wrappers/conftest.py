import gymnasium as gym
import numpy as np
import pytest


class Wealth(gym.Env):
    """Wealth starts at 1 and grows by the action for `steps` steps. Pays the mean-variance reward, and 0.25 a step."""

    def __init__(self, steps=3, noise=0.0):
        self.metadata = {"render_modes": [], "dt": 0.5, "constraint": {"target": 1.4, "state_index": 1}}
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.steps, self.noise, self.w = steps, noise, 1.4

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.w = (options or {}).get("multiplier", self.w)
        self.count, self.x = 0, 1.0
        return np.array([0.0, self.x]), {"count": 0, "fresh": True}

    def step(self, action):
        self.count += 1
        self.x += action[0] + self.noise * self.np_random.standard_normal()
        ended = self.count == self.steps
        reward = 0.25 + ended * ((self.w - 1.4) ** 2 - (self.x - self.w) ** 2)
        return np.array([0.5 * self.count, self.x]), float(reward), ended, False, {"count": self.count}


@pytest.fixture(scope="session")
def wealth():
    return Wealth
