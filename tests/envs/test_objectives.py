"""The constraint, expected shortfall and the bonus for exploring, on any diffusion."""

from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, Jump, solutions
from ito_envs.solutions.grid.solver import solve_on_grid
from ito_envs.solutions.model import model_of

RISK, TARGET = {"measure": "expected-shortfall", "level": 0.9}, {"target": 1.3, "state_index": 1}
PORTFOLIO = Diffusion(lambda p, t, x, a: 0.2 * a, lambda p, t, x, a: 0.25 * a, initial_state=[1.0])
FACTOR = {"mu": 0.12, "sigma": 0.2, "factor_volatility": 0.2, "factor_correlation": -0.5, "dt": 0.05}
BUSY = Diffusion(
    drift=lambda p, t, x, a: a - x,
    volatility=lambda p, t, x, a: np.array([[1.0], [0.5]]),
    reward_rate=lambda p, t, x, a: x.sum(axis=-1),
    initial_state=[0.0, 1.0],
    noise_size=1,
    terminal_reward=lambda p, x: x[..., -1],
    exit=lambda p, t, x: x[..., 0] < -0.8,
    exit_reward=lambda p, t, x: x[..., -1] - 3,
    jumps=[Jump(lambda p, t, x, a: 2.0, lambda p, t, x, a, z: -x / 2, lambda p, t, x, a, z: x[..., -1])],
    stop_reward=lambda p, t, x: x[..., -1],
    observe=lambda p, x: 2 * x,
    state_high=[None, 1.5],
)
DIAGONAL = Diffusion(lambda p, t, x, a: a[..., 0], lambda p, t, x, a: 1.0, lambda p, t, x, a: x[..., -1], [0.0])
EXACT = Diffusion(
    exact_transition=lambda p, t, x, a, z: (x + z, x[..., -1]), initial_state=[0.0], random_start=lambda p, z: z
)


def test_the_constraint_gives_a_portfolio_of_your_own_its_known_optimum():
    env = DiffusionEnv(PORTFOLIO, 0.1, horizon=1.0, constraint=TARGET)
    left, best = (1 - 0.02**2 / (0.02**2 + 0.25**2 * 0.1)) ** 10, solutions.solve(env)
    assert best.objective == pytest.approx(-(0.3**2) * left / (1 - left), rel=1e-3)
    assert best.multiplier == pytest.approx(1 + 0.3 / (1 - left), rel=1e-3)
    env.reset(seed=0, options={"multiplier": 2.0})
    *_, (last, reward, _, _, _) = (env.step([1.0]) for _ in range(10))
    assert reward == pytest.approx(0.7**2 - (last[1] - 2) ** 2)


@pytest.mark.parametrize("diffusion", [BUSY, DIAGONAL, EXACT])
def test_a_risk_adds_the_discounted_reward_so_far_and_changes_nothing_else(diffusion):
    risky, plain = (DiffusionEnv(diffusion, 0.1, horizon=1.0, discount_rate=0.3, risk=each) for each in (RISK, None))
    rng, sizes = np.random.default_rng(0), [each.simulator.dynamics.noise_size for each in (plain, risky)]
    state, action, noise = (
        rng.random((64, len(plain.state))),
        rng.random((64, *plain.action_space.shape)),
        rng.normal(size=(64, 9)),
    )
    steps = [
        each.simulator.dynamics.step(each.simulator.params, 0.9, at, action, noise[:, :size])
        for each, at, size in zip((plain, risky), (state, np.c_[state, np.ones(64)]), sizes, strict=True)
    ]
    np.testing.assert_allclose(steps[1].state, np.c_[steps[0].state, 1 + np.exp(-0.27) * steps[0].reward])
    np.testing.assert_allclose(steps[1].reward, steps[0].reward)
    copies = DiffusionVectorEnv(risky, 1)
    (seen, _), total, terminated = copies.reset(seed=1), 0.0, False
    while not terminated:
        discount = np.exp(-0.3 * seen[0, 0])
        seen, reward, terminated, _, _ = copies.step(0 * action[:1])
        total += discount * reward[0]
    assert seen[0, -1] == pytest.approx(total)


def test_the_score_of_a_normal_reward_is_its_known_shortfall():
    walk = replace(DIAGONAL, reward_rate=None, terminal_reward=lambda p, x: x[..., 0])
    found = solutions.score(DiffusionEnv(walk, 0.25, horizon=1.0, risk=RISK), lambda seen: 0.5 + 0 * seen[:, :1])
    known = 0.5 - stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1
    assert (
        abs(found.objective - known)
        < 4 * found.objective_error
        < abs(found.objective - np.quantile(found.returns, 0.1))
    )
    assert found.objective == pytest.approx(np.sort(found.returns)[:1638].mean(), abs=1e-3)
    assert "risk" in found.note


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"risk": RISK}, "horizon"),
        ({"horizon": 1, "risk": 0.95}, "must be a dict"),
        ({"horizon": 1, "risk": {**RISK, "level": 95}}, "between 0 and 0.999"),
        ({"horizon": 1, "risk": {**RISK, "measure": "variance"}}, "only measure"),
        ({"horizon": 1, "risk": RISK, "constraint": TARGET}, "no constraint"),
        ({"constraint": TARGET}, "horizon or an exit"),
        ({"horizon": 1, "constraint": {**TARGET, "state_index": 0}}, "after the time: from 1 to 1"),
    ],
)
def test_bad_objectives_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        DiffusionEnv(PORTFOLIO, 0.1, **arguments)


