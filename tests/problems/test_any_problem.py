"""The evaluator on problems without a closed form in the lab: own objectives, references and warnings."""

import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_envs import Diffusion, DiffusionEnv, MeanVarianceEnv, solutions
from ito_lab.evaluation import evaluate
from ito_lab.problems import open_problem, problem_type
from ito_lab.problems.measures import yardsticks
from ito_lab.problems.policies import batch_policy
from ito_lab.problems.slices import slices_along

DT, RATE, SIGMA = 0.1, 1.0, 0.5


def regulator():
    """dX = a dt + sigma dW from 1, which pays -x^2 - a^2 under a discount."""
    diffusion = Diffusion(
        drift=lambda params, t, x, a: a,
        volatility=lambda params, t, x, a: SIGMA + 0 * x,
        reward_rate=lambda params, t, x, a: -(x[..., 0] ** 2) - a[..., 0] ** 2,
        initial_state=[1.0],
    )
    return DiffusionEnv(diffusion, DT, discount_rate=RATE, truncate_after=12.0)


def discounted_reward(gain):
    """Of a = -gain x, by the recursion of E[X^2]."""
    square, total = 1.0, 0.0
    for step in range(1000):
        total -= math.exp(-RATE * DT * step) * (1 + gain**2) * square * DT
        square = (1 - gain * DT) ** 2 * square + SIGMA**2 * DT
    return total


def feedback(gain):
    return lambda observations: -gain * observations


def problem_of(make):
    return problem_type(env := make())(env, make)


def wrapped():
    """The solver cannot see through this wrapper."""
    return gym.wrappers.TransformReward(regulator(), lambda reward: reward)


def test_a_discounted_task_is_scored_by_its_own_objective():
    problem = problem_of(regulator)
    result = problem.evaluate(feedback(2.0))
    figures, best = result.figures, max(map(discounted_reward, np.linspace(0.3, 0.9, 61)))
    assert abs(figures["objective"] - discounted_reward(2.0)) < 4 * figures["objective_error"] < 0.05
    assert figures["optimal_objective"] == pytest.approx(best, abs=1e-3)
    assert figures["regret"] == pytest.approx(best - figures["objective"], abs=1e-3)
    assert figures["share_missed"] == pytest.approx(figures["regret"] / (best - figures["plain_objective"]), rel=0.01)
    assert "objective (discounted reward)" in problem.summary(result)


def test_a_range_of_actions_is_found_only_where_the_bounds_say_nothing():
    assert problem_of(regulator).useful_action_range == 2  # the best gain is 0.6, and states stay within about 2
    assert problem_of(wrapped).useful_action_range is open_problem("Execution-v0", {}).useful_action_range is None


def test_a_cut_along_an_angle_stays_on_the_circle():
    problem = open_problem("SwingUp-v0", {})
    for cut in slices_along(problem.env, problem.new_env, lambda observations: 5 * np.sign(observations[:, 2:])):
        np.testing.assert_allclose(np.hypot(*cut.observations[:, :2].T), 1)


def test_a_reference_stands_in_where_there_is_no_optimum():
    problem = problem_of(wrapped)
    alone = problem.evaluate(feedback(3.0), episodes=16, brief=True)
    assert alone.figures["regret"] is None and "TransformReward may change the problem" in alone.method
    result = problem.evaluate(feedback(3.0), reference=feedback(0.6), episodes=32, brief=True)
    truth = discounted_reward(0.6) - discounted_reward(3.0)
    assert abs(result.figures["regret"] - truth) < 4 * result.figures["regret_error"] < truth
    assert "reference" in problem.summary(result)
    assert {curve["name"] for curve in problem.curves(feedback(3.0), feedback(0.6))} == {"learnt", "reference"}


