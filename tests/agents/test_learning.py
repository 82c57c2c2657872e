"""Short learning runs against known optima. benchmarks/ has the long ones."""

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import DT, NETWORK_SETTINGS, TARGET, PlainMarket, flat, market, standard_errors_from, system
from ito_agents import EMV, ErgodicActorCritic, OfflineActorCritic, OnlineActorCritic, fit_critic
from ito_envs import solutions
from ito_lab.evaluation import affine_policy, evaluate


def share_of_best_sharpe(agent, env):
    wealth = solutions.mean_variance_value(env, affine_policy(agent))
    assert wealth.mean == pytest.approx(TARGET, abs=0.05)
    return wealth.sharpe / solutions.mean_variance_optimum(env).sharpe


@pytest.mark.parametrize("mu", [0.3, -0.3])
def test_the_offline_agent_goes_long_or_short_by_itself(mu):
    env = market(mu=mu)
    agent = OfflineActorCritic(env, seed=0).learn(4_000_000)
    assert np.sign(agent.mean_action([0.0, 1.0])) == np.sign(mu)
    assert share_of_best_sharpe(agent, env) > 0.9


def test_the_online_agent_learns_the_portfolio():
    env = market(32)
    assert share_of_best_sharpe(OnlineActorCritic(env, seed=0, learning_rate=1.0).learn(1_000_000), env) > 0.9


@pytest.mark.filterwarnings("ignore:EMV")
def test_emv_learns_a_short_position():
    env = market(mu=-0.3, sigma=0.2)
    assert share_of_best_sharpe(EMV(env, seed=0, learning_rate=0.01).learn(4_000_000), env) > 0.5


def test_five_correlated_assets():
    env = market(mu=[0.1, 0.15, 0.2, 0.25, 0.3], sigma=[0.2, 0.25, 0.3, 0.35, 0.4], correlation=0.3)
    agent = OfflineActorCritic(env, seed=0, learning_rate=0.01).learn(2_000_000)
    assert share_of_best_sharpe(agent, env) > 0.9


def test_an_environment_made_of_nothing_but_gymnasium():
    env = gym.vector.SyncVectorEnv([PlainMarket] * 32)
    steps = {"learning_rate": 1.0, "multiplier_every": 1, "multiplier_learning_rate": 0.1}
    agent = OfflineActorCritic(env, seed=0, batch_size=32, **steps).learn(80_000)
    (slope,), single = agent.parameters.policy["slope"], PlainMarket()
    kept, kept_square = 1 - slope * single.mean_return, (1 - slope * single.mean_return) ** 2
    kept_square += (slope * single.spread) ** 2
    sharpe = (1 - kept**10) / np.sqrt(kept_square**10 - kept**20)
    assert sharpe > 0.9 * np.sqrt((1 + DT) ** 10 - 1)  # the best on the time grid, at a price of risk of one
    assert agent.multiplier + (1 - agent.multiplier) * kept**10 == pytest.approx(TARGET, abs=0.1)


THREE_DIMENSIONS = {
    "A": [[-1.0, 0.3, 0.0], [0.0, -1.2, 0.2], [0.1, 0.0, -0.8]],
    "B": [[0.5, 0.0], [0.0, 0.4], [0.3, -0.2]],
    "C": 0,
    "D": [[[0.8, 0.0], [0.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 0.8], [0.0, 0.0]], [[0, 0], [0, 0], [0.5, 0.4]]],
    "action_cost": [[2.0, 0.6], [0.6, 1.5]],
    "cross_cost": 0.5,
}


@pytest.mark.parametrize("arguments", [{}, {"B": 0.5, "C": 0.3}, THREE_DIMENSIONS], ids=["paper", "B and C", "3-D"])
def test_the_ergodic_agent_finds_the_riccati_solution(arguments):
    env = system(truncate_after=None, temperature=0.5, **arguments)
    steps = {"learning_rate": 0.005, "schedule": "power", "decay_after": 4000.0, "decay_exponent": 1.0}
    agent, optimum = ErgodicActorCritic(env, seed=0, **steps).learn(2_000_000), solutions.linear_quadratic_optimum(env)
    policy, best = agent.parameters.policy, optimum.policy
    np.testing.assert_allclose(
        flat([policy["slope"], policy["intercept"]]), flat([best.slope, best.intercept]), atol=0.1
    )
    draws, _ = agent.predict(np.zeros((100_000, len(best.slope.T))))
    np.testing.assert_allclose(np.cov(draws.T), best.covariance.squeeze(), atol=0.03)
    assert optimum.average_reward - solutions.linear_quadratic_value(env, affine_policy(agent)).average_reward < 0.002


def test_results_settle_as_dt_shrinks():
    """With the same settings and the same stretch of time, the critic's curvature tends to its limit, -1, like dt."""
    steps = {"learning_rate": 0.02, "schedule": "power", "decay_after": 400.0, "decay_exponent": 1.0}
    misses = []
    for dt in (0.5, 0.125, 0.03125):
        env = system(dt=dt, truncate_after=None)
        agents = [fit_critic(env, "affine", round(40_000 / dt), seed=seed, **steps) for seed in range(10)]
        curvatures = [agent.parameters.critic["quadratic"][0] for agent in agents]
        assert standard_errors_from(curvatures, -1 / (1 - dt / 2)) < 5
        misses.append(abs(np.mean(curvatures) + 1))
    assert misses[0] > 2 * misses[1] > 4 * misses[2]


def test_networks_learn_the_linear_quadratic_task_through_a_squashed_policy():
    agent = ErgodicActorCritic(system(16), seed=0, **{**NETWORK_SETTINGS, "schedule": "power", "decay_after": 100.0})
    agent.learn(600_000)
    assert affine_policy(agent) is None
    assert evaluate(agent, "ErgodicLQ-v0", {"dt": DT}).figures["regret"] < 0.01


def test_networks_learn_the_portfolio():
    steps = {"learning_rate": 0.01, "schedule": "power", "decay_after": 300.0, "decay_exponent": 0.51}
    batches = {"batch_size": 128, "multiplier_every": 1, "multiplier_learning_rate": 0.02}
    agent = OfflineActorCritic(market(), seed=0, **{**NETWORK_SETTINGS, **steps, **batches}).learn(2_000_000)
    figures = evaluate(agent, "MeanVariance-v0", {"dt": DT}).figures
    assert figures["sharpe"] - 2 * figures["sharpe_error"] > 0.9 * figures["optimal_sharpe"]


class Switch(gym.Env):
    """The observation is a fresh normal draw. Action 1 earns at that rate, and action -1 at its negative."""

    observation_space, action_space = (
        gym.spaces.Box(-np.inf, np.inf, (1,), np.float64),
        gym.spaces.Discrete(3, start=-1),
    )

    def __init__(self):
        self.metadata = {"dt": DT, "discount_rate": 1.0}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=1)
        return self.state, {}

    def step(self, action):
        assert action in self.action_space
        reward, self.state = float(action * self.state[0] * DT), self.np_random.normal(size=1)
        return self.state, reward, False, False, {}


def test_an_unknown_task_with_discrete_actions_gets_a_categorical_network():
    assert OnlineActorCritic(Switch()).settings["policy"]["name"] == "network"
    agent = OnlineActorCritic(Switch(), seed=0, **NETWORK_SETTINGS).learn(3000)
    assert agent.predict([[-1.5], [-0.7], [0.7], [1.5]], deterministic=True)[0].tolist() == [-1, -1, 1, 1]
