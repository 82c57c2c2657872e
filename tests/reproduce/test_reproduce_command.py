import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from dask_cluster import dask_cluster
from ito_lab.cli import main
from ito_lab.reproduce.plan import Plan
from ito_lab.study import read_study

SAMPLES = Path(__file__).parents[1] / "samples"
PRINTED_COLUMNS = "table,agent,mu,sigma,mean,mean_sd,variance,variance_sd,sharpe,sharpe_sd,"


def reproduce(words, folder=None):
    return main(["reproduce", *words.split(), *(["--out", str(folder)] if folder else [])])


def test_one_process_agrees_exactly_with_a_study_begun_on_dask_and_grown_on_two(tmp_path, capsys):
    whole, grown, request = tmp_path / "whole", tmp_path / "grown", "table3 --cell -0.5,0.1 --cell 0.3,0.2 --runs 3"
    assert reproduce(f"{request} --jobs 1", whole) == 0
    assert " 7.43 " in capsys.readouterr().out
    with dask_cluster(threads=1) as cluster:
        assert reproduce(f"table3 --cell 0.3,0.2 --runs 2 --scheduler {cluster.address}", grown) == 0
    assert len(read_study(grown)[1]) == 2
    assert reproduce(f"{request} --jobs 2", grown) == 0

    assert read_study(grown) == read_study(whole)
    assert len({result["sharpe"] for result in read_study(whole)[1].values()}) == 6
    summary = (whole / "summary.csv").read_text()
    assert summary.startswith(PRINTED_COLUMNS)
    assert (grown / "summary.csv").read_text() == summary


@pytest.mark.parametrize(
    ("name", "request_"), [("table", "table3 --cell -0.3,0.2"), ("figure", "figure1 --steps 1000")]
)
def test_a_version_1_folder_gives_its_report_again(name, request_, tmp_path, capsys):
    sample = SAMPLES / f"reproduce-v1-{name}"
    folder = shutil.copytree(sample, tmp_path / "study")
    (folder / "summary.csv").unlink()
    assert reproduce(f"{request_} --runs 1 --json", folder) == 0
    printed = json.loads(capsys.readouterr().out)

    assert read_study(folder) == read_study(sample)
    assert all((folder / file).stat().st_size for file in printed["files"])
    before, now = pd.read_csv(sample / "summary.csv"), pd.read_csv(folder / "summary.csv")
    pd.testing.assert_frame_equal(now[before.columns], before)
    assert (printed["summary"][0]["runs"], now["runs"][0]) == (1, 2)  # the files cover all that is stored


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ("table3 --seed 1", "seed was 0 and is now 1"),
        ("table3 --set initial_multiplier=3", "initial_multiplier was unset"),
        ("table2", "experiment was 'table3'"),
        ("table3 --set learning_rat=1", "Did you mean 'learning_rate'"),
        ("table3 --set policy=network", "keeps the paper's policy"),
        ("table3 --set copies=4", "one copy"),
        ("table3 --steps 5041", "walks its path once"),
        ("table3 --agent offline", "takes --agent online or --agent newton"),
        ("table3 --cell 0.3,0", "out of range"),
        ("table3 --cell nan,0.2", "out of range"),
        ("table3 --runs 1e9", "Lower --runs"),
        ("figure1 --cell 0.3,0.2", "has no cells"),
    ],
)
def test_bad_requests_are_refused_and_change_nothing(request_, cause, tmp_path, capsys):
    folder = shutil.copytree(SAMPLES / "reproduce-v1-table", tmp_path / "study")
    assert reproduce(request_, folder) == 2
    assert cause in capsys.readouterr().err
    assert read_study(folder) == read_study(SAMPLES / "reproduce-v1-table")


def test_the_default_folder_follows_the_settings():
    def folder(**request):
        return Plan.checked("table3", **request).default_folder

    assert folder() == folder(agent="online", steps=5040) != folder(seed=1)
