"""Stored work survives signals, kills, full disks, closed pipes and a second process."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from agent_problems import flat, new_agent
from dask_cluster import wait_until
from ito_agents import Agent, load
from ito_lab import files
from ito_lab.interruption import interruptible
from ito_lab.training import saving
from run_folders import TRAIN, contents, in_a_process, parameters

pytestmark = pytest.mark.full_compilation  # as the child processes do, whose last digits are compared
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def assert_continues_exactly(itogym):
    steps = load("run/agent.npz").num_timesteps + 600
    assert itogym(f"train --resume run --steps {steps} --json").json["steps"] == steps
    np.testing.assert_array_equal(parameters("run"), flat(new_agent("offline").learn(steps).parameters))


def without_settings(folder):
    return {name: content for name, content in contents(folder).items() if name != "settings.json"}


@posix_only
def test_ctrl_c_again_and_again_leaves_a_run_that_continues_exactly(itogym):
    with subprocess.Popen(
        in_a_process(f"{TRAIN} --steps 1e12 --out run"), stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stderr.readline().startswith("Training")
            wait_until(lambda: process.send_signal(signal.SIGINT) or process.poll() is not None)
            errors = process.stderr.read()
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in errors) == (130, False)
    assert "Continue with: itogym train --resume run" in errors
    assert_continues_exactly(itogym)


def test_a_second_command_is_refused_and_a_killed_one_leaves_a_checkpoint_and_no_lock(itogym):
    command = f"{TRAIN} --steps 1e12 --out run"
    often = "from ito_lab.training import saving; saving.SECONDS_BETWEEN_CHECKPOINTS = 0"
    with subprocess.Popen(in_a_process(command, often), stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(Path("run/agent.npz").exists)
            for second in map(itogym, (command, "train --resume run")):
                assert (second.code, "Another itogym command is writing in run" in second.err) == (2, True)
        finally:
            process.kill()
    assert load("run/agent.npz").num_timesteps > 0
    assert_continues_exactly(itogym)
    assert not [name for name in contents("run") if name.startswith(".")]


def test_the_same_command_continues_after_a_termination_but_never_overwrites(itogym, monkeypatch):
    def learn_and_be_terminated(self, steps, **keywords):
        return learn(self, steps, callback=lambda agent: signal.raise_signal(signal.SIGTERM))

    command, learn = f"{TRAIN} --steps 600 --out run", Agent.learn
    with monkeypatch.context() as patch:
        patch.setattr(Agent, "learn", learn_and_be_terminated)
        assert itogym(command).code == 130
    assert 0 < load("run/agent.npz").num_timesteps < 600
    assert itogym(f"{command} --seed 1").code == 2
    assert itogym(command).code == 0
    np.testing.assert_array_equal(parameters("run"), flat(new_agent("offline").learn(600).parameters))

    finished = contents("run")
    for again in (command, "train --resume run --steps 60", "train --resume run --set learning_rate=1"):
        assert itogym(again).code == 2
    assert contents("run") == finished


def test_an_interruption_during_garbage_collection_is_not_lost(itogym, monkeypatch):
    class Litter:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def learn(self, steps, **keywords):
        Litter()
        for _ in range(3000):
            time.sleep(0.01)

    monkeypatch.setattr(Agent, "learn", learn)
    assert itogym(f"{TRAIN} --steps 600").code == 130


def test_an_unfinished_extension_leaves_the_earlier_result_whole(itogym, monkeypatch):
    def learn_and_be_terminated(self, steps, **keywords):
        return learn(self, steps, callback=lambda agent: signal.raise_signal(signal.SIGTERM))

    first, learn = itogym(f"{TRAIN} --steps 600 --out run --json").json, Agent.learn
    finished = without_settings("run")
    with monkeypatch.context() as patch:
        patch.setattr(Agent, "learn", learn_and_be_terminated)
        assert itogym("train --resume run --steps 3000").code == 130
    assert without_settings("run") == {**finished, "checkpoint.npz": Path("run/checkpoint.npz").read_bytes()}
    assert load("run/checkpoint.npz").num_timesteps > 600
    meanwhile = itogym("evaluate run --json")
    assert (meanwhile.json, "To complete its extension" in meanwhile.err) == (first, True)

    assert itogym("train --resume run").code == 0
    assert without_settings("run").keys() == finished.keys()
    assert json.loads(Path("run/result.json").read_text())["steps"] == 3000
    np.testing.assert_array_equal(parameters("run"), flat(new_agent("offline").learn(3000).parameters))


@pytest.mark.parametrize(("suffix", "name"), [(".npz", "checkpoint.npz"), (".png", "parameters.png")])
def test_a_full_disk_names_the_file_and_keeps_the_earlier_result(itogym, monkeypatch, suffix, name):
    def full(path, mode="r", *more, **keywords):
        if "w" in mode and suffix in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open_file(path, mode, *more, **keywords)

    itogym(f"{TRAIN} --steps 600 --out run")
    finished, open_file = without_settings("run"), Path.open
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", full)
        patch.setattr(saving, "SECONDS_BETWEEN_CHECKPOINTS", 0)
        run = itogym("train --resume run --steps 1200")
    assert run.code == 2
    assert f"Cannot write {Path('run', name)}: No space left on device" in run.err.splitlines()[-1]
    assert {key: each for key, each in without_settings("run").items() if key != "checkpoint.npz"} == finished
    assert itogym("train --resume run --json").json["steps"] == 1200


def test_a_request_to_stop_waits_until_all_files_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt), interruptible():
        files.write_together(tmp_path, {"a": "1", "b": b"2"})
    assert contents(tmp_path) == {"a": b"1", "b": b"2"}


def test_a_claimed_folder_is_exclusive_and_vanishes_if_nothing_was_written(tmp_path):
    with files.claimed_folder(tmp_path / "a/b", "name"):  # noqa: SIM117
        with pytest.raises(ValueError, match="Another itogym command"), files.claimed_folder(tmp_path / "a/b", "name"):
            pass
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot be written to"), files.claimed_folder(tmp_path / "file" / "out", "name"):
        pass


def test_neither_a_closed_pipe_nor_a_narrow_encoding_stops_a_run(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command, cp1252 = in_a_process(f"{TRAIN} --steps 600 --out Żabka"), {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, cwd=tmp_path, env=cp1252, stdout=subprocess.PIPE, stderr=writing)
    os.close(writing)
    assert (done.returncode, rb"Saved in \u017babka" in done.stdout) == (0, True)
    assert (tmp_path / "Żabka" / "result.json").exists()
