"""`solve` and `score` on long horizons, small steps, far rewards, rare jumps and kinks."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils import EzPickle

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, Jump
from ito_envs.solutions import Unsolvable, plain_policy, score, solve, solve_at_half_dt
from ito_envs.solutions.grid import locating, solver

pytestmark = pytest.mark.slow


def rest(observations):
    return np.zeros((len(observations), 1))


def pulled(pull, noise=1.0, reward=lambda x, a: -(x**2) - a**2, start=0.0, **parts):
    return Diffusion(
        lambda p, t, x, a: a - pull * x,
        lambda p, t, x, a: noise,
        lambda p, t, x, a: reward(x[..., 0], a[..., 0]),
        [start],
        **parts,
    )


def twin_peaks():
    reward = lambda x, a: np.exp(-2 * x**2) + 3 * np.exp(-2 * (x - 3) ** 2) - 0.02 * a**2  # noqa: E731
    return DiffusionEnv(pulled(1.0, 0.3, reward, -1.0), 0.05, discount_rate=0.2, max_action=None)


def agrees(result, exact):
    return abs(result.objective - exact) < 3 * result.objective_error < 0.09 * abs(exact)


def test_a_slow_discounted_sum_is_followed_to_its_end():
    env = DiffusionEnv(pulled(0.02), 1 / 252, discount_rate=0.03)
    result = score(env, rest)
    assert agrees(result, -1 / (0.03 * 0.07)) and result.note is None


@pytest.mark.parametrize(("pull", "dt"), [(0.02, 1 / 252), pytest.param(1.0, 1e-4, marks=pytest.mark.slow)])
def test_an_average_that_is_slow_to_settle_is_waited_for(pull, dt):
    assert agrees(score(DiffusionEnv(pulled(pull), dt), rest), -0.5 / pull)


def test_what_has_not_settled_is_not_called_unstable():
    result = score(DiffusionEnv(pulled(1e-4), 1e-4, max_action=None), rest, episodes=128)
    assert result.stable is None and np.isnan(result.objective) and "has not settled" in result.note


@pytest.mark.filterwarnings("error")
def test_a_very_long_run_is_announced_first():
    with pytest.raises(UserWarning, match="700,000 steps"):
        score(DiffusionEnv(pulled(1.0), 0.1, discount_rate=1e-4), lambda x: 1 / 0)


def test_a_far_peak_is_found_without_a_bound():
    best = solve(twin_peaks())
    assert abs(best.objective - 12.257) < best.error + 1e-3 < 0.02


def far_prize():
    reward = lambda x, a: np.exp(-2 * x**2) + 3 * np.exp(-2 * (x - 40) ** 2) - 1e-4 * a**2  # noqa: E731
    return DiffusionEnv(pulled(0.1, 0.3, reward), 0.1, discount_rate=0.5, max_action=50.0)


def to_the_prize(observations):
    return 4 + 5 * (40 - observations)


def test_a_prize_that_no_path_has_met_is_found():
    env = far_prize()
    assert 0 < score(env, to_the_prize).share_missed < 0.3 and solve(env).objective > 3


def test_a_policy_that_beats_the_optimum_overturns_it(monkeypatch):
    monkeypatch.setattr(locating, "lures", lambda *_: [])
    env = far_prize()
    assert solve(env).objective < 2.1
    result = score(env, to_the_prize)
    assert result.best == pytest.approx(solve(env).objective, rel=1e-3) and 0 < result.share_missed < 0.3


def test_an_optimum_that_stays_beaten_is_withdrawn(monkeypatch):
    monkeypatch.setattr(solver, "locate", lambda scheme, near, *_: locating.settle(scheme, near)[0])
    env = far_prize()
    result = score(env, to_the_prize)
    assert (result.against, result.share_missed) == (None, None) and result.objective > 3
    with pytest.raises(Unsolvable, match="A policy earns 3"):
        solve(env)


def test_a_rare_jump_counts():
    """Nothing steers, and after the jump the state takes log(30 / 20) to leave the costly states."""
    reward = lambda x, a: -1e4 * (x > 20) - a**2 - 0.1 * np.cos(x) ** 2  # noqa: E731
    calm = replace(pulled(1.0, 0.3, reward), drift=lambda p, t, x, a: -x)
    crash = Jump(lambda p, t, x, a: 1e-5, lambda p, t, x, a, z: 30.0)
    without, best = (
        solve(DiffusionEnv(each, 0.01, discount_rate=0.1)) for each in (calm, replace(calm, jumps=[crash]))
    )
    cost = 1e-5 / 0.1 * 1e4 * (1 - np.exp(-0.1 * (np.log(1.5) + 0.005))) / 0.1
    assert without.objective - best.objective == pytest.approx(cost, rel=0.02) and best.error < 0.02 * cost


@pytest.mark.parametrize("rate", [0.1, 0.0])
def test_a_state_that_costs_nothing_may_run_away(rate):
    env = DiffusionEnv(pulled(-0.3, 0.5, lambda x, a: -(a**2), 1.0), 0.05, discount_rate=rate)
    best, result = solve(env), score(env, rest)
    assert best.objective == pytest.approx(0, abs=1e-12) and best.predict([1.0])[0] == pytest.approx(0, abs=1e-12)
    assert result.stable and result.objective == pytest.approx(0, abs=1e-12)


def test_a_state_that_costs_only_through_another_is_still_held():
    chain = Diffusion(
        lambda p, t, x, a: x @ np.array([[-1.0, 0.0], [1.0, 0.3]]) + a * np.array([0.0, 1.0]),
        lambda p, t, x, a: 0.5,
        lambda p, t, x, a: -(x[..., 0] ** 2) - a[..., 0] ** 2,
        [0.0, 0.0],
    )
    assert solve(DiffusionEnv(chain, 0.05, discount_rate=0.1)).predict([0.0, 1.0])[0] < -0.5


def test_the_manuals_insurer_is_solved():
    claim = Jump(lambda p, t, x, a: 2.0, lambda p, t, x, a, z: -0.2 * np.exp(0.5 * z), lambda *_: -0.01, noise_size=1)
    insurer = Diffusion(
        lambda p, t, x, a: 0.5 - a, lambda p, t, x, a: 1.0, lambda p, t, x, a: a[..., 0], [1.0], jumps=[claim],
        exit=lambda p, t, x: x[..., 0] <= 0, exit_reward=lambda p, t, x: -1.0, action_low=0.0, action_high=2.0,
    )  # fmt: skip
    env = DiffusionEnv(insurer, 0.05, discount_rate=0.2)
    best = solve(env)
    hidden = gym.wrappers.vector.TransformReward(DiffusionVectorEnv(env, 8000), lambda rewards: rewards)
    played = score(hidden, best, episodes=8000)
    assert abs(played.objective - best.objective) < 4 * played.objective_error and best.error < 0.002


def test_dividends_earn_no_more_than_in_continuous_time():
    reserves = Diffusion(
        lambda p, t, x, a: 0.5 - a, lambda p, t, x, a: 1.0, lambda p, t, x, a: a[..., 0], [1.0],
        exit=lambda p, t, x: x[..., 0] <= 0, action_low=0.0,
    )  # fmt: skip
    assert solve(DiffusionEnv(reserves, 0.02, discount_rate=0.1)).objective == pytest.approx(2.742, rel=0.01)


def test_a_horizon_of_many_steps_is_solved():
    """Bounded by 1 and far from its aim, the state runs there at full speed, so the cost is known."""
    chase = pulled(0.0, 0.1, lambda x, a: -abs(x - 5))
    best = solve(DiffusionEnv(chase, 1e-4, horizon=1.0, max_action=1.0))
    assert abs(best.objective + 4.5 + 5e-5) <= best.error < 1e-3


def test_the_plain_policy_may_lie_at_a_bound():
    def exercise(p, t, x, a, z):
        price, left = x[..., 0], x[..., 1]
        moved = price * np.exp(0.04 * p["dt"] + 0.2 * p["dt"] ** 0.5 * z[..., 0])
        return np.stack([moved, left * (1 - a[..., 0])], -1), left * a[..., 0] * np.maximum(40 - price, 0)

    put = Diffusion(exact_transition=exercise, initial_state=[36.0, 1.0], noise_size=1, action_low=0.0, action_high=1.0)
    assert plain_policy(DiffusionEnv(put, 0.02, horizon=1.0, discount_rate=0.06))(np.zeros((1, 3))) == 1


def test_standing_still_does_not_earn_what_the_exit_would_pay():
    walk = Diffusion(
        lambda p, t, x, a: a, None, lambda p, t, x, a: -0.1 * abs(a[..., 0]) - x[..., 0] ** 2, [0.0],
        exit=lambda p, t, x: abs(x[..., 0]) >= 1, exit_reward=lambda p, t, x: 5.0,
    )  # fmt: skip
    result = score(DiffusionEnv(walk, 0.1, max_action=1.0), rest, episodes=16)
    assert result.objective == pytest.approx(0, abs=1e-3) and result.best > 4.5


def test_jumps_that_a_step_cannot_hold_give_no_score():
    births = Jump(lambda p, t, x, a: x[..., 0], lambda p, t, x, a, z: 1.0)
    diffusion = Diffusion(initial_state=[10.0], jumps=[births], terminal_reward=lambda p, x: x[..., 0])
    result = score(DiffusionEnv(diffusion, 0.05, horizon=3.0), rest)
    assert result.stable is None and result.against is None and "dt below" in result.note


class Rebuilt(gym.Env, EzPickle):
    """Pays its step's length, as a MuJoCo environment keeps that in its model."""

    observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, dtype):
        EzPickle.__init__(self, dtype)
        self.action_space, self.model = gym.spaces.Box(0, 1, (1,), dtype), {"timestep": 1.0}
        self.metadata = {"dt": 1.0, "horizon": 1.0, "discount_rate": 0.0, "objective": "episodic"}

    def reset(self, *, seed=None, options=None):
        return np.zeros(1), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return np.zeros(1), self.model["timestep"] * float(action[0]), True, False, {}


