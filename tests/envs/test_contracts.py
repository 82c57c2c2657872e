"""What Gymnasium and Stable-Baselines3 require of an environment."""

import json
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from ito_envs import DiffusionVectorEnv, ErgodicLQEnv, MeanVarianceEnv

MV, LQ = "MeanVariance-v0", "ErgodicLQ-v0"
PRICES = np.exp(np.random.default_rng(0).normal(0, 0.1, (30, 2)).cumsum(axis=0)).tolist()
every_form = pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (MV, {}),
        (MV, {"mu": [0.1, 0.2], "correlation": 0.3}),
        (MV, {"prices": PRICES, "dt": 0.25}),
        (MV, {"prices": PRICES, "dt": 0.25, "windows": "sequential"}),
        (LQ, {}),
        (LQ, {"A": [[-1, 0.2], [0, -1]], "B": [[1], [0]], "D": [[1], [1]], "cross_cost": 0}),
    ],
)
both = pytest.mark.parametrize("env_id", [MV, LQ])


def assert_warns_only(check, env, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(env)
    messages = [str(warning.message) for warning in caught]
    assert [message for message in messages if not any(text in message for text in expected)] == []


@every_form
def test_gymnasiums_checker(env_id, arguments):
    expected = ("symmetric and normalized", "minimum value is -infinity", "maximum value is infinity")
    assert_warns_only(check_env, gym.make(env_id, **arguments).unwrapped, expected)


@every_form
def test_sb3s_checker(env_id, arguments):
    check = pytest.importorskip("stable_baselines3.common.env_checker").check_env
    assert_warns_only(check, gym.make(env_id, **arguments), ("symmetric and normalized", "dtype float64"))


@both
@pytest.mark.parametrize("name", ["PPO", "SAC"])
def test_sb3_learns_from_the_bare_id(env_id, name):
    sb3 = pytest.importorskip("stable_baselines3")
    small = {"n_steps": 8, "n_epochs": 1} if name == "PPO" else {"learning_starts": 4, "buffer_size": 16}
    model = getattr(sb3, name)("MlpPolicy", env_id, batch_size=4, seed=0, policy_kwargs={"net_arch": [4]}, **small)
    before = model.policy.parameters_to_vector()
    after = model.learn(8).policy.parameters_to_vector()
    assert np.isfinite(after).all() and (after != before).any()


def test_metadata_is_plain_data_of_each_instance():
    portfolio, control = gym.make(MV, dt=0.25, target=1.2), gym.make(LQ, temperature=0.3)
    shared = {"render_modes": ["rgb_array"], "render_fps": 30, "discount_rate": 0.0}
    assert json.loads(json.dumps(portfolio.metadata)) == shared | {
        "dt": 0.25,
        "horizon": 1.0,
        "objective": "episodic",
        "regularizer": {"name": "entropy", "temperature": 0.1},
        "time_index": 0,
        "constraint": {"target": 1.2, "state_index": 1},
        "task": "mean-variance",
    }
    assert json.loads(json.dumps(control.metadata)) == shared | {
        "dt": 0.01,
        "horizon": None,
        "objective": "ergodic",
        "regularizer": {"name": "entropy", "temperature": 0.3},
        "time_index": None,
        "constraint": None,
        "task": "linear-quadratic",
    }
    assert set(MeanVarianceEnv.metadata) == set(ErgodicLQEnv.metadata) == {"render_modes", "render_fps"}


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_metadata_reaches_through_vector_environments(mode):
    options = {"vector_kwargs": {"context": "spawn"}} if mode == "async" else {}
    env = gym.make_vec(MV, 1, vectorization_mode=mode, dt=0.5, **options)
    try:
        assert (env.metadata["dt"], env.metadata["autoreset_mode"]) == (0.5, gym.vector.AutoresetMode.NEXT_STEP)
        assert env.reset(seed=0, options={"multiplier": 2.0})[0].tolist() == [[0.0, 1.0]]
    finally:
        env.close()


@both
def test_make_vec_is_native_and_silent(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert isinstance(gym.make_vec(env_id, 2), DiffusionVectorEnv)


@both
def test_step_returns_python_scalars_and_fresh_objects(env_id):
    env = gym.make(env_id).unwrapped
    env.reset(seed=0)[0][:] = np.nan
    first = env.step([0.5])
    assert [type(value) for value in first[1:4]] == [float, bool, bool]
    first[0][:], first[4]["mine"] = np.nan, 1
    second = env.step([0.5])
    assert np.isfinite(second[0]).all() and second[4] == {"action_clipped": False}


@pytest.mark.parametrize(("horizon", "dt", "steps"), [(1.0, 1 / 252, 252), (0.3, 0.1, 3)])
def test_time_is_counted_in_whole_steps(horizon, dt, steps):
    portfolio, control = gym.make(MV, horizon=horizon, dt=dt), gym.make(LQ, truncate_after=horizon, dt=dt)
    portfolio.reset(seed=0), control.reset(seed=0)
    for step in range(1, steps + 1):
        observation, _, *ends, _ = portfolio.step([1.0])
        assert observation in portfolio.observation_space
        assert (observation[0], ends) == (step * dt, [step == steps, False])
        assert control.step([1.0])[2:4] == (False, step == steps)


def test_the_seed_is_that_of_default_rng():
    env = gym.make(LQ, dt=0.04)
    env.reset(seed=7)
    assert env.step([1.0])[0] == pytest.approx(0.2 * np.random.default_rng(7).standard_normal())


@every_form
def test_the_spec_survives_json(env_id, arguments):
    env = gym.make(env_id, **arguments)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=1), again.reset(seed=1)
    action = np.ones(env.action_space.shape)
    np.testing.assert_array_equal(env.step(action)[0], again.step(action)[0])


def test_the_prefixed_id_needs_no_import_and_loads_no_heavy_library():
    code = (
        "import sys, gymnasium; gymnasium.make('ito_envs:MeanVariance-v0');"
        "print(sorted({'ito_envs', 'jax', 'torch', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "['ito_envs']"


@both
def test_frames_show_the_path(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(100):
        env.step([1.0])
    later = env.render()
    assert (later.shape, later.dtype) == ((240, 400, 3), np.uint8)
    assert (later != 255).any(axis=2).sum() > (first != 255).any(axis=2).sum() + 100
    env.reset(seed=0)
    np.testing.assert_array_equal(env.render(), first)


@both
def test_a_vector_environment_draws_each_copy_as_a_single_one_would(env_id):
    arguments = {"dt": 0.25, "render_mode": "rgb_array"}
    single, vector = gym.make(env_id, **arguments), gym.make_vec(env_id, 1, **arguments)
    single.reset(seed=0), vector.reset(seed=0)
    for _ in range(3):
        single.step([1.0]), vector.step([[1.0]])
    (frame,) = vector.render()
    np.testing.assert_array_equal(frame, single.render())
