"""Steps whose length the environment reports, and two faults of Gymnasium's own vector environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from ito_wrappers import ContinuousTime, RecordTimeAverage, vector
from uneven import Uneven


def test_the_clock_the_rewards_and_the_average_follow_the_reported_lengths():
    env = RecordTimeAverage(ContinuousTime(Uneven([0.05, 0.3, 0.1, 0.2]), horizon=0.5, reward_is_rate=True))
    env.reset()
    observations, rewards, terminated, _, infos = zip(*(env.step(np.zeros(1)) for _ in range(4)), strict=True)
    np.testing.assert_allclose([observation[0] for observation in observations], [0.05, 0.35, 0.45, 0.5])
    np.testing.assert_allclose(rewards, [0.05, 0.3, 0.1, 0.2])
    assert terminated == (False, False, False, True)
    np.testing.assert_allclose([info["time_average"] for info in infos], 1.0)
    assert env.elapsed_time == pytest.approx(0.65)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("horizon", [None, 0.4])
def test_each_copy_has_its_own_lengths_also_on_its_last_step(mode, horizon):
    copies = SyncVectorEnv([lambda: Uneven([0.05, 0.3]), lambda: Uneven([0.2, 0.25, 0.5])], autoreset_mode=mode)
    env = vector.RecordTimeAverage(vector.ContinuousTime(copies, horizon=horizon, reward_is_rate=True))
    env.reset()
    env.step(np.zeros((2, 1)))
    _, rewards, terminated, truncated, info = env.step(np.zeros((2, 1)))
    np.testing.assert_allclose(rewards, [0.3, 0.25])
    assert (terminated.tolist(), truncated.tolist()) == ([False, horizon is not None], [True, False])
    np.testing.assert_allclose(info["time_average"], 1.0)
    assert env.elapsed_time == pytest.approx(0.8)


@pytest.mark.parametrize("length", [0.0, -0.1, np.nan, np.inf, "soon", None])
def test_a_length_that_is_none_is_refused(length):
    env = RecordTimeAverage(Uneven([length]))
    env.reset()
    with pytest.raises(ValueError, match=r"info\['dt'\]"):
        env.step(np.zeros(1))


def test_the_mode_is_the_environments_whatever_shared_metadata_says():
    copies = SyncVectorEnv([lambda: Uneven([0.1])] * 2, autoreset_mode=AutoresetMode.NEXT_STEP)
    copies.metadata = {**copies.metadata, "autoreset_mode": AutoresetMode.SAME_STEP}
    env = vector.ContinuousTime(copies, horizon=1.0)
    env.reset()
    assert [env.step(np.zeros((2, 1)))[0][0, 0] for _ in range(2)] == [0.1, 0.0]
    assert env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def test_a_reset_cancels_the_autoreset_without_shared_memory():
    def played(**arguments):
        copies = gym.make_vec("Pendulum-v1", 1, max_episode_steps=1, **arguments)
        env = vector.RecordTimeAverage(vector.ContinuousTime(copies, 0.05))
        try:
            steps = [(env.reset(seed=seed), env.step(np.zeros((1, 1))))[1] for seed in (0, None)]
        finally:
            env.close()
        return [step[1] for step in steps]

    piped = played(vectorization_mode="async", vector_kwargs={"context": "spawn", "shared_memory": False})
    np.testing.assert_array_equal(piped, played(vectorization_mode="sync"))
