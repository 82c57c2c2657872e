"""The mean of the policy's update is the gradient of the exact value, whatever zeta and the baseline are."""

import numpy as np
import pytest

from agent_problems import DT, TARGET, TEMPERATURE, flat, market, portfolio_critic, standard_errors_from
from ito_agents import OfflineActorCritic
from ito_envs import solutions

MULTIPLIER = 2.0
POLICY, CRITIC = portfolio_critic(market(), slope=1.0, log_variance=0.5)


def exact_value(log_variance, slope, variance_decay):
    variances = np.exp(log_variance + variance_decay * (1 - DT * np.arange(10)))
    policy = solutions.AffinePolicy(-slope, slope * MULTIPLIER, variances[:, None, None])
    return solutions.mean_variance_value(market(), policy).value(MULTIPLIER, TARGET, TEMPERATURE)


def finite_differences():
    phi = flat(POLICY)
    return np.array([exact_value(*phi + step) - exact_value(*phi - step) for step in 1e-5 * np.eye(3)]) / 2e-5


def updates(critic=CRITIC, **settings):
    """Fifty independent updates from the same parameters, each with a step size of one."""
    rates = {"policy_learning_rate": 1.0, "critic_learning_rate": 0.0, "schedule": "constant"}
    agent, changes = OfflineActorCritic(market(), seed=0, batch_size=4000, **rates, **settings), []
    for _ in range(50):
        agent.set_parameters(policy=POLICY, critic=critic, multiplier=MULTIPLIER)
        changes.append(flat(agent.learn(1).parameters.policy) - flat(POLICY))
    return np.array(changes)


def test_the_mean_update_matches_finite_differences():
    changes, gradient = updates(), finite_differences()
    assert standard_errors_from(changes, gradient).max() < 4
    assert standard_errors_from(changes, -gradient).min() > 10


def test_a_wrong_critic_gives_a_wrong_gradient():
    assert standard_errors_from(updates({**CRITIC, "decay": 0.0}), finite_differences()).max() > 10


@pytest.mark.parametrize(
    "settings",
    [{"baseline": "critic"}, {"policy_inner_test": "trace"}, {"policy_inner_test": lambda point, score: score}],
    ids=["baseline", "trace", "own zeta"],
)
def test_a_zeta_or_a_baseline_changes_each_update_but_not_their_mean(settings):
    changes = updates(**settings)
    differences = changes - updates()
    assert standard_errors_from(changes, finite_differences()).max() < 4
    assert abs(differences).min() > 0
    assert standard_errors_from(differences, 0.0).max() < 4
