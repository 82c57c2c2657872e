import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import ito_envs  # noqa: F401
from ito_wrappers import vector


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_multiplier_is_consistent_on_the_native_mean_variance_environment(mode):
    inner = gym.make_vec("MeanVariance-v0", 8, dt=0.25, autoreset_mode=mode)
    env = vector.LagrangeMultiplier(vector.BoundedAction(inner, -2, 2), multiplier=2.0, episodes_per_update=8)
    observations, _ = env.reset(seed=0)
    w, misses = 2.0, []
    while len(misses) < 5:
        observations, rewards, ended, _, info = env.step(np.full((8, 1), 0.5, np.float32))
        if not ended.any():
            continue
        x = info["terminal_wealth"]
        last = np.stack(info["final_obs"]) if mode is AutoresetMode.SAME_STEP else observations
        np.testing.assert_allclose(last[:, 1], x - w)
        np.testing.assert_allclose(rewards, (w - 1.4) ** 2 - (x - w) ** 2)
        misses.append(x.mean() - 1.4)
        w = 2.0 - 0.05 * sum(misses)
        if mode is AutoresetMode.DISABLED:
            env.reset(options={"reset_mask": ended})
    assert env.multiplier == pytest.approx(w)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_horizon_restarts_the_native_linear_quadratic_environment(mode):
    env = vector.ContinuousTime(gym.make_vec("ErgodicLQ-v0", 3, autoreset_mode=mode), horizon=0.02)
    first, _ = env.reset(seed=0)
    steps = [env.step(np.ones((3, 1))) for _ in range(3 if mode is AutoresetMode.NEXT_STEP else 2)]
    assert steps[0][0][:, 1].all() and steps[1][2].all()
    np.testing.assert_array_equal(steps[-1][0], first)
