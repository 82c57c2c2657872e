"""Saving, loading and continuing, and the files of earlier releases."""

import copy
import json
import pickle
import zipfile
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent_problems import KINDS, QUIET_EMV, Recorder, flat, market, new_agent, system
from ito_agents import Agent, Algorithm, ErgodicActorCritic, Gaussian, NewtonActorCritic, Steps, load

pytestmark = pytest.mark.filterwarnings(QUIET_EMV)
SAMPLES = Path(__file__).parents[1] / "samples" / "agents-v1"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "agent.npz"
    new_agent("offline").learn(120).save(path)
    return path


@pytest.mark.parametrize("engine", ["compiled", "gym"])
@pytest.mark.parametrize("kind", KINDS)
def test_saving_loading_and_continuing_equals_learning_straight_through(kind, engine, tmp_path):
    straight = new_agent(kind, engine=engine).learn(420)
    new_agent(kind, engine=engine).learn(180).save(tmp_path / "agent.npz")
    continued = load(tmp_path / "agent.npz", KINDS[kind][1](), engine=engine).learn(240)
    assert type(continued) is type(straight)
    assert continued.num_timesteps == 420
    np.testing.assert_allclose(flat(continued.parameters), flat(straight.parameters), rtol=1e-12, atol=1e-15)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.lists(st.integers(0, 400), max_size=4))
def test_a_budget_can_be_split_anywhere(budgets):
    in_parts = new_agent("ergodic")
    for budget in budgets:
        in_parts.learn(budget)
    np.testing.assert_array_equal(flat(in_parts.parameters), flat(new_agent("ergodic").learn(sum(budgets)).parameters))


@pytest.mark.parametrize("kind", ["offline", "online", "ergodic"])
def test_ctrl_c_leaves_an_agent_that_continues_exactly(kind):
    def interrupt(agent):
        raise KeyboardInterrupt

    agent = new_agent(kind)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(600, callback=interrupt)
    assert 0 < agent.num_timesteps < 600
    agent.learn(600 - agent.num_timesteps)
    np.testing.assert_array_equal(flat(agent.parameters), flat(new_agent(kind).learn(600).parameters))


def test_a_continuing_task_that_cannot_be_put_back_says_so():
    agent = new_agent("ergodic", Recorder(system())).learn(10)
    with pytest.warns(UserWarning, match="restarts from a reset"):
        agent.learn(10)
    assert len(set(agent.env.seeds)) == 2


def test_a_loaded_agent_draws_the_same_actions_without_an_environment(tmp_path):
    agent = new_agent("offline").learn(120)
    agent.predict([0.0, 1.0])
    agent.save(tmp_path / "agent.npz")
    loaded = load(tmp_path / "agent.npz")
    assert loaded.predict([0.5, 1.2])[0] == agent.predict([0.5, 1.2])[0]
    np.testing.assert_equal(loaded.history, agent.history)
    with pytest.raises(ValueError, match=r"load\(path, env=env\)"):
        loaded.learn(1)


def test_parts_of_your_own_are_asked_for_and_checked_by_shape(tmp_path):
    def policy(size):
        return SimpleNamespace(init=lambda task, rng: np.ones(size), apply=lambda phi, at: Gaussian(phi[:1], phi[1]))

    path = tmp_path / "agent.npz"
    new_agent("ergodic", policy=policy(2)).save(path)
    assert load(path, policy=policy(2)).mean_action([0.0]) == 1.0
    with pytest.raises(ValueError, match=r"load\(path, policy=\.\.\.\)"):
        load(path)
    with pytest.raises(ValueError, match=r"policy.*shape \(3,\).*shape \(2,\)"):
        load(path, policy=policy(3))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [*KINDS, "newton"])
def test_a_pickled_agent_learns_on_as_a_copy_does(kind):
    agent = (NewtonActorCritic(system(), seed=0) if kind == "newton" else new_agent(kind)).learn(120)
    twins = pickle.loads(pickle.dumps(agent)), copy.deepcopy(agent), agent
    pickled, copied, original = (flat(twin.learn(60).parameters) for twin in twins)
    assert pickled.dtype == np.float64
    np.testing.assert_allclose([pickled, copied], [original, original], rtol=1e-12)


@pytest.mark.parametrize(
    "optimizer", [optax.noisy_sgd(1e-3, key=0), optax.adam(1e-3, mu_dtype=jnp.bfloat16)], ids=["key", "bfloat16"]
)
def test_an_optimizer_with_an_unusual_state_continues_exactly(optimizer, tmp_path):
    agent = new_agent("ergodic", optimizer=optimizer).learn(50)
    agent.save(tmp_path / "agent.npz")
    continued = load(tmp_path / "agent.npz", system(), optimizer=optimizer).learn(50)
    np.testing.assert_array_equal(flat(continued.parameters), flat(agent.learn(50).parameters))
    assert flat(agent.parameters.policy).all()


class Cautious(ErgodicActorCritic):
    def predict(self, *arguments, **keywords):
        return super().predict(*arguments, **keywords)[0] / 2, None


class Still(Algorithm):
    level: float = 1.0

    def first_state(self, rng):
        return np.full(1, self.level)

    def action(self, state, point):
        return Gaussian(state, 0.0)

    def collect(self, state, clock):
        return Steps(1)

    def update(self, state, batch, clock):
        return state


class Idle(Agent):
    """It shares nothing with a built-in agent but the base class."""

    algorithm_type = Still


