import json
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_wrappers import BoundedAction, ContinuousTime, LagrangeMultiplier, RecordTimeAverage, vector


def play(env, action, seed=None):
    """Return the first observation and the steps of one episode."""
    first, _ = env.reset(seed=seed)
    steps = [env.step(action)]
    while not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(action))
    return first, steps


def stack_of_all_four():
    constraint = {"target": np.float32(0.5), "state_index": 0}
    env = ContinuousTime(gym.make("Pendulum-v1"), reward_is_rate=True, horizon=np.float32(1), constraint=constraint)
    return RecordTimeAverage(LagrangeMultiplier(BoundedAction(env, np.array([-1.5]), np.float32(1)), multiplier=2))


def test_a_reward_rate_becomes_an_amount_and_the_metadata_is_complete():
    env = ContinuousTime(gym.make("Pendulum-v1"), dt=0.05, reward_is_rate=True, discount_rate=1.0)
    _, steps = play(env, [0.5], seed=0)
    _, bare = play(gym.make("Pendulum-v1"), [0.5], seed=0)
    np.testing.assert_allclose([step[1] for step in steps], [0.05 * step[1] for step in bare])
    assert [type(value) for value in steps[-1][1:4]] == [float, bool, bool]
    assert steps[-1][2:4] == (False, True)
    assert json.loads(json.dumps(env.metadata)) == env.unwrapped.metadata | {
        "dt": 0.05,
        "horizon": None,
        "discount_rate": 1.0,
        "objective": "discounted",
        "regularizer": {"name": "entropy", "temperature": 0.1},
        "time_index": None,
        "constraint": None,
        "task": None,
    }
    assert "dt" not in env.unwrapped.metadata


def test_cartpole_keeps_its_actions_and_gives_its_own_time_step():
    env = ContinuousTime(gym.make("CartPole-v1"))
    assert (env.metadata["dt"], env.metadata["objective"]) == (0.02, "ergodic")
    assert env.action_space == gym.spaces.Discrete(2)
    assert {step[1] for step in play(env, 1, seed=0)[1]} == {1.0}


@pytest.mark.parametrize(("dt", "horizon", "count"), [(0.1, 0.3, 3), (1 / 252, 1.0, 252), (0.05, 15.0, 300)])
def test_a_horizon_terminates_on_the_right_step_and_shows_time(dt, horizon, count):
    env = ContinuousTime(gym.make("Pendulum-v1", max_episode_steps=300), dt, horizon=horizon)
    first, steps = play(env, [0.0], seed=0)
    assert [first[0]] + [step[0][0] for step in steps] == [k * dt for k in range(count + 1)]
    assert steps[-1][2:4] == (True, False)
    assert steps[-1][0] in env.observation_space
    assert (env.metadata["objective"], env.metadata["time_index"]) == ("episodic", 0)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


def test_the_constraint_follows_its_entry_when_time_is_put_first(wealth):
    constraint = {"target": 2, "state_index": 1}
    for time_index, expected in [(0, 1), (None, 2)]:
        env = ContinuousTime(wealth(), horizon=1, time_index=time_index, constraint=constraint)
        assert env.metadata["constraint"]["state_index"] == expected
        assert env.reset()[0][expected:].tolist() == [1.0]


def test_a_time_limit_before_the_horizon_is_pointed_out():
    with pytest.warns(UserWarning, match="max_episode_steps=400"):
        ContinuousTime(gym.make("Pendulum-v1"), horizon=20)


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(low=st.floats(-1e6, 1e6), width=st.floats(1e-3, 1e6), action=st.floats(-3, 3, width=32))
def test_bounded_actions_interpolate_and_clip(wealth, low, width, action):
    env = BoundedAction(wealth(), low, low + width)
    env.reset()
    played = env.step(np.float32([action]))[0][1] - 1
    assert played == pytest.approx(np.interp(action, [-1, 1], [low, low + width]), abs=1e-8)


def test_sb3_accepts_an_unbounded_environment_only_once_it_is_bounded(wealth):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checker.check_env(BoundedAction(wealth(), -5, 5))
        checker.check_env(stack_of_all_four())
        with pytest.raises((AssertionError, UserWarning), match="action space"):
            checker.check_env(wealth())


def test_the_multiplier_follows_the_papers_rule_and_each_episode_sees_it(wealth):
    env = LagrangeMultiplier(wealth(steps=1), multiplier=2.0, step_size=0.5, episodes_per_update=2, decay=1.0)
    after_one = 2.0 - 0.5 * (2.5 - 1.4)
    for x, w in [(2.0, 2.0), (3.0, 2.0), (0.0, after_one), (1.0, after_one)]:
        first, [(last, reward, _, _, info)] = play(env, [x - 1])
        assert (first[1], last[1], info["terminal_wealth"]) == pytest.approx((1 - w, x - w, x))
        assert reward == pytest.approx(0.25 + (w - 1.4) ** 2 - (x - w) ** 2)
    assert env.multiplier == pytest.approx(after_one - 0.5 / 2 * (0.5 - 1.4))
    assert env.metadata["constraint"] is None
    assert env.unwrapped.metadata["constraint"] is not None


