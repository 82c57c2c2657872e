"""Plans and agents on stops, choices, a risk and the constraint."""

from dataclasses import replace

import gymnasium as gym
import jax
import numpy as np
import pytest
from scipy import stats

from ito_agents import NewtonActorCritic, OfflineActorCritic, QLearning, load, plan
from ito_agents.families.planned import blank_parameters
from ito_agents.models.known import SimulatorModel
from ito_agents.planning.survey import surveyed
from ito_agents.planning.symmetry import lever_of
from ito_envs import Diffusion, DiffusionEnv, Jump, solutions, stack

pytestmark = pytest.mark.slow

RISK = {"measure": "expected-shortfall", "level": 0.9}
FACTOR = {"mu": 0.12, "sigma": 0.2, "factor_volatility": 0.2, "factor_correlation": -0.5, "dt": 0.05}


def mine():
    """It earns the price while it is open, and each opening or closing costs."""

    def step(p, t, x, a, noise):
        price = x[..., 0] * (1 - p["dt"]) + p["dt"] ** 0.5 * noise[..., 0]
        return stack(price, a[..., 0]), a[..., 0] * x[..., 0] * p["dt"] - 0.1 * abs(a[..., 0] - x[..., 1])

    diffusion = Diffusion(initial_state=[0.0, 0.0], noise_size=1, choices=[0.0, 1.0], exact_transition=step)
    return DiffusionEnv(diffusion, 0.1, discount_rate=0.5, truncate_after=5.0)


def test_a_put_lies_between_its_plan_and_the_upper_bound(tmp_path):
    env = gym.make("AmericanOption-v0", dt=0.125)
    policy, best = plan(env, seed=0, budget=0.3), solutions.solve(env).objective
    assert solutions.score(env, policy).share_missed < 0.02
    assert policy.objective - 4 * policy.objective_error < best < policy.upper_bound < 1.02 * best
    policy.save(tmp_path / "put.npz")
    assert load(tmp_path / "put.npz").upper_bound == policy.upper_bound


def test_a_plan_switches_as_the_solver_does():
    policy = plan(env := mine(), seed=0, budget=0.5)
    assert policy.upper_bound is None and solutions.score(env, policy, episodes=128).share_missed < 0.02
    assert policy.predict([[0.0, 0.0], [0.0, 1.0]])[0].tolist() == [0, 1]  # it stays as it is, also when it draws


def test_a_plan_weighs_a_bet_by_its_shortfall():
    """A bet a pays a (2 + Z) - a^2 / 8. Its shortfall is greatest at about 1, and its mean at the bound."""
    bet = Diffusion(
        exact_transition=lambda p, t, x, a, z: (x, (a * (2 + z) - a**2 / 8)[..., 0]), initial_state=[0.0], action_low=0
    )
    policy = plan(DiffusionEnv(bet, 1.0, horizon=1.0, max_action=4, risk=RISK), seed=0, budget=0.3)
    margin = 2 - stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1
    assert policy.mean_action([0.0, 0.0, 0.0]) == pytest.approx(4 * margin, abs=0.25)
    assert abs(policy.objective - 2 * margin**2) < 4 * policy.objective_error + 0.008 < 2 * margin**2


def test_a_plan_hedges_better_than_delta():
    found = solutions.score(env := gym.make("Hedging-v0"), plan(env, seed=0, budget=0.3))
    assert found.objective > found.plain + 10 * found.objective_error


def test_a_plans_objective_counts_a_jump_that_its_paths_would_miss():
    """One path in a thousand is thrown to 100, and pays for the way back."""
    thrown = Jump(lambda p, t, x, a: 1e-3, lambda p, t, x, a, z: 100.0)
    drifting = Diffusion(
        lambda p, t, x, a: a - x, lambda p, t, x, a: 0.3, lambda p, t, x, a: -(x**2 + a**2)[..., 0], [0.0]
    )
    env = DiffusionEnv(replace(drifting, jumps=[thrown]), 0.05, discount_rate=1.0)
    policy, best = plan(env, seed=0, budget=0.3), solutions.solve(env).objective
    calm = solutions.solve(DiffusionEnv(drifting, 0.05, discount_rate=1.0)).objective
    assert abs(policy.objective - best) < 4 * policy.objective_error + 0.02 * abs(best) < abs(best - calm)