def test_the_delta_hedge_replicates_black_and_scholes_without_costs():
    env = gym.make("Hedging-v0", cost=0.0, variance_volatility=0.0, dt=0.1 / 365)
    returns = solutions.score(env, solutions.plain_policy(env), episodes=512).returns
    price = 100 * (2 * stats.norm.cdf(0.1 * (30 / 365) ** 0.5) - 1)
    assert abs(returns.mean() + price) < 4 * returns.std() / 512**0.5 and returns.std() < 0.06 * price


@pytest.mark.parametrize("assets", [1, 2])
def test_the_factors_recursion_is_what_paths_earn_and_beats_ignoring_the_factor(assets):
    env = gym.make("MeanVariance-v0", **{**FACTOR, "mu": [0.12] * assets}, correlation=0.5 if assets > 1 else None)
    best = solutions.solve(env)
    copies = DiffusionVectorEnv(env.unwrapped, 20_000)
    seen = copies.reset(seed=0)[0]
    for _ in range(20):
        seen = copies.step(best.predict(seen)[0])[0]
    squares = (seen[:, 1] - 1.4) ** 2
    assert abs(seen[:, 1].mean() - 1.4) < 4 * seen[:, 1].std() / 20_000**0.5
    assert abs(squares.mean() + best.objective) < 4 * squares.std() / 20_000**0.5 < abs(best.objective) / 2
    assert np.std(seen[:, 2]) == pytest.approx(0.2 * ((1 - np.exp(-4)) / 4) ** 0.5, rel=0.03)
    assert solutions.score(env, lambda each: best.predict(each * [1, 1, 0])[0]).share_missed > 0.1


@pytest.mark.parametrize("returns", [{"horizon": 1.0}, {"discount_rate": 1.0}, {}])
def test_returns_are_what_paths_were_paid(returns):
    env = DiffusionEnv(replace(DIAGONAL, reward_rate=lambda p, t, x, a: -(x**2 + a**2)[..., 0]), 0.05, **returns)
    found = solutions.score(env, lambda seen: -2 * seen[:, -1:], episodes=256)
    assert found.against == "optimum" and found.returns.shape == (256,) and (found.returns < 0).all()
    assert abs(found.returns.mean() - found.objective) < 4 * found.returns.std() / 16 < found.regret


def test_the_exploratory_portfolio_is_that_of_appendix_b1():
    best = solutions.solve(gym.make("MeanVariance-v0", dt=0.0005), temperature=0.1)
    rho, sigma, time, wealth = 0.28 / 0.3, 0.3, 0.25, 1.2
    aim, left = (1.4 * np.exp(rho**2) - 1) / np.expm1(rho**2), 1 - time
    cost = (wealth - aim) ** 2 * np.exp(-(rho**2) * left) + 0.1 * rho**2 / 4 * (1 - time**2) - (aim - 1.4) ** 2
    cost -= 0.1 / 2 * (rho**2 - np.log(sigma**2 / (np.pi * 0.1))) * left
    policy = stats.norm(-rho / sigma * (wealth - aim), (0.1 / (2 * sigma**2) * np.exp(rho**2 * left)) ** 0.5)
    assert best.value([time, wealth]) == pytest.approx(-cost, abs=3e-4)
    assert best.log_density([time, wealth], [0.5]) == pytest.approx(policy.logpdf(0.5), abs=3e-3)
    assert stats.kstest(best.predict(np.tile([time, wealth], (4000, 1)))[0][:, 0], policy.cdf).pvalue > 0.001


def test_the_exploratory_regulator_is_that_of_appendix_b2():
    """The paper's numbers are A = -1, B = C = 0, D = 1, M = N = Q = 2 and R = P = 1."""
    k2 = min(np.roots([2, -2, -3]))  # 2 A k2 + R^2 / (N - k2 D^2) - M = 0
    k1, curvature = 2 / (2 - k2) - 1, 2 - k2
    best = solutions.solve(gym.make("ErgodicLQ-v0", dt=1e-4), temperature=0.1)
    policy = stats.norm(-(0.5 + 2) / curvature, (0.1 / curvature) ** 0.5)
    assert best.objective == pytest.approx(
        4 / (2 * curvature) + 0.1 / 2 * np.log(2 * np.pi * 0.1 / curvature), abs=1e-4
    )
    assert best.value([0.5]) - best.value([0.0]) == pytest.approx(k2 / 8 + k1 / 2, abs=1e-4)
    assert best.log_density([0.5], [-0.6]) == pytest.approx(policy.logpdf(-0.6), abs=1e-3)


