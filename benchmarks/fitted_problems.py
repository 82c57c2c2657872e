"""Problems for the fitted agent that are not in the suite, and changes of ours that it must not mind or must notice."""

from typing import Any

import gymnasium as gym
import numpy as np

from ito_envs import Diffusion, DiffusionEnv, Jump, array_namespace, stack


def furnace() -> DiffusionEnv:
    """Hold a furnace that radiates at 900 kelvin, with up to 40,000 watts. Time is in seconds."""
    diffusion = Diffusion(
        drift=lambda p, t, x, a: (a - 3e-8 * (x**4 - 300.0**4)) / 20_000,
        volatility=lambda p, t, x, a: 0.8,
        reward_rate=lambda p, t, x, a: -1e-6 * (x[..., 0] - 900) ** 2 - 2e-11 * a[..., 0] ** 2,
        initial_state=[600.0],
        action_low=0.0,
        action_high=40_000.0,
    )
    return DiffusionEnv(diffusion, dt=5.0, discount_rate=1e-3, truncate_after=2000.0, temperature=1e-4)


def dosing() -> DiffusionEnv:
    """Infuse a drug whose removal saturates, for 24 hours, to shrink a growth. Amounts are in grams."""

    def drift(p: Any, t: Any, x: Any, a: Any) -> Any:
        drug, log_size = x[..., 0], x[..., 1]
        return stack(a[..., 0] - 4e-4 * drug / (1e-3 + abs(drug)), 0.04 - 60 * drug - 0.02 * log_size)

    diffusion = Diffusion(
        drift=drift,
        volatility=lambda p, t, x, a: np.array([5e-5, 0.06]),
        reward_rate=lambda p, t, x, a: -4e7 * x[..., 0] ** 2 - 2e8 * a[..., 0] ** 2,
        terminal_reward=lambda p, x: -3000 * array_namespace(x).exp(x[..., 1]),
        initial_state=[0.0, 0.0],
        action_low=0.0,
        action_high=1.5e-3,
    )
    return DiffusionEnv(diffusion, dt=0.4, horizon=24.0, temperature=1.0)


def insurer() -> DiffusionEnv:
    """Pay dividends from a reserve of millions, which claims hit in jumps, until ruin. Time is in years."""
    claims = Jump(
        intensity=lambda p, t, x, a: 3.0,
        size=lambda p, t, x, a, noise: -4e5 * array_namespace(x).exp(0.4 * noise),
        noise_size=1,
    )
    diffusion = Diffusion(
        drift=lambda p, t, x, a: 2.1e6 - a,
        volatility=lambda p, t, x, a: 3e5,
        reward_rate=lambda p, t, x, a: a[..., 0] * (1 - a[..., 0] / 1.2e7),
        initial_state=[1e6],
        jumps=[claims],
        exit=lambda p, t, x: x[..., 0] <= 0,
        action_low=0.0,
        action_high=3e6,
    )
    return DiffusionEnv(diffusion, dt=0.04, discount_rate=0.2, truncate_after=12.0, temperature=1e4)


def tower() -> DiffusionEnv:
    """Calm four storeys that sway in the wind, by forces on two of them. Units are metres, newtons and seconds."""
    springs = 40.0 * (np.eye(4, k=1) + np.eye(4, k=-1) - np.diag([2, 2, 2, 1]))
    of_state, of_action = np.block([[np.zeros((4, 4)), np.eye(4)], [springs, -0.4 * np.eye(4)]]), np.eye(8)[5::2] / 3e5
    diffusion = Diffusion(
        drift=lambda p, t, x, a: x @ of_state.T + a @ of_action,
        volatility=lambda p, t, x, a: np.repeat([0.0, 0.02], 4),
        reward_rate=lambda p, t, x, a: -1e4 * (x[..., :4] ** 2).sum(axis=-1) - 4e-9 * (a**2).sum(axis=-1),
        initial_state=np.zeros(8),
        action_size=2,
        action_low=-2e5,
        action_high=2e5,
    )
    return DiffusionEnv(diffusion, dt=0.002, discount_rate=1.0, truncate_after=4.0, temperature=0.01)


