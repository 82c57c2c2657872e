import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

import ito_envs  # noqa: F401
from ito_wrappers import IrregularSteps


@settings(max_examples=20, deadline=None, derandomize=True)
@given(shortest=st.integers(1, 4), extra=st.integers(0, 30), seed=st.integers(0, 2**31))
def test_a_step_is_that_many_of_the_environments_own(shortest, extra, seed):
    plain, held = (
        gym.make("Execution-v0"),
        IrregularSteps(gym.make("Execution-v0"), shortest + extra, shortest=shortest),
    )
    plain.reset(seed=seed), held.reset(seed=seed)
    terminated, elapsed = False, 0.0
    while not terminated:
        action = np.array([1 + elapsed])
        observation, reward, terminated, _, info = held.step(action)
        steps = [plain.step(action) for _ in range(round(info["dt"] / plain.metadata["dt"]))]
        assert (terminated or shortest <= len(steps)) and len(steps) <= shortest + extra
        np.testing.assert_array_equal(observation, steps[-1][0])
        assert reward == pytest.approx(sum(step[1] for step in steps)) and terminated == steps[-1][2]
        elapsed += info["dt"]
    assert elapsed == pytest.approx(held.metadata["horizon"])


def test_holding_keeps_the_discounted_return():
    def discounted(env):
        env.reset(seed=0)
        rewards = [env.step(np.ones(1))[1] for _ in range(round(2 / env.metadata["dt"]))]
        return np.exp(-0.5 * env.metadata["dt"] * np.arange(len(rewards))) @ rewards

    plain, inner = (gym.make("DoubleWell-v0", discount_rate=0.5) for _ in range(2))
    assert discounted(IrregularSteps(inner, 20, shortest=20)) == pytest.approx(discounted(plain), rel=1e-12)


def test_the_typical_step_is_the_mean_one_and_a_seed_repeats_the_lengths():
    env = IrregularSteps(gym.make("Pendulum-v1", max_episode_steps=10**6), 9)

    def lengths(seed):
        env.reset(seed=seed)
        return np.array([env.step(np.zeros(1, np.float32))[4]["dt"] for _ in range(400)])

    first = lengths(0)
    assert abs(first.mean() - env.metadata["dt"]) < 4 * first.std() / 20 and len(set(first.round(9))) == 9
    assert (lengths(0) == first).all() and (lengths(1) != first).any()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gymnasium_accepts_it_and_can_make_it_again():
    env = IrregularSteps(gym.make("CartPole-v1"), np.int64(3))
    check_env(env, skip_render_check=True)
    assert gym.make(env.spec).metadata["dt"] == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (lambda: gym.make("CartPole-v1"), {"longest": 0}, "longest must be a whole number from 1"),
        (lambda: gym.make("CartPole-v1"), {"longest": 2, "shortest": 3}, "longest must be a whole number from 3"),
        (lambda: gym.make("FrozenLake-v1"), {"longest": 2}, "Pass dt="),
        (lambda: gym.make_vec("CartPole-v1", 2), {"longest": 2}, "Wrap each copy"),
    ],
)
def test_refusals(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        IrregularSteps(make(), **arguments)
