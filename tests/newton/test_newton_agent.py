"""Engines, saving, replay and refusals of the Newton actor-critic."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent_problems import flat, market, system
from ito_agents import NewtonActorCritic, load
from ito_agents.algorithms.newton import problem
from ito_agents.algorithms.newton.solver import balanced_inverse
from ito_envs import DiffusionEnv
from newton_problems import Plant

SAMPLES = Path(__file__).parents[1] / "samples" / "newton-v1"
ENVS = {"portfolio": market, "regulator": system}
pytestmark = pytest.mark.filterwarnings("ignore:The target is out of reach")


@pytest.mark.parametrize("kind", ENVS)
def test_both_engines_agree(kind):
    gym, compiled = (NewtonActorCritic(ENVS[kind](), seed=1, engine=name).learn(1500) for name in ("gym", "compiled"))
    np.testing.assert_allclose(flat(gym.parameters), flat(compiled.parameters), rtol=1e-8)


@pytest.mark.parametrize("kind", ENVS)
def test_saving_and_continuing_equals_learning_straight_through(kind, tmp_path):
    NewtonActorCritic(ENVS[kind](), seed=1).learn(1000).save(tmp_path / "agent.npz")
    continued = load(tmp_path / "agent.npz", ENVS[kind]()).learn(2000)
    straight = NewtonActorCritic(ENVS[kind](), seed=1).learn(3000)
    np.testing.assert_array_equal(flat(continued.parameters), flat(straight.parameters))
    np.testing.assert_array_equal(flat(continued.standard_errors), flat(straight.standard_errors))


@pytest.mark.parametrize("kind", ENVS)
def test_a_stored_agent_opens_whole(kind, tmp_path):
    expected = json.loads((SAMPLES / "expected.json").read_text())[kind]
    agent = load(SAMPLES / f"{kind}.npz", ENVS[kind]())
    np.testing.assert_array_equal(flat(agent.parameters), expected["parameters"])
    np.testing.assert_array_equal(flat(agent.standard_errors), expected["standard_errors"])
    assert agent.diagnose() == pytest.approx(expected["diagnosis"], abs=0.2)  # in standard errors
    agent.save(tmp_path / "agent.npz")
    with np.load(SAMPLES / f"{kind}.npz") as old, np.load(tmp_path / "agent.npz") as new:
        for name in (name for name in old if name.startswith("extra.")):
            np.testing.assert_array_equal(new[name.replace("extra.", "state.")], old[name])
    assert agent.learn(40).num_timesteps == expected["steps"] + 40


def test_the_short_chunks_of_large_families_give_the_same_root(monkeypatch):
    long = NewtonActorCritic(system(), seed=1).learn(3000)
    monkeypatch.setattr(problem, "_MANY_PARAMETERS", 0)
    short = NewtonActorCritic(system(), seed=1).learn(3000)
    np.testing.assert_allclose(flat(short.parameters), flat(long.parameters), rtol=1e-8)


def test_replay_keeps_to_its_limit(tmp_path):
    NewtonActorCritic(system(), seed=0, replay_limit=1000).learn(5000).save(tmp_path / "agent.npz")
    with np.load(tmp_path / "agent.npz") as stored:
        assert sum(len(stored[name]) for name in stored if name.endswith(".rows")) == 1000


@pytest.mark.parametrize(("windows", "slope"), [("random", 0.0), ("sequential", 2.0)])
def test_exploring_ignores_past_gains_only_where_episodes_share_a_history(windows, slope, tmp_path):
    prices = np.exp(np.random.default_rng(0).normal(0.02, 0.06, 401).cumsum())
    agent = NewtonActorCritic(gymnasium.make("MeanVariance-v0", prices=prices, dt=0.1, windows=windows), seed=0)
    agent.set_parameters(policy={**agent.parameters.policy, "slope": [2.0]})
    agent.learn(400).save(tmp_path / "agent.npz")
    with np.load(tmp_path / "agent.npz") as stored:
        _, wealth, action, *_ = np.concatenate([stored[name] for name in stored if name.endswith(".rows")]).T
    (fitted, _), covariance = np.polyfit(wealth, action, 1, cov=True)
    assert abs(fitted + slope) < 4 * covariance[0, 0] ** 0.5 < 2


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-12, 12), min_size=6, max_size=6))
def test_the_inverse_does_not_depend_on_units(powers):
    matrix = np.array([[2.0, 1.0, 0.5], [-1.0, 3.0, 1.0], [0.3, -0.2, 1.0]])
    rows, columns = 10.0 ** np.reshape(powers, (2, 3))
    inverse = balanced_inverse(matrix * rows[:, None] * columns)
    np.testing.assert_allclose(inverse * columns[:, None] * rows, np.linalg.inv(matrix), rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "given_settings", "message"),
    [
        ({"temperature": 0.0}, {}, "positive temperature.*OfflineActorCritic"),
        ({}, {"policy": "network"}, "no network.*OfflineActorCritic"),
        ({"mu": [0.1] * 40}, {}, "Choose fewer assets"),
        ({}, {"exploration": 0}, "exploration"),
        ({}, {"replay_limit": 10}, "replay_limit"),
        ({}, {"action_weights": "yes"}, "action_weights"),
        ({}, {"learning_rate": 0.1}, "learning_rate"),
    ],
)
def test_refusals(arguments, given_settings, message):
    with pytest.raises(ValueError, match=message):
        NewtonActorCritic(market(**arguments), **given_settings)


def test_an_untrained_agent_has_no_errors_and_no_diagnosis():
    agent = NewtonActorCritic(market())
    assert agent.standard_errors is None
    with pytest.raises(ValueError, match="Call learn first"):
        agent.diagnose()


def test_an_unstable_system_is_reported():
    with pytest.raises(FloatingPointError, match="diverged"):
        NewtonActorCritic(system(A=50.0, truncate_after=None), seed=0).learn(5000)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_episodes_that_overflow_are_dropped_with_their_policy():
    env = DiffusionEnv(Plant().env().diffusion, dt=0.1, horizon=1.0)
    agent = NewtonActorCritic(env, seed=0).learn(1300)
    agent.set_parameters(policy={**agent.parameters.policy, "slope": [[0.0, 1e200]]})
    assert -3 < agent.learn(4000).parameters.policy["slope"][0, 1] < 0
    assert agent.outcome == "root"


@pytest.mark.parametrize(("assets", "solves_early"), [(2, True), (13, False)])
def test_many_assets_on_a_history_are_one_round(assets, solves_early):
    prices = np.exp(np.random.default_rng(0).normal(0, 0.06, (401, assets)).cumsum(axis=0))
    findings = NewtonActorCritic(market(prices=prices)).state.findings
    assert (findings.round_end < 2_000_000) == solves_early