@pytest.mark.parametrize(("dtype", "action"), [(np.float32, 0.75), (np.int64, 1)])
def test_an_environment_is_played_as_it_is_and_in_its_own_type(dtype, action):
    env = Rebuilt(dtype)
    env.model["timestep"] = 0.2
    assert score(env, lambda x: x + 0.75, episodes=2).objective == pytest.approx(0.2 * action)


@pytest.mark.skipif(not hasattr(gym.wrappers, "RepeatAction"), reason="an older Gymnasium")
def test_a_wrapper_that_lengthens_the_steps_is_refused():
    def repeated():
        return gym.wrappers.RepeatAction(gym.make("Execution-v0"), 5)

    for env in (repeated(), gym.vector.SyncVectorEnv([repeated])):
        with pytest.raises(ValueError, match=r"takes 0\.1, but its metadata says 0\.02"):
            score(env, rest, episodes=2)


def test_functions_that_mix_up_copies_are_played_one_by_one():
    one_copy = Diffusion(lambda p, t, x, a: a - x, None, lambda p, t, x, a: x[0], [1.0])
    result = score(DiffusionEnv(one_copy, 0.5, horizon=1.0), rest, episodes=2)
    assert result.objective == pytest.approx(0.75) and "many copies" in result.note


def test_a_truncated_episode_is_played_on():
    line = Diffusion(lambda p, t, x, a: 1 + a, None, lambda p, t, x, a: 1.0 * (x[..., 0] > 1.9), [0.0])
    env = gym.wrappers.TransformReward(DiffusionEnv(line, 0.5, discount_rate=1.0, truncate_after=1.0), float)
    result = score(env, rest, episodes=2)
    assert result.objective == pytest.approx(0.5 * np.exp(-2) / -np.expm1(-0.5), rel=1e-3)


