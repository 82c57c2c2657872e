"""The native vector environment against single ones, and against Gymnasium's own."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, ErgodicLQEnv

PRICES = np.exp(np.random.default_rng(0).normal(0, 0.1, (30, 2)).cumsum(axis=0))
MARKETS = [{"mu": [0.1, 0.2], "correlation": 0.5}, {"prices": PRICES}, {"prices": PRICES, "windows": "sequential"}]


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(copies=st.integers(1, 5), market=st.sampled_from(MARKETS), seed=st.integers(0, 999))
def test_copies_play_the_episodes_that_a_single_environment_plays_in_turn(copies, market, seed):
    arguments = {"dt": 0.25, "max_action": 1.0, **market}
    single, vector = gym.make("MeanVariance-v0", **arguments), gym.make_vec("MeanVariance-v0", copies, **arguments)
    actions = np.random.default_rng(seed).normal(size=(4, copies, 2))
    vector.reset(seed=seed, options={"multiplier": 2.0})
    together = [vector.step(row) for row in actions]
    for index in range(copies):
        single.reset(seed=None if index else seed, options={"multiplier": 2.0})
        for row, (observations, *others, info) in zip(actions, together, strict=True):
            observation, *alone, alone_info = single.step(row[index])
            assert [*observation, *alone] == pytest.approx([*observations[index], *(each[index] for each in others)])
            assert alone_info["action_clipped"] == info["action_clipped"][index]


def test_each_copy_of_a_continuing_task_gets_its_own_noise():
    vector = gym.make_vec("ErgodicLQ-v0", 3, dt=0.04)
    vector.reset(seed=5)
    noise = np.random.default_rng(5).standard_normal((3, 1))
    np.testing.assert_allclose(vector.step(np.ones((3, 1)))[0], 0.2 * noise)


def test_all_copies_of_a_continuing_task_restart_together():
    vector = gym.make_vec("ErgodicLQ-v0", 3, dt=0.5, truncate_after=0.5, initial_state=2.0)
    vector.reset(seed=0)
    assert vector.step(np.ones((3, 1)))[3].all()
    observations, rewards, *_ = vector.step(np.ones((3, 1)))
    assert (observations.tolist(), rewards.tolist()) == ([[2.0]] * 3, [0.0] * 3)


STILL = Diffusion(
    drift=lambda params, t, state, action: action,
    volatility=lambda params, t, state, action: 0.0,
    reward_rate=lambda params, t, state, action: state[..., 0] + t,
    terminal_reward=lambda params, state: state[..., 0] ** 2,
    initial_state=[1.0],
)


def comparable(value):
    if isinstance(value, dict):
        return {key: comparable(item) for key, item in value.items()}
    return [None if item is None else np.round(np.array(item, float), 9).tolist() for item in value]


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("end", [{"horizon": 1.5}, {"truncate_after": 1.5}])
def test_autoreset_is_gymnasiums(mode, end):
    def make():
        return DiffusionEnv(
            STILL if "horizon" in end else replace(STILL, terminal_reward=Diffusion.terminal_reward),
            dt=0.5,
            max_action=1.0,
            **end,
        )

    ours, theirs = DiffusionVectorEnv(make(), 2, autoreset_mode=mode), SyncVectorEnv([make] * 2, autoreset_mode=mode)
    ours.reset(seed=0), theirs.reset(seed=0)
    ends = 0
    for step, actions in enumerate(np.random.default_rng(0).normal(size=(12, 2, 1))):
        (*got, info), (*wanted, wanted_info) = ours.step(actions), theirs.step(actions)
        assert list(map(comparable, got)) == list(map(comparable, wanted))
        for key in ("final_obs", "_final_obs", "final_info"):
            assert comparable(info.get(key, [])) == comparable(wanted_info.get(key, []))
        ended = got[2] | got[3]
        ends += ended.sum()
        mask = np.array([True, False]) if step == 0 else ended & (mode is AutoresetMode.DISABLED)
        if mask.any():  # the first of these puts the copies out of step
            first, second = (env.reset(options={"reset_mask": mask.copy()})[0] for env in (ours, theirs))
            np.testing.assert_allclose(first, second)
    assert ends >= 5


def test_max_episode_steps_truncates():
    vector = gym.make_vec("ErgodicLQ-v0", 2, max_episode_steps=3)
    vector.reset(seed=0)
    assert [vector.step(np.ones((2, 1)))[3].all() for _ in range(3)] == [False, False, True]


def test_a_disabled_autoreset_asks_for_a_reset():
    vector = gym.make_vec("MeanVariance-v0", 2, dt=1.0, autoreset_mode="Disabled")
    vector.reset(seed=0)
    vector.step(np.ones((2, 1)))
    with pytest.raises(gym.error.ResetNeeded):
        vector.step(np.ones((2, 1)))


def test_a_function_that_would_mix_up_copies_is_refused():
    careless = Diffusion(STILL.drift, STILL.volatility, lambda params, t, state, action: state[0], [1.0])
    with pytest.raises(ValueError, match=r"state\[\.\.\., 0\]"):
        DiffusionVectorEnv(DiffusionEnv(careless), 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: env.step(np.ones(2)), r"shape \(2, 1\)"),
        (lambda env: env.step([[0.0], [np.nan]]), "NaN"),
        (lambda env: env.reset(seed=[1, 2]), "one Python int"),
        (lambda env: env.reset(options={"reset_mask": [1, 0]}), "2 booleans"),
        (lambda env: env.reset(options={"reset_mask": [True, False], "multiplier": 2}), "cover all copies"),
        (lambda env: DiffusionVectorEnv(ErgodicLQEnv(), 0), "num_envs"),
        (lambda env: DiffusionVectorEnv(ErgodicLQEnv(), 2, max_episode_steps=0), "max_episode_steps"),
        (lambda env: DiffusionVectorEnv(gym.make("ErgodicLQ-v0"), 2), "unwrapped"),
    ],
)
def test_bad_input_is_named(call, message):
    env = gym.make_vec("MeanVariance-v0", 2)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        call(env)
