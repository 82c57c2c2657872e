"""Folders as released commands wrote them, less their pictures. `own-files` holds the code that some of them name."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from ito_lab.commands import solve
from ito_lab.compare.results import read_comparison
from ito_lab.files import read_versioned_json
from ito_lab.training import report
from ito_lab.training.opening import read_run

SAMPLES = Path(__file__).parent / "samples"
OWN = "problem.py:make --agent agent.py:RandomSearch"
DROPPED = {"mean_return", "mean_return_error", "average_reward", "optimal_average_reward"}  # see the changelog


@pytest.fixture(autouse=True)
def own_files(itogym):
    shutil.copytree(SAMPLES / "own-files", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(("name", "naming"), [("own", OWN), ("baseline", ""), ("prices", ""), ("unfinished", "")])
def test_a_run_of_version_2_scores_as_it_did(itogym, name, naming):
    if name == "baseline":
        pytest.importorskip("stable_baselines3")
    folder = shutil.copytree(SAMPLES / f"run-v2-{name}", Path("run"))
    before, now = json.loads((folder / "result.json").read_text()), itogym(f"evaluate run {naming} --json")
    figure = "mean" if name == "prices" else "objective"
    allowed = 0 if name == "prices" else 4 * (before["objective_error"] or 0)
    assert now.json[figure] == pytest.approx(before[figure], rel=1e-6, abs=allowed)
    assert (now.json["steps"], "has changed" in now.err) == (before["steps"], False)
    assert before.keys() - {"format_version", *DROPPED} <= now.json.keys()


def test_an_unfinished_extension_of_version_2_is_completed(itogym):
    shutil.copytree(SAMPLES / "run-v2-unfinished", "run")
    assert itogym("train --resume run --json").json["steps"] == 240
    assert not Path("run/checkpoint.npz").exists()


def test_a_comparison_of_own_files_opens_with_all_its_runs():
    [row] = read_comparison(SAMPLES / "compare-v2-own").rows()
    [before] = pd.read_csv(SAMPLES / "compare-v2-own" / "summary.csv").to_dict("records")
    assert (row["runs"], row["share_missed"]) == (2, pytest.approx(before["share_missed"]))


@pytest.mark.parametrize(
    ("command", "sample", "result", "version"),
    [
        ("solve problem.py:make", "solution-v1", "solution.json", solve.FORMAT_VERSION),
        (f"evaluate run {OWN}", "evaluation-v1", "result.json", report.FORMAT_VERSION),
    ],
)
def test_results_that_only_users_read_keep_their_keys_and_columns(itogym, command, sample, result, version):
    shutil.copytree(SAMPLES / "run-v2-own", "run")
    assert itogym(f"{command} --out now").code == 0
    before, now = (read_versioned_json(folder / result, version) for folder in (SAMPLES / sample, Path("now")))
    assert before.keys() - DROPPED <= now.keys()
    assert now["optimal_objective"] == pytest.approx(before["optimal_objective"], rel=1e-3)
    for table in (SAMPLES / sample).glob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(Path("now") / table.name))


def test_a_list_of_trades_is_written_as_it_was(itogym):
    Path("holdings.csv").write_text("asset,units\nStocks,3\ncash,1000\n")
    prices = SAMPLES / "backtest-v1" / "prices.csv"
    assert itogym("allocate --window 3 --long-only --holdings holdings.csv --out trades.csv", prices).code == 0
    before = pd.read_csv(SAMPLES / "trades-v1.csv")
    pd.testing.assert_frame_equal(pd.read_csv("trades.csv")[before.columns], before, rtol=1e-4)


def test_runs_of_version_3_keep_their_edits_and_the_times_of_their_steps(itogym):
    shutil.copytree(SAMPLES / "run-v3-edited", "run")
    edited = itogym(f"evaluate run {OWN} --json").json
    assert (edited["steps"], any("earlier version" in warning for warning in edited["warnings"])) == (80, True)
    assert read_run(SAMPLES / "run-v3-log").moments[[0, -1]].tolist() == [0, 14.95]
    assert itogym("evaluate --json", SAMPLES / "run-v3-log").json["steps"] == 300