@pytest.mark.parametrize("frozen", [False, True])
def test_only_a_learning_multiplier_brings_mean_wealth_to_the_target(wealth, frozen):
    env = LagrangeMultiplier(wealth(steps=1, noise=0.1), step_size=1.0, decay=0.51, frozen=frozen)
    env.reset(seed=0)
    ends = [env.step([-0.5 * env.reset()[0][1]])[4]["terminal_wealth"] for _ in range(2000)][1000:]
    assert (abs(np.mean(ends) - 1.4) < 4 * np.std(ends) / np.sqrt(1000)) != frozen


def test_truncated_episodes_teach_nothing_and_the_multiplier_can_be_set(wealth):
    env = LagrangeMultiplier(gym.wrappers.TimeLimit(wealth(), 2), episodes_per_update=1)
    play(env, [1.0])
    assert env.multiplier == 1.4
    env.multiplier = 3
    assert env.reset()[0][1] == -2
    assert env.reset(options={"multiplier": 5})[0][1] == -4
    assert env.multiplier == 5


def test_the_time_average_is_the_mean_reward_rate():
    env = RecordTimeAverage(ContinuousTime(gym.make("Pendulum-v1"), reward_is_rate=True))
    assert env.time_average is None
    rates = [[step[1] for step in play(gym.make("Pendulum-v1"), [0.0], seed)[1]] for seed in (0, 1)]
    for seed in (0, 1):
        assert play(env, [0.0], seed)[1][-1][4]["time_average"] == pytest.approx(np.mean(rates[seed]))
    assert (env.time_average, env.elapsed_time) == pytest.approx((np.mean(rates), 20))


def test_a_spec_rebuilds_the_stack_through_json():
    env = stack_of_all_four()
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert rebuilt.metadata == env.metadata
    assert data_equivalence(play(rebuilt, [0.3], seed=1), play(env, [0.3], seed=1), exact=True)


@pytest.mark.filterwarnings("ignore:.*(different from the unwrapped|infinity)")
def test_gymnasiums_checker_passes():
    check_env(stack_of_all_four(), skip_render_check=True)


@pytest.mark.parametrize(
    ("wrapper", "arguments", "message"),
    [
        (ContinuousTime, {"dt": -1}, "dt must be above zero"),
        (ContinuousTime, {"dt": float("nan")}, "dt must be a finite"),
        (ContinuousTime, {"horizon": 0.7}, "does not divide"),
        (ContinuousTime, {"discount_rate": -1}, "discount_rate"),
        (ContinuousTime, {"temperature": "hot"}, "temperature"),
        (ContinuousTime, {"objective": "average"}, "must be one of"),
        (ContinuousTime, {"objective": "ergodic", "horizon": 1}, "neither a horizon"),
        (ContinuousTime, {"objective": "discounted"}, "discount_rate above zero"),
        (ContinuousTime, {"time_index": 2}, "from 0 to 1"),
        (ContinuousTime, {"constraint": {"target": 1}}, "state_index"),
        (ContinuousTime, {"constraint": {"target": 1, "state_index": 1}}, "horizon"),
        (ContinuousTime, {"task": "lq"}, "task"),
        (BoundedAction, {}, "finite low"),
        (BoundedAction, {"low": 1, "high": 1}, "below high"),
        (BoundedAction, {"low": [0, 0], "high": 1}, "shape"),
        (LagrangeMultiplier, {"episodes_per_update": 0}, "episodes_per_update"),
        (LagrangeMultiplier, {"multiplier": float("inf")}, "multiplier"),
        (vector.RecordTimeAverage, {}, "ito_wrappers.RecordTimeAverage"),
    ],
)
def test_bad_arguments_are_named(wealth, wrapper, arguments, message):
    with pytest.raises(ValueError, match=message):
        wrapper(wealth(), **arguments)


@pytest.mark.parametrize(
    ("wrapper", "name", "arguments", "message"),
    [
        (ContinuousTime, "FrozenLake-v1", {}, "Pass dt="),
        (ContinuousTime, "FrozenLake-v1", {"dt": 1, "horizon": 5}, "FlattenObservation"),
        (BoundedAction, "CartPole-v1", {}, "real-valued"),
        (BoundedAction, "Pendulum-v1", {"low": -3}, "outside"),
        (LagrangeMultiplier, "Pendulum-v1", {}, "constraint"),
    ],
)
def test_unsuitable_environments_are_refused(wrapper, name, arguments, message):
    with pytest.raises(ValueError, match=message):
        wrapper(gym.make(name), **arguments)


@pytest.mark.parametrize(("action", "message"), [([np.nan], "finite"), ([0.0, 0.0], "shape")])
def test_bad_actions_are_named(action, message):
    env = BoundedAction(gym.make("Pendulum-v1"))
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step(action)


def test_importing_loads_neither_jax_nor_torch():
    code = "import sys, ito_wrappers; sys.exit(bool({'jax', 'torch', 'ito_envs'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_an_environment_that_ends_its_episodes_itself_can_be_called_episodic():
    metadata = ContinuousTime(gym.make("CartPole-v1"), objective="episodic").metadata
    assert (metadata["objective"], metadata["horizon"], metadata["time_index"]) == ("episodic", None, None)
