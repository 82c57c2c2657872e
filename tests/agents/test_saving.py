"""Saving, loading and continuing, and the files of earlier releases."""

import json
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent_problems import KINDS, QUIET_EMV, Recorder, flat, market, new_agent, system
from ito_agents import Gaussian, load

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
        ({"learner.parameters.multiplier": np.nan}, "multiplier holds NaN"),
        ({"history": np.array([{}])}, "allow_pickle"),
    ],
)
def test_a_newer_or_foreign_file_is_refused(saved, tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        load(rewritten(saved, tmp_path / "changed.npz", **changes))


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
    assert all(after[name] == content for name, content in before.items() if name not in ("header.npy", "history.npy"))
    with np.load(SAMPLES / f"{kind}.npz") as old, np.load(tmp_path / "again.npz") as new:  # version 2 adds the time
        times = old["history"][:, 0] * agent.task.dt
        np.testing.assert_array_equal(new["history"], np.insert(old["history"], 4, times, axis=1))
    np.testing.assert_allclose(agent.learn(120).mean_action(expected["observations"]), expected["later"], rtol=1e-5)
