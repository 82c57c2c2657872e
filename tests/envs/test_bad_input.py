"""Each mistake gets one error that names it."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, ErgodicLQEnv, MeanVarianceEnv

NOT_DEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": -0.2}, "volatility. must be positive"),
        ({"sigma": [0.2, np.nan]}, "volatility. must be finite"),
        ({"mu": "high"}, "mu must be a number"),
        ({"mu": [0.1, 0.2], "sigma": [0.1, 0.2, 0.3]}, "one of each per asset"),
        ({"dt": 0.3}, "dt=0.3 does not divide horizon=1.*Use dt=1/3"),
        ({"dt": 0}, "dt must be positive"),
        ({"horizon": None}, "horizon must be a finite number"),
        ({"correlation": 1.5}, "between -1 and 1"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"correlation": [[0.04, 0.01], [0.01, 0.09]]}, "covariance matrix"),
        ({"correlation": NOT_DEFINITE}, "positive definite"),
        ({"mu": [0.1, 0.2], "correlation": np.eye(3)}, "describe 2 asset"),
        ({"prices": np.ones(252)}, "252 rows, and one episode needs 253"),
        ({"prices": [1, -0.01, 1], "dt": 0.5}, "row 1 .* Are these returns"),
        ({"prices": [1, np.nan, 1], "dt": 0.5}, "prices must be finite"),
        ({"windows": "rolling"}, "'random' or 'sequential'"),
        ({"temperature": -1}, "temperature"),
        ({"max_action": 0}, "max_action"),
        ({"render_mode": "human"}, "rgb_array"),
    ],
)
def test_a_market(arguments, message):
    with pytest.raises(ValueError, match=message):
        MeanVarianceEnv(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.nan}, "A must be finite"),
        ({"A": -np.eye(2), "state_cost": np.eye(3)}, r"state_cost has shape \(3, 3\)"),
        ({"state_cost": [[1, 1], [0, 1]]}, "symmetric"),
        ({"C": np.ones((2, 1, 1))}, "a matrix per Brownian motion"),
        ({"truncate_after": 0.015}, "does not divide truncate_after"),
    ],
)
def test_a_linear_system(arguments, message):
    with pytest.raises(ValueError, match=message):
        ErgodicLQEnv(**arguments)


WALK = Diffusion(lambda p, t, x, a: a, lambda p, t, x, a: 1.0, lambda p, t, x, a: x[..., 0], [0.0])


@pytest.mark.parametrize(
    ("diffusion", "arguments", "message"),
    [
        (WALK.drift, {}, "must be an ito_envs.Diffusion"),
        (replace(WALK, reward_rate=lambda p, t, x, a: x), {}, r"reward has shape \(1,\)"),
        (replace(WALK, action_size=2), {}, r"state of shape \(2,\)"),
        (replace(WALK, drift=lambda p, t, x, a: a[..., 1]), {}, "fails on its initial state"),
        (replace(WALK, action_size=0), {}, "action_size"),
        (replace(WALK, noise_size=0), {}, "noise_size"),
        (replace(WALK, params={"dt": 0.5}), {}, "sets params"),
        (WALK, {"horizon": 1, "truncate_after": 1}, "either it or horizon"),
        (WALK, {"discount_rate": -1}, "discount_rate"),
    ],
)
def test_your_own_diffusion(diffusion, arguments, message):
    with pytest.raises(ValueError, match=message):
        DiffusionEnv(diffusion, **arguments)


@pytest.mark.parametrize("max_action", [None, 10.0])
@pytest.mark.parametrize(
    ("action", "message"),
    [([np.nan], "NaN"), ([np.inf], "infinity"), (1.0, r"shape \(\)"), ([1, 2], r"shape \(2,\)"), ("buy", "numbers")],
)
def test_a_refused_action_leaves_the_episode_as_it_was(action, message, max_action):
    env, untouched = ErgodicLQEnv(max_action=max_action), ErgodicLQEnv()
    env.reset(seed=0), untouched.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert env.step([1.0])[0] == untouched.step([1.0])[0]


@pytest.mark.parametrize("env", [MeanVarianceEnv(dt=1.0), ErgodicLQEnv(truncate_after=0.01)])
def test_a_step_before_the_start_or_after_the_end(env):
    for _ in range(2):
        with pytest.raises(gym.error.ResetNeeded, match=r"Call reset\(\)"):
            env.step([0.0])
        env.reset()
        env.step([0.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"multipler": 2}, "takes: episode, multiplier"), ({"multiplier": np.nan}, "finite"), ({"episode": -1}, "from 0")],
)
def test_reset_options(options, message):
    with pytest.raises(ValueError, match=message):
        MeanVarianceEnv().reset(options=options)


@pytest.mark.parametrize("vector", [False, True])
def test_an_exploding_state_is_an_error_not_a_nan(vector):
    env = ErgodicLQEnv(A=1e30, initial_state=1.0)
    env = DiffusionVectorEnv(env, 2) if vector else env
    env.reset(seed=0)
    with np.errstate(all="ignore"), pytest.raises(FloatingPointError, match="unstable"):
        for _ in range(20):
            env.step(np.zeros(env.action_space.shape))
