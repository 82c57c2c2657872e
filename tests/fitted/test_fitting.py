"""The fitted diffusion against the coefficients that made the data."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import ito_envs  # noqa: F401
from fitted_data import DT, model_of, transitions, well
from ito_agents import FittedActorCritic, Task
from ito_agents.algorithms.fitted.checks import leaving_note
from ito_agents.families.planned import blank_parameters
from ito_agents.models.fitted import fitting
from ito_agents.models.fitted.diagnosis import _fading_sums
from ito_agents.models.fitted.fitting import fit_diffusion
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.fitted.terms import Basis, Candidates, Scaling
from ito_agents.models.rollout import Move, Paths, mirrored_noise, probe
from ito_agents.planning.symmetry import symmetry_of


@pytest.mark.parametrize("dt", [DT, np.random.default_rng(5).uniform(0.002, 0.04, 20_000)], ids=["even", "uneven"])
def test_the_coefficients_are_found_within_their_errors(dt):
    model, x, a = model_of(well(0, dt=dt)), np.array([[-1.5], [0.2], [1.0]]), np.array([[1.0], [0.0], [-2.0]])
    for found, truth in ((model.drift(x, a), x - x**3 + a), (model.variance(x, a), 0.1 + a**2 / 4)):
        assert (abs(found.value - truth) < 4 * found.error).all()
        assert (abs(found.value + truth) > 4 * found.error).all()
    np.testing.assert_allclose(model.reward_rate(x, a).value, -(x**2 + a**2)[:, 0], atol=1e-9)


def test_the_intervals_cover():
    scores = [
        (each.value - 1.375) / each.error for each in (model_of(well(s, 3000)).drift([0.5], [1.0]) for s in range(30))
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_where_the_noise_vanishes_the_drift_is_pinned_down():
    scores = []
    for seed in range(12):
        x, a, noise = np.random.default_rng(seed).standard_normal((3, 10_000, 1))
        found = model_of(transitions(x, a, 0 * x[:, 0], x + a * (DT + DT**0.5 * noise))).drift([0.0], [0.0])
        assert found.error < 0.1 / (10_000 * DT) ** 0.5  # a tenth of the error under equal weights
        scores.append(found.value / found.error)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.7


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.floats(-1e3, 0), st.floats(-5, 5), st.floats(-5, 5))
def test_units_and_origins_change_nothing(log_state, origin, log_action, log_reward):
    rows, (state, action, reward) = well(1, 3000), 10.0 ** np.array([log_state, log_action, log_reward])
    other = rows._replace(
        state=(rows.state + origin) * state, next_state=(rows.next_state + origin) * state,
        action=rows.action * action, reward=rows.reward * reward,
    )  # fmt: skip
    ours, theirs, at = model_of(rows), model_of(other), ([(0.7 + origin) * state], [-0.4 * action])
    assert theirs.drift(*at).value / state == pytest.approx(ours.drift([0.7], [-0.4]).value, rel=1e-5)
    assert theirs.reward_rate(*at).value / reward == pytest.approx(-0.65, rel=1e-6)


def test_what_is_no_polynomial_is_approximated():
    x, a = np.random.default_rng(0).uniform(-3, 3, (2, 5000, 1))
    utility = -np.exp(-3 * x[:, 0])
    model = model_of(transitions(x, a, utility * DT, x + (np.sin(2 * x) + a) * DT))
    points = np.linspace(-2.5, 2.5, 11)[:, None]
    np.testing.assert_allclose(model.drift(points, [1.0]).value, np.sin(2 * points) + 1, atol=0.03)
    np.testing.assert_allclose(model.reward_rate(points, [1.0]).value, -np.exp(-3 * points[:, 0]), rtol=1e-6)


def test_a_few_far_states_do_not_hide_the_small_terms_of_a_reward():
    stock, price, a = np.random.default_rng(0).standard_normal((3, 2000))
    stock[:100] *= 10
    state, reward = np.column_stack([stock, price]), -(stock**4) - a * price - 0.1 * a**2
    model = model_of(transitions(state, a[:, None], reward * DT, state + a[:, None] * DT))
    assert model.reward_rate([0.0, 1.0], [2.0]).value == pytest.approx(-2.4, rel=1e-6)


def test_noise_that_a_price_puts_into_the_reward_is_taken_out():
    holding, price, a, noise = np.random.default_rng(0).standard_normal((4, 5000))
    state, change = np.column_stack([holding, price]), np.column_stack([a * DT, 10 * DT**0.5 * noise])
    model = model_of(transitions(state, a[:, None], holding * change[:, 1] - 0.1 * a**2 * DT, state + change))
    assert model.reward_rate([0.0, 0.0], [2.0]).value == pytest.approx(-0.4, abs=0.05)  # else the error would be near 2


def stepped(model, states, actions, rng):
    with jax.enable_x64(True):
        noise = mirrored_noise(model, rng, len(states))
        return probe(model, blank_parameters(model.task, 4, rng), np.zeros(len(states)), states, actions, noise)


def test_the_simulated_step_has_the_covariance_and_the_jumps_of_the_data():
    rng = np.random.default_rng(0)
    x, a, noise = rng.standard_normal((40_000, 3)), rng.uniform(0.5, 2, (40_000, 1)), rng.standard_normal((40_000, 2))
    jumps = (rng.random(40_000) < 0.02) - 0.02
    change = np.column_stack([a[:, 0] * noise[:, 0], -0.6 * noise[:, 0] + 0.8 * noise[:, 1], -jumps / 0.14]) * DT**0.5
    task = Task(dt=DT, observation_size=3, action_size=1, objective="episodic", horizon=1.0)
    rows = transitions(x, a, np.zeros(40_000), x + change)
    model = FittedModel(task, rows)
    move = stepped(model, 0 * x, 0 * a + 1.5, rng)
    np.testing.assert_allclose(np.cov(move.shock.T) / DT, [[2.25, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]], atol=0.15)
    assert np.mean(move.shock[:, 2] < -3 * DT**0.5) == pytest.approx(0.02, abs=0.004)


def test_the_model_keeps_to_a_declared_bound_unless_the_data_pass_it():
    rows = well(0, rows=2000)
    rows = rows._replace(state=np.tanh(rows.state), next_state=np.tanh(rows.next_state))
    task = Task(dt=DT, observation_size=1, action_size=1, observation_low=(-0.5,), observation_high=(1.0,))
    dynamics = FittedModel(task, rows).dynamics
    assert dynamics.state_high == 1
    assert dynamics.state_low < -1


def test_a_simulated_step_is_as_long_at_any_small_dt():
    lengths = []
    for dt in (DT / 10, DT / 100):
        rows, task = well(0, dt=dt), Task(dt=dt, observation_size=1, action_size=1)
        fit = fit_diffusion(Task(dt=DT, observation_size=1, action_size=1), well(0))  # the same diffusion
        lengths.append(float(FittedModel(task, rows, fit).step_length))
    assert lengths[0] == pytest.approx(lengths[1], rel=0.05)
    assert lengths[0] > 2 * DT


def test_the_model_keeps_a_noisy_angle_on_its_circle():
    rng = np.random.default_rng(0)
    angle, a = rng.uniform(0, 2 * np.pi, 2000), rng.standard_normal((2000, 1))
    later = angle + a[:, 0] * DT + rng.standard_normal(2000) * DT**0.5
    state, reached = (np.column_stack([np.cos(each), np.sin(each)]) for each in (angle, later))
    rows, task = transitions(state, a, state[:, 0] * DT, reached), Task(dt=DT, observation_size=2, action_size=1)
    model = FittedModel(task, rows)
    for _ in range(20):
        state = stepped(model, state, a, rng).state
    np.testing.assert_allclose(np.hypot(*state.T), 1, atol=1e-6)


def test_a_new_combination_of_familiar_states_leaves_the_data():
    rng = np.random.default_rng(0)
    angle, a = rng.uniform(0, 2 * np.pi, 1000), rng.standard_normal((1000, 1))
    ring = np.column_stack([np.cos(angle), np.sin(angle)]) * rng.uniform(0.99, 1.01, (1000, 1))
    rows = transitions(ring, a, -(ring**2 @ [1, 2]) * DT, ring + a * DT)
    agent = FittedActorCritic(Task(dt=DT, observation_size=2, action_size=1))
    model = FittedModel(agent.task, rows)

    def note(radius):
        states, zeros = radius * ring.reshape(10, 100, 2), np.zeros((10, 100))
        episodes = Paths(zeros, states, zeros[..., None], zeros + 1, Move._make([states] * len(Move._fields)))
        return leaving_note(model, agent.parameters, episodes)

    assert note(1.0) is None
    assert "100% of its time at combinations" in note(0.5)


def test_exits_are_found_where_they_happen_and_pay_their_lump():
    rng = np.random.default_rng(0)
    x, a = rng.uniform(-1, 1, (2, 10_000, 1))
    reached = x + DT**0.5 * rng.standard_normal(x.shape)
    exits = reached[:, 0] > 1
    task = Task(dt=DT, observation_size=1, action_size=1, objective="episodic")
    fit = fit_diffusion(task, transitions(x, a, 5.0 * exits - DT, reached, terminated=exits))
    at = fit.scaling.variables(np.array([[-1.0, 0], [0.7, 0], [1.0, 0], [1.3, 0]])).T
    np.testing.assert_allclose(expit(fit.exit_odds.at(at)), [0, 0, 0.4, 1], atol=0.12)
    np.testing.assert_allclose([fit.exit_reward.at(at), fit.reward.at(at)], [[5] * 4, [-1] * 4])


@pytest.mark.parametrize("name", ["Harvest-v0", "Escape-v0"])
def test_steps_that_an_exit_cut_short_do_not_bias_the_fit(name, monkeypatch):
    env, rng = gym.make(name, dt=DT).unwrapped, np.random.default_rng(0)
    (low, high), simulator = env.levels, env.simulator
    x, a = low + (high - low) * rng.random((20_000, 1)) ** 2, rng.random((20_000, 1))
    step = simulator.dynamics.step(
        simulator.params, 0.0, x, a, rng.standard_normal((len(x), simulator.dynamics.noise_size))
    )
    rows, near = transitions(x, a, step.reward, step.state, terminated=step.terminated), np.array([low + 0.005])
    drift, spread = (
        each(simulator.params, 0.0, near, np.ones(1)) for each in (env.diffusion.drift, env.diffusion.volatility)
    )

    def is_right():
        model = model_of(rows, objective="episodic")
        found = model.drift(near, [1.0]), model.variance(near, [1.0])
        return all(
            abs(each.value - truth) < 4 * each.error for each, truth in zip(found, (drift, spread**2), strict=True)
        )

    assert is_right()
    monkeypatch.setattr(fitting, "whole_steps", lambda task, left, exits: np.ones(len(exits)))
    assert not is_right()


def test_the_compiled_form_of_every_term_is_the_term():
    inputs = np.random.default_rng(0).lognormal(size=(200, 2))
    variables = Scaling.of(inputs).variables(inputs)
    terms = Candidates.of(variables.T, range(2)).terms
    assert any(len(term.bells) == 2 for term in terms) and any(term.used == {3} for term in terms)
    expected = np.array([term.at(variables.T) for term in terms]).T
    np.testing.assert_allclose(Basis.of(terms, 5).at(variables), expected, rtol=1e-9, atol=1e-12)


def test_the_model_describes_and_draws_itself():
    model = model_of(well(0, 5000))
    assert "variance of state[0]" in model.summary() and "depends on action[0]\n" in model.summary()
    assert [axes.get_xlabel() for axes in model.plot().axes][:3] == ["state[0]", "action[0]", "action[0]"]
    with pytest.raises(ValueError, match="2 observations and 3 actions"):
        model.drift(np.zeros((2, 1)), np.zeros((3, 1)))


def symmetry(task, rows):
    model = FittedModel(task, rows)
    with jax.enable_x64(True):
        return symmetry_of(model, blank_parameters(task, 4, np.random.default_rng(0)), model.visited)


def investor(income):
    """Log wealth, and a second state that nothing depends on. The utility is -exp(-2 x) / a."""
    rng = np.random.default_rng(0)
    x, noise, a = rng.standard_normal((4000, 2)), rng.standard_normal((4000, 2)), rng.uniform(0.2, 1, (4000, 1))
    reached = x + (income * x * [1, 0] - a) * DT + 0.1 * DT**0.5 * noise
    return transitions(x, a, -np.exp(-2 * x[:, 0]) / a[:, 0] * DT, reached)


@pytest.mark.parametrize(
    ("income", "horizon", "is_idle", "tilt"), [(0, None, True, -2), (-0.5, None, False, 0), (-0.5, 9.0, False, -2)]
)
def test_a_state_that_only_scales_the_reward_is_idle(income, horizon, is_idle, tilt):
    objective = "episodic" if horizon else "discounted"
    task = Task(dt=DT, observation_size=2, action_size=1, objective=objective, discount_rate=1.0, horizon=horizon)
    rows = investor(income)
    found = symmetry(task, rows)
    assert list(found.stretch[:2] > 1) == [is_idle, True]
    np.testing.assert_allclose(found.tilt[:2], [tilt, 0], atol=1e-6)


def test_neither_an_old_wall_nor_a_large_constant_reward_makes_a_state_idle():
    task, rng = Task(dt=DT, observation_size=1, action_size=1), np.random.default_rng(0)
    x, a = np.linspace(0, 1, 4000)[:, None] ** 2, rng.uniform(0, 2, (4000, 1))
    emptied = transitions(x, a, np.sqrt(a[:, 0]) * DT, np.maximum(x - a * DT, 0))
    offset = transitions(x, a, (1e7 - x**2 - a**2)[:, 0] * DT, x - a * DT)
    assert [symmetry(task, rows).stretch[0] for rows in (emptied, offset)] == [1, 1]


def test_fading_sums_are_those_of_a_plain_loop():
    values, total = np.random.default_rng(0).standard_normal((50, 3)), 0
    for found, row in zip(_fading_sums(values, 0.9), values, strict=True):
        np.testing.assert_allclose(found, total := row + 0.9 * total)
