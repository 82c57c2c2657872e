"""Stopping, choices and reflecting bounds: in the step, the solver and the score."""

from dataclasses import replace

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, Jump, solutions

STEERED = Diffusion(
    drift=lambda p, t, x, a: a - x / 2,
    volatility=lambda p, t, x, a: 0.4,
    reward_rate=lambda p, t, x, a: -((x[..., 0] - 0.8) ** 2) - 0.2 * a[..., 0] ** 2,
    initial_state=[0.3],
)
CHOICES = [[0.0], [0.5], [1.0]]
KINDS = {
    "stop": {"stop_reward": lambda p, t, x: x[..., 0] + t},
    "choices": {"choices": CHOICES},
    "choices or stop": {"choices": CHOICES, "stop_reward": lambda p, t, x: x[..., 0] + t},
    "walls": {"state_low": 0.2, "state_high": 0.5},
}


def steered(dt=0.1, env=None, **parts):
    return DiffusionEnv(
        replace(STEERED, **parts), dt, **(env or {"horizon": 1.0, "discount_rate": 0.5, "max_action": 1})
    )


def test_a_stop_pays_what_is_due_now_and_hides_its_entry_from_the_other_functions():
    jump = Jump(lambda p, t, x, a: a.sum(axis=-1) ** 2, lambda p, t, x, a, z: a)
    env, plain = steered(jumps=[jump], **KINDS["stop"]), steered(jumps=[jump])
    assert env.action_space == gym.spaces.Box(np.array([-1.0, 0.0]), np.ones(2), dtype=np.float64)
    env.reset(seed=0), plain.reset(seed=0)
    for _ in range(3):
        seen, reward, terminated, _, _ = env.step([0.7, 0.5])
        assert (seen.tolist(), reward, terminated) == ((step := plain.step([0.7]))[0].tolist(), *step[1:3])
    last, reward, terminated, _, _ = env.step([0.7, 0.51])
    assert terminated and last[1] == seen[1] and reward == pytest.approx(seen.sum())


def test_a_choice_acts_as_its_row_and_one_more_stops():
    env, plain = steered(**KINDS["choices or stop"]), steered()
    assert env.action_space == gym.spaces.Discrete(4)
    env.reset(seed=0), plain.reset(seed=0)
    for number in (2, np.int64(0), np.array(1)):
        np.testing.assert_array_equal(seen := env.step(number)[0], plain.step(CHOICES[number])[0])
    assert env.step(3)[1:3] == (pytest.approx(seen.sum()), True)


@pytest.mark.parametrize("action", [3, -1, 0.5, [0, 1], "1", np.nan, None])
def test_what_is_no_choice_is_refused(action):
    env = steered(choices=CHOICES)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="number of a choice, from 0 to 2"):
        env.step(action)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"action_size": 0}, "stop_reward"),
        ({"stop_reward": 0.0}, "must be a function"),
        ({"choices": [[1.0], [1.0]]}, "different actions"),
        ({"choices": [[0.0], [1.0, 2.0]]}, "rectangular"),
        ({"choices": CHOICES, "action_low": 0.0}, "no effect"),
        ({"choices": CHOICES, "action_size": 2}, "action_size is 2"),
        ({"state_low": 0.5}, "initial_state must lie between"),
        ({"state_high": [1.0, 2.0]}, "a number, or 1 of them"),
        ({"stop_reward": lambda p, t, x: x}, "stop_reward has shape"),
    ],
)
def test_bad_descriptions_are_named(parts, message):
    with pytest.raises(ValueError, match=message):
        steered(**parts)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_the_single_the_vector_and_the_traced_step_agree(kind):
    check_env(steered(**KINDS[kind]), skip_render_check=True)
    single, vector = steered(**KINDS[kind]), DiffusionVectorEnv(steered(**KINDS[kind]), 1)
    simulator = single.simulator
    single.action_space.seed(1)
    for seed in range(20):
        single.reset(seed=seed), vector.reset(seed=seed)
        action = single.action_space.sample()
        for one, many in zip(single.step(action)[:3], vector.step([action])[:3], strict=True):
            np.testing.assert_allclose(many[0], one)
    taken = action if simulator.actions.choices is None else simulator.actions.choices[-1]
    inputs = (simulator.params, 0.3, single.state, taken, np.array([-2.5]))
    with jax.enable_x64(True):
        for traced, plain in zip(
            jax.jit(simulator.dynamics.step)(*inputs), simulator.dynamics.step(*inputs), strict=True
        ):
            np.testing.assert_allclose(traced, plain)


