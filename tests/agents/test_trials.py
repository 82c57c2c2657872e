"""A trial finds a clear loss, leaves equals alone, and measures the task's own objective."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from ito_agents import QLearning
from ito_agents.algorithms.tried import keeping
from ito_agents.experience.trials import Wave, clear_loss, mean_return

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def losses_found(draw_gain, trials=300, learnt=0):
    """Each episode lasts one step."""
    rng = np.random.default_rng(0)

    def returns(draw):
        for steps in itertools.count(1):
            yield np.array([draw(rng)]), steps

    found = [clear_loss(returns(draw_gain), returns(lambda rng: 0.0), 24, learnt) for _ in range(trials)]
    return np.mean([each is not None for each in found])


@pytest.mark.parametrize(("length", "played"), [(1, 1000), (100, 250), (25_000, 24)])
def test_a_policy_whose_episodes_never_end_plays_few_of_them(length, played):
    trial = (Wave(np.array([float(count)]), count * length, None) for count in itertools.count(1))
    assert mean_return(trial, 1000, 24, 25_000) == (played + 1) / 2


def test_only_a_real_loss_is_found():
    assert losses_found(lambda rng: rng.normal()) < 0.004 + 4 * (0.004 / 300) ** 0.5
    assert losses_found(lambda rng: rng.normal(-2)) > 0.99 - 4 * (0.01 / 300) ** 0.5
    assert losses_found(lambda rng: -(10 ** rng.uniform(0, 30))) == 1  # no standard error shows these


def test_a_premium_against_a_rare_loss_is_weighed_on_as_many_steps_as_were_learnt():
    """The loss of 50 comes in one episode of 50, so 24 episodes miss it three times in five."""
    assert losses_found(lambda rng: 50 * (rng.random() < 0.02) - 0.3, trials=30, learnt=2500) == 0
    assert losses_found(lambda rng: 50 * (rng.random() < 0.02) - 10, trials=30, learnt=2500) > 0.8


class Investment(gym.Env):
    """The action 1 costs 1 per unit of time until the time 4, and from then on pays `pay`."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-9, 9, (1,), np.float64)

    def __init__(self, pay, **metadata):
        self.pay, self.metadata = pay, {"dt": 0.1, **metadata}

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return np.zeros(1), {}

    def step(self, action):
        self.count += 1
        return np.zeros(1), 0.1 * action[0] * (-1 if self.count <= 40 else self.pay), False, False, {}


def after_trial(env, *actions):
    """The action handed over by an agent whose policies took these constant actions, one after another."""
    agent = QLearning(env, policy="affine", temperature=0.1, seed=0)
    state = agent.state
    for steps, action in enumerate(actions, start=1):
        parameters = state.parameters._replace(policy={**state.parameters.policy, "intercept": np.array([action])})
        state = keeping(state._replace(parameters=parameters, updates=1), steps)
    agent._progress = agent._progress._replace(state=state, steps=len(actions))
    return agent.learn(0).mean_action([0.0])[0]


@pytest.mark.parametrize("metadata", [{}, {"discount_rate": 0.01}])
def test_a_gain_that_comes_after_the_cut_counts(metadata):
    """The trial's episodes end at the time 10, when the investment has paid back less than a third."""
    assert after_trial(Investment(0.2, **metadata), 1.0) == 1
    assert after_trial(Investment(-0.2, **metadata), 1.0) == 0


def test_the_best_earlier_policy_is_handed_over():
    assert after_trial(Investment(1.0), 0.5, 2.0, 1.5, -1.0) == 2
