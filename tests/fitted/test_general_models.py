"""What sparse terms alone cannot do: kinks, many states, guesses, stops and risks."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from fitted_data import DT, model_of, transitions, well
from ito_agents import fit_model, plan
from ito_agents.algorithms.fitted.exploration import next_exploration
from ito_agents.core.precision import in_float64
from ito_agents.core.task import read_task
from ito_agents.families.planned import blank_parameters, holding
from ito_agents.models.fitted import fitting
from ito_agents.models.rollout import simulate
from ito_agents.networks import perceptron
from ito_envs import Diffusion, DiffusionEnv

pytestmark = pytest.mark.slow


def log_of(env, steps, act):
    rng, rows, observation = np.random.default_rng(0), [], env.reset(seed=0)[0]
    for _ in range(steps):
        reached, reward, terminated, truncated, _ = env.step(action := act(rng))
        rows.append((observation, action, reward, reached, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else reached
    names = ("observation", "action", "reward", "next_observation", "terminated", "truncated")
    return dict(zip(names, zip(*rows, strict=True), strict=True))


def test_a_kink_goes_to_the_networks_and_a_polynomial_does_not(monkeypatch):
    def rate(x, a):
        return np.minimum(x - a, 3 * (a - x))[:, 0]

    rows, (x, a) = well(0, 4000), np.random.default_rng(1).uniform(-1.5, 1.5, (2, 500, 1))
    kinked = rows._replace(reward=rate(rows.state, rows.action) * DT)

    def error():
        return np.std(model_of(kinked).reward_rate(x, a).value - rate(x, a))

    assert not model_of(rows).fit.networks
    with_networks = error()
    monkeypatch.setattr(fitting, "fit_ensemble", lambda *arguments: None)
    assert with_networks < 0.03 and error() > 3 * with_networks


def test_it_fits_thirty_states():
    rng = np.random.default_rng(0)
    x, a = rng.standard_normal((1500, 30)), rng.standard_normal((1500, 1))
    drift = a - np.roll(x, 1, axis=1)
    model = model_of(transitions(x, a, -(x[:, 0] ** 2) * DT, x + drift * DT + 1e-3 * rng.standard_normal(x.shape)))
    np.testing.assert_allclose(model.drift(x[:50], a[:50]).value, drift[:50], atol=0.05)


def test_a_guess_pays_no_more_than_the_worst_that_was_seen():
    rng = np.random.default_rng(0)
    x, a = rng.standard_normal((2, 4000, 1))
    model = model_of(transitions(x, a, (x**4 - a**2)[:, 0] * DT, x + a * DT))

    def paid(state):
        return model.dynamics.coefficients_at(np.zeros(1), np.array([[state]]), np.zeros((1, 1)))[2].item()

    assert paid(2.0) == pytest.approx(16) and model.reward_rate([12.0], [0.0]).value == pytest.approx(12**4)
    assert paid(12.0) < 0


def test_an_exit_s_reward_is_not_extrapolated():
    rng = np.random.default_rng(0)
    x, a = rng.uniform(-1, 1, (2, 5000, 1))
    reached = x + DT**0.5 * rng.standard_normal(x.shape)
    exits = reached[:, 0] > 1
    model = model_of(transitions(x, a, exits * reached[:, 0] ** 4, reached, terminated=exits), objective="episodic")
    near, far = (model.dynamics.endings_at(np.zeros(()), np.array([each]), np.zeros(1)) for each in (1.1, 3.0))
    assert near.exit_reward == pytest.approx(1.1**4, rel=0.01) and far.exit_reward < 1.01 * reached.max() ** 4


@in_float64
def test_long_steps_meet_a_boundary_as_often_as_short_ones():
    def leaves(p, t, x):
        return abs(x[..., 0]) > 1

    diffusion = Diffusion(lambda *_: 0.0, lambda *_: 1.0, lambda *_: 1.0, [0.0], exit=leaves, exit_on_dates=True)
    env = DiffusionEnv(diffusion, 0.002, discount_rate=0.5, max_action=1)
    model = fit_model(log_of(env, 30_000, lambda rng: rng.uniform(-1, 1, 1)), read_task(env))
    blank = blank_parameters(model.task, 4, np.random.default_rng(0))
    totals = np.concatenate([simulate(model, blank, seed=seed).total for seed in range(8)])
    # Brownian motion earns (1 - 1 / cosh(b)) / 0.5 until it leaves (-b, b), and dates move b out by 0.58 sqrt(dt).
    assert model.step_length > 4 * 0.002
    assert totals.mean() == pytest.approx(2 - 2 / np.cosh(1 + 0.58 * 0.002**0.5), rel=0.06)


def test_a_fitted_stop_pays_what_the_real_one_does():
    env = gym.make("AmericanOption-v0")
    model = fit_model(log_of(env, 3000, lambda rng: 1.0 * (rng.random(1) < 0.05)), read_task(env)).as_env()
    (_, price), _ = model.reset(seed=0)
    assert not model.step(np.zeros(1))[2]
    model.reset(seed=0)
    _, reward, terminated, *_ = model.step(np.ones(1))
    assert terminated and reward == pytest.approx(40 - price, abs=0.1)


def test_a_fitted_risk_adds_up_rewards_that_move_with_the_price():
    env = gym.make("Hedging-v0", cost=0.0)
    model = fit_model(log_of(env, 1500, lambda rng: rng.random(1)), read_task(env)).as_env()
    before = after = model.reset(seed=0)[0]
    for _ in range(20):
        after = model.step(np.ones(1))[0]
    assert abs(after[1] - before[1]) > 1 and after[-1] == pytest.approx(after[1] - before[1], abs=0.05)


@pytest.mark.parametrize(("action", "shrinks"), [(0.01, True), (-0.01, False)])
def test_the_noise_shrinks_only_once_a_plan_gains_something(action, shrinks):
    rows = well(0, 1000)
    model = model_of(rows._replace(reward=rows.action[:, 0] * DT), discount_rate=1.0, objective="discounted")
    plan = holding(blank_parameters(model.task, 4, np.random.default_rng(0)), np.array([action]))
    assert (in_float64(next_exploration)(model, np.ones(1), plan).spread < 1) == shrinks


@in_float64
def test_the_rectifier_s_slopes_are_those_of_finite_differences():
    x, slope = np.linspace(-4, 4, 41), jax.vmap(jax.grad(perceptron.gated))
    np.testing.assert_allclose(slope(x), (perceptron.gated(x + 1e-6) - perceptron.gated(x - 1e-6)) / 2e-6, atol=1e-8)
    bend = jax.vmap(jax.grad(jax.grad(perceptron.gated)))(x)
    np.testing.assert_allclose(bend, (slope(x + 1e-6) - slope(x - 1e-6)) / 2e-6, atol=1e-8)


def wandering(rng, steps, spread):
    """One path of a state that forgets in fifty steps, and its actions."""
    x = lfilter([0.2], [1, -0.98], rng.standard_normal((steps + 1, 1)), axis=0) * spread
    return x[:-1], spread * rng.standard_normal((steps, 1)), x[1:]


def test_a_wild_first_round_does_not_hide_what_the_reward_does_near_the_policy():
    def rate(x, a):
        return ((x > 0.5) - x**2 - a**2)[:, 0]

    rng = np.random.default_rng(0)
    x, a, reached = map(np.vstack, zip(wandering(rng, 150, 300.0), wandering(rng, 4000, 1.0), strict=True))
    model, probes = model_of(transitions(x, a, rate(x, a) * DT, reached)), np.array([[-0.5], [0.0], [1.0], [1.5]])
    np.testing.assert_allclose(model.reward_rate(probes, [0.0]).value, rate(probes, 0), atol=0.25)
    assert model.variance([0.0], [0.0]).value > 0


def bump(x):
    return np.exp(-4 * x**2)


@pytest.mark.parametrize(
    ("usual", "edge", "chance"), [(bump, 2.0, 1.0), (np.ones_like, 1.3, 1.0), (bump, 0.8, 1.0), (bump, 1.5, 0.7)]
)
def test_a_steep_penalty_does_not_blur_the_rest_of_the_reward(monkeypatch, usual, edge, chance):
    rng = np.random.default_rng(1)
    x, a, reached = wandering(rng, 6000, 1.0)
    rates = usual(x) - 1000 * (x > edge) * (rng.random(x.shape) < chance)
    rows, probes = transitions(x, a, rates[:, 0] * DT, reached), np.linspace(-1.5, edge - 0.4, 50)[:, None]

    def error():
        model = model_of(rows)
        return abs(model.reward_rate(probes, [0.0]).value - usual(probes)[:, 0]).max(), model

    blur, model = error()
    assert blur < 0.2 and model.reward_rate([edge + 0.3], [0.0]).value == pytest.approx(-1000 * chance, rel=0.2)
    monkeypatch.setattr(fitting, "penalties_in", lambda *arguments: None)
    assert error()[0] > 1


def test_rare_losses_are_no_cliff_and_keep_their_mean_beside_one():
    rng = np.random.default_rng(0)
    x, a, reached = wandering(rng, 12_000, 1.0)
    rates, ones = (bump(x) - 20 * (rng.random(x.shape) < 0.05))[:, 0], np.ones(len(x), dtype=int)
    assert fitting.penalties_in(rates, 0 * rates, np.append(ones[1:], 0), ones) is None
    model = model_of(transitions(x, a, (rates - 1000 * (x[:, 0] > 1.5)) * DT, reached))
    safe = x[:, 0] < 1
    assert model.fit.networks["rates"].penalty is not None
    assert model.reward_rate(x[safe], a[safe]).value.mean() == pytest.approx(bump(x[safe]).mean() - 1, abs=0.3)


@pytest.mark.parametrize(("state_cost", "shrinks"), [(1.0, True), (0.0, False)])
@in_float64
def test_ruinous_noise_shrinks_without_a_gain_unless_no_reward_has_been_found(state_cost, shrinks):
    x, a, noise = np.random.default_rng(0).standard_normal((3, 2000, 1)) * np.array([300, 300, 10])[:, None, None]
    x = x * (np.arange(2000) > 0)[:, None]
    rows = transitions(x, a, -(state_cost * x**2 + a**2)[:, 0] * DT, x + (a - x) * DT + noise * DT**0.5)
    model = model_of(rows._replace(time=np.arange(2000) * DT), discount_rate=1.0, objective="discounted")
    poor = holding(blank_parameters(model.task, 8, np.random.default_rng(0)), np.array([500.0]))
    following = next_exploration(model, np.array([1000.0]), poor)
    assert following.parameters.policy["frame"]["low"] == 0
    assert (following.spread < 100) == shrinks


def test_a_fitted_portfolio_is_planned_in_proportion_to_its_gap():
    env, own = gym.make("MeanVariance-v0", mu=0.3, sigma=0.1, dt=0.02), np.random.default_rng(1)
    policy = plan(fit_model(log_of(env, 8000, lambda _: own.normal(0, 2, 1)), env), seed=0, budget=0.05)
    assert "lever" in policy.parameters.policy["frame"] and np.isfinite(policy.objective)


def test_rows_that_hardly_counted_are_a_guess():
    rng = np.random.default_rng(0)
    x, a, reached = map(np.vstack, zip(wandering(rng, 150, 100.0), wandering(rng, 4000, 1.0), strict=True))
    fit = model_of(transitions(x, a, ((x > 0.5) - a**2)[:, 0] * DT, reached)).fit
    guesses = fit.guess_at(fit.scaling.variables(np.hstack([x, a])).T)
    assert guesses[150:].mean() < 0.01 and guesses[np.hypot(x, a)[:, 0] > 50].min() > 0.9


def test_a_reward_of_nothing_but_a_penalty_is_fitted_where_episodes_end_in_it():
    x, a, reached = wandering(np.random.default_rng(0), 3000, 1.0)
    rows = transitions(x, a, -100 * DT * (x[:, 0] > 1), reached, terminated=np.arange(3000) % 50 == 49)
    rates = model_of(rows, objective="episodic").reward_rate([[0.0], [1.5]], [0.0]).value
    np.testing.assert_allclose(rates, [0, -100], atol=5)


def test_episodes_of_one_step_are_fitted():
    x, a = np.random.default_rng(0).standard_normal((2, 500, 1))
    rows = transitions(x, a, -1 - (x - a)[:, 0] ** 2, x + a * DT, terminated=np.ones(500, dtype=bool))
    model = model_of(rows, objective="episodic")
    assert model.dynamics.coefficients_at(np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1)))[2] == pytest.approx(0)
    paid = model.dynamics.endings_at(np.zeros(()), np.ones(1), -np.ones(1)).exit_reward
    assert paid == pytest.approx(-1 - (2 + DT) ** 2, rel=1e-3)
