import argparse
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_lab.commands.study_options import add_study_options
from ito_lab.study import Run, read_study, run_study
from ito_lab.study.store import Store
from study_functions import draw, identify, misbehave, seeded

SAMPLE = Path(__file__).parents[1] / "samples" / "study-v1"
SETTINGS = {"study": "draws", "env": {"mu": 0.3}}
quietly = partial(run_study, jobs=1, progress=False)


@pytest.fixture
def sample(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "study")


def test_a_version_1_folder_is_read_and_resumed_without_computing(sample):
    expected = {f"seed {seed}": {"draws": np.random.default_rng(seed).random(2).tolist()} for seed in range(2)}
    assert read_study(sample) == (SETTINGS, expected)
    assert quietly(sample, SETTINGS, seeded(2), identify) == expected


def test_runs_are_added_and_one_process_computes_them_all(tmp_path, capsys):
    first = quietly(tmp_path, {"cells": (1, np.int64(2))}, seeded(3), identify)
    assert len({result["process"] for result in first.values()}) == 1
    second = run_study(tmp_path, {"cells": [1, 2]}, seeded(4)[::-1], identify)
    assert list(second) == ["seed 3", "seed 2", "seed 1", "seed 0"]
    assert second == {**first, "seed 3": second["seed 3"]} == read_study(tmp_path)[1]
    out, err = capsys.readouterr()
    assert (out, "3/4" in err, "4/4" in err) == ("", True, True)
    assert json.loads((tmp_path / "study.json").read_text())["versions"]["numpy"] == np.__version__


def test_other_settings_arguments_and_folders_are_refused(sample):
    with pytest.raises(ValueError, match=r"env\.mu was 0\.3 and is now 0\.5; dt was unset and is now None"):
        quietly(sample, {"study": "draws", "env": {"mu": 0.5}, "dt": None}, seeded(2), draw)
    with pytest.raises(ValueError, match=r"'seed 1' with other arguments: seed was 1 and is now 7"):
        quietly(sample, SETTINGS, [Run("new", {"seed": 5}), Run("seed 1", {"seed": 7})], draw)
    for foreign in (sample.parent, sample / "study.json"):
        with pytest.raises(ValueError, match="neither a study nor empty"):
            quietly(foreign, SETTINGS, seeded(2), draw)
    with pytest.raises(ValueError, match="holds no study"):
        read_study(sample.parent)
    assert read_study(sample) == read_study(SAMPLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format_ver', "damaged"), ('{"format_version": 1}', "damaged"), ('{"format_version": 2}', "Upgrade")],
)
def test_damaged_and_newer_files_are_named(sample, text, message):
    path = min((sample / "runs").iterdir())
    path.write_text(text)
    for read in (partial(read_study, sample), partial(quietly, sample, SETTINGS, seeded(2), draw)):
        with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
            read()


def test_resuming_with_other_libraries_warns(sample):
    header = json.loads((sample / "study.json").read_text())
    header["versions"]["numpy"] = "1.0"
    (sample / "study.json").write_text(json.dumps(header))
    with pytest.warns(UserWarning, match=r"numpy was '1\.0'"):
        quietly(sample, SETTINGS, seeded(3), draw)


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(st.sets(st.text(min_size=1), max_size=3))
def test_any_names_are_kept_apart_and_inside_the_folder(tmp_path_factory, names):
    folder = tmp_path_factory.mktemp("names")
    names |= {"../a", "..:a", ".", "x" * 500}
    store = Store(folder, {})
    for name in names:
        store.add(Run(name, {}), {"name": name}, {})
    assert read_study(folder)[1] == {name: {"name": name} for name in names}


def test_two_coordinators_share_a_folder(tmp_path):
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: quietly(tmp_path, SETTINGS, seeded(20), draw), range(2))
    assert first == second == read_study(tmp_path)[1]


def test_of_two_coordinators_that_disagree_the_first_to_store_wins(tmp_path):
    first, twin, other = Store(tmp_path, {"a": 1}), Store(tmp_path, {"a": 1}), Store(tmp_path, {"a": 2})
    first.add(Run("run", {"seed": 0}), {"by": "first"}, {})
    with pytest.raises(ValueError, match="other settings"):
        other.add(Run("another", {}), {}, {})
    with pytest.raises(ValueError, match="other arguments"):
        twin.add(Run("run", {"seed": 1}), {"by": "twin"}, {})
    assert read_study(tmp_path) == ({"a": 1}, {"run": {"by": "first"}})


def test_a_study_whose_runs_all_fail_gives_up_and_leaves_the_folder_free(tmp_path):
    with pytest.raises(ChildProcessError, match="So did 4 more"):
        quietly(tmp_path, {"setting": "misspelt"}, seeded(50, how="raise"), misbehave)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": seeded(1) * 2}, "2 runs are named 'seed 0'"),
        ({"runs": [Run("a", {"seed": float("nan")})]}, "arguments of run 'a'"),
        ({"settings": {"cells": {1}}}, "settings"),
        ({"function": lambda arguments: {}}, "top level"),
        ({"jobs": 0}, "jobs"),
        ({"jobs": 1, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"scheduler": ""}, "empty"),
    ],
)
def test_bad_requests_are_named(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        run_study(tmp_path, **{"settings": {}, "runs": seeded(1), "function": draw, **change})


def test_jobs_and_scheduler_exclude_each_other_on_the_command_line():
    parser = argparse.ArgumentParser()
    add_study_options(parser)
    assert vars(parser.parse_args(["--jobs", "2", "--out", "a"])) == {"jobs": 2, "scheduler": None, "out": Path("a")}
    with pytest.raises(SystemExit):
        parser.parse_args(["--jobs", "2", "--scheduler", "tcp://127.0.0.1:1"])
