"""Reaching a reward that lies far from where the policy lives, and fitting it from the few rows that passed it."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy.signal import lfilter

import ito_envs  # noqa: F401
from fitted_data import DT, model_of, transitions
from ito_agents.algorithms.fitted.exploration import Exploration, excursion, next_exploration
from ito_agents.core.precision import in_float64
from ito_agents.core.task import read_task
from ito_agents.experience.pushes import Pushes
from ito_agents.experience.requests import Excursion
from ito_agents.experience.runaways import LOOK_EVERY
from ito_agents.families.planned import blank_parameters, holding
from ito_agents.models.fitted import fitting
from ito_agents.models.fitted.relevance import pays_more_far_away

pytestmark = pytest.mark.slow


def pushed(step, state, boldest, share=0.4, seed=0):
    """The states of `step(state, push, noise)`, and whether `Pushes` gave up on each."""
    rng, states, lost = np.random.default_rng(seed), [], []
    pushes = Pushes(Excursion(1, 3000, memory=10.0, bold_share=share, boldest=(boldest,)), 1.0, 1, rng)
    for _ in range(4500 // LOOK_EVERY):
        for _ in range(LOOK_EVERY):
            state = step(state, pushes.now[0, 0], rng.standard_normal())
        row = SimpleNamespace(state=np.reshape(state, (1, -1)))
        lost.append(pushes.look(row, np.zeros(1, dtype=bool))[0])
        states.append(state)
    return np.array(states), np.array(lost)


@pytest.mark.parametrize("seed", range(4))
def test_pushes_overcome_a_saturating_policy_in_both_directions(seed):
    def step(x, push, noise):  # at a bound of the action, the state settles at 4
        return x + (np.clip(push - np.clip(8 * x, -2, 2), -2, 2) - x / 2) * 0.02 + 0.05 * noise

    states, calm = (pushed(step, 0.0, boldest, seed=seed)[0] for boldest in (6.0, 0.0))
    assert min(states.max(), -states.min()) > 1.5 > 2 * abs(calm).max()


@pytest.mark.parametrize("seed", range(4))
def test_pushes_stop_growing_once_the_state_is_far(seed):
    states, lost = pushed(lambda x, push, noise: 0.95 * x + 0.05 * push + 0.3 * noise, 0.0, 1e6, seed=seed)
    assert 15 < abs(states).max() < 35 and not lost.any()


def test_pushes_swing_a_car_out_of_a_valley_that_no_held_action_leaves():
    def car(held):
        def step(state, push, noise):
            action = np.clip(push + 0.6 * noise, -1, 1) if held is None else held
            speed = np.clip(state[1] + 0.0015 * action - 0.0025 * np.cos(3 * state[0]), -0.07, 0.07)
            return np.array([np.clip(state[0] + speed, -1.2, 0.6), speed * (state[0] + speed > -1.2)])

        return pushed(step, np.array([-0.5, 0.0]), 3.0)[0][:, 0].max()

    assert car(None) > 0.45 > max(car(1.0), car(-1.0))


def test_a_state_that_stays_far_away_is_given_up():
    _, lost = pushed(lambda x, push, noise: 0.9 * x + 0.1 * push + 0.3 * noise + 100 * (x > 8), 0.0, 16.0)
    assert lost.any() and not lost[:200].any()


def passing(peak):
    """Rows near zero, and two costly sweeps past a peak at -4."""
    rng = np.random.default_rng(0)
    x = lfilter([0.1], [1, -0.98], rng.standard_normal(6001))
    a = rng.standard_normal(6000)
    sweeps = np.sin(np.arange(1200) * np.pi / 300)
    x[1000:2200] += 10 * sweeps
    a[1000:2200] += 15 * sweeps + 3 * rng.standard_normal(1200)
    rates = np.exp(-(x[:-1] ** 2)) + peak * np.exp(-((x[:-1] + 4) ** 2)) - 0.2 * a**2
    return transitions(x[:-1, None], a[:, None], rates * DT, x[1:, None])


def test_a_costly_action_does_not_blur_a_distant_peak(monkeypatch):
    def error():
        return abs(model_of(passing(6.0)).reward_rate([-4.0], [-6.0]).value - (6 - 0.2 * 36))

    assert error() < 1
    monkeypatch.setattr(fitting, "_action_cost", lambda *arguments: None)
    monkeypatch.setattr(fitting, "places_that_matter", lambda rows: [])
    assert error() > 2


def test_it_notices_that_a_distant_place_pays_more():
    assert pays_more_far_away(passing(12.0)) and not pays_more_far_away(passing(0.0))


@in_float64
def test_a_plan_that_only_does_nothing_better_leaves_the_noise_alone():
    rng = np.random.default_rng(0)
    x, a = rng.standard_normal((2, 1000, 1))
    rows = transitions(x, a, -((a - 1e-4) ** 2)[:, 0] * DT, x + (a - x) * DT + DT**0.5 * rng.standard_normal(x.shape))
    model = model_of(rows, discount_rate=1.0, objective="discounted")
    idle = holding(blank_parameters(model.task, 4, rng), np.array([1e-4]))
    assert next_exploration(model, np.full(1, 0.5), idle).spread == pytest.approx(0.5)


def test_no_reward_pays_far_more_than_the_best_that_was_seen():
    x, a = np.random.default_rng(0).uniform(-1, 1, (2, 2000, 1))
    dynamics = model_of(transitions(x, a, x[:, 0] * DT, x + a * DT)).dynamics
    paid = dynamics.coefficients_at(np.zeros(2), np.array([[1.5], [5.0]]), np.zeros((2, 1)))[2]
    assert paid[0] == pytest.approx(1.5) and paid[1] < 3.1


@pytest.mark.parametrize("call", [250, 4500])
def test_short_calls_push_about_as_long_as_one_call(call):
    request, rng, count = Excursion(1, 3000, 10.0, bold_share=0.4, boldest=(4.0,)), np.random.default_rng(0), 0
    for done in range(0, 4500, call):
        pushes = Pushes(request, 1.0, 1, rng, done)
        for _ in range(call // LOOK_EVERY):
            pushes.look(SimpleNamespace(state=rng.standard_normal((1, 1))), np.zeros(1, dtype=bool))
            count += LOOK_EVERY * pushes.now.any()
    assert count == pytest.approx(0.4 * 3000, rel=0.15)


@pytest.mark.parametrize("other", [lambda age: age**1.5, lambda age: 30.0 * (age > 1000)])
def test_a_state_that_no_push_moved_does_not_end_an_episode(other):
    def step(state, push, noise):
        return np.array([0.9 * state[0] + 0.1 * push + 0.3 * noise, state[1] + 1, other(state[1])])

    assert not pushed(step, np.zeros(3), 4.0, share=0.2)[1].any()


def test_the_action_s_cost_leaves_the_reward_s_error_small():
    x, a, noise = np.random.default_rng(0).standard_normal((3, 2000, 1))
    model = model_of(transitions(x, a, (2 * x * a - 5 * a**2 - x**2 + 0.05 * noise)[:, 0] * DT, x + a * DT))
    value, error = model.reward_rate([0.0], [2.0])
    assert abs(value + 20) < 4 * error < 0.04


def test_the_search_lasts_as_long_in_time_when_the_steps_are_shorter():
    def time_of_search(dt):
        task = read_task(gym.make("DoubleWell-v0", dt=dt))
        blank = blank_parameters(task, 4, np.random.default_rng(0))
        blank.policy["frame"]["high"] = np.ones(1)  # so that it is no constant
        return excursion(task, Exploration(blank, np.ones(1), np.array(0.5)), 1, 10**6).bold_share * 10**6 * dt

    assert time_of_search(0.001) == pytest.approx(time_of_search(0.01))