def test_a_reflected_brownian_motion_has_its_known_long_run_mean():
    """With a drift of -1 towards the bound it is a half. Cutting each step off at the bound would give 0.42."""
    queue = Diffusion(lambda p, t, x, a: -1.0, lambda p, t, x, a: 1.0, lambda p, t, x, a: x[..., 0], [0.5], state_low=0)
    found = solutions.score(DiffusionEnv(queue, 0.02), lambda seen: 0 * seen, episodes=256)
    assert abs(found.objective - 0.5) < 4 * found.objective_error + 0.02 < abs(found.objective - 0.42)


def test_drift_and_jumps_stop_at_a_bound():
    leap = Jump(lambda p, t, x, a: 5.0 * (a[..., 0] > 0), lambda p, t, x, a, z: 9.0)
    env = DiffusionEnv(
        Diffusion(lambda p, t, x, a: -3.0, initial_state=[0.5], jumps=[leap], state_low=0, state_high=2), 0.2
    )
    env.reset(seed=0)
    assert [env.step([push])[0][0] for push in (0, 0, 1)] == [0, 0, 2]
    assert (env.observation_space.low, env.observation_space.high) == (0, 2)
    with pytest.raises(ValueError, match="beyond state_low"):
        env.reset(options={"state": [-1.0]})


def by_plain_loop(stops):
    """The value from 0.3 under CHOICES, a wall at 0 and perhaps a stop that pays x - 1, in ten steps."""
    x, noise = np.linspace(0, 4, 1601)[:, None], np.linspace(-5, 5, 201)
    weights, values = np.exp(-(noise**2) / 2) / np.exp(-(noise**2) / 2).sum(), np.zeros(1601)
    for _ in range(10):
        options = [x[:, 0] - 1] * stops
        for (push,) in CHOICES:
            later = np.interp(abs(x + (push - x / 2) * 0.1 + 0.4 * 0.1**0.5 * noise), x[:, 0], values) @ weights
            options.append(-((x[:, 0] - 0.8) ** 2 + 0.2 * push**2) * 0.1 + np.exp(-0.05) * later)
        values = np.max(options, axis=0)
    return np.interp(0.3, x[:, 0], values)


@pytest.mark.parametrize("stops", [False, True])
def test_the_solver_and_the_score_take_choices_a_wall_and_a_stop(stops):
    env = steered(choices=CHOICES, state_low=0.0, stop_reward=(lambda p, t, x: x[..., 0] - 1) if stops else None)
    best = solutions.solve(env)
    assert (
        abs(best.objective - by_plain_loop(stops)) < best.error + 1e-4 < abs(best.objective - by_plain_loop(not stops))
    )
    assert env.action_space.contains(best.predict([0.0, 0.3])[0])
    assert best.advantage([0.0, 0.3], 0) < -1e-3
    found = solutions.score(env, solutions.plain_policy(env))
    assert found.share_missed == pytest.approx(1)
    assert abs(found.returns.mean() - found.objective) < 4 * found.returns.std() / 32


def test_a_perpetual_stop_has_its_closed_form():
    """A Brownian motion, stopped at b and paid that, is worth b exp(-sqrt(2 r) b) from 0."""
    waiting = Diffusion(
        volatility=lambda p, t, x, a: 1.0, initial_state=[0.0], action_size=0, stop_reward=lambda p, t, x: x[..., 0]
    )
    best = solutions.solve(DiffusionEnv(waiting, 0.01, discount_rate=0.5))
    assert best.objective == pytest.approx(np.exp(-1), rel=0.003)
    assert best.predict([[0.85], [1.0]])[0].tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("spot", "sigma", "years", "published"),
    [(36, 0.2, 1, 4.478), (40, 0.4, 1, 5.312), (44, 0.4, 2, 5.647), (30, 0.2, 1, 10)],
)
def test_the_put_has_its_published_value(spot, sigma, years, published):
    env = gym.make("AmericanOption-v0", spot=spot, sigma=sigma, horizon=years)
    assert solutions.solve(env).objective == pytest.approx(published, abs=0.007)


@pytest.mark.slow
def test_the_dividends_have_de_finettis_value_and_barrier():
    best = solutions.solve(gym.make("Dividends-v0"))
    assert best.objective == pytest.approx(2.742, rel=0.01)
    assert best.predict([[2.4], [3.2]])[0][:, 0] == pytest.approx([0, 5], abs=0.01)
