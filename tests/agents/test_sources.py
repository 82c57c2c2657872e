"""Exits, jumps, random starts, observation functions, bounds and drawn step lengths are the same on both engines."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from agent_problems import flat
from ito_agents import OfflineActorCritic, OnlineActorCritic, load
from ito_agents.base import stepwise
from ito_agents.core.task import read_task
from ito_agents.experience.lanes import Lanes
from ito_agents.experience.limits import check_batch
from ito_agents.experience.sources import Episodes, Stream
from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, Jump, stack
from ito_wrappers import vector
from uneven import Uneven

SMALL = {"policy": "affine", "critic": "quadratic", "optimizer": "sgd", "learning_rate": 0.01, "seed": 0}
PARTS = {
    "drift": lambda p, t, x, a: a[..., :1] - a[..., 1:] - x,
    "volatility": lambda p, t, x, a: 0.8 + 0 * x,
    "reward_rate": lambda p, t, x, a: -(x[..., 0] ** 2) - (a**2).sum(-1),
    "initial_state": [0.0],
    "action_size": 2,
    "action_low": [0.0, -0.5],
    "action_high": [1.0, 0.2],
    "random_start": lambda p, noise: 0.2 * noise,
    "jumps": [Jump(lambda p, t, x, a: 1 + a[..., 0], lambda p, t, x, a, noise: 0.3 * noise, noise_size=1)],
    "observe": lambda p, x: stack(2 * x[..., 0], x[..., 0] ** 2),
}
EXIT = {"exit": lambda p, t, x: abs(x[..., 0]) > 0.9, "exit_reward": lambda p, t, x: x[..., 0]}
DRAWN = {"step_lengths": "exponential"}
PROBLEMS = {
    "in lockstep": ({}, {"discount_rate": 0.5, "truncate_after": 1.2}),
    "exit or horizon": (EXIT, {"horizon": 1.0}),
    "exit only": (EXIT, {"truncate_after": 3.0}),
    "drawn to a horizon": ({}, {"horizon": 1.0, **DRAWN}),
    "drawn, with an exit": (EXIT, {"discount_rate": 0.5, "truncate_after": 1.2, **DRAWN}),
}


def make(problem, copies=None, mode=AutoresetMode.NEXT_STEP):
    parts, arguments = PROBLEMS[problem]
    env = DiffusionEnv(Diffusion(**PARTS, **parts), 0.1, **arguments)
    return env if copies is None else DiffusionVectorEnv(env, copies, autoreset_mode=mode)


@pytest.mark.parametrize(
    ("kind", "problem", "copies"),
    [
        (OfflineActorCritic, "in lockstep", None),
        (OfflineActorCritic, "exit or horizon", 3),
        (OfflineActorCritic, "drawn to a horizon", None),
        (OnlineActorCritic, "exit only", None),
        (OnlineActorCritic, "exit or horizon", 3),
        (OnlineActorCritic, "drawn, with an exit", 3),
    ],
)
def test_both_engines_give_the_same_parameters_in_every_autoreset_mode(kind, problem, copies):
    settings = {**SMALL, "batch_size": 4} if kind is OfflineActorCritic else SMALL
    compiled = kind(make(problem, copies), engine="compiled", **settings).learn(300)
    assert flat(compiled.parameters[:2]).all()
    for mode in AutoresetMode if copies else [None]:
        plain = kind(make(problem, copies, mode), engine="gym", **settings).learn(300)
        assert plain.num_timesteps == compiled.num_timesteps
        np.testing.assert_allclose(flat(plain.parameters), flat(compiled.parameters), rtol=1e-8)
        np.testing.assert_allclose(flat(plain.history), flat(compiled.history), rtol=1e-8)


def test_an_episode_that_outlasts_the_noise_drawn_for_it_changes_nothing(monkeypatch):
    roomy = OnlineActorCritic(make("exit only"), **SMALL).learn(300)
    monkeypatch.setattr(stepwise, "_FIRST_ROOM", 15)
    cramped = OnlineActorCritic(make("exit only"), **SMALL).learn(300)
    assert cramped.num_timesteps == roomy.num_timesteps
    np.testing.assert_allclose(flat(cramped.parameters), flat(roomy.parameters), rtol=1e-12)


@pytest.mark.parametrize("engines", [("compiled", "gym"), ("gym", "compiled")])
def test_copies_at_different_times_are_saved_and_resumed_on_the_other_engine(engines, tmp_path):
    first, second, whole = (make("drawn, with an exit", 3) for _ in range(3))
    OnlineActorCritic(first, engine=engines[0], **SMALL).learn(111).save(tmp_path / "agent.npz")
    resumed = load(tmp_path / "agent.npz", second, engine=engines[1]).learn(189)
    expected = OnlineActorCritic(whole, **SMALL).learn(300)
    np.testing.assert_allclose(flat(resumed.parameters), flat(expected.parameters), rtol=1e-8)


def collected(problem, engine, portions):
    """A new source for each portion, made from where the last one stopped."""
    agent = OfflineActorCritic(make(problem), engine=engine, **SMALL)
    progress, batches = agent._progress, []
    for steps in portions:
        start = (agent.task, agent._connection, agent._seeds, progress)
        with jax.enable_x64(True):
            source = Episodes(*start, episodes=4, steps=10) if agent.task.horizon else Stream(*start)
            batches.append(source.collect(agent.algorithm.behaviour(agent.state), steps).rows())
        progress = source.advanced(progress)
    rows = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    assert len(rows.reward) == progress.steps >= sum(portions)
    return rows


@pytest.mark.parametrize("problem", ["drawn to a horizon", "drawn, with an exit"])
def test_sources_collect_the_same_rows_on_both_engines_with_or_without_a_stop(problem):
    is_episodic = "horizon" in problem
    rows = collected(problem, "gym", [1, 1] if is_episodic else [23, 37])
    np.testing.assert_allclose(flat(collected(problem, "compiled", [len(rows.reward)])), flat(rows), atol=1e-12)
    np.testing.assert_allclose(rows.next_time - rows.time, rows.dt, atol=1e-12)
    assert rows.dt.std() > 0.05
    assert rows.terminated.any()
    if is_episodic:  # however many steps that takes
        assert rows.next_time[rows.ended].tolist() == [1.0] * 8
        assert np.sum(rows.time == 0) == 8


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_chosen_copies_can_be_restarted(mode):
    def new():
        return Uneven([0.3, 0.2, 0.5], discount_rate=1.0)

    env = new() if mode is None else SyncVectorEnv([new] * 2, autoreset_mode=mode)
    lanes = Lanes(env, read_task(env))
    lanes.reset(0)
    lanes.step(np.zeros((lanes.copies, 1)))
    lanes.restart(np.array([True, False][: lanes.copies]))
    row = lanes.step(np.zeros((lanes.copies, 1)))
    np.testing.assert_allclose(
        [row.time, row.state[:, 0], row.dt], np.array([[0, 0.3], [0, 0.3], [0.3, 0.2]])[:, : lanes.copies]
    )
    assert row.valid.all()


def test_copies_that_cannot_restart_alone_all_restart():
    env = vector.ContinuousTime(gym.make_vec("CartPole-v1", 2), discount_rate=1.0)  # it ignores reset_mask
    lanes = Lanes(env, read_task(env))
    lanes.reset(0)
    lanes.step(np.eye(2))
    lanes.restart(np.array([True, False]))
    assert lanes.position.time.tolist() == [0.0, 0.0]


def staggered():
    return [lambda steps=steps: Uneven([0.1] * steps, noise=1.0, discount_rate=1.0) for steps in (2, 3)]


def test_copies_without_shared_memory_teach_what_copies_in_this_process_do():
    def learnt(env):
        online = OnlineActorCritic(env, **SMALL).learn(30)  # leaves an autoreset pending for the next agent
        offline = OfflineActorCritic(env, batch_size=6, episode_steps=3, **SMALL).learn(40)
        return flat((online.parameters, offline.parameters))

    piped = gym.vector.AsyncVectorEnv(staggered(), shared_memory=False, context="spawn")
    try:
        np.testing.assert_array_equal(learnt(piped), learnt(SyncVectorEnv(staggered())))
    finally:
        piped.close()


def test_the_autoreset_mode_is_the_environments_whatever_shared_metadata_says():
    honest, misled = SyncVectorEnv(staggered()), SyncVectorEnv(staggered())
    misled.metadata = {**misled.metadata, "autoreset_mode": AutoresetMode.SAME_STEP}
    first, second = (flat(OnlineActorCritic(env, **SMALL).learn(30).parameters) for env in (honest, misled))
    np.testing.assert_array_equal(first, second)


def test_a_batch_that_would_not_fit_is_refused_before_it_is_played():
    env = Uneven([], discount_rate=1.0)  # a step would raise an IndexError
    with pytest.raises(ValueError, match="numbers each"):
        OfflineActorCritic(env, batch_size=4000, episode_steps=10_000, **SMALL).learn(1)
    check_batch(8192, 252, 45)  # a Newton batch on 32 assets


def test_a_step_of_negative_length_is_not_learnt_from_on_the_compiled_engine():
    diffusion = Diffusion(**PARTS, step_scale=lambda p, t, x, a: 1 - 2 * (t > 0.25))
    with pytest.raises(ValueError, match="step_scale must return positive"):
        OfflineActorCritic(DiffusionEnv(diffusion, 0.1, horizon=1.0), batch_size=2, **SMALL).learn(1)
