"""Closed forms of the ergodic linear-quadratic task.

With y = (x, 1) and z = (x, 1, a), a critic is J = y' K y / 2, and the reward rate plus the expected change of J per
unit of time is a quadratic form z' H(K) z / 2. Setting dt = 0 in H gives the continuous-time problem.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_envs.linear_quadratic import ErgodicLQEnv
from ito_envs.solutions.affine import AffinePolicy, entropy, single_env


@dataclass(frozen=True, eq=False)
class AverageReward:
    """A policy's long-run reward per unit of time, without the entropy bonus, and its critic x' Q x / 2 + l' x.

    Where the state's variance grows without bound, `average_reward` is minus infinity and the critic is None.
    """

    average_reward: float
    entropy: float
    critic_quadratic: np.ndarray | None
    critic_linear: np.ndarray | None


@dataclass(frozen=True, eq=False)
class LinearQuadraticOptimum:
    """The best exploring `policy`, its critic, and the paper's two benchmarks.

    `average_reward` is that of the mean action, and `exploring_average_reward` is that less the cost of exploring.
    Departing from the best action by d changes the reward rate by d' action_curvature d / 2.
    """

    policy: AffinePolicy
    average_reward: float
    exploring_average_reward: float
    action_curvature: np.ndarray
    critic_quadratic: np.ndarray
    critic_linear: np.ndarray


class _Problem:
    def __init__(self, env: Any, continuous: bool) -> None:
        env = single_env(env, ErgodicLQEnv)
        params = env.simulator.params
        self.actions, self.states = params["B"].shape
        n = self.states
        self.dt = 0.0 if continuous else params["dt"]
        self.temperature = env.metadata["regularizer"]["temperature"]

        def with_constant(matrix: np.ndarray) -> np.ndarray:
            return np.insert(np.insert(matrix, n, 0.0, axis=-1), n, 0.0, axis=-2)

        self.drift = with_constant(np.vstack([params["A"], params["B"]]).T)
        self.volatility = with_constant(np.vstack([params["C"], params["D"]]).reshape(n + self.actions, n, -1).T)
        self.reward = with_constant(2 * params["quadratic_reward"])
        self.reward[n] = self.reward[:, n] = np.insert(params["linear_reward"], n, 0.0)

    def change(self, critic: np.ndarray) -> np.ndarray:
        """The part of H that is linear in the critic."""
        first_order = np.eye(*self.drift.shape).T @ critic @ self.drift
        second_order = sum(motion.T @ critic @ motion for motion in self.volatility)
        return first_order + first_order.T + second_order + self.dt * self.drift.T @ critic @ self.drift

    def action_blocks(self, critic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H's curvature in the action, and its terms that mix the action with y."""
        rows = (self.reward + self.change(critic))[self.states + 1 :]
        return rows[:, self.states + 1 :], rows[:, : self.states + 1]

    def greedy(self, critic: np.ndarray) -> np.ndarray:
        curvature, cross = self.action_blocks(critic)
        if np.linalg.eigvalsh(curvature).max() >= 0:
            raise ValueError("The reward has no maximum over actions. Raise action_cost or state_cost.")
        return -np.linalg.solve(curvature, cross)

    def close_loop(self, form: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """A form in z as one in y, under the action gain @ y."""
        lift = np.vstack([np.eye(self.states + 1), gain])
        return lift.T @ form @ lift

    def evaluate(self, gain: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Solve the Poisson equation for the critic and the average reward. None if the loop is unstable."""
        size = self.states + 1
        units = np.eye(size**2).reshape(-1, size, size)
        operator = np.array([self.close_loop(self.change((unit + unit.T) / 2), gain) for unit in units])
        operator -= (units - units.swapaxes(1, 2)) / 2 / max(self.dt, 1.0)  # damp the antisymmetric part
        on_states = operator.reshape((size,) * 4)[:-1, :-1, :-1, :-1].reshape(self.states**2, -1)
        rates = np.linalg.eigvals(on_states)
        if (2 * rates.real + self.dt * abs(rates) ** 2).max() >= -1e-12:
            return None
        matrix = operator.reshape(size**2, -1).T
        matrix[-1, -1] = -2.0  # the critic's constant is arbitrary, so its place holds the average reward
        critic = np.linalg.solve(matrix, -self.close_loop(self.reward, gain).ravel()).reshape(size, size)
        average_reward, critic[-1, -1] = float(critic[-1, -1]), 0.0
        return critic, average_reward

    def stabilising_gain(self) -> np.ndarray:
        """Follow the Riccati equation backwards in time until its greedy policy is stable."""
        critic = np.zeros((self.states + 1,) * 2)
        gain = np.zeros((self.actions, self.states + 1))
        step = 0.02 / (1 + np.linalg.norm(self.drift) + np.linalg.norm(self.volatility) ** 2)
        for _ in range(200):
            if self.evaluate(gain) is not None:
                return gain
            for _ in range(100):
                gain = self.greedy(critic)
                rate = self.close_loop(self.reward + self.change(critic), gain)
                critic = critic + rate * step / (1 + step * np.linalg.norm(gain) ** 2)
            if abs(critic).max() > 1e12:
                break
        raise ValueError("No policy keeps this system stable, so it has no optimum. Check A, B, C, D and dt.")


def linear_quadratic_value(env: Any, policy: AffinePolicy, *, continuous: bool = False) -> AverageReward:
    """The exact average reward on the time grid, or with `continuous` in its limit."""
    problem = _Problem(env, continuous)
    slope, intercept, covariance = (part[0] for part in policy.per_step(1, problem.states, problem.actions))
    solved = problem.evaluate(np.column_stack([slope, intercept]))
    if solved is None:
        return AverageReward(-math.inf, float(entropy(covariance)), None, None)
    critic, average_reward = solved
    exploration = float(np.vdot(problem.action_blocks(critic)[0], covariance)) / 2
    return AverageReward(average_reward + exploration, float(entropy(covariance)), critic[:-1, :-1], critic[:-1, -1])


def linear_quadratic_optimum(env: Any, *, continuous: bool = False) -> LinearQuadraticOptimum:
    """Solve the Riccati equation by policy iteration, on the time grid or with `continuous` in its limit."""
    problem = _Problem(env, continuous)
    gain = problem.stabilising_gain()
    for _ in range(100):
        solved = problem.evaluate(gain)
        if solved is None:
            break
        critic, average_reward = solved
        previous, gain = gain, problem.greedy(critic)
        if np.allclose(gain, previous, rtol=1e-10, atol=1e-12):
            curvature = problem.action_blocks(critic)[0]
            covariance = -problem.temperature * np.linalg.inv(curvature)
            return LinearQuadraticOptimum(
                policy=AffinePolicy(gain[:, :-1], gain[:, -1], covariance),
                average_reward=average_reward,
                exploring_average_reward=average_reward - problem.temperature * problem.actions / 2,
                action_curvature=curvature,
                critic_quadratic=critic[:-1, :-1],
                critic_linear=critic[:-1, -1],
            )
    raise ValueError("The best policy does not keep this system stable, so it has no optimum. Raise state_cost.")
