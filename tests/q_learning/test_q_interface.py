"""The agent as a user meets it. Each task compiles for some seconds, so the tests share few."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import SMALL_NETWORK, flat, market, system, tracking
from ito_agents import QLearning, Task, load
from ito_agents.algorithms.q_learning import agent as q_agent
from ito_agents.experience import log as log_reading

SAMPLE = Path(__file__).parents[1] / "samples" / "agents-v2" / "q-learning.npz"
QUICK = {"seed": 0, "policy": SMALL_NETWORK, "critic": SMALL_NETWORK, "warm_up": 3.0, "batch_size": 16}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(("make", "engine"), [(market, "compiled"), (lambda: system(3), "gym")])
def test_stopping_saving_and_continuing_changes_nothing(make, engine, tmp_path):
    settings = {**QUICK, "engine": engine, "replay_limit": 200}
    whole = QLearning(make(), **settings).learn(450)
    QLearning(make(), **settings).learn(273).save(tmp_path / "agent.npz")
    continued = pickle.loads(pickle.dumps(load(tmp_path / "agent.npz", make(), engine=engine))).learn(177)
    assert continued.num_timesteps == 450 and continued.engine == engine and whole.failure is None
    np.testing.assert_array_equal(flat(continued.parameters), flat(whole.parameters))


def test_both_engines_learn_the_same():
    compiled, stepped = (QLearning(market(), engine=engine, **QUICK).learn(200) for engine in ("compiled", "gym"))
    np.testing.assert_allclose(flat(compiled.parameters), flat(stepped.parameters), rtol=1e-3, atol=1e-4)


def test_a_stored_agent_predicts_as_it_did_and_learns_on():
    agent, expected = load(SAMPLE, market()), json.loads(SAMPLE.with_name("expected.json").read_text())["q-learning"]
    np.testing.assert_allclose(agent.mean_action(expected["observations"]), expected["actions"], rtol=1e-9)
    np.testing.assert_allclose(agent.value(expected["observations"]), expected["values"], rtol=1e-9)
    assert (agent.learn(100).mean_action(expected["observations"]) != expected["actions"]).all()


def test_a_policy_that_is_set_goes_on_learning_from_there():
    agent = QLearning(market(), **QUICK)
    policy = agent.parameters.policy
    policy["net"][-1]["bias"][:] = 60.0
    agent.set_parameters(policy=policy)
    assert 40 < agent.learn(64).mean_action([0.0, 1.0]) < 70 and agent.failure is None


def test_a_policy_that_loses_to_the_first_is_withheld_and_learns_on(tmp_path, monkeypatch):
    def ruinous(*arguments, updated=q_agent.updated):
        learning = updated(*arguments)
        learning.parameters.policy["net"][-1]["bias"] += 20.0
        return learning

    monkeypatch.setattr(q_agent, "updated", ruinous)
    agent, unchecked = (QLearning(system(3), engine="gym", trial_episodes=n, **QUICK).learn(300) for n in (24, 0))
    env, first = system(), QLearning(system(3), **QUICK)
    kept, lost, began = (mean_reward(env, each) for each in (agent, unchecked, first))
    assert lost < began - 1 and kept >= began
    assert "clearly worse than the first" in agent.notes[0] and agent.num_timesteps == 300
    agent.save(tmp_path / "agent.npz")
    loaded = load(tmp_path / "agent.npz", system(3), engine="gym", trial_episodes=0)
    assert loaded.notes == agent.notes and mean_reward(env, loaded) == kept
    np.testing.assert_array_equal(flat(loaded.learn(150).parameters), flat(unchecked.learn(150).parameters))
    assert loaded.notes == unchecked.notes


def mean_reward(env, agent):
    observation, rewards = env.reset(seed=0)[0], []
    for _ in range(70):
        observation, reward, *_ = env.step(agent.predict(observation, deterministic=True)[0])
        rewards.append(reward)
    return np.mean(rewards)


def test_the_number_of_updates_follows_the_time_and_not_the_steps():
    usual, fine = (QLearning(gym.make("DoubleWell-v0", dt=dt)).settings for dt in (0.02, 0.004))
    assert usual == fine


def test_too_few_steps_are_a_failure_and_no_policy(tmp_path):
    with pytest.warns(UserWarning, match="learnt nothing yet: its first update is at about step 64"):
        agent = QLearning(market(), **QUICK).learn(20)
    assert agent.failure and agent.mean_action([0.0, 1.0]) == 0
    agent.save(tmp_path / "agent.npz")
    assert load(tmp_path / "agent.npz", market(), warm_up=0).learn(12).failure is None
    assert agent.learn(43).failure and agent.learn(1).failure is None


def test_a_fixed_entry_of_the_action_and_a_log_that_is_partly_forgotten(tmp_path, monkeypatch):
    monkeypatch.setattr(q_agent, "_LEAST_LOG_UPDATES", 64)
    monkeypatch.setattr(log_reading, "check_actions_vary", lambda task, rows: None)
    task = Task(dt=0.1, observation_size=1, action_size=2, action_low=(-1, 0.5), action_high=(1, 0.5))
    state, action = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    log = {
        "observation": state,
        "action": np.c_[action, 0.5 + 0 * action],
        "reward": action,
        "next_observation": -state,
    }
    QLearning(task, **QUICK).learn_from(log).save(tmp_path / "agent.npz")
    agent = load(tmp_path / "agent.npz", replay_limit=100)
    chosen, _ = agent.predict([0.0], deterministic=True)
    assert chosen[0] > 0 and chosen[1] == 0.5
    assert agent.notes == [q_agent._STILL_SHY]


def test_a_state_that_still_runs_away_is_reported():
    with pytest.warns(UserWarning, match="still runs away"):
        QLearning("Balance-v0", engine="gym", policy="affine", warm_up=0.0, learning_rate=1e-9, seed=0).learn(1000)


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (market, {"policy": "affine", "critic": "network"}, "for both the policy and the critic"),
        (tracking, {"policy": "affine"}, "temperature must be above zero"),
        (market, {"time_scale": -1}, "time_scale must be"),
        (market, {"update_rate": 1e9}, "update_rate may be at most"),
        (market, {"replay_limit": 10**9}, "replay_limit may be at most"),
        (market, {"batch_size": 10**6}, "batch_size may be at most"),
        (market, {"policy": {"name": "network", "hidden": [10**5, 10**5]}}, "narrower"),
    ],
)
def test_refusals(env, settings, message):
    with pytest.raises(ValueError, match=message):
        QLearning(env(), **settings)
