"""A root is checked before it is believed. These are short versions of parts of benchmarks/newton.py."""

import numpy as np
import pytest

from agent_problems import Recorder, flat, system
from ito_agents import NewtonActorCritic, load
from ito_agents.algorithms.newton import rounds, solver
from ito_agents.algorithms.newton.outcomes import Outcome, Solution
from newton_problems import CART_POLE, POOR, Plant, best_within, learnt_quietly, portfolio_run

PLANT = Plant(dt=0.05)


def slope(agent):
    return agent.parameters.policy["slope"]


@pytest.mark.parametrize("plant", [PLANT, PLANT._replace(discount_rate=0.5)], ids=["ergodic", "discounted"])
def test_a_cold_start_finds_the_stabilising_root(plant):
    for seed in range(3):
        agent = learnt_quietly(plant.env(), seed, 4000)
        assert plant.excess_cost(slope(agent)) < POOR
        assert (agent.outcome, agent.failure, agent.notes) == ("root", None, [])


def test_the_growth_rate_is_that_of_the_squared_state(monkeypatch):
    rates, growth_rate = [], solver.growth_rate
    monkeypatch.setattr(solver, "growth_rate", lambda *given: rates.append(growth_rate(*given)) or rates[-1])
    learnt_quietly(PLANT.env(), 0, 999)
    assert rates[0] == pytest.approx((1.05**2 - 1) / 0.05, abs=0.3)  # of the untrained policy
    assert rates[-1] == pytest.approx(-(2**0.5), abs=0.7)  # of the state itself, under the best


def test_without_that_check_the_other_root_is_found_and_its_values_give_it_away(monkeypatch):
    monkeypatch.setattr(solver, "growth_rate", lambda *given: -1.0)
    with pytest.warns(UserWarning, match="more than the rewards seen can explain"):
        agent = NewtonActorCritic(PLANT.env(), seed=0, exploration=1.0).learn(8000)
    assert agent.outcome == "unexplained-values"


def test_a_plant_that_cannot_be_stabilised_is_a_failure_also_after_loading(tmp_path):
    with pytest.warns(UserWarning, match="no root .* began with"):
        NewtonActorCritic(PLANT._replace(B=0.0).env(), seed=0).learn(1000).save(tmp_path / "agent.npz")
    agent = load(tmp_path / "agent.npz")
    assert "run away" in agent.failure
    assert (agent.outcome, agent.standard_errors, slope(agent)) == ("unstable", None, 0)


@pytest.mark.filterwarnings("ignore:The learnt policy leaves")
def test_a_failed_solve_keeps_what_was_last_reported(monkeypatch):
    agent = learnt_quietly(PLANT.env(), 0, 900)  # within the first round, which the untrained policy plays
    reported = flat(agent.parameters)
    monkeypatch.setattr(rounds, "find_root", lambda problem, start, _: (Solution(Outcome.OVERFLOW, start), problem))
    with pytest.warns(UserWarning, match="those of the last root"):
        agent.learn(900)
    assert slope(agent) < -1
    np.testing.assert_array_equal(flat(agent.parameters), reported)
    assert (agent.outcome, agent.failure) == ("overflow", None)


def test_a_policy_that_is_mostly_noise_says_so():
    with pytest.warns(UserWarning, match="policy is uncertain"):
        NewtonActorCritic(PLANT._replace(A=-1.0, B=0.02).env(), seed=0).learn(1000)


def test_on_a_cart_pole_it_is_right_or_it_warns():
    agent = learnt_quietly(CART_POLE.env(), 0, 5000)
    assert agent.notes or CART_POLE.excess_cost(slope(agent)) < POOR


@pytest.mark.parametrize(("temperature", "wealth", "bound"), [(1e-5, 1e6, 100.0), (10.0, 1.0, 2.0)])
def test_temperature_wealth_and_bounds_do_not_spoil_the_portfolio(temperature, wealth, bound):
    reached, notes = portfolio_run(temperature, wealth, bound, seed=0, dt=0.1)
    assert not reached.is_poor_beside(best_within(bound, 0.1))
    assert not notes


def test_bounds_that_forbid_the_target_are_used_in_full_and_named():
    reached, (note,) = portfolio_run(0.1, 1.0, 0.5, seed=0, dt=0.1)
    assert reached.gain == pytest.approx(0.5 * 10 * np.expm1(0.028), rel=0.01)
    assert "bounds put the target out of reach: at the bounds, the mean is about 1.1" in note


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_actions_still_vary_where_the_mean_is_beyond_a_bound():
    """Otherwise later rounds say nothing of those states, and more data can make the policy worse."""
    env = Recorder(system())
    agent = NewtonActorCritic(env, seed=0)
    agent.set_parameters(policy={**agent.parameters.policy, "intercept": [107.0]})
    agent.learn(400, callback=lambda agent: False)
    assert np.mean([step.action < 10 for step in env.steps]) == pytest.approx(0.5, abs=4 * 0.5 / 400**0.5)
