"""`ExpectedShortfall` pays what the worst episodes earn on average."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, solutions
from ito_wrappers import ExpectedShortfall, vector


def coin():
    flips = Diffusion(exact_transition=lambda p, t, x, a, z: (x, z[..., 0] / 2**0.5), initial_state=[0.0])
    return DiffusionEnv(flips, 0.5, horizon=1.0, risk={"measure": "expected-shortfall", "level": 0.9})


@pytest.mark.parametrize("copies", [None, 16])
def test_the_mean_payment_is_the_shortfall_of_a_normal_reward(copies):
    env = ExpectedShortfall(coin()) if copies is None else vector.ExpectedShortfall(DiffusionVectorEnv(coin(), copies))
    action, paid = 0 * env.action_space.sample(), []
    for seed in range(3200 // (copies or 1)):
        env.reset(seed=seed)
        assert not np.any(env.step(action)[1])
        paid.append(env.step(action)[1])
    known = -stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1
    assert abs(np.mean(paid) - known) < 4 * np.std(paid) / 3200**0.5 < abs(np.mean(paid) - stats.norm.ppf(0.1))


def test_the_score_through_it_is_the_shortfall():
    found = solutions.score(ExpectedShortfall(coin()), lambda seen: 0 * seen[:, :1], episodes=512)
    assert abs(found.objective + stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1) < 4 * found.objective_error < 1


def test_it_needs_a_risk_and_leaves_none():
    for env in (gym.make("Escape-v0"), ExpectedShortfall(coin())):
        with pytest.raises(ValueError, match="there is none"):
            ExpectedShortfall(env)
