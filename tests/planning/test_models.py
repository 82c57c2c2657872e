"""Every kind of `Model` steps as it says, in the one rollout and as an environment."""

import math

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from ito_agents import Model, Step, Task, fit_model, plan
from ito_agents.families.planned import blank_parameters, holding
from ito_agents.models.known import Repaid, SimulatorModel
from ito_agents.planning.contest import objectives, steadier
from ito_envs import Diffusion, DiffusionEnv, solutions
from planning_problems import Tank, tank_log

pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized|having a spec)")
TASK = Task(
    dt=0.05, observation_size=1, action_size=1, objective="discounted", discount_rate=1.0, action_low=-3, action_high=3
)


def objective_of(model, constant, steps=256):
    """With its standard error."""
    with jax.enable_x64(True):
        blank = blank_parameters(model.task, 32, np.random.default_rng(0))
        still = holding(blank, np.full(model.task.action_size, constant))
        found = steadier([objectives(model, still, steps, seed, False) for seed in range(8)])
    return found.mean(), found.std() / math.sqrt(len(found))


@pytest.mark.parametrize(
    ("name", "keywords", "constant"),
    [
        ("MarketMaking-v0", {}, 0.7),
        ("Escape-v0", {}, 0.2),
        ("MeanVariance-v0", {"dt": 0.05}, 0.5),
        ("ErgodicLQ-v0", {"dt": 0.1}, -0.5),
        ("DoubleWell-v0", {"step_lengths": "exponential"}, 0.5),
    ],
)
def test_the_rollout_of_an_environments_equations_agrees_with_its_score(name, keywords, constant):
    env = gym.make(name, **keywords)
    model, size = SimulatorModel(env), env.action_space.shape[0]
    # The wrapper keeps the score from using the solver, and so from sharing anything with the rollout but the step.
    played = gym.wrappers.vector.TransformReward(gym.make_vec(name, 1024, **keywords), lambda reward: reward)
    score = solutions.score(played, lambda seen: np.full((len(seen), size), constant), episodes=1024)
    (mean, error), (other, _) = (objective_of(model, each, 1024) for each in (constant, constant + 1))
    assert abs(mean - score.objective) < 4 * math.hypot(error, score.objective_error) < abs(other - score.objective)


def test_a_wild_critic_does_not_move_an_objective():
    with jax.enable_x64(True):
        blank = blank_parameters(Tank().task, 32, np.random.default_rng(0))
        frame = {**blank.critic["frame"], "scale": np.ones(()), "form": np.full((2, 2), 1e20)}
        wild = blank._replace(critic={**blank.critic, "frame": frame})
        np.testing.assert_array_equal(*(steadier([objectives(Tank(), each, 64, 0, False)]) for each in (wild, blank)))


@pytest.fixture(scope="module")
def fitted():
    return fit_model(tank_log(4000), TASK, seed=0)


def test_a_fitted_model_earns_what_the_true_one_does(fitted):
    true, _ = objective_of(Tank(), 0.5)
    assert objective_of(fitted, 0.5)[0] == pytest.approx(true, rel=0.1)
    assert objective_of(fitted, 1.5)[0] != pytest.approx(true, rel=0.1)


def test_another_reward_rate_replaces_the_reward():
    model = Repaid(Tank(), lambda observation, action: action[0] ** 2)
    assert objective_of(model, 2.0)[0] == pytest.approx(4 * 0.05 / (1 - math.exp(-0.05)))


@pytest.mark.parametrize("kind", ["own", "horizon", "fitted", "equations"])
def test_as_an_environment_it_passes_the_checker(kind, fitted):
    models = {"own": Tank, "horizon": lambda: Tank(horizon=1.0), "fitted": lambda: fitted}
    check_env(models.get(kind, lambda: SimulatorModel(gym.make("Escape-v0")))().as_env())


def test_as_an_environment_it_pays_the_final_reward_and_can_be_cut():
    class Paid(Tank):
        def final_reward(self, state):
            return 100.0

    def last_step(env):
        env.reset(seed=0)
        return [env.step([0.0]) for _ in range(4)][-1]

    observation, reward, terminated, truncated, _ = last_step(Paid(horizon=0.2).as_env())
    assert (observation[0], terminated, truncated) == (pytest.approx(0.2), True, False)
    assert reward == pytest.approx(100 * math.exp(-0.05), abs=0.2)
    assert last_step(Paid().as_env(truncate_after=0.2))[2:4] == (False, True)


def faulty(**methods):
    return type("Faulty", (Tank,), methods)()


def in_numpy():
    return DiffusionEnv(
        Diffusion(
            initial_state=[0.0],
            drift=lambda p, t, x, a: np.sin(x) + a,
            volatility=lambda *_: 1.0,
            reward_rate=lambda p, t, x, a: -(x[..., 0] ** 2),
        ),
        0.1,
        horizon=1.0,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: faulty(step=lambda self, t, x, a, z: (x, 0.0)), "must return an ito_agents.Step"),
        (lambda: faulty(step=lambda self, t, x, a, z: Step(x, x)), "one number each as reward"),
        (lambda: faulty(step=lambda self, t, x, a, z: Step(x if x[0] > 0 else -x, 0.0)), "if x\\[0\\] > 0.*xp.where"),
        (lambda: faulty(step=lambda self, t, x, a, z: Step(x + z[1], 0.0)), "Pass noise_size=2"),
        (lambda: faulty(branches=lambda self, *given: [(0.4, self.step(*given))] * 2), "add up to 0.8"),
        (lambda: faulty(step=lambda self, t, x, a, z: (x, 0.0)).as_env(), "must return an ito_agents.Step"),
        (lambda: faulty(start=lambda self, z: jnp.zeros(())), "must return a vector"),
        (lambda: faulty(__init__=lambda self: None), r"must call super\(\)"),
        (lambda: Tank(horizon=0.12), "2.4 steps of dt"),
        (in_numpy, r"np\.sin\(x\) \+ a.*array_namespace"),
        (lambda: gym.wrappers.ClipAction(gym.make("Escape-v0")), "ClipAction may change the problem"),
        (lambda: 3, "Model"),
    ],
)
def test_what_cannot_be_planned_on_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        plan(make())


def test_a_model_must_define_its_step():
    with pytest.raises(TypeError, match="step"):
        Model(dt=0.1, action_low=0, action_high=1)


def test_a_log_that_is_too_short_is_refused():
    with pytest.raises(ValueError, match=r"needs 50|at least 50"):
        fit_model(tank_log(20), TASK)
