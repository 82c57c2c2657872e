"""A step is the diffusion that was written, up to an error of the order of dt, or it says why not."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, Jump, array_namespace, stack

FIRM = Diffusion(
    drift=lambda p, t, x, a: 0.5 - a,
    volatility=lambda p, t, x, a: 1.0,
    reward_rate=lambda p, t, x, a: a[..., 0],
    initial_state=[1.0],
    exit=lambda p, t, x: x[..., 0] <= 0,
    exit_reward=lambda p, t, x: -1.0,
)
BIRTHS = Diffusion(initial_state=[10.0], jumps=[Jump(lambda p, t, x, a: x[..., 0], lambda p, t, x, a, z: 1.0)])


def episodes(env, action, paths):
    """Each path's discounted return, and its last state."""
    dynamics, params, rng = env.simulator.dynamics, env.simulator.params, np.random.default_rng(0)
    states, rows, totals, time = np.tile(env.state, (paths, 1)), np.arange(paths), np.zeros(paths), 0.0
    last = states.copy()
    while len(rows):
        noise = rng.standard_normal((len(rows), dynamics.noise_size))
        step = dynamics.step(params, time, states, np.full((len(rows), 1), action), noise)
        totals[rows] += step.reward * np.exp(-env.metadata["discount_rate"] * time)
        last[rows], goes_on = step.state, ~np.broadcast_to(step.terminated, len(rows))
        states, rows, time = step.state[goes_on], rows[goes_on], step.time
    return totals, last


def errors_from(samples, mean):
    return abs(samples.mean() - mean) / samples.std() * np.sqrt(len(samples))


def test_a_firm_is_ruined_between_steps_unless_it_is_watched_on_dates():
    exact = 10 - 11 * np.exp(1.5 - np.sqrt(2.65))
    returns, last = episodes(DiffusionEnv(FIRM, 0.02, discount_rate=0.2), 2.0, 30_000)
    assert errors_from(returns, exact) < 4 and (last <= 0).all() and (last > -1e-5).all()
    on_dates = episodes(DiffusionEnv(replace(FIRM, exit_on_dates=True), 0.02, discount_rate=0.2), 2.0, 30_000)[0]
    assert errors_from(on_dates, exact) > 10 and errors_from(on_dates, 0.432) < 4


def test_the_bias_of_an_exit_shrinks_as_dt():
    exact = 10 - 11 * np.exp(1.5 - np.sqrt(2.65))

    def order(diffusion):
        means = [episodes(DiffusionEnv(diffusion, dt, discount_rate=0.2), 2.0, 400_000)[0].mean() for dt in (0.4, 0.1)]
        return np.log((means[0] - exact) / (means[1] - exact)) / np.log(4)

    assert order(FIRM) == pytest.approx(1, abs=0.2)
    assert order(replace(FIRM, exit_on_dates=True)) < 0.8


@pytest.mark.parametrize("seed", range(3))
def test_a_slanted_boundary_is_crossed_as_often_as_by_the_reflection_principle(seed):
    rng = np.random.default_rng(seed)
    loadings, normal = rng.normal(size=(3, 2)), rng.normal(size=3)
    level = np.linalg.norm(normal @ loadings)
    wall = Diffusion(
        volatility=lambda p, t, x, a: loadings,
        noise_size=2,
        initial_state=np.zeros(3),
        exit=lambda p, t, x: x @ normal >= level,
        exit_reward=lambda p, t, x: x @ normal / level,
    )
    for on_dates in (False, True):
        paid = episodes(DiffusionEnv(replace(wall, exit_on_dates=on_dates), 0.5, horizon=1.0), 0.0, 40_000)[0]
        assert (errors_from(paid > 0, 2 * stats.norm.sf(1)) < 4) != on_dates
        assert (paid.max() < 1.0001) != on_dates


def test_a_ball_is_left_in_the_known_time():
    ball = Diffusion(None, lambda p, t, x, a: 1.0, lambda p, t, x, a: 1.0, np.zeros(3))
    ball = replace(ball, exit=lambda p, t, x: (x**2).sum(axis=-1) >= 1)
    assert errors_from(episodes(DiffusionEnv(ball, 0.02), 0.0, 10_000)[0], 1 / 3) < 4
    assert errors_from(episodes(DiffusionEnv(replace(ball, exit_on_dates=True), 0.02), 0.0, 10_000)[0], 1 / 3) > 10


def test_an_exact_step_is_watched_too():
    price = Diffusion(
        exact_transition=lambda p, t, x, a, z: (x * np.exp(0.2 * p["dt"] ** 0.5 * z), 0.0),
        initial_state=[1.0],
        exit=lambda p, t, x: x[..., 0] <= np.exp(-0.2),
        exit_reward=lambda p, t, x: 1.0,
    )
    assert errors_from(episodes(DiffusionEnv(price, 0.05, horizon=1.0), 0.0, 20_000)[0], 2 * stats.norm.sf(1)) < 4


