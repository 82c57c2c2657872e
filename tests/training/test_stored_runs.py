"""A run folder is data: it is checked on opening, it brings no code, and it keeps its meaning."""

import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from ito_lab.files import write_together
from ito_lab.training.opening import open_run
from run_folders import SAMPLE

MODULE = """
import gymnasium, pathlib
pathlib.Path("ran").touch()
gymnasium.register("Theirs-v0", "ito_envs:MeanVarianceEnv")
"""


def stored(**changes):
    shutil.copytree(SAMPLE, "run")
    path = Path("run/settings.json")
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))


@pytest.fixture
def theirs(itogym, monkeypatch):
    """Write a module that registers an id, and leaves a mark when it is imported."""

    def write(path, search_path):
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text(MODULE)
        monkeypatch.syspath_prepend(Path(search_path).resolve())

    yield write
    gym.registry.pop("Theirs-v0", None)
    for name in ("theirs", "run", "run.theirs"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("steps", "2e5"), ("steps", -1), ("steps", 1.5), ("seed", True), ("seed", None), ("env", 3), ("env", None)],
        *[("env_arguments", None), ("settings", []), ("agent", ["newton"]), ("split", "x"), ("split", {})],
    ],
)
def test_a_bad_value_in_the_settings_is_named(itogym, key, value):
    stored(**{key: value})
    for run in map(itogym, ("evaluate run", "train --resume run")):
        assert (run.code, f'settings.json is damaged: "{key}' in run.err) == (2, True)


def test_no_module_is_imported_for_an_id_that_is_registered(itogym, theirs):
    stored(env="theirs:MeanVariance-v0")
    theirs("site/theirs.py", "site")
    assert itogym("train --resume run --json").json["env"] == "theirs:MeanVariance-v0"
    assert not Path("ran").exists()


def test_an_installed_module_is_imported_with_a_line_that_says_so(itogym, theirs):
    stored(env="theirs:Theirs-v0")
    theirs("site/theirs.py", "site")
    run = itogym("evaluate run")
    assert (run.code, "Importing the module 'theirs'" in run.err) == (0, True)


@pytest.mark.parametrize(
    ("changes", "search_path", "named"),
    [
        ({"env": "theirs:Theirs-v0"}, "run", "theirs:Theirs-v0"),
        ({"env": "run.theirs:Theirs-v0"}, ".", "run.theirs:Theirs-v0"),
        ({"env": "run/theirs.py:make"}, "elsewhere", "run/theirs.py:make"),
        ({"agent": "run/theirs.py:Agent"}, "elsewhere", "--agent run/theirs.py:Agent"),
    ],
)
def test_a_file_runs_only_once_the_command_names_it(itogym, theirs, changes, search_path, named):
    stored(**changes)
    theirs("run/theirs.py", search_path)
    for command in ("evaluate run", "train --resume run"):
        run = itogym(command)
        assert (run.code, run.err.endswith(f"name it: itogym {command} {named}\n")) == (2, True)
    assert itogym("train MeanVariance-v0 --out run").code == 2
    assert not Path("ran").exists()
    itogym(f"evaluate run {named}")
    assert Path("ran").exists()


def test_a_module_that_only_lies_in_the_current_folder_is_not_installed(itogym, theirs, monkeypatch):
    stored(env="their-own:Theirs-v0")
    theirs("their-own.py", ".")
    monkeypatch.setattr(sys.modules["__main__"], "__package__", "ito_lab")  # as under `python -m ito_lab`
    assert itogym("evaluate run").err.endswith("itogym evaluate run their-own:Theirs-v0\n")
    assert not Path("ran").exists()


def test_a_run_of_version_1_keeps_the_bound_that_was_then_the_default(itogym):
    def bound():
        run = open_run(Path("run"), [], None, None)
        return run.new_agent().task.action_high

    stored(env_arguments={"dt": 1 / 12, "initial_wealth": 10_000, "target": 14_000})
    assert bound() == (100,)
    write_together(Path("run"), open_run(Path("run"), [], None, None).files())
    assert (json.loads(Path("run/settings.json").read_text())["format_version"], bound()) == (3, (100,))
