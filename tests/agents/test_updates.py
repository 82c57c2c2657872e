"""Each algorithm against its update written out by hand, on the very transitions that the agent saw."""

import numpy as np
import optax
import pytest

from agent_problems import DT, QUIET_EMV, TARGET, TEMPERATURE, Recorder, flat, market, new_agent, system
from ito_agents import OfflineActorCritic, OnlineActorCritic
from ito_envs import DiffusionEnv

THETA, PHI, MULTIPLIER = np.array([0.2, -0.1, 0.5]), np.array([1.3, -0.4, 0.6]), 1.9


def portfolio_parameters(theta, phi, w):
    return {
        "critic": dict(zip(("linear", "quadratic", "decay"), theta, strict=True)),
        "policy": {"slope": [phi[0]], "log_variance": [phi[1]], "variance_decay": phi[2]},
        "multiplier": w,
    }


def assert_parameters(agent, expected):
    for name, part in expected.items():
        np.testing.assert_allclose(flat(getattr(agent.parameters, name)), flat(part), rtol=1e-9, err_msg=name)


def cost_to_go(theta, w, t, x):
    return (x - w) ** 2 * np.exp(-theta[2] * (1 - t)) + theta[1] * (t**2 - 1) + theta[0] * (t - 1) - (w - TARGET) ** 2


def section_5_1(theta, phi, w, step):
    """One step's terms of the paper's two sums, in its own convention: J is a cost, and p the negative entropy."""
    (t, x), (a,) = step.before, step.action
    p = -(np.log(2 * np.pi * np.e) + phi[1] + phi[2] * (1 - t)) / 2
    increment = cost_to_go(theta, w, *step.after) - cost_to_go(theta, w, t, x) + TEMPERATURE * p * DT
    xi = np.array([t - 1, t**2 - 1, (x - w) ** 2 * np.exp(-theta[2] * (1 - t)) * (t - 1)])
    miss, precision = a + phi[0] * (x - w), np.exp(-phi[1] - phi[2] * (1 - t))
    spread = (miss**2 * precision - 1) / 2
    score = np.array([-miss * (x - w) * precision, spread, spread * (1 - t)])
    return xi * increment, score * increment + TEMPERATURE * np.array([0, -1 / 2, -(1 - t) / 2]) * DT


def test_the_offline_agent_is_algorithm_4():
    env = Recorder(market())
    agent = new_agent("offline", env)
    agent.set_parameters(**portfolio_parameters(THETA, PHI, MULTIPLIER))
    agent.learn(180)

    theta, phi, w, wealths = THETA, PHI, MULTIPLIER, []
    for j in (1, 2, 3):
        batch = env.steps[60 * (j - 1) : 60 * j]
        critic, policy = np.sum([section_5_1(theta, phi, w, step) for step in batch], axis=0) / 6
        theta, phi = theta + 0.1 * j**-0.51 * critic, phi - 0.1 * j**-0.51 * policy
        wealths += [step.after[1] for step in batch if step.terminated]
        if j == 2:
            w -= 0.05 * (np.mean(wealths) - TARGET)
    assert_parameters(agent, portfolio_parameters(theta, phi, w))
    assert env.unwrapped.multiplier == agent.multiplier


def test_the_online_agent_is_algorithm_5():
    env = Recorder(market())
    agent = new_agent("online", env)
    agent.set_parameters(**portfolio_parameters(THETA, PHI, MULTIPLIER))
    agent.learn(30)

    theta, phi, w, j = THETA, PHI, MULTIPLIER, 1
    for step in env.steps:
        critic, policy = section_5_1(theta, phi, w, step)
        theta, phi = theta + 0.1 * j**-0.51 * critic, phi - 0.1 * j**-0.51 * policy
        if step.terminated:
            w, j = w - 0.05 * (step.after[1] - TARGET), j + 1
    assert j == 4
    assert_parameters(agent, portfolio_parameters(theta, phi, w))