def test_jax_and_numpy_cross_alike():
    simulator = DiffusionEnv(FIRM, 0.5, discount_rate=0.2).simulator
    noise = np.random.default_rng(0).standard_normal((200, simulator.dynamics.noise_size))
    arguments = (simulator.params, 0.0, np.ones((200, 1)), np.ones((200, 1)), noise)
    with jax.enable_x64(True):
        traced = jax.jit(simulator.dynamics.step)(*arguments)
    plain = simulator.dynamics.step(*arguments)
    assert 20 < plain.terminated.sum() < 180
    for name in ("state", "reward", "terminated"):
        np.testing.assert_allclose(getattr(traced, name), getattr(plain, name), atol=1e-9)


@pytest.mark.parametrize("ending", [{}, {"exit": lambda p, t, x: t + 0 * x[..., 0] >= 1}])
def test_a_lump_sum_is_discounted_to_the_end_of_its_step(ending):
    prize = Diffusion(initial_state=[0.0], terminal_reward=lambda p, x: 1.0, **ending)
    env = DiffusionEnv(prize, 0.5, discount_rate=0.5, horizon=None if ending else 1.0)
    assert episodes(env, 0.0, 2)[0] == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize("copies", [None, 50])
def test_a_step_that_would_lose_a_jump_names_the_dt_needed(copies):
    env = DiffusionEnv(BIRTHS, 0.05, horizon=3.0)
    env = DiffusionVectorEnv(env, copies) if copies else env
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"jump 1 is 21 .*state \[21\.\].*dt below 0.0476"):
        for _ in range(60):
            env.step(np.zeros(env.action_space.shape))


def test_short_enough_steps_lose_no_births():
    assert errors_from(episodes(DiffusionEnv(BIRTHS, 0.005, horizon=1.5), 0.0, 4000)[1], 10 * 1.005**300) < 4


def test_a_step_of_uneven_length_ends_before_it_could_lose_a_jump():
    counter = replace(BIRTHS, jumps=[replace(BIRTHS.jumps[0], intensity=lambda p, t, x, a: 20.0)])
    env = DiffusionVectorEnv(DiffusionEnv(counter, 0.05, step_lengths="exponential"), 20_000)
    env.reset(seed=0)
    states, *_, info = env.step(np.zeros((20_000, 1)))
    assert info["dt"].max() == pytest.approx(0.05) and errors_from(states[:, 0] - 10 - 20 * info["dt"], 0.0) < 4


@pytest.mark.parametrize("volatility", [[1.0, 0.5], [[1.0, 0.5]], [[1.0], [0.5]]])
def test_a_volatility_that_is_no_matrix_is_refused(volatility):
    with pytest.raises(ValueError, match=r"volatility has shape .* the matrix \(2, 2\)"):
        DiffusionEnv(Diffusion(volatility=lambda p, t, x, a: np.array(volatility), initial_state=[0, 0], noise_size=2))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("copies", [None, 3])
@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("volatility", {"volatility": lambda p, t, x, a: 0.01 * array_namespace(x).sqrt(x)}),
        ("reward_rate", {"reward_rate": lambda p, t, x, a: np.log(x[..., 0])}),
        ("terminal_reward", {"terminal_reward": lambda p, x: np.log(x[..., 0])}),
        ("intensity of jump 1", {"jumps": [Jump(lambda p, t, x, a: x[..., 0] ** 0.5, lambda p, t, x, a, z: 0.0)]}),
    ],
)
def test_a_function_that_gives_nan_is_named_with_its_state(name, parts, copies):
    env = DiffusionEnv(Diffusion(lambda p, t, x, a: stack(-1.0), initial_state=[0.25], **parts), 0.5, horizon=1.0)
    env = DiffusionVectorEnv(env, copies) if copies else env
    env.reset(seed=0)
    with pytest.raises(FloatingPointError, match=rf"{name} gave NaN .*state \[-0\.[27]"):
        for _ in range(2):
            env.step(np.zeros(env.action_space.shape))


def test_the_branches_find_an_arc_that_a_long_reach_would_overshoot():
    arc = replace(
        FIRM, drift=None, initial_state=[2.35], exit=lambda p, t, x: abs(x[..., 0]) >= 2.5, periods=[2 * np.pi]
    )
    simulator = DiffusionEnv(arc, 0.05).simulator
    noise = np.random.default_rng(0).standard_normal((20_000, simulator.dynamics.noise_size))
    arguments = (simulator.params, 0.0, np.full((20_000, 1), 2.35), np.zeros((20_000, 1)), noise)
    chances = sum(chance * step.terminated for chance, step in simulator.dynamics.branches(*arguments))
    for found in (chances, simulator.dynamics.step(*arguments).terminated):
        assert errors_from(found, 2 * stats.norm.sf(0.15 / 0.05**0.5)) < 4
