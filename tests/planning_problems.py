"""A hand-written model whose optimum is known."""

import math

import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_discrete_are

from ito_agents import Model, Step

DT, KEPT = 0.05, math.exp(-0.05)


class Tank(Model):
    """dX = (a - X / 2) dt + dW / 2 from 1, which costs X^2 + a^2 / 2. `units` are those of X, a and the cost."""

    def __init__(self, units=(1.0, 1.0, 1.0), bound=3.0, **keywords):
        super().__init__(
            dt=DT, discount_rate=1.0, action_low=-bound * units[1], action_high=bound * units[1], **keywords
        )
        self.units = units

    def start(self, noise):
        return jnp.array([self.units[0]])

    def step(self, time, state, action, noise):
        x, a = state / self.units[0], action / self.units[1]
        reached = x + (a - x / 2) * DT + DT**0.5 * noise / 2
        return Step(reached * self.units[0], -jnp.sum(x**2 + a**2 / 2) * DT * self.units[2])


def best_gain(action_cost=0.5):
    a, b = np.array([[1 - DT / 2]]) * KEPT**0.5, np.array([[DT]]) * KEPT**0.5
    value = solve_discrete_are(a, b, np.array([[DT]]), np.array([[action_cost * DT]]))
    return -(b * value * a / (action_cost * DT + b * value * b)).item()


def objective_of_gain(gain):
    per_square = -(1 + gain**2 / 2) * DT / (1 - KEPT * (1 + (gain - 0.5) * DT) ** 2)
    return per_square * (1 + KEPT / (1 - KEPT) * DT / 4)


def tank_log(rows):
    env, rng, columns = Tank().as_env(truncate_after=5.0), np.random.default_rng(0), []
    observation, _ = env.reset(seed=0)
    for action in rng.uniform(-3, 3, (rows, 1)):
        reached, reward, _, truncated, _ = env.step(action)
        columns.append((observation, action, reward, reached, truncated))
        observation = env.reset()[0] if truncated else reached
    names = ("observation", "action", "reward", "next_observation", "truncated")
    return dict(zip(names, map(np.array, zip(*columns, strict=True)), strict=True))
