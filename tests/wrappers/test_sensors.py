import gymnasium as gym
import numpy as np
import pytest

import ito_envs  # noqa: F401
from ito_wrappers import Sensors


def played(env, actions):
    first = env.reset(seed=3)[0]
    seen, rewards = zip(*(env.step(np.array([each]))[:2] for each in actions), strict=True)
    return np.array([first, *seen]), np.array(rewards)


def well(**sensors):
    return Sensors(gym.make("DoubleWell-v0"), **sensors)


ACTIONS = np.sin(np.arange(200) / 7)
TRUE, REWARDS = played(gym.make("DoubleWell-v0"), ACTIONS)


def test_noise_has_its_size_and_leaves_the_system_alone():
    seen, rewards = played(well(noise=0.1), ACTIONS)
    assert (seen - TRUE).std() == pytest.approx(0.1, abs=4 * 0.1 / 20)
    assert np.array_equal(rewards, REWARDS)
    assert np.array_equal(seen, played(gym.make(well(noise=0.1).spec), ACTIONS)[0])


def test_rounding_and_lag_follow_a_plain_loop():
    expected = [TRUE[0]]
    for value in TRUE[1:]:
        expected.append(value + np.exp(-0.02 / 0.3) * (expected[-1] - value))
    assert played(well(lag=0.3, resolution=0.25), ACTIONS)[0] == pytest.approx(np.round(np.array(expected) * 4) / 4)


def test_actions_come_late():
    assert np.array_equal(played(well(delay=3), ACTIONS)[0], played(well(), [0, 0, 0, *ACTIONS[:-3]])[0])


def test_the_time_stays_exact_where_an_entry_is_hidden():
    env = Sensors(gym.make("Execution-v0"), noise=1.0, hidden=[3])
    seen = played(env, [0.0] * 3)[0]
    assert seen.shape[1:] == env.observation_space.shape == (3,)
    assert seen[:, env.metadata["time_index"]] == pytest.approx(env.metadata["dt"] * np.arange(4))


@pytest.mark.parametrize(
    ("sensors", "message"),
    [({"noise": -1}, "zero or more"), ({"lag": [1, 2]}, "one for each"), ({"hidden": [0]}, "at least one")],
)
def test_bad_sensors_are_refused(sensors, message):
    with pytest.raises(ValueError, match=message):
        well(**sensors)