@pytest.mark.parametrize("env_id", ["ErgodicLQ-v0", "MeanVariance-v0"])
def test_the_exploratory_grid_finds_both_closed_forms(env_id):
    env = gym.make(env_id, dt=0.1)
    known, found = solutions.solve(env, temperature=0.1), solve_on_grid(model_of(env), temperature=0.1)
    seen = env.reset(seed=0)[0]
    assert (
        abs(found.objective - known.objective)
        < found.error
        < 0.01 * abs(known.objective - solutions.solve(env).objective)
    )
    assert found.entropy(seen) == pytest.approx(known.entropy(seen), abs=1e-3)
    assert found.log_density(seen, [0.3]) == pytest.approx(known.log_density(seen, [0.3]), abs=0.01)


def test_a_policy_that_explores_too_much_loses_its_divergence_from_gibbs():
    env = gym.make("ErgodicLQ-v0")
    best, rng = solutions.solve(env, temperature=0.1), np.random.default_rng(0)
    spread = 2 * np.exp(best.entropy([0.0])) / (2 * np.pi * np.e) ** 0.5
    wide = SimpleNamespace(
        predict=lambda seen, deterministic: (rng.normal(best.predict(seen, deterministic=True)[0], spread), None),
        entropy=lambda seen: best.entropy(seen) + np.log(2),
    )
    found = solutions.score(env, wide, temperature=0.1, episodes=256)
    assert abs(found.regret - 0.1 * (1.5 - np.log(2))) < 4 * found.regret_error < found.regret / 4
    with pytest.raises(TypeError, match="entropy"):
        solutions.score(env, lambda seen: -seen, temperature=0.1)


@pytest.mark.parametrize("choices", [None, [-1.0, 0.0, 1.0]])
def test_gibbs_paths_earn_the_exploratory_value_where_bounds_or_choices_shape_it(choices):
    well = Diffusion(
        lambda p, t, x, a: a - x**3,
        lambda p, t, x, a: 0.3,
        lambda p, t, x, a: -abs(x[..., 0] - 1),
        [0.0],
        choices=choices,
    )
    env = DiffusionEnv(well, 0.1, horizon=1.0, max_action=1.0)
    best, copies, earned = solutions.solve(env, temperature=0.2), DiffusionVectorEnv(env, 4000), 0.0
    seen = copies.reset(seed=0)[0]
    for _ in range(10):
        actions = best.predict(seen)[0]
        earned = earned + 0.2 * 0.1 * best.entropy(seen)
        seen, rewards, *_ = copies.step(actions)
        earned = earned + rewards
    assert (
        abs(earned.mean() - best.objective)
        < 4 * earned.std() / 4000**0.5
        < abs(best.objective - solutions.solve(env).objective)
    )


@pytest.mark.parametrize(
    "diffusion",
    [
        Diffusion(lambda p, t, x, a: 0.1 * a, lambda p, t, x, a: 0.2 * a, initial_state=[1.0], choices=[0.0, 4.0]),
        Diffusion(lambda *_: 0.5, lambda *_: 0.2, initial_state=[1.0], action_size=0, stop_reward=lambda *_: 0.0),
    ],
)
@pytest.mark.filterwarnings("ignore:The optimum was computed")
def test_a_constraint_is_met_where_the_lagrangian_has_kinks(diffusion):
    env = DiffusionEnv(diffusion, 0.1, horizon=1.0, constraint={"target": 1.2, "state_index": 1})
    best, copies = solutions.solve(env), DiffusionVectorEnv(env, 4000)
    last = seen = copies.reset(seed=0)[0]
    ended = np.zeros(4000, dtype=bool)
    for _ in range(10):
        seen, _, terminated, _, _ = copies.step(best.predict(seen)[0])
        last, ended = np.where(ended[:, None], last, seen), ended | terminated
    assert abs(last[:, 1].mean() - 1.2) < 4 * last[:, 1].std() / 4000**0.5 + 0.005 < 0.1


def test_clipped_draws_cannot_beat_the_exploratory_optimum():
    rng, env = np.random.default_rng(0), DiffusionEnv(DIAGONAL, 0.5, horizon=1.0, max_action=1.0)
    wide = SimpleNamespace(predict=lambda seen, **_: (rng.normal(0, 3, (len(seen), 1)), None), entropy=lambda _: 2.5)
    with pytest.raises(ValueError, match="clipped to a bound"):
        solutions.score(env, wide, temperature=1.0)