def test_a_class_of_your_own_loads_given_the_class(tmp_path):
    path = tmp_path / "agent.npz"
    Idle(system(), level=3.0).learn(7).save(path)
    agent = Idle.load(path, system()).learn(1)
    assert (type(agent), agent.num_timesteps, agent.mean_action([0.0])) == (Idle, 8, 3.0)
    with pytest.raises(ValueError, match=r"Call load\(path, algorithm="):
        load(path)
    Cautious(system()).save(path)
    assert type(Cautious.load(path)) is Cautious
    with pytest.warns(UserWarning, match=r"opens as a plain ErgodicActorCritic.*Cautious\.load"):
        assert type(load(path)) is ErgodicActorCritic


def test_a_new_learning_rate_replaces_every_stored_rate_but_a_zero(tmp_path):
    path, rates = tmp_path / "agent.npz", {"critic_learning_rate": 0.5, "average_reward_learning_rate": 0.5}
    new_agent("ergodic", policy_learning_rate=0.5, **rates).save(path)
    slowed = load(path, system(), learning_rate=0.001).learn(100)
    np.testing.assert_array_equal(flat(slowed.parameters), flat(new_agent("ergodic").learn(100).parameters))
    new_agent("ergodic", policy_learning_rate=0.0, **rates).save(path)
    settings = load(path, learning_rate=0.001, critic_learning_rate=0.2).settings
    assert [settings[f"{part}_learning_rate"] for part in ("policy", "critic", "average_reward")] == [0, 0.2, None]


@pytest.mark.parametrize("engine", ["compiled", "gym"])
def test_a_stored_agent_keeps_its_action_bounds_within_wider_ones(engine, tmp_path):
    agent = new_agent("ergodic", system(max_action=0.5), engine=engine).learn(50)
    agent.save(tmp_path / "agent.npz")
    continued = load(tmp_path / "agent.npz", system(), engine=engine).learn(50)
    assert continued.task.action_high == (0.5,)
    np.testing.assert_array_equal(flat(continued.parameters), flat(agent.learn(50).parameters))
    with pytest.raises(ValueError, match=r"action_high is \(0\.1,\), not \(0\.5,\)"):
        load(tmp_path / "agent.npz", system(max_action=0.1))


def test_another_task_or_another_seed_is_refused(saved):
    with pytest.raises(ValueError, match=r"dt is 0\.05, not 0\.1"):
        load(saved, market(dt=0.05))
    with pytest.raises(ValueError, match="keeps its seed"):
        load(saved, seed=1)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0, 0.999))
def test_a_file_cut_off_anywhere_is_refused(saved, share):
    content, cut = saved.read_bytes(), saved.with_name("cut.npz")
    cut.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=r"cut\.npz is cut off"):
        load(cut)


def rewritten(source, target, header=(), **arrays):
    with np.load(source) as archive:
        stored = dict(archive)
    text = json.dumps({**json.loads(stored["header"].tobytes()), **dict(header)})
    np.savez(target, **{**stored, "header": np.frombuffer(text.encode(), np.uint8), **arrays})
    return target


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"format_version": 99}}, "newer than this itogym reads.*Upgrade"),
        ({"header": {"format": "other"}}, "not an itogym agent file"),
        ({"header": {"task": None}}, "damaged"),
        ({"header": {"agent": "os.system"}}, "damaged"),
        ({"header": {"steps": "many"}}, r"changed\.npz.*steps must be a finite number"),
        ({"header": {"action_rng": {}}}, r"changed\.npz"),
        ({"header": {"settings": {"tensorboard_log": "elsewhere"}}}, "which no agent stores"),
        ({"state.parameters.multiplier": np.nan}, "multiplier holds NaN"),
        ({"history": np.array([{}])}, "allow_pickle"),
    ],
)
def test_a_newer_or_foreign_file_is_refused(saved, tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        load(rewritten(saved, tmp_path / "changed.npz", **changes))


def test_a_small_file_that_would_unpack_hugely_is_refused(saved, tmp_path):
    def with_member(shape, megabytes):
        path = tmp_path / "large.npz"
        path.write_bytes(saved.read_bytes())
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive, archive.open("extra.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "|u1", "fortran_order": False, "shape": shape})
            member.writelines([bytes(2**20)] * megabytes)
        return path

    assert load(with_member((2**20,), 1)).num_timesteps == 120
    with pytest.raises(ValueError, match="too short for its shape"):
        load(with_member((10**12,), 1))
    with pytest.raises(ValueError, match=r"unpacks to [\d,]+ bytes, and the limit is 128 MiB"):
        load(with_member((140 * 2**20,), 140))


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    agent, path = new_agent("offline"), tmp_path / "agent.npz"
    agent.save(path)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        agent.learn(60).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert load(path).num_timesteps == 0


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_sample_opens_whole_and_learns_on(kind, tmp_path):
    expected = json.loads((SAMPLES / "expected.json").read_text())[kind]
    agent = load(SAMPLES / f"{kind}.npz", KINDS[kind][1]())
    np.testing.assert_allclose(agent.mean_action(expected["observations"]), expected["actions"], rtol=1e-9)
    np.testing.assert_allclose(agent.value(expected["observations"]), expected["values"], rtol=1e-9)
    agent.save(tmp_path / "again.npz")
    before, after = contents(SAMPLES / f"{kind}.npz"), contents(tmp_path / "again.npz")
    learnt = {name.replace("learner.", "state."): content for name, content in before.items() if "learner." in name}
    assert learnt and all(after[name] == content for name, content in learnt.items())
    with np.load(SAMPLES / f"{kind}.npz") as old, np.load(tmp_path / "again.npz") as new:  # version 2 adds the time
        times = old["history"][:, 0] * agent.task.dt
        np.testing.assert_array_equal(new["history"], np.insert(old["history"], 4, times, axis=1))
    np.testing.assert_allclose(agent.learn(120).mean_action(expected["observations"]), expected["later"], rtol=1e-5)
