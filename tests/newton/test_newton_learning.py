"""The Newton actor-critic against closed forms, on coarse time grids."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import PlainMarket, flat, market, standard_errors_from, system
from ito_agents import Gaussian, NewtonActorCritic
from ito_envs import solutions
from ito_lab.evaluation import affine_policy


def regulator(**arguments):
    return system(truncate_after=100.0, **arguments)


def learnt(env, steps, seed=0, **settings):
    return NewtonActorCritic(env, seed=seed, **settings).learn(steps)


def regret(env, agent):
    best = solutions.linear_quadratic_optimum(env).average_reward
    return best - solutions.linear_quadratic_value(env, affine_policy(agent)).average_reward


def path(seed, mu, sigma, steps=200, dt=0.1):
    noise = np.random.default_rng(seed).standard_normal(steps)
    return np.exp(np.cumsum([0.0, *((mu - sigma**2 / 2) * dt + sigma * dt**0.5 * noise)]))


def test_it_finds_the_linear_quadratic_optimum_and_knows_its_error():
    env = regulator(A=-2.0, B=1.0, C=0.5, D=0.5)
    best = solutions.linear_quadratic_optimum(env)
    truth = flat((best.policy.intercept, np.log(best.policy.covariance), best.policy.slope))
    agents = [learnt(env, 5000, seed) for seed in range(20)]
    estimates = np.array([flat(agent.parameters.policy) for agent in agents])
    scores = (estimates - truth) / [flat(agent.standard_errors.policy) for agent in agents]
    assert np.median([regret(env, agent) for agent in agents]) < 0.003
    assert standard_errors_from(estimates, truth).max() < 4
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.4  # one, within four of its standard errors


def test_weights_of_the_state_alone_find_it_too():
    env = regulator()
    assert regret(env, learnt(env, 20_000, action_weights=False)) < 0.003


@pytest.mark.parametrize("mu", [0.3, -0.3])
def test_it_finds_the_portfolio_optimum_and_meets_the_target(mu):
    env = market(mu=mu)
    best = solutions.mean_variance_optimum(env)
    agents = [learnt(env, 5120, seed) for seed in range(10)]
    estimates = [
        flat((a.parameters.policy["slope"], a.parameters.policy["log_variance"], a.multiplier)) for a in agents
    ]
    truth = flat((best.slope, np.log(best.covariance), best.multiplier))
    assert standard_errors_from(estimates, truth).max() < 4
    wealth = [solutions.mean_variance_value(env, affine_policy(agent)) for agent in agents]
    assert np.mean([each.sharpe for each in wealth]) > 0.98 * best.sharpe
    assert all(agent.standard_errors.multiplier is None for agent in agents)


def test_it_needs_nothing_but_gymnasium_and_the_metadata():
    agent = learnt(PlainMarket(), 5120)
    best = 1 / 0.3 / 1.1  # mean(R) / mean(R^2)
    assert agent.engine == "gym"
    assert abs(agent.parameters.policy["slope"] - best) < 4 * agent.standard_errors.policy["slope"] < 1.5


def test_it_matches_the_plug_in_on_a_history_and_gives_no_interval_there():
    prices, simulated = path(0, 0.3, 0.2), market(sigma=0.2)
    agent = learnt(market(prices=prices), 10_000)
    ours, plug_in = affine_policy(agent), solutions.plug_in_policy(simulated, prices)
    sharpes = [solutions.mean_variance_value(simulated, policy).sharpe for policy in (ours, plug_in)]
    assert sharpes[0] == pytest.approx(sharpes[1], rel=0.03)
    assert agent.standard_errors is None


def test_worthless_prices_put_the_target_out_of_reach():
    returns = np.random.default_rng(0).permutation(np.repeat([-0.06, 0.06], 100))
    prices = np.cumprod([1.0, *((1 + returns) * np.exp(0.002))])  # earns exactly the interest rate
    with pytest.warns(UserWarning, match="out of reach"):
        agent = learnt(market(prices=prices), 5120)
    assert agent.multiplier < 5
    assert abs(agent.mean_action([0.0, 1.0])) < 3


def test_correlated_assets():
    env = market(mu=[0.1, 0.2, 0.3], sigma=[0.2, 0.3, 0.4], correlation=0.3)
    agent, best = learnt(env, 20_000), solutions.mean_variance_optimum(env)
    assert (abs(agent.parameters.policy["slope"] - best.slope) < 4 * agent.standard_errors.policy["slope"]).all()
    assert solutions.mean_variance_value(env, affine_policy(agent)).sharpe > 0.95 * best.sharpe


@pytest.mark.full_compilation
def test_ten_assets_can_be_played(monkeypatch):
    """XLA once aborted the process on this shape."""
    monkeypatch.setattr(
        NewtonActorCritic.algorithm_type, "finish", lambda self, state, *_: state
    )  # the solve takes long
    prices = np.exp(np.random.default_rng(0).normal(0, 0.01, (600, 10)).cumsum(axis=0))
    agent = NewtonActorCritic(gym.make("MeanVariance-v0", prices=prices), seed=0)
    assert agent.learn(10**6, callback=lambda agent: False).num_timesteps == 4 * 252


def test_the_unit_of_wealth_does_not_matter():
    slopes = []
    for unit in (1.0, 1e6):
        env = market(initial_wealth=unit, target=1.4 * unit, temperature=0.1 * unit**2, max_action=100 * unit)
        agent = learnt(env, 5120)
        slopes.append((agent.parameters.policy["slope"][0], agent.multiplier / unit))
    assert slopes[1] == pytest.approx(slopes[0], rel=1e-3)


def test_merton_whose_optimum_is_not_gaussian():
    """Replaying wide actions unweighted would put the consumption rate 15% or more too low."""
    merton = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "merton.py"))
    agent = learnt(merton["make_env"](), 400_000, policy=merton["POLICY"], critic=merton["CRITIC"])
    (fraction, log_rate), errors = agent.mean_action([0.0]), agent.standard_errors.policy[0]
    assert abs(fraction - merton["RISKY_FRACTION"]) < 4 * errors[0] < 0.25
    assert np.exp(log_rate) == pytest.approx(merton["CONSUMPTION_RATE"], rel=0.1)


@pytest.mark.filterwarnings("ignore:Newton")
def test_the_diagnosis_tells_a_family_that_misses_the_optimum():
    constant = SimpleNamespace(init=lambda task, rng: np.zeros((2, 1)), apply=lambda phi, point: Gaussian(*phi))
    fitting, missing = (learnt(regulator(), 20_000, **settings) for settings in ({}, {"policy": constant}))
    assert max(map(abs, fitting.diagnose().values())) < 4 < max(map(abs, missing.diagnose().values()))
