"""The fitted agent behind imperfect sensors, with default settings.

    python benchmarks/filters.py [NAME]... [--seeds N ...]

Each is `DoubleWell-v0`. The yardstick is the solver's policy behind a filter that knows the equations.
"""

import argparse
import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from ito_agents import FittedActorCritic
from ito_envs import solutions
from ito_wrappers import Sensors

CASES: dict[str, tuple[dict[str, Any], int]] = {  # the sensors, and how many times shorter the steps are
    "noisy": ({"noise": 0.1}, 1),
    "quantised": ({"resolution": 0.25}, 1),
    "late": ({"delay": 3}, 1),
    "noisy-fine": ({"noise": 0.1}, 10),
}
PATHS, DISCOUNT_TIMES = 1000, 5


class Well:
    """The problem's own step and these sensors, on many paths at once."""

    def __init__(self, env: Any, noise: float = 0.0, resolution: float = 0.0, delay: int = 0) -> None:
        self.env, self.noise, self.resolution, self.delay = env, noise, resolution, delay
        self.simulator, self.dt = env.unwrapped.simulator, env.metadata["dt"]

    def step(self, states: np.ndarray, actions: np.ndarray, noise: float | np.ndarray) -> Any:
        shocks = np.zeros((len(states), self.simulator.dynamics.noise_size)) + noise
        return self.simulator.dynamics.step(self.simulator.params, 0.0, states, actions, shocks)

    def returns(self, act: Any) -> np.ndarray:
        """`act` takes readings and its memory, and returns actions and its memory."""
        rng, rate, memory, total = np.random.default_rng(0), self.env.metadata["discount_rate"], None, 0.0
        states = np.array([self.env.reset(seed=seed)[0] for seed in range(PATHS)])
        waiting = [0 * states] * self.delay
        for count in range(round(DISCOUNT_TIMES / rate / self.dt)):
            readings = states + self.noise * rng.standard_normal(states.shape)
            readings = np.round(readings / self.resolution) * self.resolution if self.resolution else readings
            actions, memory = act(readings, memory)
            waiting.append(np.reshape(actions, states.shape))
            step = self.step(states, waiting.pop(0), rng.standard_normal(states.shape))
            states, total = step.state, total + step.reward * np.exp(-rate * count * self.dt)
        return total

    def knowing(self, readings: np.ndarray, memory: Any) -> Any:
        """An extended Kalman filter, carried forward over the actions that are still on their way."""
        error = self.noise**2 + self.resolution**2 / 12 + 1e-12
        mean, variance, waiting = memory or (readings, 1e3, [0 * readings] * self.delay)
        mean, variance = mean + variance / (variance + error) * (readings - mean), variance * error / (variance + error)
        ahead = mean
        for action in waiting:
            ahead = self.step(ahead, action, 0.0).state
        due, *waiting = queue = [*waiting, self.best.predict(ahead)[0]]
        calm, shaken, nudged = (self.step(mean + by, due, noise).state for by, noise in ((0, 0), (0, 1), (1e-4, 0)))
        return queue[-1], (calm, ((nudged - calm) / 1e-4) ** 2 * variance + (shaken - calm) ** 2, waiting)

    def yardsticks(self) -> tuple[float, float]:
        self.best, plain = solutions.solve(self.env), solutions.plain_policy(self.env)
        return self.returns(self.knowing).mean(), self.returns(lambda readings, _: (plain(readings), None)).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22])
    arguments, dt = parser.parse_args(), gym.make("DoubleWell-v0").metadata["dt"]
    warnings.simplefilter("ignore")
    for name in arguments.names or CASES:
        sensors, finer = CASES[name]
        well = Well(gym.make("DoubleWell-v0", dt=dt / finer), **sensors)
        best, plain = well.yardsticks()
        for seed in arguments.seeds:
            started, env = time.process_time(), Sensors(gym.make("DoubleWell-v0", dt=dt / finer), **sensors)
            agent = FittedActorCritic(env, seed=seed).learn(25_000 * finer)
            seconds = time.process_time() - started
            own = well.returns(lambda seen, state, agent=agent: agent.predict(seen, state, deterministic=True)).mean()
            missed, filtered = (best - own) / (best - plain), "a" if agent.has_memory else "no"
            print(
                f"{name}, seed {seed}: {missed:.4f} missed, {filtered} filter, {seconds:.0f} s",
                *agent.notes,
                flush=True,
            )


if __name__ == "__main__":
    main()
