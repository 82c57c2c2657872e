"""`score` and `plain_policy` against the exact values of affine policies."""

import gymnasium as gym
import numpy as np
import pytest

from ito_envs import Diffusion, DiffusionEnv, ErgodicLQEnv, MeanVarianceEnv
from ito_envs.solutions import AffinePolicy, linear_quadratic_value, mean_variance_value, plain_policy, score, solve


def linear(growth=0.0, centre=0.0, **arguments):
    diffusion = Diffusion(
        lambda p, t, x, a: growth * x + a,
        lambda p, t, x, a: 1.0,
        lambda p, t, x, a: -((x - centre) ** 2 + a**2)[..., 0],
        [1.0],
    )
    return DiffusionEnv(diffusion, 0.1, **{"max_action": None, **arguments})


def discounted_value(gain, rate):
    """Of the action `-gain * x` on `linear()`."""
    discount, kept = np.exp(-rate * 0.1), (1 - 0.1 * gain) ** 2
    return -(1 + gain**2) * 0.1 / (1 - discount * kept) * (1 + 0.1 * discount / (1 - discount))


def hidden(env):
    """The same problem, behind a wrapper that the solver cannot see through."""
    return gym.wrappers.TransformReward(env, lambda reward: reward)


@pytest.mark.filterwarnings("ignore:Scoring may follow")
@pytest.mark.parametrize("rate", [0.5, 1e-4])
def test_a_discounted_objective_includes_its_tail(rate):
    env = linear(discount_rate=rate)
    env.plain_policy = lambda x: -3 * x  # a constant's random walk would have to be followed to the end
    result = score(env, lambda x: -2 * x, episodes=256)
    assert (result.kind, result.against, result.stable) == ("discounted", "optimum", True)
    assert abs(result.objective - discounted_value(2, rate)) < 4 * result.objective_error < 0.05 * abs(result.objective)
    assert result.regret == pytest.approx(result.best - result.objective)


def test_an_ergodic_objective_is_per_unit_of_time():
    env = ErgodicLQEnv(B=1.0, additive_noise=0.5, dt=0.05)
    result = score(env, lambda x: -x - 0.2)
    exact, plain = (linear_quadratic_value(env, AffinePolicy(*each)).average_reward for each in ((-1, -0.2), (0, 0)))
    assert abs(result.objective - exact) < 4 * result.objective_error
    share = (result.best - exact) / (result.best - plain)
    assert abs(result.share_missed - share) < 4 * result.share_missed_error < 0.1 * share


def test_under_a_constraint_the_objective_is_the_lagrangian_at_the_optimal_multiplier():
    env = MeanVarianceEnv(dt=0.05)
    env.reset(options={"multiplier": 9.0})
    result, exact = score(env, lambda x: 4.0 - 2.5 * x[:, 1]), mean_variance_value(env, AffinePolicy(-2.5, 4.0))
    assert abs(result.objective - exact.value(solve(env).multiplier, 1.4)) < 4 * result.objective_error
    assert abs(result.constraint_gap - (exact.mean - 1.4)) < 4 * result.constraint_gap_error < 0.03
    assert env.multiplier == 9.0


def test_the_share_missed_runs_from_the_optimum_to_the_plain_policy():
    env = gym.make("Execution-v0")
    assert score(env, solve(env)).share_missed == 0
    plain = score(env, plain_policy(env))
    assert plain.share_missed == pytest.approx(1)
    assert plain.regret > 20 * plain.regret_error


@pytest.mark.parametrize(
    ("arguments", "policy", "cause"),
    [
        ({"horizon": 50.0}, lambda x: 200 * x[:, 1], "overflowed"),
        ({}, lambda x: 0 * x, "keeps growing"),
        ({"discount_rate": 0.5}, lambda x: 0.5 * x, "do not die away"),
        ({"horizon": 1.0}, lambda x: np.nan * x[:, 0], "NaN"),
    ],
)
def test_a_policy_that_diverges_gets_a_verdict(arguments, policy, cause):
    result = score(linear(**arguments), policy, episodes=256)
    assert (result.stable, result.objective, result.regret) == (False, -np.inf, np.inf)
    assert cause in result.note


def test_the_plain_policy_of_a_users_problem_is_the_best_constant_action():
    # The state settles around a, which costs (a - 3)^2 + a^2.
    assert plain_policy(linear(-1.0, 3.0))(np.zeros((2, 1))) == pytest.approx(1.5, abs=0.01)


def test_without_a_finite_plain_policy_there_is_only_a_regret():
    env = linear(1.0, discount_rate=0.5)
    result = score(env, lambda x: -3 * x, episodes=128)
    assert plain_policy(env) is None
    assert result.share_missed is None and result.regret > 0 and "no plain policy" in result.note


@pytest.mark.parametrize("truncate_after", [None, 2.0])
def test_without_an_optimum_the_rewards_are_summed_against_a_reference(truncate_after):
    env = hidden(linear(discount_rate=1.0, truncate_after=truncate_after))
    alone = score(env, lambda x: -3 * x, episodes=32)
    assert (alone.against, alone.regret) == (None, None) and "TransformReward" in alone.note
    assert abs(alone.objective - discounted_value(3, 1.0)) < 4 * alone.objective_error
    paired = score(env, lambda x: -3 * x, reference=lambda x: -x, episodes=32)
    assert (paired.against, paired.objective) == ("reference", alone.objective)
    assert abs(paired.regret - (discounted_value(1, 1.0) - discounted_value(3, 1.0))) < 4 * paired.regret_error


def test_a_vector_environment_is_played_through_its_own_step():
    env = gym.wrappers.vector.TransformReward(gym.make_vec("Escape-v0", 200, dt=0.1), lambda rewards: 2 * rewards)
    doubled, exact = score(env, np.sign, episodes=400), score(gym.make("Escape-v0", dt=0.1), np.sign)
    assert abs(doubled.objective - 2 * exact.objective) < 4 * doubled.objective_error < abs(exact.objective)


def test_steps_of_random_length_are_weighted_by_their_time():
    result = score(ErgodicLQEnv(dt=0.02, step_lengths="exponential"), lambda x: 0 * x - 1, episodes=256)
    exact = linear_quadratic_value(ErgodicLQEnv(dt=0.04), AffinePolicy(0.0, -1.0)).average_reward
    assert result.against is None and abs(result.objective - exact) < 4 * result.objective_error < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: score(linear(horizon=1.0), lambda x: x[0]), "must take a batch"),
        (lambda: score(linear(), np.sign, episodes=10**9), "episodes must be from 2"),
        (lambda: score(linear(), 0.5), "must be a function"),
        (lambda: score("ErgodicLQ-v0", np.sign), "gymnasium.make"),
        (lambda: score(gym.make("Pendulum-v1"), np.sign), "ContinuousTime"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
