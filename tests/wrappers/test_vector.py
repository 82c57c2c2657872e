from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import ito_wrappers
from ito_wrappers import vector

every_mode = pytest.mark.parametrize("mode", list(AutoresetMode))
LENGTHS = (2, 3, 5, 7)  # so that some copies end before a horizon of three steps, some on it and some after


def copies(wealth, mode, wrap=lambda env: env):
    return SyncVectorEnv([lambda steps=steps: wrap(wealth(steps)) for steps in LENGTHS], autoreset_mode=mode)


def transitions(env, mode, count):
    """Yield each real step as (copy, observation, action, reward, next observation, terminated)."""
    rng = np.random.default_rng(0)
    observations, _ = env.reset(seed=0)
    filler = np.zeros(env.num_envs, dtype=bool)
    for _ in range(count):
        actions = rng.uniform(-1, 1, env.action_space.shape)
        following, rewards, terminated, truncated, info = env.step(actions)
        assert following in env.observation_space
        ended = terminated | truncated
        assert not (rewards[filler].any() or ended[filler].any())
        for i in np.flatnonzero(~filler):
            last = info["final_obs"][i] if mode is AutoresetMode.SAME_STEP and ended[i] else following[i]
            yield i, observations[i], actions[i, 0], rewards[i], last, terminated[i]
        if mode is AutoresetMode.DISABLED and ended.any():
            following, _ = env.reset(options={"reset_mask": ended})
        observations, filler = following, ended & (mode is AutoresetMode.NEXT_STEP)


def entries(info, copy):
    """One copy's share of a vector info."""
    return {
        key: entries(value, copy) if isinstance(value, dict) else np.asarray(value[copy]).tolist()
        for key, value in info.items()
        if not key.startswith("_") and info[f"_{key}"][copy]
    }


@every_mode
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("ContinuousTime", {"reward_is_rate": True}),
        ("ContinuousTime", {"horizon": 1.5}),
        ("ContinuousTime", {"horizon": 1.5, "time_index": 0}),
        ("BoundedAction", {"low": -2, "high": 5}),
    ],
)
def test_wrapping_the_vector_equals_vectorising_the_wrapped(wealth, mode, name, arguments):
    ours = getattr(vector, name)(copies(wealth, mode), **arguments)
    theirs = copies(wealth, mode, partial(getattr(ito_wrappers, name), **arguments))
    assert ours.metadata == theirs.metadata
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    np.testing.assert_equal(ours.reset(seed=0), theirs.reset(seed=0))
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 4, 1)):
        (*got, info), (*expected, expected_info) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(got, expected)
        assert [entries(info, i) for i in range(4)] == [entries(expected_info, i) for i in range(4)]
        ended = got[2] | got[3]
        if mode is AutoresetMode.DISABLED and ended.any():
            np.testing.assert_equal(*(env.reset(options={"reset_mask": ended}) for env in (ours, theirs)))


@every_mode
def test_an_episode_sees_one_multiplier_in_its_observations_and_its_reward(wealth, mode):
    env = vector.LagrangeMultiplier(copies(wealth, mode), step_size=0.3, episodes_per_update=1)
    x, w, seen = np.ones(4), np.zeros(4), set()
    for i, observation, action, reward, following, terminated in transitions(env, mode, 40):
        if observation[0] == 0:
            x[i], w[i] = 1.0, 1 - observation[1]
            seen.add(w[i])
        x[i] += action
        assert following[1] == pytest.approx(x[i] - w[i])
        assert reward == pytest.approx(0.25 + terminated * ((w[i] - 1.4) ** 2 - (x[i] - w[i]) ** 2))
    assert len(seen) > 10


@every_mode
def test_episodes_that_end_together_make_one_update_which_all_copies_get(wealth, mode):
    inner = SyncVectorEnv([partial(wealth, 1)] * 30, autoreset_mode=mode)
    env = vector.LagrangeMultiplier(inner)
    env.reset()
    actions = np.linspace(0, 2, 30)[:, None]
    observations, _, ended, _, info = env.step(actions)
    np.testing.assert_allclose(info["terminal_wealth"], 1 + actions[:, 0])
    if mode is AutoresetMode.NEXT_STEP:
        observations = env.step(actions)[0]
    elif mode is AutoresetMode.DISABLED:
        observations, _ = env.reset(options={"reset_mask": ended})
    assert env.multiplier == pytest.approx(1.4 - 0.05 * (2 - 1.4))
    np.testing.assert_allclose(observations[:, 1], 1 - env.multiplier)


def test_a_multiplier_cannot_come_with_a_partial_reset(wealth):
    env = vector.LagrangeMultiplier(copies(wealth, AutoresetMode.DISABLED))
    env.reset()
    with pytest.raises(ValueError, match="share the multiplier"):
        env.reset(options={"multiplier": 2.0, "reset_mask": np.arange(4) < 2})


@every_mode
def test_filler_steps_take_no_time(wealth, mode):
    env = vector.RecordTimeAverage(vector.ContinuousTime(copies(wealth, mode), horizon=2.0))
    rewards = [step[3] for step in transitions(env, mode, 30)]
    assert env.elapsed_time == 0.5 * len(rewards)
    assert env.time_average == pytest.approx(np.mean(rewards) / 0.5)
    assert (len(rewards) < 4 * 30) == (mode is AutoresetMode.NEXT_STEP)


def test_each_copy_reports_its_own_episodes_average(wealth):
    env = vector.RecordTimeAverage(copies(wealth, AutoresetMode.NEXT_STEP))
    env.reset()
    infos = [env.step(np.zeros((4, 1)))[4] for _ in range(4)]
    assert infos[1]["time_average"] == pytest.approx([0.5 - 0.4**2, 0.5, 0.5, 0.5])
    assert infos[2]["_time_average"].tolist() == [False, True, True, True]
    assert infos[3]["time_average"][0] == 0.5


def test_stepping_past_the_horizon_without_autoreset_is_refused(wealth):
    env = vector.ContinuousTime(copies(wealth, AutoresetMode.DISABLED), horizon=0.5)
    env.reset()
    env.step(np.zeros((4, 1)))
    with pytest.raises(ValueError, match="reset_mask"):
        env.step(np.zeros((4, 1)))


@pytest.mark.parametrize("vectorization", ["sync", "async", "vector_entry_point"])
def test_cartpole_gives_its_time_step_however_it_is_vectorised(vectorization):
    extra = {"vector_kwargs": {"context": "spawn"}} if vectorization == "async" else {}
    env = vector.ContinuousTime(gym.make_vec("CartPole-v1", 2, vectorization, **extra), horizon=0.04)
    env.reset(seed=0)
    times = [env.step(np.array([0, 1]))[0][0, 0] for _ in range(4)]
    env.close()
    assert times == [0.02, 0.04, 0.0, 0.02]


def test_an_environment_that_cannot_reset_one_copy_is_found_out():
    env = vector.ContinuousTime(gym.make_vec("CartPole-v1", 2, "vector_entry_point"), horizon=0.4)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="ignores reset_mask"):
        for step in range(30):
            env.step(np.array([1, step % 2]))  # the first pole falls early, so the copies drift apart
