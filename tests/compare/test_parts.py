import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from ito_envs import solutions
from ito_lab.baselines.settings import at_time_step
from ito_lab.compare.entrants import entrant
from ito_lab.compare.plan import plan_comparison
from ito_lab.compare.statistics import interquartile_mean
from ito_lab.problems import open_problem
from ito_lab.problems.stand_in import discount_regret, discounted_optimum


def test_the_interquartile_mean_ranks_failures_last():
    assert interquartile_mean([1, 2, 3, 4, 100]).value == 3
    assert interquartile_mean([1, 2, 3, 4, None]).value == 2
    assert interquartile_mean([1, 2, 3, 4, None], lower_is_better=True).value == 3
    assert interquartile_mean([1, 2, 3, 4, None], lower_is_better=True).high is None
    assert interquartile_mean([*range(39), None], lower_is_better=True).high < 30
    assert interquartile_mean([1, 2, 3, None, None]).value is None
    assert interquartile_mean([7.0]) == (7.0, None, None)


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=12))
def test_the_interval_holds_the_estimate_whatever_the_order(scores):
    value, low, high = interquartile_mean(scores)
    assert low <= value <= high and min(scores) - 1e-9 <= value <= max(scores) + 1e-9
    assert interquartile_mean(scores[::-1]) == (value, low, high)


@pytest.mark.parametrize("runs", [2, 3, 5, 20])
def test_the_interval_covers_the_truth_as_often_as_it_says(runs):
    trials = 400
    intervals = [interquartile_mean(list(scores)) for scores in np.random.default_rng(0).normal(size=(trials, runs))]

    def shortfall_in_standard_errors(truth):
        covered = np.mean([each.low <= truth <= each.high for each in intervals])
        return (0.95 - covered) / math.sqrt(0.95 * 0.05 / trials)

    assert abs(shortfall_in_standard_errors(0.0)) < 3
    assert shortfall_in_standard_errors(0.3 if runs == 20 else 3.0) > 3


def test_the_discounted_optimum_maximises_the_discounted_sum():
    a, b, c, d, dt, rate = -1.0, 0.4, 0.2, 0.8, 0.1, 1.5

    def discounted_cost(gain):
        """By the recursion of the state's first two moments, from a start that is spread out."""
        (slope, intercept), mean, square, total = gain, 0.0, 1.0, 0.0
        for step in range(200):
            action, cross = slope * mean + intercept, slope * square + intercept * mean
            action_square = slope * cross + intercept * action
            total += math.exp(-rate * dt * step) * (square + cross + action_square + mean + 2 * action) * dt
            keep, push = 1 + a * dt, b * dt
            square = (keep**2 + c**2 * dt) * square + 2 * (keep * push + c * d * dt) * cross
            mean, square = keep * mean + push * action, square + (push**2 + d**2 * dt) * action_square
        return total

    env = gym.make("ErgodicLQ-v0", A=a, B=b, C=c, D=d, dt=dt).unwrapped
    best, found = minimize(discounted_cost, [0.0, 0.0]).x, discounted_optimum(env, rate)
    np.testing.assert_allclose([found.slope.item(), found.intercept.item()], best, atol=1e-4)
    assert abs(solutions.linear_quadratic_optimum(env).policy.intercept.item() - best[1]) > 0.01


def test_the_regret_of_a_discount_vanishes_with_it():
    env = gym.make("ErgodicLQ-v0", A=[[-1.0, 0.3], [0.0, -2.0]], B=0.5).unwrapped
    large, small, none = (discount_regret(env, rate) for rate in (0.02, 0.01, 0.0))
    assert large / small == pytest.approx(4, rel=0.05)  # regret is quadratic in the policy's error
    assert none == pytest.approx(0, abs=1e-12)


def test_tuned_settings_keep_their_meaning_in_time():
    ppo = {"n_steps": 100, "batch_size": 500, "gae_lambda": 0.9, "anneal_steps": 50_000, "learning_rate": 0.003}
    assert at_time_step("ppo", ppo, 1.0, 50_000) == ppo
    coarser = {**ppo, "n_steps": 50, "batch_size": 250, "gae_lambda": 0.81, "anneal_steps": 999}
    assert at_time_step("ppo", ppo, 0.5, 999) == coarser
    for ratio, expected in ((0.05, (1, 10)), (4.0, (8, 1))):
        moved = at_time_step("sac", {"train_freq": 2}, ratio, 999)
        assert (moved["train_freq"], moved["gradient_steps"]) == expected
    assert at_time_step("sac", {"ent_coef": 0.01}, 0.5, 999)["ent_coef"] == 0.02
    assert at_time_step("sac", {"ent_coef": "auto_0.01"}, 0.5, 999)["ent_coef"] == "auto_0.02"


def test_a_sweep_gives_everyone_the_same_time_and_seeds():
    plan = plan_comparison("ErgodicLQ-v0", {}, agents=["paper"], time_steps=[0.01, 0.2], steps=4000, seeds=range(2))
    asked = {(run.arguments["env_arguments"]["dt"], run.arguments["steps"], run.arguments["seed"]) for run in plan.runs}
    assert asked == {(0.01, 4000, 0), (0.01, 4000, 1), (0.2, 200, 0), (0.2, 200, 1)}
    later = plan_comparison("ErgodicLQ-v0", {"dt": 0.1}, agents=["network"], steps=400, seeds=range(3))
    assert later.folder == plan.folder
    assert plan_comparison("ErgodicLQ-v0", {}, agents=["paper"], steps=400).folder != plan.folder


def test_the_network_agents_steps_follow_the_root_of_the_time_step():
    fine, coarse = (entrant("network", open_problem("ErgodicLQ-v0", {"dt": dt}), 1).settings for dt in (0.01, 0.04))
    assert coarse == fine | {name: 2 * fine[name] for name in ("learning_rate", "policy_learning_rate")}
