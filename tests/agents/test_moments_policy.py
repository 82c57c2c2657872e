"""The portfolio policy that is told its assets' second moments."""

import gymnasium as gym
import numpy as np
import pytest

import ito_envs  # noqa: F401
from ito_agents import NewtonActorCritic, load


def test_newton_finds_the_plug_in_slope_and_the_agent_loads(tmp_path):
    covariance = 0.05**2 * (0.7 + 0.3 * np.eye(3)) * np.outer([1, 2, 0.2], [1, 2, 0.2])
    returns = np.random.default_rng(0).multivariate_normal([0.02, 0.01, 0.002], covariance, 2000)
    env = gym.make("MeanVariance-v0", prices=np.cumprod(1 + returns, axis=0), dt=1 / 12, interest_rate=0)
    moments = 12 * returns.T @ returns / len(returns)
    policy = {"name": "mean-variance-moments", "second_moments": moments}
    agent = NewtonActorCritic(env, seed=0, policy=policy, batch_size=2000).learn(24_000)
    best = np.linalg.solve(moments, 12 * returns.mean(axis=0))
    miss = agent.parameters.policy["slope"] - best
    assert miss @ moments @ miss < 16 * 3**2 / 2000 < best @ moments @ best / 10  # its mean is assets^2 / years
    agent.save(tmp_path / "agent.npz")
    np.testing.assert_array_equal(load(tmp_path / "agent.npz").mean_action([0, 1]), agent.mean_action([0, 1]))
    for wrong in (np.ones((3, 3)), np.eye(2), None):
        with pytest.raises(ValueError, match="second_moments"):
            NewtonActorCritic(env, policy=policy | {"second_moments": wrong})
