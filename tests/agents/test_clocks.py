"""Wrappers that change time are refused, and an environment's own types and precision are respected."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

import ito_wrappers.vector
from agent_problems import DT, Recorder, market, new_agent, system
from ito_agents import ErgodicActorCritic, Task
from ito_agents.base.environments import as_gymnasium
from ito_agents.core.task import read_task
from ito_agents.experience.lanes import Lanes
from ito_wrappers import ContinuousTime, IrregularSteps, RecordTimeAverage
from uneven import Uneven, skipping

SMALL = {"policy": "affine", "critic": "quadratic", "seed": 0}


class Twice(gym.Wrapper):
    """One that no list of names knows."""

    def step(self, action):
        _, reward, *_ = self.env.step(action)
        observation, more, *rest = self.env.step(action)
        return observation, reward + more, *rest


class TwiceForAll(gym.vector.VectorWrapper):
    step = Twice.step


def lengths(env, steps=3):
    """Those that an agent learns from, as (steps, copies)."""
    env = as_gymnasium(env)
    lanes = Lanes(env, task := read_task(env))
    lanes.reset(0)
    return np.array([lanes.step(np.zeros((lanes.copies, task.action_size))).dt for _ in range(steps)])


def dummy(*makers):
    return pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv(makers)


def stacked(env):
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3))


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.MaxAndSkipObservation(system(), 2),
        lambda: Twice(system()),
        lambda: Twice(market()),
        lambda: Twice(system(step_lengths="exponential")),
        lambda: ContinuousTime(Twice(system(step_lengths="exponential")), dt=2 * DT),
        lambda: Twice(ContinuousTime(gym.make("Pendulum-v1"))),
        lambda: ContinuousTime(Twice(gym.make("Pendulum-v1"))),
        lambda: SyncVectorEnv(2 * [lambda: Twice(system())]),
        lambda: TwiceForAll(system(2)),
        lambda: dummy(lambda: Twice(system())),
    ],
)
def test_several_steps_in_one_are_refused(make):
    with pytest.raises(ValueError, match=r"takes 2 of the environment's steps.*IrregularSteps"):
        lengths(make())


@pytest.mark.parametrize(
    "wrap", [wrappers.NormalizeObservation, stacked, lambda env: wrappers.DelayObservation(env, 1)]
)
@pytest.mark.parametrize("copies", [None, 2])
def test_a_clock_that_a_wrapper_has_changed_is_refused(wrap, copies):
    env = SyncVectorEnv(copies * [lambda: wrap(market())]) if copies else wrap(market())
    with pytest.raises(ValueError, match=r"entry 0 of the observation is the time, but it moved by.*ContinuousTime"):
        new_agent("offline", env).learn(60)


@pytest.mark.parametrize(
    ("make", "dt"),
    [
        (lambda: IrregularSteps(market(), 2, shortest=2), 2 * DT),
        (lambda: ContinuousTime(Twice(system()), dt=2 * DT), 2 * DT),
        (lambda: ContinuousTime(stacked(market()), horizon=1.0), DT),
        (lambda: wrappers.DtypeObservation(market(), np.float32), DT),
        (lambda: wrappers.NormalizeObservation(system()), DT),
    ],
)
def test_the_remedies_and_harmless_wrappers_give_the_true_step(make, dt):
    env = make()
    np.testing.assert_allclose(lengths(env, 12), dt)
    assert "step" not in vars(env.unwrapped)


@pytest.mark.parametrize("wrapper", [ContinuousTime, RecordTimeAverage, lambda env: IrregularSteps(env, 2)])
@pytest.mark.parametrize("name", ["RepeatAction", "MaxAndSkipObservation"])
def test_the_wrappers_do_not_take_the_step_of_what_is_repeated(wrapper, name):
    if not hasattr(wrappers, name):
        pytest.skip("It is new in Gymnasium 1.3.")
    repeated = getattr(wrappers, name)(gym.make("Pendulum-v1"), 5)
    with pytest.raises(ValueError, match=f"{name} takes several steps at once"):
        wrapper(repeated)
    assert wrapper(ContinuousTime(repeated, dt=0.25)).metadata["dt"] >= 0.25


def test_copies_in_other_processes():
    repeating, rounding = (
        AsyncVectorEnv(makers, context="spawn") for makers in ([skipping], [lambda: Uneven([1]), lambda: Uneven([1.7])])
    )
    try:
        for use in (lengths, ito_wrappers.vector.ContinuousTime):
            with pytest.raises(ValueError, match="MaxAndSkipObservation takes several steps"):
                use(repeating)
        for env in (rounding, ito_wrappers.vector.ContinuousTime(rounding)):
            with pytest.raises(ValueError, match=r"Report float\(dt\)"):
                lengths(env)
    finally:
        repeating.close(), rounding.close()


@pytest.mark.parametrize(
    "together",
    [SyncVectorEnv, lambda makers: ito_wrappers.vector.RecordTimeAverage(SyncVectorEnv(makers)), lambda m: dummy(*m)],
)
def test_an_integer_length_in_the_first_copy_rounds_no_other(together):
    env = together([lambda: Uneven([1, 1]), lambda: Uneven([1.7, 0.5])])
    assert lengths(env, 2).tolist() == [[1, 1.7], [1, 0.5]]


def test_a_vector_wrapper_counts_the_unrounded_length():
    env = ito_wrappers.vector.RecordTimeAverage(SyncVectorEnv([lambda: Uneven([1]), lambda: Uneven([1.7])]))
    env.reset()
    env.step(np.zeros((2, 1)))
    assert env.elapsed_time == pytest.approx(2.7)


def test_an_integer_box_gets_the_nearest_action():
    task = Task(dt=0.1, observation_size=1, action_size=3, action_low=-2, action_high=2, action_dtype="int64")
    assert task.for_env(np.array([[0.9, -0.9, 7.0]])).tolist() == [[1, -1, 2]]
    env = Uneven([0.1] * 9)
    env.action_space = gym.spaces.Box(-2, 2, (1,), np.int64)
    lanes = Lanes(recorder := Recorder(env), read_task(env))
    lanes.reset()
    lanes.step(np.array([0.9]))
    assert recorder.steps[0].action.tolist() == [1]


class InJax(Uneven):
    """A loop whose carry is float32 fails where new arrays are float64."""

    def step(self, action):
        jax.lax.fori_loop(0, 1, lambda index, x: x + jnp.ones(1), jnp.zeros(1, "float32"))
        return super().step(action)


@pytest.mark.parametrize("copies", [None, 2])
def test_an_environment_and_a_callback_run_under_the_callers_precision(copies):
    env, seen = SyncVectorEnv(copies * [lambda: InJax([0.1] * 3)]) if copies else InJax([0.1] * 3), []
    agent = ErgodicActorCritic(env, **SMALL).learn(4, lambda agent: seen.append(jnp.ones(1).dtype))
    assert seen == [np.float32] and agent.parameters.policy["slope"].dtype == np.float64
    with jax.enable_x64(True), pytest.raises(TypeError, match="carry"):
        ErgodicActorCritic(env, **SMALL).learn(4)