def test_the_optimum_at_half_dt_is_that_of_the_finer_environment():
    for name, dt in (("Execution-v0", 0.02), ("MeanVariance-v0", 0.1), ("Merton-v0", 0.5)):
        env = gym.make(name, dt=dt)
        assert solve_at_half_dt(env).objective == pytest.approx(solve(gym.make(name, dt=dt / 2)).objective, rel=1e-9)
        assert solve_at_half_dt(env).objective != pytest.approx(solve(env).objective, rel=1e-6)
    clockless = Diffusion(exact_transition=lambda p, t, x, a, z: (x + a, -((x + a)[..., 0] ** 2)), initial_state=[1.0])
    with pytest.raises(Unsolvable, match="no shorter form"):
        solve_at_half_dt(DiffusionEnv(clockless, 1.0, horizon=2.0))


def test_a_closed_form_is_withdrawn_where_a_policy_finds_it_untrue():
    def reward(p, t, x, a):
        return 1e3 * np.exp(-8 * ((x - 5) ** 2).sum(axis=-1)) - (x**2 + 0.01 * a**2).sum(axis=-1)

    room = Diffusion(lambda p, t, x, a: a, lambda p, t, x, a: 0.1, reward, np.zeros(4), action_size=4)
    env = DiffusionEnv(room, 0.1, horizon=2.0, max_action=None)
    assert "Riccati" in solve(env).method
    result = score(env, lambda x: 10 * (5 - x[:, 1:]), episodes=64)
    assert result.objective > 1000 and result.against is None and "not linear-quadratic" in result.note


