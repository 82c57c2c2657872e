"""Riccati's equation, for dynamics whose mean is affine and whose covariance and reward are quadratic.

With y = (x, 1) and z = (x, 1, a), a critic is J = y' K y / 2, and the reward rate plus the expected change of J per
unit of time is a quadratic form z' H(K) z / 2. Setting dt = 0 in H gives the continuous-time problem.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg


class Unstabilisable(ValueError):
    """The state grows without bound under every policy."""


@dataclass(frozen=True, eq=False)
class QuadraticProblem:
    """y changes by `drift @ z` per unit of time, and the reward rate is z' reward z / 2.

    `spread(K)` is the form in z of trace(K covariance), for y's covariance per unit of time.
    `discount` is the factor per step.
    """

    drift: np.ndarray
    spread: Callable[[np.ndarray], np.ndarray]
    reward: np.ndarray
    dt: float
    discount: float = 1.0

    @property
    def states(self) -> int:
        return len(self.drift) - 1

    @property
    def actions(self) -> int:
        return len(self.reward) - len(self.drift)

    def change(self, critic: np.ndarray) -> np.ndarray:
        """The part of H that is linear in the critic."""
        keep = np.eye(*self.drift.shape)
        first_order = keep.T @ critic @ self.drift
        change = first_order + first_order.T + self.spread(critic) + self.dt * self.drift.T @ critic @ self.drift
        if self.discount == 1:
            return change
        return self.discount * change - (1 - self.discount) / self.dt * keep.T @ critic @ keep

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
        if self.discount == 1:
            matrix[-1, -1] = -2.0  # the critic's constant is arbitrary, so its place holds the average reward
        critic = np.linalg.solve(matrix, -self.close_loop(self.reward, gain).ravel()).reshape(size, size)
        if self.discount < 1:
            return critic, 0.0
        average_reward, critic[-1, -1] = float(critic[-1, -1]), 0.0
        return critic, average_reward

    def without_free_states(self, units: np.ndarray) -> "QuadraticProblem":
        """The same problem, in which the directions that never cost anything die away by themselves.

        They may run away under the best policy, which Riccati's stabilising solution would pay to prevent.
        """
        n, scales = self.states, np.append(units, 1.0)
        gain = self.greedy(np.zeros((n + 1, n + 1)))
        forms, basis = [self.close_loop(self.reward, gain)], np.zeros((n, 0))
        while True:
            rows = [(form * np.outer(scales, scales))[:n] for form in forms]
            stacked = np.hstack([basis, *(each / (abs(each).max() or 1.0) for each in rows)])
            wider = scipy.linalg.orth(stacked, rcond=1e-11)
            if wider.shape[1] == n:
                return self
            if wider.shape[1] == basis.shape[1]:
                break
            basis, costly = wider, np.pad(wider / units[:, None], ((0, 1), (0, 0)))
            forms = [self.close_loop(self.change(costly @ costly.T), gain)]
        kept = np.eye(n + 1)
        kept[:n, :n] = (basis @ basis.T).round(14) * units[:, None] / units
        fading = (np.eye(n + 1) - kept) @ np.eye(*self.drift.shape) / (2 * self.dt)
        return replace(
            self, drift=kept @ self.drift - fading, spread=lambda critic: self.spread(kept.T @ critic @ kept)
        )

    def stabilising_gain(self) -> np.ndarray:
        """Follow the Riccati equation backwards in time until its greedy policy is stable."""
        critic = np.zeros((self.states + 1,) * 2)
        gain = np.zeros((self.actions, self.states + 1))
        noisiness = np.trace(self.spread(np.eye(self.states + 1)))
        step = 0.02 / (1 + np.linalg.norm(self.drift) + noisiness)
        if self.dt and self.evaluate(gain) is None:
            with suppress(ValueError, np.linalg.LinAlgError):
                gain = self._gain_without_noise()
        for _ in range(0 if self._has_runaway_mode() else 200):
            if self.evaluate(gain) is not None:
                return gain
            for _ in range(100):
                gain = self.greedy(critic)
                rate = self.close_loop(self.reward + self.change(critic), gain)
                critic = critic + rate * step / (1 + step * np.linalg.norm(gain) ** 2)
            if abs(critic).max() > 1e12:
                break
        raise Unstabilisable("No policy keeps this system stable, so it has no optimum. Check A, B, C, D and dt.")

    def _has_runaway_mode(self) -> bool:
        """Hautus's test: whether the mean grows in a direction that no action moves."""
        free, pushed = self.drift[:-1, : self.states], self.drift[:-1, self.states + 1 :]
        return any(
            np.linalg.matrix_rank(np.hstack([free - rate * np.eye(self.states), pushed])) < self.states
            for rate in np.linalg.eigvals(free)
            if rate.real > 0 and (not self.dt or self.discount * abs(1 + rate * self.dt) ** 2 > 1)
        )

    def _gain_without_noise(self) -> np.ndarray:
        """Usually stable with the noise too, and found in any units."""
        x, a = slice(self.states), slice(self.states + 1, None)
        move = self.discount**0.5 * (np.eye(*self.drift.shape) + self.dt * self.drift)
        cost = -self.reward * self.dt
        critic = np.zeros((self.states + 1,) * 2)
        critic[x, x] = -scipy.linalg.solve_discrete_are(move[x, x], move[x, a], cost[x, x], cost[a, a], s=cost[x, a])
        return self.greedy(critic)

    def stationary_optimum(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The best gain, its critic and its average reward, by policy iteration."""
        gain = self.stabilising_gain()
        for _ in range(100):
            solved = self.evaluate(gain)
            if solved is None:
                break
            previous, gain = gain, self.greedy(solved[0])
            if np.allclose(gain, previous, rtol=1e-10, atol=1e-12 * max(1.0, abs(gain).max())):
                return gain, *solved
        raise ValueError("The best policy does not keep this system stable, so it has no optimum. Raise state_cost.")
