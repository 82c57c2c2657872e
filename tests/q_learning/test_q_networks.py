"""With networks and default settings, it learns."""

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import tracking
from ito_agents import QLearning, Task
from ito_agents.algorithms.q_learning.descent import Net
from ito_envs import solutions
from ito_lab.agents import default_log_agent
from ito_wrappers import ContinuousTime, IrregularSteps

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
ODD_UNITS = {"origin": 5e4, "unit": 300.0, "price": 1e-5, "truncate_after": 5.0}
CART_POLE = 'CartPole-v1 --env continuous_time={"discount_rate":0.5}'


def steps_standing(agent, most):
    copies = gym.make_vec("CartPole-v1", 20)
    observations, standing, lasted = copies.reset(seed=1)[0], np.ones(20, dtype=bool), np.zeros(20)
    for _ in range(most):
        observations, _, terminated, *_ = copies.step(agent.predict(observations, deterministic=True)[0])
        standing &= ~terminated
        lasted += standing
    return lasted


def test_unbounded_actions_in_odd_units_under_irregular_steps():
    env = tracking(**ODD_UNITS)
    agent = QLearning(IrregularSteps(tracking(**ODD_UNITS), 2), seed=0).learn(5000)
    assert solutions.score(env, agent, episodes=64).share_missed < 0.3


def test_with_the_updates_reversed_it_does_not_learn(monkeypatch):
    moved = Net.moved
    monkeypatch.setattr(
        Net, "moved", lambda net, downhill, rate, *decay: moved(net, downhill, rate if decay else -rate, *decay)
    )
    agent = QLearning(tracking(**ODD_UNITS), seed=0, learning_rate=0.0011).learn(
        1500
    )  # a rate of its own compiles anew
    assert solutions.score(tracking(**ODD_UNITS), agent, episodes=64).share_missed > 1


def test_it_solves_the_cart_pole_without_an_inflated_value():
    agent = QLearning(ContinuousTime(gym.make("CartPole-v1"), discount_rate=0.5), seed=1010).learn(17_000)
    assert steps_standing(agent, 500).mean() > 400
    assert agent.value([0.0, 0.0, 0.0, 0.0]) == pytest.approx(1 / (1 - np.exp(-0.5 * 0.02)), rel=0.3)


class Gamble(gym.Env):
    """Stop for 0.5, or go on to where one choice of ten pays 1 and the others cost 1."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,), np.float64), gym.spaces.Discrete(10)

    def reset(self, seed=None, options=None):
        self.went_on = False
        return np.zeros(1), {}

    def step(self, action):
        if self.went_on or action:
            return np.ones(1), (-1.0 if action else 1.0) if self.went_on else 0.5, True, False, {}
        self.went_on = True
        return np.ones(1), 0.0, False, False, {}


def test_the_value_is_that_of_the_best_choices_and_not_of_the_exploring_ones():
    agent = QLearning(ContinuousTime(Gamble(), dt=1.0, discount_rate=0.01), seed=0).learn(6000)
    assert agent.value([1.0]) == pytest.approx(1, abs=0.05) and agent.predict([0.0], deterministic=True)[0] == 0


def test_discrete_actions_from_a_log_of_random_ones():
    env, rng, rows = gym.make("CartPole-v1"), np.random.default_rng(0), []
    observation, _ = env.reset(seed=0)
    for action in rng.integers(2, size=5000):
        reached, reward, terminated, _, _ = env.step(action)
        rows.append((observation, action, reward, reached, terminated))
        observation = env.reset()[0] if terminated else reached
    names = ("observation", "action", "reward", "next_observation", "terminated")
    log = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    agent = QLearning(QLearning(ContinuousTime(env, discount_rate=0.5)).task, seed=0).learn_from(log)
    assert agent.learn_from(log).num_timesteps == 5000  # rows that it has count once
    lasted = steps_standing(agent, 200)
    assert lasted.mean() - 4 * lasted.std() / np.sqrt(20) > 2 * 5000 / log["terminated"].sum()  # twice a random episode


def test_train_chooses_it_for_discrete_actions_whatever_is_set(itogym):
    assert itogym(f"train {CART_POLE} --steps 500 --out run --json").json["agent"] == "q-learning"
    assert itogym("train --resume run --steps 600 --json").json["steps"] == 600
    assert itogym(f"train {CART_POLE} --steps 10 --set copies=2 --json").json["agent"] == "q-learning"
    refused = itogym(f"train {CART_POLE} --steps 10 --set optimizer=sgd")
    assert (
        refused.code == 2 and "has no setting 'optimizer'" in refused.err and "--agent offline or online" in refused.err
    )


@pytest.mark.parametrize(("states", "agent"), [(30, "fitted"), (31, "q-learning")])
def test_it_is_the_default_for_a_log_beyond_the_fitted_agents_limit(states, agent):
    assert default_log_agent(Task(dt=0.1, observation_size=states, action_size=1)) == agent