def test_discrete_actions_are_discounted_too():
    arguments = {"continuous_time": {"dt": 0.02, "discount_rate": 10.0}}
    figures = evaluate(lambda observation: 0, "CartPole-v1", arguments, episodes=1).figures
    steps = round(evaluate(lambda observation: 0, "CartPole-v1", {}, episodes=1).figures["objective"])
    expected = sum(math.exp(-0.2 * step) for step in range(steps))
    assert figures["objective"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("before", "after", "is_worse"), [(0.6, 4.0, True), (4.0, 0.6, False), (0.6, 0.6, False), (0.6, -30.0, True)]
)
def test_ending_worse_than_the_start_is_said(before, after, is_worse):
    result = problem_of(regulator).evaluate(feedback(after), untrained=feedback(before), episodes=256, brief=True)
    assert any("worse than it began" in warning for warning in result.warnings) == is_worse
    assert any("worse than the plain one" in warning for warning in result.warnings) == is_worse


class Taxed(MeanVarianceEnv):
    def step(self, action):
        return super().step(np.asarray(action) / 2)


@pytest.mark.parametrize(
    "make",
    [lambda: Taxed(dt=0.25), lambda: gym.wrappers.TransformAction(MeanVarianceEnv(dt=0.25), lambda a: a / 2, None)],
)
def test_a_changed_step_is_simulated(make):
    result = problem_of(make).evaluate(lambda observations: np.full((len(observations), 1), 2.0), episodes=512)
    halved, whole = (
        solutions.mean_variance_value(MeanVarianceEnv(dt=0.25), solutions.AffinePolicy(0.0, held)).mean
        for held in (1.0, 2.0)
    )
    error = result.figures["constraint_gap_error"]
    assert abs(result.figures["mean"] - halved) < 4 * error < abs(result.figures["mean"] - whole)
    assert "simulated" in result.method and result.figures["optimal_sharpe"] is None


@pytest.mark.parametrize("env_id", ["MeanVariance-v0", "ErgodicLQ-v0"])
def test_the_papers_tasks_have_the_share_that_the_solver_gives(env_id):
    def policy(observations):
        return np.tanh(observations[:, -1:]) * (0.8 if observations.shape[1] == 2 else -0.8) - 0.1

    problem = open_problem(env_id, {"dt": 0.1})
    ours, theirs = problem.evaluate(policy).figures, solutions.score(problem.env, policy)
    error = math.hypot(ours["share_missed_error"], theirs.share_missed_error)
    assert abs(ours["share_missed"] - theirs.share_missed) < 4 * error < ours["share_missed"] / 2


def test_the_plotted_optimum_is_the_solvers_along_states_that_exist():
    problem = open_problem("Execution-v0", {})
    for cut in problem.optimal_slices:
        assert np.ptp(cut.observations, axis=0).astype(bool).sum() == 1  # one variable moves, at one time
    learnt, optimum = problem.curves(lambda observations: np.ones((len(observations), 1)))[:2]
    assert np.ptp(learnt["values"]) == 0 and learnt["x"] == optimum["x"]
    np.testing.assert_allclose(optimum["values"], problem.solution.predict(problem.optimal_slices[0].observations)[0])


def test_a_policy_for_one_observation_is_not_handed_a_batch():
    env = gym.make("Execution-v0")
    batch = np.arange(16.0).reshape(4, 4)
    np.testing.assert_array_equal(batch_policy(lambda observation: observation[1], env)(batch), batch[:, 1:2])
    np.testing.assert_array_equal(batch_policy(lambda observations: observations[:, 1], env)(batch), batch[:, 1:2])


@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(st.floats(-1e3, 1e3), st.floats(0.1, 1e3), st.floats(-2, 5), st.floats(1e-3, 1e3))
def test_the_share_missed_has_no_units(best, gain, share, scale):
    figures = yardsticks(scale * (best - share * gain), scale, scale * best, scale * (best - gain))
    assert figures["share_missed"] == pytest.approx(share, abs=1e-6)
    assert figures["share_missed_error"] == pytest.approx(1 / gain)


def test_oversized_evaluations_are_refused():
    with pytest.raises(ValueError, match="Use a larger dt"):
        open_problem("ErgodicLQ-v0", {"dt": 1e-9, "truncate_after": None})
    with pytest.raises(ValueError, match="from 1 to 1,000,000"):
        evaluate(feedback(1.0), "ErgodicLQ-v0", {}, episodes=10**9)
