"""An `Algorithm` that a user writes gets both engines, files, callbacks and logs from the runner."""

import runpy
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pytest

from agent_problems import flat, market, system
from ito_agents import Agent, Algorithm, DivergenceError, Gaussian, QLearning, Replay, Steps, WholeEpisodes, load
from ito_envs import solutions

Proximal = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own" / "proximal.py"))["Proximal"]


class Follower(Algorithm):
    """Its mean follows the actions of the better half of a sample from its replay."""

    takes_logs = True
    level: float = 1.0

    def first_state(self, rng):
        return {"mean": self.level + 0.01 * rng.random(1), "seen": Replay(self.task, 50), "budget": 0, "updates": 0}

    def action(self, state, point):
        return Gaussian(state["mean"], 0.0)

    def collect(self, state, clock):
        return Steps(30, memory=0.05)

    def update(self, state, batch, clock):
        seen = state["seen"].add(batch)
        rows = seen.sample(clock.rng(), 40)
        mean = rows.action[rows.reward >= np.median(rows.reward)].mean(axis=0)
        return {"mean": mean, "seen": seen, "budget": clock.budget, "updates": state["updates"] + 1}

    def report(self, state):
        return {"mean": state["mean"][0]}


def follower(env=None, **settings):
    return Agent(env or system(), algorithm=Follower, seed=0, **settings)


def test_both_engines_give_one_result_in_whole_batches():
    compiled, in_gym = (follower(engine=engine).learn(100) for engine in ("compiled", "gym"))
    assert (compiled.num_timesteps, compiled.state["updates"], compiled.state["budget"]) == (120, 4, 100)
    np.testing.assert_allclose(compiled.mean_action([0.0]), in_gym.mean_action([0.0]), rtol=1e-8)
    assert compiled.history["mean"][-1] == compiled.mean_action([0.0])[0] != follower().mean_action([0.0])[0]


def test_it_continues_from_its_file_with_its_replay_and_its_settings(tmp_path):
    follower(level=3.0).learn(90).save(path := tmp_path / "agent.npz")
    agent, whole = load(path, system(), algorithm=Follower).learn(60), follower(level=3.0).learn(150)
    np.testing.assert_array_equal(agent.state["seen"].rows().action, whole.state["seen"].rows().action)
    assert (agent.settings["level"], agent.mean_action([0.0])) == (3.0, whole.mean_action([0.0]))
    with pytest.raises(ValueError, match=r"load\(path, algorithm=\.\.\.\)"):
        load(path)


def test_each_leaf_comes_back_from_the_file_as_what_it_had_become(tmp_path):
    def update(self, state, batch, clock):
        return {**state, "budget": 0.75, "updates": jax.numpy.ones(3)}

    follower = changed(update=update)
    Agent(system(), algorithm=follower).learn(1).save(tmp_path / "agent.npz")
    state = load(tmp_path / "agent.npz", algorithm=follower).state
    assert (state["budget"], type(state["mean"])) == (0.75, np.ndarray) and isinstance(state["updates"], jax.Array)


def test_a_callback_stops_it_and_a_log_teaches_it():
    agent = follower().learn(1000, callback=lambda agent: agent.num_timesteps < 60)
    assert agent.num_timesteps == 60
    actions = np.linspace(4, 6, 50)[:, None]
    agent.learn_from(
        {"observation": 0 * actions, "action": actions, "reward": actions[:, 0], "next_observation": 0 * actions}
    )
    assert agent.num_timesteps == 110 and 5 < agent.mean_action([0.0])[0] < 6


def test_by_default_a_task_with_a_horizon_gives_whole_episodes():
    class Watcher(Follower):
        collect = Algorithm.collect

        def update(self, state, batch, clock):
            assert batch.state.shape == (self.task.horizon_steps, 16, 1) and batch.terminated[-1].all()
            return {**state, "updates": state["updates"] + 1}

    assert Agent(market(), algorithm=Watcher).learn(1).state["updates"] == 1


def changed(**methods):
    return type("Changed", (Follower,), methods)


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (None, "subclass of ito_agents.Algorithm"),
        (type("Empty", (Algorithm,), {}), "must define action and first_state and update"),
        (changed(update=lambda *_: None), "update returned None"),
        (changed(update=lambda self, state, *_: {**state, "more": 1}), "tree like the one that first_state"),
        (changed(action=lambda self, state, point: Gaussian(np.tanh(point.state), 0.0)), "np.tanh.*jax.numpy"),
        (changed(collect=lambda *_: 100), "collect must return"),
        (changed(collect=lambda *_: WholeEpisodes(0)), "count that collect asks for"),
        (changed(action=lambda *_: 0.0), "must return a distribution"),
        (changed(__annotations__={"rate": float}), "rate needs a default"),
        (changed(__annotations__={"seed": int}, seed=0), "'seed', which is taken"),
    ],
)
def test_a_mistake_is_named(algorithm, message):
    with pytest.raises(ValueError, match=message):
        Agent(system(), algorithm=algorithm).learn(30)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="setting of Follower"):
        follower(levle=2.0)
    with pytest.raises(ValueError, match="Pass the class"):
        Follower()
    with pytest.raises(ValueError, match="has its own algorithm"):
        QLearning(system(), algorithm=Follower)
    with pytest.raises(ValueError, match="estimates no value"):
        follower().value([0.0])


def test_a_state_that_overflows_is_not_kept():
    agent = Agent(system(), algorithm=changed(update=lambda self, state, *_: {**state, "mean": np.full(1, np.nan)}))
    with pytest.raises(DivergenceError):
        agent.learn(30)
    assert np.isfinite(agent.mean_action([0.0])).all()


def test_the_example_learns_and_anneals_to_a_standstill():
    env, seen = gym.make("DoubleWell-v0"), []
    agent = Agent(env, algorithm=Proximal, seed=0)
    untrained = solutions.score(env, agent, episodes=64).share_missed
    agent.learn(50 * 2048, callback=lambda agent: seen.append(flat(jax.device_get(agent.state["policy"]))))
    assert solutions.score(env, agent, episodes=64).share_missed < 0.25 < 1 < untrained
    assert (seen[-1] == seen[-2]).all() and (seen[-2] != seen[-3]).any()
