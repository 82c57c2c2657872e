"""`plan` finds known optima, and its result is a policy with a file."""

import json
from pathlib import Path

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ito_agents import Model, PlannedPolicy, Step, fit_model, load, plan
from ito_agents.families.planned import blank_parameters, holding
from ito_agents.models.known import SimulatorModel
from ito_agents.models.rollout import simulate
from ito_agents.planning import climb, search
from ito_agents.planning.survey import surveyed
from ito_envs import Diffusion, DiffusionEnv, array_namespace, solutions, stack
from planning_problems import Tank, best_gain, objective_of_gain, tank_log

pytestmark = pytest.mark.slow

SAMPLES = Path(__file__).parents[1] / "samples"
STATES = np.linspace(-0.5, 1, 7)[:, None]


@pytest.fixture(scope="module")
def planned():
    return plan(Tank(), seed=0)


def test_a_model_of_your_own_gets_the_regulator_and_its_objective(planned):
    np.testing.assert_allclose(planned.predict(STATES, deterministic=True)[0], best_gain() * STATES, atol=0.04)
    best, idle = objective_of_gain(best_gain()), objective_of_gain(0.0)
    assert abs(planned.objective - best) < 4 * planned.objective_error < abs(planned.objective - idle)
    assert planned.value([1.0]) == pytest.approx(best, rel=0.05)
    assert planned.notes == []


def test_it_earns_what_the_best_rival_does(planned):
    assert {"local", "global", "polished", "constant [0.0]"} <= set(planned.rivals)
    best = max(planned.rivals.values())
    assert abs(planned.objective - best) < 0.01 < abs(planned.objective - planned.rivals["constant [0.0]"])


def test_when_the_climbs_fail_the_next_best_rival_wins(planned, monkeypatch):
    monkeypatch.setattr(climb, "_POLICY_RATE", -climb._POLICY_RATE)
    kept = plan(Tank(), seed=1, budget=0.1, previous=planned)
    np.testing.assert_allclose(kept.mean_action(STATES), planned.mean_action(STATES), atol=1e-6)
    constant = plan(Tank(), seed=1, budget=0.1).mean_action(STATES)
    assert np.ptp(constant) == 0 and -0.5 < constant[0, 0] < -0.03  # it drains the tank, as resting would not


def test_a_climb_that_falls_off_its_hill_starts_again_with_shorter_steps(planned):
    class Stumbling:
        """Long steps ruin its policy, and short ones keep it."""

        model, parameters, stride = Tank(), planned.parameters, 1.0

        def __init__(self, longest_safe):
            self.longest_safe = longest_safe

        def run(self, stages):
            if self.stride > self.longest_safe:
                self.parameters = holding(self.parameters, np.ones(1))
            return self

    for longest_safe, stride in ((2.0, 1.0), (0.5, 0.35), (0.0, 0.35**2)):
        with jax.enable_x64():
            found = search._no_worse(Stumbling(longest_safe), 4)
        assert found.stride == pytest.approx(stride) and found.parameters is Stumbling.parameters


def test_a_plan_that_is_still_improving_asks_for_more_budget(monkeypatch):
    monkeypatch.setattr(climb, "_POLICY_RATE", climb._POLICY_RATE / 10)
    monkeypatch.setattr(search, "_rushing", lambda ground, local: local)  # which needs no gradient to get close
    with pytest.warns(UserWarning, match="Raise the budget"):
        plan(Tank(), seed=0, budget=0.05)


def test_a_seed_repeats_its_plan_and_the_bar_counts_the_stages(capsys):
    one, other = (plan(Tank(), seed=3, budget=0.1, progress_bar=shown) for shown in (False, True))
    assert one.rivals == other.rivals and "8/8" in capsys.readouterr().err


class Crowd(Model):
    def start(self, noise):
        return jnp.zeros(101)

    def step(self, time, state, action, noise):
        return Step(state + 0.1 * action[0], reward=-state @ state)


def test_refusals(planned):
    with pytest.raises(ValueError, match="at most 100 states"):
        plan(Crowd(dt=0.1, discount_rate=1.0, action_low=[-1.0], action_high=[1.0], noise_size=1))
    for budget in (0, 1001, np.nan):
        with pytest.raises(ValueError, match="budget"):
            plan(Tank(), budget=budget)
    with pytest.raises(ValueError, match="previous must be"):
        plan("Execution-v0", previous=planned)


