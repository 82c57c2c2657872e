"""Section 3.1: every way of evaluating a fixed policy finds a value function that is known by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from agent_problems import DT, TEMPERATURE, flat, standard_errors_from, system
from ito_agents import Task, fit_critic
from ito_agents.equations.directions import martingale_increment
from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv

METHODS = {
    "martingale loss": {"critic_method": "martingale-loss"},
    "TD(0)": {},
    "TD(lambda)": {"critic_test": "trace"},
    "identity": {"critic_method": "quadratic-identity"},
    "Gram": {"critic_method": "quadratic-gram"},
}
SEEDS = range(10)


def assert_recovers(estimates, truth):
    """Within sampling error of the truth, and that error too small to hide a miss of a tenth."""
    assert standard_errors_from(estimates, truth).max() < 5
    assert standard_errors_from(estimates, 1.1 * truth).min() > 5


def annuity(time, discount_rate):
    """What a reward rate of one is worth from `time` to the horizon, on the time grid."""
    steps_left = (1 - time) / DT
    return (1 - (1 + discount_rate * DT) ** -steps_left) / discount_rate if discount_rate else 1 - time


# dX = dW from 0, earning 2 X + 1 until time 1, whatever the action. So J = annuity (2 x + 1).
BROWNIAN = Diffusion(lambda p, t, x, a: 0 * x, lambda p, t, x, a: 1 + 0 * x, lambda p, t, x, a: 2 * x[..., 0] + 1, [0])
ANNUITY_CRITIC = SimpleNamespace(
    init=lambda task, rng: np.zeros(2),
    apply=lambda theta, at: annuity(at.time, at.task.discount_rate) * (theta[0] * at.state[0] + theta[1]),
)


@pytest.mark.parametrize(
    ("method", "discount_rate"), [("martingale loss", 0.5), ("TD(0)", 0.5), ("TD(lambda)", 0.0), ("identity", 0.0)]
)
def test_a_finite_horizon(method, discount_rate):
    env = DiffusionEnv(BROWNIAN, DT, horizon=1.0, discount_rate=discount_rate, temperature=0.0)
    steps = {"optimizer": "sgd", "learning_rate": 1.0, "decay_after": 150.0, "decay_exponent": 1.0, "batch_size": 64}
    agents = [
        fit_critic(env, "affine", 250_000, critic=ANNUITY_CRITIC, seed=seed, **steps, **METHODS[method])
        for seed in SEEDS
    ]
    values = [agent.value([[0.0, 0.0], [0.5, 1.0]]) for agent in agents]
    assert_recovers(values, annuity(np.array([0.0, 0.5]), discount_rate) * [1, 3])


VARIANCE = 2.0
FIXED_POLICY = {"slope": [[0.0]], "intercept": [0.0], "log_variance": [np.log(VARIANCE)]}


def continuing_system(discount_rate):
    return DiffusionEnv(system().unwrapped.diffusion, DT, discount_rate=discount_rate, truncate_after=5.0)


def true_value(discount_rate):
    """For dX = -X dt + a dW: the terms of J in x and x^2 / 2, and its constant, or without a discount V."""
    linear, quadratic = -1 / (1 + discount_rate), -2 / (2 - DT + discount_rate)
    rate = (quadratic / 2 - 1) * VARIANCE + TEMPERATURE * np.log(2 * np.pi * np.e * VARIANCE) / 2
    return [linear, quadratic, rate / (discount_rate or 1)]


def learnt_value(agent):
    critic = agent.parameters.critic
    return flat([critic["linear"], critic["quadratic"], critic.get("constant", agent.parameters.average_reward)])


@pytest.mark.parametrize(
    ("method", "discount_rate", "online"),
    [
        *((method, 1.0, False) for method in ("martingale loss", "TD(0)", "Gram")),
        ("TD(lambda)", 1.0, True),
        *((method, 0.0, True) for method in ("TD(0)", "identity", "Gram")),
    ],
)
def test_an_infinite_horizon(method, discount_rate, online):
    steps = {"learning_rate": 0.03, "decay_after": 200.0} if online else {"learning_rate": 0.01, "decay_after": 150.0}
    settings = {"critic": "quadratic", "optimizer": "sgd", "decay_exponent": 1.0, **steps, **METHODS[method]}
    settings.update({"online": True} if online else {"batch_size": 16})
    env, budget = continuing_system(discount_rate), 250_000 if online else 500_000
    agents = [fit_critic(env, "affine", budget, policy_parameters=FIXED_POLICY, seed=i, **settings) for i in SEEDS]
    assert_recovers([learnt_value(agent) for agent in agents], np.array(true_value(discount_rate)))
    assert agents[0].parameters.policy["log_variance"] == np.log(VARIANCE)


def test_minimising_the_squared_td_error_misses_what_orthogonality_finds():
    env = continuing_system(1.0)
    copies, rng = DiffusionVectorEnv(env, 10_000), np.random.default_rng(1)
    states, rewards = [copies.reset(seed=0)[0]], []
    for _ in range(50):
        state, reward, *_ = copies.step(rng.normal(0, VARIANCE**0.5, (10_000, 1)))
        states, rewards = [*states, state], [*rewards, reward]
    x, task = np.array(states)[..., 0], Task(DT, 1, 1, "discounted", discount_rate=1.0)
    features, entropy = np.stack([x, x**2 / 2, x**0], axis=-1), np.log(2 * np.pi * np.e * VARIANCE) / 2
    # The increment is affine in the critic's parameters, so each criterion has a solution in closed form.
    slopes = martingale_increment(features[:-1], features[1:], 0.0, 0.0, 0.0, task.dt, task)
    offsets = martingale_increment(0.0, 0.0, np.array(rewards), entropy, 0.0, task.dt, task)

    def solutions(tests):
        groups = zip(*(np.split(array, 20, axis=1) for array in (tests, slopes, offsets)), strict=True)
        return [np.linalg.solve(np.tensordot(xi, a, [(0, 1)] * 2), -np.tensordot(b, xi)) for xi, a, b in groups]

    assert standard_errors_from(solutions(features[:-1]), true_value(1.0)).max() < 4
    assert standard_errors_from(solutions(slopes), true_value(1.0)).min() > 10