@pytest.mark.parametrize(("dt", "rate"), [(1.0, 10.0), (1.0, 40.0), (1e-3, 10.0), (0.3, 0.05)])
@pytest.mark.parametrize("has_optimum", [True, False])
def test_a_discounted_score_agrees_with_its_series(dt, rate, has_optimum):
    seen = {} if has_optimum else {"observe": lambda p, x: x}
    discount, kept = np.exp(-rate * dt), (1 - 0.3 * dt) ** 2
    exact = -1.04 * dt / (1 - discount * kept) * (1 + dt * discount / (1 - discount))
    result = score(DiffusionEnv(pulled(0.1, start=1.0, **seen), dt, discount_rate=rate), lambda x: -0.2 * x)
    assert (result.against is not None) == has_optimum
    assert abs(result.objective - exact) < 4 * result.objective_error + 1e-12 < 0.12 * -exact


def test_a_change_outside_the_params_is_solved_afresh():
    weights = [1.0]
    env = DiffusionEnv(pulled(1.0, reward=lambda x, a: -weights[0] * (x**2 + a**2)), 0.1)
    first = solve(env)
    assert solve(env) is first
    weights[0] = 2.0
    assert solve(env).objective == pytest.approx(2 * first.objective)


@pytest.mark.parametrize("clock", [{}, {"discount_rate": 0.1}, {"horizon": 10.0}], ids=str)
@pytest.mark.parametrize("has_optimum", [True, False])
def test_a_policy_pays_for_its_own_recovery_from_a_rare_jump(clock, has_optimum):
    crash = Jump(lambda p, t, x, a: 1e-5, lambda p, t, x, a, z: 300.0)
    seen = {} if has_optimum else {"observe": lambda p, x: x}
    env = DiffusionEnv(pulled(1.0, 0.3, jumps=[crash], **seen), 0.05, max_action=None, **clock)
    squares = (0.09 + 1e-5 * 300**2) * 0.05 * (1 - 0.95 ** (2 * np.arange(2000))) / (1 - 0.95**2)
    weights = 0.05 * np.exp(-clock.get("discount_rate", 0) * 0.05 * np.arange(2000))
    weights[round(clock.get("horizon", 100) / 0.05) :] = 0
    exact = -(squares @ weights) if clock else -squares[-1]
    result = score(env, rest, episodes=256)
    assert abs(result.objective - exact) < 4 * result.objective_error < -0.06 * exact


def test_a_problem_that_changes_late_is_followed_until_then():
    late = replace(pulled(1.0), reward_rate=lambda p, t, x, a: -(x[..., 0] ** 2) * (1 + 1e3 * (t >= 3000)))
    env = DiffusionEnv(late, 0.1, discount_rate=9e-4)
    env.plain_policy = lambda x: np.nan * x  # not the subject
    with pytest.warns(UserWarning, match="steps"):
        result = score(env, rest, episodes=16)
    assert result.objective == pytest.approx(-(1 + 1e3 * np.exp(-2.7)) / 1.9 / 9e-4, rel=0.05)


def test_a_function_that_gives_nan_is_not_called_unstable():
    root = Diffusion(
        lambda p, t, x, a: 0.1 - x, lambda p, t, x, a: np.sqrt(x), initial_state=[0.1], observe=lambda p, x: x
    )
    result = score(DiffusionEnv(root, 0.1, horizon=5.0), rest)
    assert result.stable is None and "volatility gave NaN" in result.note