def test_it_is_saved_whole(planned, tmp_path):
    planned.save(tmp_path / "policy.npz")
    opened = load(tmp_path / "policy.npz")
    assert (type(opened), opened.objective, opened.task) == (PlannedPolicy, planned.objective, planned.task)
    np.testing.assert_array_equal(opened.mean_action(STATES), planned.mean_action(STATES))
    with pytest.raises(ValueError, match="does not learn"):
        load(tmp_path / "policy.npz", Tank().as_env())


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("policy-v1/*.npz")), ids=lambda path: path.stem)
def test_a_stored_policy_predicts_as_it_did(path):
    expected, policy = json.loads(path.with_name("expected.json").read_text())[path.stem], load(path)
    np.testing.assert_allclose(policy.mean_action(expected["observations"]), expected["actions"], rtol=1e-9)
    np.testing.assert_allclose(policy.value(expected["observations"]), expected["values"], rtol=1e-9)


def test_a_fitted_model_is_planned_on_for_another_aim():
    model = fit_model(tank_log(8000), Tank().task)
    policy = plan(model, reward_rate=lambda observation, action: -(observation[0] ** 2) - action[0] ** 2 / 8, seed=0)
    slope = np.polyfit(STATES[:, 0], policy.mean_action(STATES)[:, 0], 1)[0]
    assert slope == pytest.approx(best_gain(1 / 8), rel=0.15) and slope < 2 * best_gain()


@pytest.mark.parametrize("name", ["Escape-v0", "Merton-v0"])
def test_an_environments_equations_are_planned_on_without_a_step(name):
    env = gym.make(name)
    policy = plan(env, seed=0)
    assert not env.get_wrapper_attr("has_reset")
    score = solutions.score(env, policy, episodes=256)
    assert score.share_missed < 0.02
    assert abs(policy.objective - score.objective) < 4 * np.hypot(policy.objective_error, score.objective_error)


class Errand(Model):
    """Walking 3 at the speed a costs 3 (1 + a^2) / (2 a). A step is cheapest at a standstill."""

    def start(self, noise):
        return jnp.zeros(1)

    def step(self, time, state, action, noise):
        reached = state + 0.01 * action + 0.01 * noise
        return Step(reached, reward=-0.01 * (1 + action[0] ** 2) / 2, terminated=reached[0] >= 3)


@pytest.mark.filterwarnings("ignore:The policy was still improving")
def test_a_path_that_never_exits_goes_on_paying():
    policy = plan(Errand(dt=0.01, objective="episodic", action_low=[0.0], action_high=[2.0]), seed=0, budget=0.1)
    assert policy.objective == pytest.approx(-3, rel=0.02) and policy.rivals["constant [0.0]"] < -100


def test_a_state_that_would_wander_without_end_is_held_in_the_long_run():
    wanderer = Diffusion(
        drift=lambda params, t, x, a: a,
        volatility=lambda params, t, x, a: 0.5,
        reward_rate=lambda params, t, x, a: -(x[..., 0] ** 2) - a[..., 0] ** 2,
        initial_state=[3.0],
    )
    policy = plan(DiffusionEnv(wanderer, 0.05, max_action=10), seed=0)
    assert policy.objective == pytest.approx(-0.25, rel=0.06)  # the Riccati equation's, as dt shrinks


def test_a_loose_bound_is_not_taken_for_the_size_of_an_action_that_pays_only_at_a_far_horizon():
    with jax.enable_x64(True), np.errstate(divide="ignore"):
        model, rng = SimulatorModel(gym.make("MeanVariance-v0", max_action=1e4)), np.random.default_rng(0)
        assert 0.1 < surveyed(model, blank_parameters(model.task, 32, rng), rng).near.action.std() < 100


def test_a_chain_of_integrators_that_runs_away_has_a_regulator():
    def drift(params, t, x, a):  # a planar drone
        xp, thrust = array_namespace(x), 9.8 + a[..., 0]
        forces = -thrust * xp.sin(x[..., 2]), thrust * xp.cos(x[..., 2]) - 9.8, a[..., 1]
        return stack(x[..., 3], x[..., 4], x[..., 5], *forces)

    drone = Diffusion(drift, lambda *_: 0.1, lambda p, t, x, a: -(x**2).sum(axis=-1), [2.0] + [0.0] * 5, action_size=2)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        model, rng = (
            SimulatorModel(DiffusionEnv(drone, 0.02, discount_rate=0.3, max_action=5)),
            np.random.default_rng(0),
        )
        ground = search._ground(model, blank_parameters(model.task, 32, rng), rng, lambda: None)
        held, idle = (simulate(ground.survey.model, each).total.mean() for each in (ground.regulator, ground.blank))
    assert held > idle / 10