def outbreak() -> DiffusionEnv:
    """Cut contacts during 120 days of an epidemic. The state is the infected share of a population."""
    diffusion = Diffusion(
        drift=lambda p, t, x, a: (0.18 * (1 - a) * (1 - 20 * x) - 0.1) * x + 1e-5,
        volatility=lambda p, t, x, a: 0.08 * x,
        reward_rate=lambda p, t, x, a: -9e8 * x[..., 0] - 2e7 * a[..., 0] ** 2,
        initial_state=[4e-3],
        action_low=0.0,
        action_high=0.9,
    )
    return DiffusionEnv(diffusion, dt=1.0, horizon=120.0, temperature=1e4)


def battery() -> DiffusionEnv:
    """Trade stored energy, in kilowatt hours, against a price that reverts. Time is in hours, and there is no end."""
    diffusion = Diffusion(
        drift=lambda p, t, x, a: stack(a[..., 0] - 0.01 * x[..., 0], 0.25 * (0.09 - x[..., 1])),
        volatility=lambda p, t, x, a: np.array([0.0, 0.02]),
        reward_rate=lambda p, t, x, a: -a[..., 0] * (x[..., 1] + 3e-5 * a[..., 0]) - 4 * (x[..., 0] / 1500 - 1) ** 4,
        initial_state=[1500.0, 0.09],
        action_low=-800.0,
        action_high=800.0,
    )
    return DiffusionEnv(diffusion, dt=0.25, truncate_after=100.0, temperature=0.1)


OWN = {make.__name__: make for make in (furnace, dosing, insurer, tower, outbreak, battery)}


class OtherUnits(gym.Wrapper):
    """The same problem with its observations, actions, rewards and time in other units, and another origin."""

    def __init__(self, env: gym.Env, state: float, origin: float, action: float, reward: float, time: float) -> None:
        super().__init__(env)
        old, size = env.metadata, env.observation_space.shape[0]
        is_clock = np.arange(size) == old["time_index"]
        self._factor, self._origin = np.where(is_clock, time, state), np.where(is_clock, 0.0, origin)
        self._action, self._reward = action, reward
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float64)
        self.action_space = gym.spaces.Box(env.action_space.low * action, env.action_space.high * action, dtype=float)
        self.metadata = {
            **old,
            "dt": old["dt"] * time,
            "horizon": old["horizon"] and old["horizon"] * time,
            "discount_rate": old["discount_rate"] / time,
            "regularizer": {**old["regularizer"], "temperature": old["regularizer"]["temperature"] * reward / time},
        }

    def reset(self, **arguments: Any) -> Any:
        observation, info = self.env.reset(**arguments)
        return observation * self._factor + self._origin, info

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self.env.step(action / self._action)
        return observation * self._factor + self._origin, reward * self._reward, *rest

    def in_first_units(self, agent: Any) -> Any:
        """The agent's policy, for the problem as it was."""
        return lambda seen: agent.mean_action(seen * self._factor + self._origin) / self._action


def poor_log(env: gym.Env, steps: int, seed: int) -> dict[str, np.ndarray]:
    """Transitions under a policy that ignores the state: it holds a level, uniform over half the range, for ten steps
    on average, and adds uniform noise of the same size."""
    rng, rows, half = np.random.default_rng(seed), [], env.action_space.high / 2
    observation, level = env.reset(seed=seed)[0], 0.0
    for _ in range(steps):
        level = rng.uniform(-half, half) if rng.random() < 0.1 else level
        action = level + rng.uniform(-half, half)
        reached, reward, terminated, truncated, _ = env.step(action)
        rows.append((observation, action, reward, reached, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else reached
    names = ("observation", "action", "reward", "next_observation", "terminated", "truncated")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