@pytest.mark.filterwarnings(QUIET_EMV)
def test_emv_descends_its_four_gradients():
    env, theta, phi, w = Recorder(market()), np.array([0.2, -0.1]), np.array([0.7, 0.4]), MULTIPLIER

    def parameters(theta, phi):
        return {
            "critic": {"linear": theta[0], "quadratic": theta[1], "decay": 2 * phi[1]},
            "policy": {"entropy": phi[0], "entropy_decay": phi[1], "sign": 1.0},
            "multiplier": w,
        }

    agent = new_agent("emv", env)
    agent.set_parameters(**parameters(theta, phi))
    slope = np.sqrt(2 * phi[1] / (TEMPERATURE * np.pi)) * np.exp(phi[0] - 0.5)
    assert agent.mean_action([0.3, 1.1]) == pytest.approx(-slope * (1.1 - w))
    agent.learn(60)

    (t, x), (next_t, next_x) = (np.transpose([getattr(step, end) for step in env.steps]) for end in ("before", "after"))
    tied = [*theta, 2 * phi[1]]
    d = (cost_to_go(tied, w, next_t, next_x) - cost_to_go(tied, w, t, x)) / DT
    d -= TEMPERATURE * (phi[0] + phi[1] * (1 - t))
    g, next_g = ((x - w) ** 2 * np.exp(-2 * phi[1] * (1 - t)) * (1 - t) for t, x in ((t, x), (next_t, next_x)))
    of_theta = [d.sum() * DT, d @ (next_t**2 - t**2)]
    of_phi = [-TEMPERATURE * d.sum() * DT, -d @ (2 * (next_g - g) + TEMPERATURE * (1 - t) * DT)]
    expected = parameters(theta - 0.0005 * np.array(of_theta) / 6, phi - 0.0005 * np.array(of_phi) / 6)
    expected["policy"]["sign"] = np.sign(np.sum((next_x - x) / flat([step.action for step in env.steps])))
    assert_parameters(agent, expected)


def affine_terms(theta, phi, step, discount_rate=0.0):
    """For J = theta . (x^2 / 2, x, 1) and Normal(phi_1 x + phi_2, exp(phi_3)): xi, the score, and dJ + r - beta J."""
    (x,), (a,), (next_x,) = step.before, step.action, step.after
    xi, next_xi = (np.array([x**2 / 2, x, 1.0]) for x in (x, next_x))
    miss, precision = a - phi[0] * x - phi[1], np.exp(-phi[2])
    score = np.array([miss * x * precision, miss * precision, (miss**2 * precision - 1) / 2])
    return xi, score, theta @ (next_xi - xi) + step.reward - discount_rate * (theta @ xi) * DT


def affine_parameters(theta, phi):
    return {
        "critic": dict(zip(("quadratic", "linear", "constant"), ([theta[0]], [theta[1]], *theta[2:]), strict=False)),
        "policy": {"slope": [[phi[0]]], "intercept": [phi[1]], "log_variance": [phi[2]]},
    }


def entropy_terms(phi, step, score):
    return (np.log(2 * np.pi * np.e) + phi[2]) / 2, np.array([0, 0, 1 / 2])


def test_the_ergodic_agent_is_algorithm_3_and_bootstraps_after_truncation():
    env = Recorder(system())
    agent = new_agent("ergodic", env).learn(100)

    theta, phi, average = np.zeros(3), np.zeros(3), 0.0
    for k, step in enumerate(env.steps):
        xi, score, change = affine_terms(theta, phi, step)
        p, of_p = entropy_terms(phi, step, score)
        delta, rate = change + (TEMPERATURE * p - average) * DT, 0.001 / np.log(max(np.e, k * DT))
        theta, average = theta + rate * xi * delta, average + rate * delta
        phi = phi + rate * (score * delta + TEMPERATURE * of_p * DT)
    assert [step.truncated for step in env.steps].count(True) == 1
    assert_parameters(agent, {**affine_parameters(theta[:2], phi), "average_reward": average})


DISCOUNT_RATE = 0.7
PLAIN_STEPS = {"policy": "affine", "critic": "quadratic", "optimizer": "sgd", "schedule": "constant", "seed": 0}


