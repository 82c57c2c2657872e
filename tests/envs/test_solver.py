"""`solve` against closed forms, their limits in continuous time, and simulation. benchmarks/solver.py goes further."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, ErgodicLQEnv, Jump, MeanVarianceEnv, stack
from ito_envs.solutions import Unsolvable, linear_quadratic_optimum, mean_variance_optimum, score, solve
from ito_envs.solutions.grid import refining
from ito_envs.solutions.grid.solver import solve_on_grid
from ito_envs.solutions.model import model_of
from ito_envs.solutions.plain import stake
from ito_wrappers import BoundedAction, LagrangeMultiplier, RecordTimeAverage


def regulator(reward=lambda p, t, x, a: -(x**2 + a**2)[..., 0], **arguments):
    diffusion = Diffusion(lambda p, t, x, a: a, lambda p, t, x, a: 1.0, reward, [1.0])
    return DiffusionEnv(diffusion, 0.1, **{"horizon": 1.0, **arguments})


def simulate(env, best, steps, copies=4000):
    vector = DiffusionVectorEnv(env.unwrapped, copies)
    options = {} if best.multiplier is None else {"multiplier": best.multiplier}
    observations, totals, live = vector.reset(seed=3, options=options)[0], 0.0, np.ones(copies, dtype=bool)
    for step in range(steps):
        observations, rewards, terminated, _, _ = vector.step(best.predict(observations)[0])
        totals += live * rewards * np.exp(-env.metadata["discount_rate"] * env.metadata["dt"] * step)
        live &= ~terminated
    return totals.mean(), totals.std(ddof=1) / np.sqrt(copies)


@pytest.mark.parametrize(
    ("name", "arguments", "steps"),
    [
        ("MeanVariance", {"mu": [0.2, 0.1], "dt": 0.1, "jump_intensity": 4.0, "jump_mean": -0.2}, 10),
        ("Merton", {"dt": 0.5, "truncate_after": None}, 160),
        ("KimOmberg", {}, 40),
        ("Execution", {}, 50),
        ("MarketMaking", {"horizon": 0.2, "terminal_penalty": 0.3}, 40),
        ("Harvest", {"dt": 0.2, "discount_rate": 0.5, "truncate_after": None}, 100),
        ("DoubleWell", {"dimensions": 3, "dt": 0.05, "discount_rate": 1.0, "truncate_after": None}, 200),
        ("Escape", {"dt": 0.1, "truncate_after": None}, 100),
    ],
)
def test_an_optimum_agrees_with_simulation_and_loses_to_no_perturbation(name, arguments, steps):
    env = gym.make(f"{name}-v0", **arguments)
    best = solve(env)
    mean, error = simulate(env, best, steps)
    assert abs(mean - best.objective) < 4 * error
    for factor in (0.85, 1.15):
        other = score(env, lambda x, factor=factor: factor * best.predict(x)[0], episodes=256)
        assert other.regret > 4 * other.regret_error


@pytest.mark.parametrize(
    "env",
    [
        ErgodicLQEnv(B=1.0, additive_noise=0.5, dt=0.05),
        MeanVarianceEnv(dt=0.1, jump_intensity=3.0),
        gym.make("Merton-v0", dt=0.5),
        gym.make("KimOmberg-v0", horizon=2.0, dt=1.0),
        gym.make("MarketMaking-v0", horizon=0.04, max_inventory=3, terminal_penalty=0.2),
    ],
)
def test_the_grid_agrees_with_the_closed_form_within_its_stated_error(env):
    exact, found = solve(env), solve_on_grid(model_of(env))
    assert "nodes" in found.method and "nodes" not in exact.method
    assert abs(found.objective - exact.objective) <= found.error + exact.error
    assert score(env, found, episodes=256).share_missed < 0.002


def test_the_grid_is_right_far_from_the_usual_states_and_warns_beyond_its_edge():
    found = solve_on_grid(model_of(ErgodicLQEnv()))
    assert found.predict([3.0])[0] == pytest.approx([-1.77], abs=0.01)
    with pytest.warns(UserWarning, match="Outside them"):
        found.predict([500.0])


def test_a_periodic_state_is_solved_across_its_seam():
    def circle(goal):
        diffusion = Diffusion(
            lambda p, t, x, a: a,
            lambda p, t, x, a: 40.0,
            lambda p, t, x, a: (np.cos(np.radians(x - goal)) - 1e-4 * a**2)[..., 0],
            [goal - 90.0],
            periods=[360.0],
        )
        return solve(DiffusionEnv(diffusion, 0.1, horizon=2.0))

    at_seam, away = circle(180.0), circle(0.0)
    assert abs(at_seam.objective - away.objective) <= at_seam.error + away.error
    assert at_seam.predict([[0.0, 170.0], [0.0, -170.0]])[0] == pytest.approx(
        away.predict([[0, -10], [0, 10]])[0], 0.01
    )


def test_a_queue_of_whole_numbers_matches_a_plain_loop():
    jumps = [
        Jump(lambda p, t, x, a: 5.0, lambda p, t, x, a, z: 1.0),
        Jump(lambda p, t, x, a: (a * (x > 0))[..., 0], lambda p, t, x, a, z: -1.0),
    ]
    queue = Diffusion(
        lambda p, t, x, a: 0 * x, lambda p, t, x, a: 0.0, lambda p, t, x, a: -(x + 0.1 * a**2)[..., 0], [2.0],
        jumps=jumps, action_low=0.0, action_high=10.0,
    )  # fmt: skip
    lengths, rates, values = np.arange(30)[:, None], np.linspace(0, 10, 2001), np.zeros((30, 1))
    for _ in range(20):
        served = rates * 0.05 * (lengths > 0)
        up, down = 0.25 * (1 - served), 0.75 * served
        after = up * np.roll(values, -1) + down * np.roll(values, 1) + (1 - up - down) * values
        values = (after - (lengths + 0.1 * rates**2) * 0.05).max(axis=1, keepdims=True)
    best = solve(DiffusionEnv(queue, 0.05, horizon=1.0))
    assert abs(best.objective - values[2, 0]) <= best.error + 1e-6 < 1e-4


def test_the_error_holds_at_a_kink_without_noise():
    walk = Diffusion(lambda p, t, x, a: a, lambda p, t, x, a: 0.0, lambda p, t, x, a: -abs(x[..., 0] - 1), [0.0])
    best = solve(DiffusionEnv(walk, 0.1, horizon=2.0, max_action=1.0))
    assert abs(best.objective + 0.55) <= best.error < 0.01


def test_wealth_in_money_with_logarithmic_utility():
    wealth = Diffusion(
        lambda p, t, x, a: x * (0.02 + 0.06 * a), lambda p, t, x, a: 0.2 * a * x, initial_state=[5e4],
        terminal_reward=lambda p, x: np.log(x[..., 0]),
    )  # fmt: skip
    best = solve(DiffusionEnv(wealth, 0.02, horizon=0.5, max_action=3.0))
    assert best.predict([[0.0, 4e4], [0.4, 6e4]])[0] == pytest.approx(1.5, rel=0.01)


def test_kim_and_ombergs_share_tends_to_its_limit():
    shares = [solve(gym.make("KimOmberg-v0", dt=dt)).predict([0, 0, 0.05])[0][0] for dt in (1.0, 0.01)]
    assert shares[1] == pytest.approx(0.431, abs=5e-4)
    assert shares[0] != pytest.approx(shares[1], abs=1e-4)


def test_mertons_shares_tend_to_their_limits():
    consumed = (0.2 + 0.02 + 0.1**2 / (2 * 2 * 0.2**2)) / 2
    found = [solve(gym.make("Merton-v0", dt=dt)).predict([0.0])[0] for dt in (0.1, 0.01)]
    assert found[1] == pytest.approx([1.25, consumed], rel=1e-3)
    assert (found[0][1] - consumed) / (found[1][1] - consumed) == pytest.approx(10, rel=0.05)


def test_the_market_makers_value_tends_to_a_matrix_exponential():
    q = np.arange(-10, 11)
    generator = np.diag(-0.25 * 1.5 * q**2.0) + 140 / np.e * (np.eye(21, k=1) + np.eye(21, k=-1))
    limit = np.log(scipy.linalg.expm(0.2 * generator) @ np.exp(-0.02 * 1.5 * q**2))[10] / 1.5
    gaps = [solve(gym.make("MarketMaking-v0", horizon=0.2, dt=dt)).objective - limit for dt in (0.002, 0.0005)]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.1)


def test_the_rate_of_selling_tends_to_almgren_and_chriss():
    urgency, end = np.sqrt(0.5 / 0.1), 1.0 - 0.05 / 2
    limit = urgency * np.tanh(urgency + np.arctanh(0.1 * urgency / end)) ** -1
    gaps = [solve(gym.make("Execution-v0", dt=dt)).predict([0, 1, 100, 0])[0][0] - limit for dt in (0.02, 0.005)]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.1)


def test_the_value_of_escaping_tends_to_its_limit_as_dt():
    limit = -np.log(np.cosh(np.sqrt(2)))
    gaps = [solve(gym.make("Escape-v0", dt=dt)).value([0.0]) - limit for dt in (0.1, 0.025)]
    assert np.log(gaps[0] / gaps[1]) / np.log(4) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("seed", "unit", "rate"), [(0, 1e-4, 0.0), (1, 1e-4, 0.7), (2, 1e5, 0.0), (3, 1e5, 0.7)])
def test_a_users_linear_quadratic_problem_is_recognised_in_any_unit(seed, unit, rate):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    diffusion = Diffusion(
        lambda p, t, x, a: x @ A.T + unit * a @ B.T,
        lambda p, t, x, a: unit,
        lambda p, t, x, a: -((x / unit) ** 2).sum(axis=-1) - (a**2).sum(axis=-1),
        np.zeros(3),
        action_size=2,
    )
    best = solve(DiffusionEnv(diffusion, 0.1, discount_rate=rate, max_action=None))
    root = np.exp(-rate * 0.1 / 2)
    P = scipy.linalg.solve_discrete_are(root * (np.eye(3) + 0.1 * A), root * 0.1 * B, 0.1 * np.eye(3), 0.1 * np.eye(2))
    assert best.objective == pytest.approx(-np.trace(P) * (0.1 / np.expm1(rate * 0.1) if rate else 1), rel=1e-6)


def test_the_papers_closed_forms_are_those_of_solve():
    for env in (ErgodicLQEnv(), ErgodicLQEnv(B=1.0, additive_noise=0.5)):
        assert solve(env).objective == pytest.approx(linear_quadratic_optimum(env).average_reward)
    assert solve(MeanVarianceEnv()).multiplier == pytest.approx(mean_variance_optimum(MeanVarianceEnv()).multiplier)


def test_the_advantage_is_the_expected_change_in_value_over_a_step():
    env, copies = regulator(discount_rate=0.5), 100_000
    best, vector = solve(env), DiffusionVectorEnv(env, copies)
    first = vector.reset(seed=0)[0][0]
    observations, rewards, *_ = vector.step(np.full((copies, 1), 2.0))
    changes = rewards + np.exp(-0.05) * best.value(observations) - best.value(first)
    assert abs(changes.mean() - best.advantage(first, [2.0])) < 4 * changes.std() / np.sqrt(copies)
    assert best.advantage(first, best.predict(first)[0]) == 0 > best.advantage(first, [2.0])


def test_a_batch_may_mix_times():
    best, batch = solve(regulator()), np.array([[0.9, 1.0], [0.0, 2.0], [1.0, 3.0], [0.0, -1.0]])
    assert best.predict(batch)[0] == pytest.approx(np.array([best.predict(row)[0] for row in batch]))
    assert best.value(batch) == pytest.approx([best.value(row) for row in batch])
    assert best.value(batch)[2] == 0


@pytest.mark.parametrize("observation", [[1.0], [0.0, np.nan], [5.0, 1.0], np.zeros((2, 2, 2))])
def test_a_bad_observation_is_refused(observation):
    with pytest.raises(ValueError, match="observation"):
        solve(regulator()).predict(observation)


def test_what_is_not_quite_linear_quadratic_gets_the_grid():
    free = solve(regulator())
    bounded = solve(regulator(max_action=0.2))
    bonus = solve(regulator(lambda p, t, x, a: (np.exp(-20 * (x + 2) ** 2) - x**2 - a**2)[..., 0]))
    assert "Riccati" in free.method and "nodes" in bounded.method and "nodes" in bonus.method
    assert bounded.objective < free.objective - 0.1


def test_a_bound_that_binds_raises_the_multiplier_and_the_target_is_still_met():
    env = MeanVarianceEnv(dt=0.1, max_action=2.5)
    best = solve(env)
    assert best.multiplier > mean_variance_optimum(env).multiplier + 0.02
    vector = DiffusionVectorEnv(env, 40_000)
    observations = vector.reset(seed=0)[0]
    for _ in range(10):
        observations = vector.step(best.predict(observations)[0])[0]
    assert abs(observations[:, 1].mean() - 1.4) < 4 * observations[:, 1].std() / 200


def test_harmless_wrappers_and_vectors_are_seen_through():
    objective = solve(ErgodicLQEnv()).objective
    vectors = [gym.make_vec("ErgodicLQ-v0", 2, vectorization_mode=mode) for mode in ("sync", "vector_entry_point")]
    for env in (RecordTimeAverage(gym.make("ErgodicLQ-v0")), *vectors):
        assert solve(env).objective == objective


class Taxed(MeanVarianceEnv):
    def step(self, action):
        return super().step(np.asarray(action) / 2)


def three_states():
    drift = lambda p, t, x, a: stack(np.sin(x[..., 1]), x[..., 2], a[..., 0])  # noqa: E731
    return DiffusionEnv(Diffusion(drift, lambda p, t, x, a: 1.0, lambda p, t, x, a: x[..., 0], np.zeros(3)), horizon=1)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (Taxed, "overrides step"),
        (lambda: gym.wrappers.TransformReward(ErgodicLQEnv(), abs), "TransformReward may change"),
        (lambda: BoundedAction(regulator(), -0.2, 0.2), "BoundedAction may change"),
        (lambda: gym.vector.SyncVectorEnv([ErgodicLQEnv, lambda: ErgodicLQEnv(A=-2.0)]), "copies .* differ"),
        (lambda: LagrangeMultiplier(MeanVarianceEnv()), "LagrangeMultiplier may change"),
        (lambda: gym.make("MeanVariance-v0", max_episode_steps=10), "TimeLimit"),
        (lambda: gym.make("Pendulum-v1"), "not built on"),
        (lambda: MeanVarianceEnv(prices=np.arange(1.0, 300)), "price history"),
        (lambda: MeanVarianceEnv(dt=0.1, max_action=0.5), "reaches the target"),
        (lambda: ErgodicLQEnv(step_lengths="exponential"), "vary in length"),
        (lambda: gym.make("Balance-v0", max_action=1.0), "bound on the action binds.*4 state variables"),
        (lambda: regulator(lambda p, t, x, a: np.sin(t) * x[..., 0], horizon=None), "changes with time"),
        (lambda: regulator(lambda p, t, x, a: np.cos(x[..., 0]), horizon=5000.0), "minutes"),
        (lambda: ErgodicLQEnv(A=1.0, dt=0.1), r"No policy keeps this system stable.*and dt\.$"),
        (three_states, "3 state variables"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_reason(make, reason):
    with pytest.raises(Unsolvable, match=reason):
        solve(make())


def fish_that_can_die_out(dt, growth, sigma):
    def step(p, t, x, a, noise):
        reached = x + x * (growth * (1 - x / 100) - a) * dt + sigma * x * dt**0.5 * noise
        return np.maximum(reached, 0.0), (a * (x - 20 * a))[..., 0] * dt

    diffusion = Diffusion(exact_transition=step, initial_state=[50.0], action_low=0.0, action_high=1.0)
    return DiffusionEnv(diffusion, dt, discount_rate=0.2)


@pytest.mark.parametrize("setting", [(1.0, 1.0, 0.15), (0.5, 2.0, 0.2)])
def test_a_positive_state_that_a_step_can_take_to_zero_has_sound_values(setting):
    best = solve(env := fish_that_can_die_out(*setting))
    mean, error = simulate(env, best, round(50 / setting[0]))
    assert best.objective == pytest.approx(mean, abs=4 * error)
    assert best.error < 1e-4 * mean
    assert best.value(np.linspace(20, 130, 50)[:, None]).max() < 2 * mean


def test_a_wild_coarse_grid_does_not_excuse_a_wild_error(monkeypatch):
    stakes = iter([1e40])
    monkeypatch.setattr(refining, "stake", lambda solution: next(stakes, None) or stake(solution))
    assert solve(fish_that_can_die_out(1.0, 1.0, 0.15)).error < 1.0
