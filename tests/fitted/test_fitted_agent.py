"""The agent as a user meets it. Each task compiles for some seconds, so most tests share the double well."""

import json
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import flat
from ito_agents import FittedActorCritic, Task, load
from ito_agents.algorithms.fitted.exploration import next_exploration
from ito_agents.core.precision import in_float64
from ito_agents.families.planned import blank_parameters, mean_action
from ito_agents.planning import climb, search
from ito_envs import solutions
from ito_wrappers import Sensors

SAMPLE = Path(__file__).parents[1] / "samples" / "agents-v2" / "fitted.npz"
QUICK = {"seed": 0, "updates": 50}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def well(**arguments):
    return gym.make("DoubleWell-v0", **arguments)


def missed(agent, env):
    return solutions.score(env, agent, episodes=128).share_missed


@pytest.fixture(scope="module")
def scored_well():
    return well()


def test_it_crosses_the_double_well_and_knows_its_value(scored_well):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agent = FittedActorCritic(well(), seed=0, updates=800).learn(10_000)
    assert missed(agent, scored_well) < 0.05
    assert agent.value([-1.0]) == pytest.approx(solutions.solve(scored_well).objective, rel=0.15)
    (low, high), truth = agent.objective_interval, solutions.score(scored_well, agent, episodes=128)
    assert low < truth.objective < high and truth.plain < low
    drift = agent.model.drift([0.5], [1.0])
    assert abs(drift.value - 1.75) < 4 * drift.error
    # The advantage rate is -(a - a*)^2 and a little more, so the variance is about the temperature over two.
    assert agent.predict(np.ones((4000, 1)))[0].var() == pytest.approx(agent.temperature / 2, rel=0.2)


def test_with_the_update_reversed_it_serves_a_constant_and_says_so(monkeypatch):
    monkeypatch.setattr(climb, "_POLICY_RATE", -10 * climb._POLICY_RATE)
    monkeypatch.setattr(search, "_rushing", lambda ground, local: local)  # which beats a constant without any update
    with pytest.warns(UserWarning, match=r"hands over the constant action \[[-\d.e]+\].*plan earns [\d.]+ less"):
        agent = FittedActorCritic(well(), seed=0, updates=100).learn(1000)
    assert np.ptp(agent.mean_action(np.linspace(-2, 2, 9)[:, None])) == 0


@pytest.mark.parametrize(
    ("name", "steps", "most"),
    [
        ("Balance-v0", 4000, 0.3),
        ("Escape-v0", 6000, 0.1),
        ("MeanVariance-v0", 10_000, 0.05),
        ("Merton-v0", 15_000, 0.1),
    ],
)
def test_an_unstable_start_exits_a_constraint_and_a_power_utility(name, steps, most):
    env = gym.make(name, **({"dt": 0.1} if name == "MeanVariance-v0" else {}))
    agent = FittedActorCritic(env, seed=0, updates=400).learn(steps)
    result = solutions.score(env, agent, episodes=2048 if agent.multiplier else 256)
    assert result.share_missed < most
    assert abs(result.constraint_gap or 0) < 0.05


def test_beyond_four_states_it_learns_with_wide_networks(tmp_path):
    FittedActorCritic(well(dimensions=5), seed=0, updates=400).learn(6000).save(tmp_path / "agent.npz")
    assert solutions.score(well(dimensions=5), load(tmp_path / "agent.npz"), episodes=32).share_missed < 0.25


@pytest.mark.parametrize(
    ("name", "sign", "is_played"),
    [
        ("DoubleWell-v0", 1, True),
        ("DoubleWell-v0", -1, False),
        pytest.param("Balance-v0", -1, True, marks=pytest.mark.slow),
    ],
)
def test_a_plan_leads_the_next_round_unless_a_safe_constant_beats_it(monkeypatch, name, sign, is_played):
    monkeypatch.setattr(climb, "_POLICY_RATE", sign * climb._POLICY_RATE)
    monkeypatch.setattr(climb, "has_run_away", lambda task, rows: False)  # no regulator saves the plan
    agent = FittedActorCritic(name, seed=0, updates=25).learn(1000)
    task, rows = agent.task, agent.state.replay.rows()
    model, rng = agent.model, np.random.default_rng(0)
    blank = blank_parameters(task, 32, rng)
    parameters = in_float64(search.quick_policy)(model, blank, blank, 8, rng, goes_on=False)
    following = in_float64(next_exploration)(model, np.ones(1), parameters)
    planned, played = (mean_action(task, each, rows.time, rows.state) for each in (parameters, following.parameters))
    assert abs(planned).max() > 0.1
    np.testing.assert_array_equal(played, planned if is_played else 0)


def test_a_last_plan_that_fails_loses_to_the_policy_of_the_last_round(monkeypatch, scored_well):
    agent = FittedActorCritic(well(), seed=0, updates=600).learn(2400)
    monkeypatch.setattr(climb, "_POLICY_RATE", -climb._POLICY_RATE)
    assert missed(agent.learn(1), scored_well) < 0.5