def discounted_system():
    return Recorder(DiffusionEnv(system().unwrapped.diffusion, DT, discount_rate=DISCOUNT_RATE, truncate_after=0.8))


def sampled_terms(phi, step, score):
    miss = step.action[0] - phi[0] * step.before[0] - phi[1]
    return (miss**2 * np.exp(-phi[2]) + phi[2] + np.log(2 * np.pi)) / 2, -score


@pytest.mark.parametrize(
    ("regularizer", "terms"),
    [
        ("sampled", sampled_terms),
        ("none", lambda phi, step, score: (0.0, np.zeros(3))),
        (
            lambda distribution, action, point: -(distribution.log_variance[0] ** 2),
            lambda phi, step, score: (-(phi[2] ** 2), np.array([0, 0, -2 * phi[2]])),
        ),
    ],
    ids=["sampled", "none", "own"],
)
def test_algorithm_1_with_a_discount_and_each_regularizer(regularizer, terms):
    env = discounted_system()
    agent = OfflineActorCritic(env, regularizer=regularizer, batch_size=1, learning_rate=0.1, **PLAIN_STEPS)
    agent.set_parameters(**affine_parameters(THETA, PHI))
    agent.learn(8)

    theta, phi = THETA, PHI
    for k, step in enumerate(env.steps):
        xi, score, change = affine_terms(THETA, PHI, step, DISCOUNT_RATE)
        p, of_p = terms(PHI, step, score)
        delta = change + TEMPERATURE * p * DT
        theta = theta + 0.1 * xi * delta
        phi = phi + 0.1 * np.exp(-DISCOUNT_RATE * k * DT) * (score * delta + TEMPERATURE * of_p * DT)
    assert_parameters(agent, affine_parameters(theta, phi))


def test_algorithm_2_keeps_traces_that_equal_their_sums_over_the_episode():
    env, decay = discounted_system(), 0.3
    tests = {"critic_test": "trace", "policy_inner_test": "trace", "trace_decay": decay}
    own = {"policy_outer_test": lambda point: 1 + point.state[0] ** 2, "baseline": lambda point: point.state[0]}
    agent = OnlineActorCritic(env, learning_rate=0.01, **tests, **own, **PLAIN_STEPS)
    agent.set_parameters(**affine_parameters(THETA, PHI))
    agent.learn(20)

    theta, phi, gradients, scores = THETA, PHI, [], []
    for step in env.steps:
        gradient, score, change = affine_terms(theta, phi, step, DISCOUNT_RATE)
        p, of_p = entropy_terms(phi, step, score)
        delta, (x,) = change + TEMPERATURE * p * DT, step.before
        gradients, scores = [*gradients, gradient], [*scores, score]
        weights = decay ** (DT * np.arange(len(gradients))[::-1])
        xi = (1 - decay**DT * (1 - DT)) * weights @ gradients
        zeta = DT * weights[:-1] @ np.array(scores)[:-1]
        theta = theta + 0.01 * xi * delta
        phi = phi + 0.01 * (1 + x**2) * ((score + zeta) * delta - score * x * DT + TEMPERATURE * of_p * DT)
        if step.truncated:
            gradients, scores = [], []
    assert_parameters(agent, affine_parameters(theta, phi))


def test_td_lambda_without_memory_is_td_zero():
    traces = {"critic_test": "trace", "policy_inner_test": "trace", "trace_decay": 0.0}
    plain, traced = (flat(new_agent("ergodic", **settings).learn(500).parameters) for settings in ({}, traces))
    np.testing.assert_allclose(traced, plain, rtol=1e-10)


def test_an_optax_optimiser_with_a_schedule_takes_its_own_steps():
    own = optax.sgd(lambda count: 0.1 * (count + 1.0) ** -0.51)
    built_in, through_optax = new_agent("offline").learn(300), new_agent("offline", optimizer=own).learn(300)
    np.testing.assert_allclose(flat(through_optax.parameters), flat(built_in.parameters), rtol=1e-9)
