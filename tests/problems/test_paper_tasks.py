"""The evaluator against exact values and plain simulation."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import DT, market, new_agent, standard_errors_from, system
from ito_envs import solutions
from ito_lab.evaluation import evaluate
from ito_lab.problems import open_problem

PORTFOLIO, CONTROL = ("MeanVariance-v0", {"dt": DT}), ("ErgodicLQ-v0", {"dt": DT})


def investor(slope, env=None):
    agent = new_agent("offline", env)
    agent.set_parameters(policy={**agent.parameters.policy, "slope": slope}, multiplier=1.8)
    return agent


def controller(slope, intercept):
    agent = new_agent("ergodic")
    agent.set_parameters(policy={"slope": [[slope]], "intercept": [intercept], "log_variance": [0.0]})
    return agent


def acting(function):
    """Anything with SB3's `predict` can be evaluated."""
    return SimpleNamespace(predict=lambda observation, deterministic: (function(observation), None))


@pytest.mark.parametrize(
    ("slope", "arguments"), [([1.0], {}), ([-0.5], {}), ([0.5, 1.5], {"mu": [0.1, 0.3], "correlation": 0.5})]
)
def test_a_sampled_sharpe_ratio_agrees_with_the_exact_one_within_its_stated_error(slope, arguments):
    agent, arguments = investor(slope, market(**arguments)), {"dt": DT, **arguments}
    policy = solutions.AffinePolicy(-np.array(slope), 1.8 * np.array(slope))
    truth = solutions.mean_variance_value(market(**arguments), policy).sharpe
    exact = evaluate(agent, "MeanVariance-v0", arguments)
    assert (exact.method, exact.figures["sharpe"]) == ("exact", pytest.approx(truth))

    samples = [evaluate(agent, "MeanVariance-v0", arguments, exact=False, seed=seed).figures for seed in range(40)]
    sharpes, errors = np.transpose([[sample["sharpe"], sample["sharpe_error"]] for sample in samples])
    assert standard_errors_from(sharpes, truth) < 4
    assert np.std(sharpes, ddof=1) / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * 40))


@pytest.mark.parametrize("arguments", [{}, {"B": 0.5, "C": 0.3}])
def test_a_sampled_regret_agrees_with_the_exact_one(arguments):
    exact, sampled = (
        evaluate(controller(0.2, -0.3), "ErgodicLQ-v0", {"dt": DT, **arguments}, exact=how).figures
        for how in (True, False)
    )
    truth = solutions.linear_quadratic_value(system(**arguments), solutions.AffinePolicy(0.2, -0.3)).average_reward
    assert exact["average_reward"] == pytest.approx(truth)
    assert abs(sampled["regret"] - exact["regret"]) < 4 * sampled["regret_error"] < exact["regret"] / 10


def test_a_policy_that_is_not_affine_agrees_with_plain_simulation():
    def hold(observations):
        return 2 * np.tanh(3 * (1.6 - observations[:, 1:]))

    copies = market(100_000)
    observations, _ = copies.reset(seed=0)
    for _ in range(10):
        observations, *_ = copies.step(hold(observations))
    wealth = observations[:, 1].reshape(20, -1)
    plain = (wealth.mean(axis=1) - 1) / wealth.std(axis=1)
    figures = evaluate(acting(hold), *PORTFOLIO, episodes=20_000).figures
    assert abs(figures["sharpe"] - plain.mean()) < 4 * np.hypot(figures["sharpe_error"], plain.std() / 20**0.5)
    with pytest.raises(ValueError, match="Only an affine policy"):
        evaluate(acting(hold), *PORTFOLIO, exact=True)


def test_heavy_tails_are_flagged_only_where_a_sample_would_mislead():
    def notes(slope, **keywords):
        unbounded = {"dt": DT, "max_action": None}
        agent = investor([slope], market(max_action=None))
        return " ".join(evaluate(agent, "MeanVariance-v0", unbounded, **keywords).warnings)

    assert "Heavy tails" in notes(7.0, exact=False)
    assert "Heavy tails" not in notes(7.0)
    assert notes(0.5, exact=False) == ""


def test_what_has_no_number_is_none_with_the_reason():
    idle, unstable = evaluate(investor([0.0]), *PORTFOLIO), evaluate(controller(2.0, 0.0), *CONTROL)
    assert (idle.figures["sharpe"], unstable.figures["regret"], unstable.figures["average_reward"]) == (None,) * 3
    assert "no Sharpe ratio" in idle.warnings[0]
    assert "unstable" in unstable.warnings[0]


def test_figures_are_simulated_where_the_bound_on_actions_matters():
    bounded = {"dt": DT, "max_action": 0.5}
    result = evaluate(investor([20.0]), "MeanVariance-v0", bounded)
    most = 1 + 0.5 * 10 * np.expm1(0.28 * DT)  # by holding all that is allowed, throughout
    assert "simulated" in result.method and result.figures["optimal_sharpe"] is None
    assert 1.1 < result.figures["mean"] < most + 4 * result.figures["constraint_gap_error"]
    assert any("max_action=0.5 binds" in warning for warning in result.warnings)
    with pytest.raises(ValueError, match="no bound on actions binds"):
        evaluate(investor([20.0]), "MeanVariance-v0", bounded, exact=True)

    clipped = evaluate(controller(0.0, 5.0), "ErgodicLQ-v0", {"dt": DT, "max_action": 3.0})
    truth = solutions.linear_quadratic_value(system(), solutions.AffinePolicy(0.0, 3.0)).average_reward
    assert abs(clipped.figures["average_reward"] - truth) < 4 * clipped.figures["regret_error"]


def test_an_agent_keeps_its_own_bounds_in_a_wider_task():
    wide = evaluate(investor([20.0], market(max_action=0.5)), *PORTFOLIO)
    narrow = evaluate(investor([20.0]), "MeanVariance-v0", {"dt": DT, "max_action": 0.5})
    assert "simulated" in wide.method and wide.figures["mean"] == pytest.approx(narrow.figures["mean"])

    agent = new_agent("ergodic", system(max_action=3.0))
    agent.set_parameters(policy={"slope": [[0.0]], "intercept": [5.0], "log_variance": [0.0]})
    figures = evaluate(agent, *CONTROL).figures
    truth = solutions.linear_quadratic_value(system(), solutions.AffinePolicy(0.0, 3.0)).average_reward
    assert abs(figures["average_reward"] - truth) < 4 * figures["regret_error"]


def test_any_other_environment_is_played_from_common_seeds():
    env, returns = gym.make("Pendulum-v1"), []
    for seed in (5, 6):
        env.reset(seed=seed)
        returns.append(sum(env.step(np.ones(1))[1] for _ in range(200)))
    figures = evaluate(acting(lambda observation: np.ones(1)), "Pendulum-v1", {}, episodes=2, seed=5).figures
    assert figures["objective"] == pytest.approx(np.mean(returns))


def test_the_plotted_optima_are_the_papers():
    optima = open_problem("ErgodicLQ-v0", {"dt": 1e-3}).optimal_parameters()
    drawn = [np.ravel(optima[f"policy.{name}"])[0] for name in ("slope", "intercept", "log_variance")]
    assert drawn == pytest.approx([-0.35424869, -0.70849738, -3.34034119], abs=2e-3)