def test_it_learns_from_a_log_of_uneven_steps_alone(scored_well):
    env, rng, rows = well(step_lengths="exponential"), np.random.default_rng(0), []
    observation, _ = env.reset(seed=0)
    for action in rng.uniform(-2, 4, (8000, 1)):
        reached, reward, _, truncated, info = env.step(action)
        rows.append((observation, action, reward, reached, info["dt"], truncated))
        observation = env.reset()[0] if truncated else reached
    log = dict(
        zip(
            ("observation", "action", "reward", "next_observation", "dt", "truncated"),
            zip(*rows, strict=True),
            strict=True,
        )
    )
    agent = FittedActorCritic(FittedActorCritic(well()).task, seed=0, updates=400).learn_from(log)
    assert agent.num_timesteps == 8000 and missed(agent, scored_well) < 0.1
    assert agent.learn_from(log).num_timesteps == 8000  # rows that it has count once
    with pytest.raises(ValueError, match="vary too little"):
        FittedActorCritic(well()).learn_from({**log, "action": np.array(log["observation"]) / 2})


@pytest.mark.parametrize("make", [well, lambda: gym.make_vec("DoubleWell-v0", 4)], ids=["single", "vector"])
def test_stopping_saving_and_continuing_changes_nothing(make, tmp_path):
    whole = FittedActorCritic(make(), **QUICK).learn(900)
    FittedActorCritic(make(), **QUICK).learn(600).save(tmp_path / "agent.npz")
    continued = pickle.loads(pickle.dumps(load(tmp_path / "agent.npz", make()))).learn(300)
    np.testing.assert_array_equal(flat(continued.parameters), flat(whole.parameters))
    assert continued.notes == whole.notes and continued.num_timesteps == 900
    whole.save(tmp_path / "whole.npz")
    assert load(tmp_path / "whole.npz").objective_interval == whole.objective_interval == continued.objective_interval


def test_a_stored_agent_predicts_as_it_did_and_learns_on():
    agent, expected = load(SAMPLE, well()), json.loads(SAMPLE.with_name("expected.json").read_text())["fitted"]
    np.testing.assert_allclose(agent.mean_action(expected["observations"]), expected["actions"], rtol=1e-9)
    np.testing.assert_allclose(agent.value(expected["observations"]), expected["values"], rtol=1e-9)
    assert agent.learn(100).num_timesteps == 600 and agent.failure is None


def test_a_hidden_state_that_no_filter_may_mend_is_reported(monkeypatch):
    monkeypatch.setattr("ito_agents.models.filters.search.MOST_READINGS", 0)
    with pytest.warns(UserWarning, match="model is wrong: earlier steps predict"):
        FittedActorCritic(Sensors(well(), delay=5), **QUICK).learn(2500)


class Changed(gym.Wrapper):
    """After 1,000 steps, the rewards fall or the actions lose their effect."""

    def __init__(self, env, part):
        super().__init__(env)
        self.part, self.steps = part, 0

    def step(self, action):
        self.steps += 1
        is_changed = self.steps > 1000
        if is_changed and self.part == "reward":
            observation, reward, *rest = self.env.step(action)
            return observation, reward - 2 * self.metadata["dt"], *rest
        observation, reward, *rest = self.env.step(action * (not is_changed))
        return observation, reward - is_changed * action @ action * self.metadata["dt"], *rest


@pytest.mark.parametrize(("part", "cause"), [("reward", "has the reward wrong"), ("drift", "the state moves")])
def test_a_promise_that_the_environment_breaks_is_reported_with_its_cause(part, cause):
    with pytest.warns(UserWarning, match=f"promise does not hold.*{cause}"):
        agent = FittedActorCritic(Changed(well(), part), seed=0, updates=200).learn(1000)
    assert agent.objective_interval[1] < agent.promise


def test_too_few_steps_are_a_failure_and_no_policy():
    with pytest.warns(UserWarning, match="learnt nothing yet: no episode has reached the horizon"):
        agent = FittedActorCritic("MeanVariance-v0", seed=0).learn(200)
    assert agent.failure and agent.mean_action([0.0, 1.0]) == 0


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (Task(dt=0.1, observation_size=31, action_size=1), {}, "at most 30 states.*--agent q-learning"),
        (Task(dt=0.1, observation_size=1, action_size=2, first_choice=0), {}, "continuous actions"),
        ("DoubleWell-v0", {"width": 20_000}, "width must be from 1 to 256"),
        ("DoubleWell-v0", {"replay_limit": 10**9}, "replay_limit must be"),
        ("DoubleWell-v0", {"engine": "compiled"}, "Leave out engine"),
    ],
)
def test_refusals(env, settings, message):
    with pytest.raises(ValueError, match=message):
        FittedActorCritic(env, **settings)


def test_train_chooses_it_whatever_is_set(itogym):
    result = itogym("train DoubleWell-v0 --steps 500 --set updates=50 --out run --json").json
    assert result["agent"] == "fitted" and itogym("train --resume run --steps 600 --json").json["steps"] == 600
    assert itogym("train DoubleWell-v0 --steps 10 --set copies=16 --json").json["agent"] == "fitted"
    assert "--agent q-learning or offline or online" in itogym("train DoubleWell-v0 --set learning_rate=0.001").err
