"""A stored run whose code has changed is neither reused nor pooled with new ones, and it is not lost."""

import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from ito_lab.compare.suite import plan_suite, suite_budgets
from ito_lab.provenance import code_version, simulation_version

SAMPLES = Path(__file__).parents[1] / "samples"
OWN = "agent.py:RandomSearch"
COMPARE = "compare problem.py:make --steps 64 --jobs 1 --out study --json --agents"

pytestmark = pytest.mark.usefixtures("without_workers")


@pytest.fixture(autouse=True)
def own_files(itogym, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shutil.copytree(SAMPLES / "own-files", ".", dirs_exist_ok=True)
    yield
    forget_modules()


def forget_modules():
    """As a new command does."""
    for name in [name for name in sys.modules if name.startswith(("itogym_file_", "plant_parts"))]:
        del sys.modules[name]


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))
    forget_modules()


def runs(result):
    return {row["agent"]: row["runs"] for row in result.json["rows"]}


def test_an_edited_module_gives_new_runs_and_undoing_the_edit_brings_the_old_ones_back(itogym):
    Path("plant_parts").mkdir()
    Path("plant_parts/__init__.py").write_text("from .sizes import START\n")
    Path("plant_parts/sizes.py").write_text("START = 1.0\n")
    edit("problem.py", "[1.0]", "[START]")
    edit("problem.py", "from ito_envs", "from plant_parts import START\nfrom ito_envs")
    first = itogym(f"{COMPARE} {OWN} --seeds 1").json

    edit("plant_parts/sizes.py", "1.0", "10.0")
    second = itogym(f"{COMPARE} {OWN} --seeds 1")
    assert "1 stored run(s) has changed" in second.err
    assert second.json["rows"][0]["objective"] < 50 * first["rows"][0]["objective"] < 0

    edit("plant_parts/sizes.py", "10.0", "1.0")
    assert itogym(f"{COMPARE} {OWN} --seeds 1").json == first  # the times too, so nothing was run again


def test_an_edited_agent_loses_only_its_own_runs(itogym):
    shutil.copytree(SAMPLES / "compare-v2-own", "study")
    shutil.copy("agent.py", "other.py")
    assert runs(itogym(f"{COMPARE} {OWN},other.py:RandomSearch --seeds 1")) == {OWN: 2, "other.py:RandomSearch": 1}
    edit("agent.py", "change / 3", "change / 4")
    assert runs(itogym(f"{COMPARE} {OWN} --seeds 1 --first-seed 2")) == {OWN: 1, "other.py:RandomSearch": 1}
    assert sorted(path.read_bytes() for path in Path("study/outdated").iterdir()) == sorted(
        path.read_bytes() for path in (SAMPLES / "compare-v2-own" / "runs").iterdir()
    )


def test_further_seeds_with_other_settings_do_not_join_a_row(itogym):
    shutil.copytree(SAMPLES / "compare-v2-own", "study")
    refused = itogym(f"{COMPARE} {OWN} --seeds 1 --first-seed 2 --set {OWN}.spread=1")
    assert (refused.code, "settings.spread was unset and is now 1" in refused.err) == (2, True)


def test_only_problems_whose_simulation_was_corrected_outdate_the_first_release_s_runs():
    versions = {name: simulation_version(gym.make(name)) for name in ("Escape-v0", "MarketMaking-v0", "Execution-v0")}
    assert versions == {"Escape-v0": "2", "MarketMaking-v0": "2", "Execution-v0": None}
    stored = json.loads(next((SAMPLES / "suite-v1" / "runs").iterdir()).read_text())["arguments"]
    is_current = plan_suite(suite_budgets(200, {}), problems=["ErgodicLQ"], agents=["newton"]).versions
    assert (is_current(stored), is_current({**stored, "env": "Escape-v0"})) == (None, False)


def test_installed_code_has_no_version_of_ours():
    assert code_version("CartPole-v1", gym.make("CartPole-v1")) is None
    assert code_version("agent.py:RandomSearch") is None
