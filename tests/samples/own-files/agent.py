"""An agent of your own: a random search for a linear policy.

    itogym train problem.py:make --agent agent.py:RandomSearch
    itogym compare problem.py:make --agents agent.py:RandomSearch,ppo --set agent.py:RandomSearch.spread=0.5

`train` and `compare` take any class with this constructor, these four methods and `num_timesteps`.
"""

import numpy as np


class RandomSearch:
    def __init__(self, env, seed=0, spread=0.3):
        self.env, self.spread, self.rng = env, spread, np.random.default_rng(seed)
        self.weights = np.zeros((env.observation_space.shape[0] + 1, env.action_space.shape[0]))
        self.num_timesteps = 0

    def _act(self, weights, observation):
        space = self.env.action_space
        return np.clip(observation @ weights[1:] + weights[0], space.low, space.high)

    def _play(self, weights, seed):
        """The discounted reward of one episode."""
        metadata, total = self.env.metadata, 0.0
        observation, _ = self.env.reset(seed=seed)
        for step in range(1000):
            observation, reward, terminated, truncated, _ = self.env.step(self._act(weights, observation))
            total += np.exp(-metadata["discount_rate"] * metadata["dt"] * step) * reward
            self.num_timesteps += 1
            if terminated or truncated:
                break
        return total

    def learn(self, total_timesteps):
        """Try a random change and its opposite on the same noise, and move a little towards the better one."""
        end = self.num_timesteps + total_timesteps
        while self.num_timesteps < end:
            change = self.spread * self.rng.standard_normal(self.weights.shape)
            seed = int(self.rng.integers(2**31))
            gain = self._play(self.weights + change, seed) - self._play(self.weights - change, seed)
            self.weights = self.weights + np.sign(gain) * change / 3
        return self

    def predict(self, observation, deterministic=True):
        """The action for one observation or a batch, and None, as in Stable-Baselines3."""
        return self._act(self.weights, np.asarray(observation)), None

    def save(self, path):
        np.savez(path, weights=self.weights, spread=self.spread, steps=self.num_timesteps)

    @classmethod
    def load(cls, path, env):
        with np.load(path) as stored:
            agent = cls(env, seed=int(stored["steps"]), spread=float(stored["spread"]))
            agent.weights, agent.num_timesteps = stored["weights"], int(stored["steps"])
        return agent
