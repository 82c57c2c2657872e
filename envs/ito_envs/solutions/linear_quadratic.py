"""Closed forms of the ergodic linear-quadratic task."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_envs.linear_quadratic import ErgodicLQEnv
from ito_envs.solutions.affine import AffinePolicy, entropy, single_env
from ito_envs.solutions.riccati import QuadraticProblem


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


def quadratic_problem(env: Any, continuous: bool = False) -> QuadraticProblem:
    params = single_env(env, ErgodicLQEnv).simulator.params
    m, n = params["B"].shape

    def with_constant(matrix: np.ndarray) -> np.ndarray:
        return np.insert(np.insert(matrix, n, 0.0, axis=-1), n, 0.0, axis=-2)

    additive = np.zeros((params["additive_noise"].shape[1], n + 1, n + 1 + m))
    additive[:, :n, n] = params["additive_noise"].T
    motions = [*with_constant(np.vstack([params["C"], params["D"]]).reshape(n + m, n, -1).T), *additive]
    reward = with_constant(2 * params["quadratic_reward"])
    reward[n] = reward[:, n] = np.insert(params["linear_reward"], n, 0.0)
    return QuadraticProblem(
        drift=with_constant(np.vstack([params["A"], params["B"]]).T),
        spread=lambda critic: np.sum([motion.T @ critic @ motion for motion in motions], axis=0),
        reward=reward,
        dt=0.0 if continuous else params["dt"],
    )


def linear_quadratic_value(env: Any, policy: AffinePolicy, *, continuous: bool = False) -> AverageReward:
    """Compute a policy's long-run average reward exactly.

    Args:
        env: an `ErgodicLQ-v0`. Its bound on actions is ignored.
        policy: an `AffinePolicy`.
        continuous: whether to take the limit of small `dt`, in place of the environment's own time grid.

    Returns:
        A record of the `average_reward` without the entropy bonus, the policy's `entropy`, and the critic
        `x' Q x / 2 + l' x` as `critic_quadratic` and `critic_linear`. If the policy is unstable, the reward is minus
        infinity and the critic is None.
    """
    problem = quadratic_problem(env, continuous)
    slope, intercept, covariance = (part[0] for part in policy.per_step(1, problem.states, problem.actions))
    solved = problem.evaluate(np.column_stack([slope, intercept]))
    if solved is None:
        return AverageReward(-math.inf, float(entropy(covariance)), None, None)
    critic, average_reward = solved
    exploration = float(np.vdot(problem.action_blocks(critic)[0], covariance)) / 2
    return AverageReward(average_reward + exploration, float(entropy(covariance)), critic[:-1, :-1], critic[:-1, -1])


def linear_quadratic_optimum(env: Any, *, continuous: bool = False) -> LinearQuadraticOptimum:
    """Find the best policy, by solving the Riccati equation with policy iteration.

    Args:
        env: an `ErgodicLQ-v0`. Its bound on actions is ignored.
        continuous: whether to take the limit of small `dt`, in place of the environment's own time grid.

    Returns:
        A record of the best exploring `policy`, the `average_reward` of its mean action, and the
        `exploring_average_reward`. It also holds the critic, as `critic_quadratic` and `critic_linear`, and
        `action_curvature`, the second derivative of the gain from an action.
    """
    problem = quadratic_problem(env, continuous)
    temperature = single_env(env, ErgodicLQEnv).metadata["regularizer"]["temperature"]
    gain, critic, average_reward = problem.stationary_optimum()
    curvature = problem.action_blocks(critic)[0]
    return LinearQuadraticOptimum(
        policy=AffinePolicy(gain[:, :-1], gain[:, -1], -temperature * np.linalg.inv(curvature)),
        average_reward=average_reward,
        exploring_average_reward=average_reward - temperature * problem.actions / 2,
        action_curvature=curvature,
        critic_quadratic=critic[:-1, :-1],
        critic_linear=critic[:-1, -1],
    )