def test_a_plan_with_a_factor_is_right_at_gaps_that_its_paths_never_reach():
    policy, best = plan(env := gym.make("MeanVariance-v0", **FACTOR), seed=0, budget=0.3), solutions.solve(env)
    found = solutions.score(env, policy)
    assert abs(found.constraint_gap) < 0.028 and found.share_missed < 0.02
    far = [[0.5, -50.0, factor] for factor in (0.0, 0.2)]
    np.testing.assert_allclose(policy.mean_action(far), best.predict(far)[0], rtol=0.2)


@pytest.mark.parametrize(
    ("interest", "noise", "bound", "scales"),
    [(0, 0, None, True), (0.05, 0, None, False), (0, 0.01, None, False), (0, 0, 5.0, False)],
)
def test_only_a_gap_that_scales_the_whole_problem_is_a_lever(interest, noise, bound, scales):
    wealth = Diffusion(lambda p, t, x, a: interest * x + a / 10, lambda p, t, x, a: a / 5 + noise, None, [1.0])
    env = DiffusionEnv(wealth, 0.1, horizon=1.0, max_action=bound, constraint={"target": 1.4, "state_index": 1})
    with jax.enable_x64(True):
        model, rng = SimulatorModel(env), np.random.default_rng(0)
        survey = surveyed(model, blank := blank_parameters(model.task, 4, rng), rng)
        assert (lever_of(survey.model, blank, survey.near, survey.far) is not None) == scales


def test_newton_uses_a_factor_and_meets_the_target():
    env = gym.make("MeanVariance-v0", **FACTOR)
    found = solutions.score(env, NewtonActorCritic(env, seed=0).learn(80_000))
    assert abs(found.constraint_gap) < 0.028 and found.share_missed < 0.08


def test_newton_meets_a_constraint_on_a_diffusion_that_is_no_portfolio():
    pulled = Diffusion(
        lambda p, t, x, a: a - x, lambda p, t, x, a: 0.3, lambda p, t, x, a: -0.3 * a[..., 0] ** 2, [0.0]
    )
    env = DiffusionEnv(pulled, 0.05, horizon=1.0, constraint={"target": 1.0, "state_index": 1})
    found = solutions.score(env, NewtonActorCritic(env, seed=0).learn(80_000))
    assert abs(found.constraint_gap) < 0.03 and found.share_missed < 0.05


@pytest.mark.parametrize("agent", [NewtonActorCritic, OfflineActorCritic, QLearning])
@pytest.mark.parametrize(("env_id", "name"), [("AmericanOption-v0", "stopping"), ("Hedging-v0", "expected shortfall")])
def test_agents_refuse_by_name(agent, env_id, name):
    with pytest.raises(ValueError, match=f"{agent.__name__} does not take {name}"):
        agent(gym.make(env_id))


def test_both_engines_learn_the_same_from_choices():
    agents = [OfflineActorCritic(mine(), seed=0, engine=each, batch_size=2).learn(300) for each in ("gym", "compiled")]
    seen = np.random.default_rng(0).random((8, 2))
    np.testing.assert_allclose(*(each.entropy(seen) for each in agents), rtol=1e-8)
    assert (agents[0].entropy(seen) < np.log(2)).all()


def test_the_entropy_of_a_squashed_policy_is_that_of_its_draws():
    agent = OfflineActorCritic(gym.make("Execution-v0"), seed=0, policy={"name": "network", "initial_variance": 1e3})
    seen = agent.env.reset(seed=0)[0]
    drawn = agent.predict(np.tile(seen, (20_000, 1)))[0][:, 0]
    assert agent.entropy(seen) == pytest.approx(stats.differential_entropy(drawn), abs=0.02)


@pytest.mark.parametrize(
    ("drift", "target"),
    [(lambda p, t, x, a: x + a, 0.0), (lambda p, t, x, a: 0.1 * abs(a), 1.3)],
    ids=["it scales about the target alone", "it scales for one sign alone"],
)
def test_a_problem_that_only_seems_to_scale_has_no_lever(drift, target):
    diffusion = Diffusion(drift, lambda p, t, x, a: 0.2 * a, None, [1.0])
    env = DiffusionEnv(diffusion, 0.1, horizon=1.0, constraint={"target": target, "state_index": 1})
    with jax.enable_x64(True), np.errstate(all="ignore"):
        model, rng = SimulatorModel(env), np.random.default_rng(0)
        survey = surveyed(model, blank := blank_parameters(model.task, 32, rng), rng)
        assert lever_of(survey.model, blank, survey.near, survey.far) is None
