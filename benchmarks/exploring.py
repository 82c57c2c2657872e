"""How near the paper's agent with networks comes to the exploratory optimum of `DoubleWell-v0`.

    python benchmarks/exploring.py [--temperature 4] [--seeds 3] [--steps 4000000]

The yardstick is the policy of the agent's own kind that is nearest to Gibbs's: a squashed Gaussian with a free mean at
each state and one variance.
"""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import optimize

from ito_agents import OnlineActorCritic
from ito_envs import DiffusionVectorEnv, solutions
from ito_lab.rendering import markdown_table

_PATHS = 4096


class NearestGaussian:
    """It has the least mean divergence from the policy of `best`, at the states where that goes."""

    def __init__(self, env: Any, best: solutions.Exploration) -> None:
        self._bound, self._states = env.action_space.high[0], np.linspace(-2, 2, 41)
        self._nodes, weights = np.polynomial.hermite_e.hermegauss(21)
        self._weights, self._rng = weights / weights.sum(), np.random.default_rng(0)
        actions = np.linspace(-1, 1, 201) * self._bound
        logs = [best.log_density(np.full((len(actions), 1), each), actions[:, None]) for each in self._states]
        copies, visits = DiffusionVectorEnv(env.unwrapped, 512), np.zeros(len(self._states))
        seen = copies.reset(seed=0)[0]
        for step in range(copies.simulator.truncation_steps or 0):
            nearest = abs(seen - self._states).argmin(axis=1)
            np.add.at(visits, nearest, np.exp(-env.metadata["discount_rate"] * env.metadata["dt"] * step))
            seen = copies.step(best.predict(seen)[0])[0]

        def divergences(means: np.ndarray, spread: float) -> np.ndarray:
            drawn = self._squashed(means[:, None] + spread * self._nodes)
            own = [np.interp(*each) for each in zip(drawn, [actions] * len(logs), logs, strict=True)]
            return -self._entropy(means, spread) - own @ self._weights

        def means_for(spread: float) -> np.ndarray:
            tried = np.linspace(-2, 2, 401) * self._bound
            return tried[np.argmin([divergences(np.full(len(logs), each), spread) for each in tried], axis=0)]

        found = optimize.minimize_scalar(lambda each: visits @ divergences(means_for(each), each), bounds=(0.01, 8))
        self._spread, self._means = found.x, means_for(found.x)

    def _squashed(self, values: np.ndarray) -> np.ndarray:
        return self._bound * np.tanh(values / self._bound)

    def _entropy(self, means: np.ndarray, spread: float) -> np.ndarray:
        slopes = -2 * np.log(np.cosh((means[:, None] + spread * self._nodes) / self._bound))
        return np.log(2 * np.pi * np.e * spread**2) / 2 + slopes @ self._weights

    def predict(self, seen: np.ndarray, deterministic: bool = False) -> tuple[np.ndarray, None]:
        return self._squashed(self._rng.normal(np.interp(seen, self._states, self._means), self._spread)), None

    def entropy(self, seen: np.ndarray) -> np.ndarray:
        return self._entropy(np.interp(seen[:, 0], self._states, self._means), self._spread)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--temperature", type=float, default=4.0)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=4_000_000)
    arguments = parser.parse_args()
    env = gym.make("DoubleWell-v0", temperature=arguments.temperature)
    best = solutions.solve(env, temperature=arguments.temperature)
    policies = {"Gibbs": best, "the nearest Gaussian": NearestGaussian(env, best), "untrained": OnlineActorCritic(env)}
    for seed in range(1, 1 + arguments.seeds):
        copies = DiffusionVectorEnv(env.unwrapped, 64)
        policies[f"learnt, seed {seed}"] = OnlineActorCritic(copies, seed=seed).learn(arguments.steps)
    scores = {
        name: solutions.score(env, each, temperature=arguments.temperature, episodes=_PATHS)
        for name, each in policies.items()
    }
    print(f"The exploratory optimum is {best.objective:.4f}, to within {best.error:.1g}.\n")
    rows = [[name, f"{each.regret:.3f} ± {each.regret_error:.3f}"] for name, each in scores.items()]
    print(markdown_table(["policy", "regret"], rows))


if __name__ == "__main__":
    main()
