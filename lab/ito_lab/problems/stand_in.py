"""What a discount costs on the ergodic task, where Stable-Baselines3 needs one as a stand-in for the average reward."""

import math

import numpy as np

from ito_envs import ErgodicLQEnv, solutions


def discounted_optimum(env: ErgodicLQEnv, discount_rate: float) -> solutions.AffinePolicy:
    """The best policy on the time grid under a discount, by policy iteration from the ergodic one.

    With y = (x, 1) and z = (x, 1, a), the next y is (F + sum_j G_j noise_j) z and the reward is z' R z.
    A value y' K y makes that of an action z' (R + discount * sum M' K M) z, summed over M = F and each G_j.
    """
    ergodic = solutions.linear_quadratic_optimum(env).policy
    params, dt = env.simulator.params, env.metadata["dt"]
    discount, size = math.exp(-discount_rate * dt), len(params["A"])
    if discount == 1:
        return ergodic.mean_action()

    def with_constant(matrix: np.ndarray) -> np.ndarray:
        return np.insert(np.insert(matrix, size, 0.0, axis=-1), size, 0.0, axis=-2)

    drift = with_constant(np.vstack([params["A"], params["B"]]).T)
    noise = with_constant(np.vstack([params["C"], params["D"]]).reshape(drift.shape[1] - 1, size, -1).T)
    moves = [np.eye(*drift.shape) + drift * dt, *(noise * math.sqrt(dt))]
    reward = with_constant(params["quadratic_reward"]) * dt
    reward[size] = reward[:, size] = np.insert(params["linear_reward"], size, 0.0) * dt / 2

    gain = np.column_stack([ergodic.slope, ergodic.intercept])
    for _ in range(100):
        lift = np.vstack([np.eye(size + 1), gain])
        onward = discount * sum(np.kron((move @ lift).T, (move @ lift).T) for move in moves)
        value = np.linalg.solve(np.eye((size + 1) ** 2) - onward, (lift.T @ reward @ lift).ravel())
        form = reward + discount * sum(move.T @ value.reshape(size + 1, -1) @ move for move in moves)
        previous, gain = gain, -np.linalg.solve(form[size + 1 :, size + 1 :], form[size + 1 :, : size + 1])
        if np.allclose(gain, previous, rtol=1e-10, atol=1e-12):
            break
    return solutions.AffinePolicy(gain[:, :-1], gain[:, -1])


def discount_regret(env: ErgodicLQEnv, discount_rate: float) -> float:
    """The regret of a perfect learner of the discounted task."""
    reached = solutions.linear_quadratic_value(env, discounted_optimum(env, discount_rate)).average_reward
    return max(0.0, solutions.linear_quadratic_optimum(env).average_reward - reached)
