import csv
import math
from pathlib import Path

import pytest

from ito_lab.compare.suite import Suite, plan_suite, read_suite, suite_budgets
from ito_lab.compare.suite_report import terminal_text, write_report

SAMPLE = Path(__file__).parents[1] / "samples" / "suite-v1"
IDLE = """
import numpy as np

class Idle:
    def __init__(self, env, seed):
        self.size, self.num_timesteps = env.action_space.shape[0], 0
    def learn(self, steps):
        self.num_timesteps += steps
    def predict(self, observations, deterministic):
        return np.zeros((len(observations), self.size)), None
    save = load = print

class Lost(Idle):
    failure = "It found no root."
"""


def runs(*shares):
    common = {"settings": "default", "budget": 100, "seed": 0, "warnings": [], "problem": "", "agent": ""}
    curve = [{"steps": 100, "cpu_seconds": 2.0}]
    return [
        {**common, "curve": curve, "figures": {"share_missed": each}, "failure": "diverged" if each is None else None}
        for each in shares
    ]


def test_medians_rank_failures_last_and_means_are_floored(tmp_path):
    cells = {
        ("A", "newton"): runs(1e-6, 1e-5, None), ("A", "ppo"): runs(0.4, 0.5, 9), ("A", "sac"): runs(0.1, None, None),
        ("B", "newton"): runs(0.1, 0.1, 0.1), ("B", "ppo"): runs(8, 8, 8), ("B", "sac"): runs(0.02, 0.02, 0.3),
        ("B", "network"): runs(0.1, 0.1, 0.1),
    }  # fmt: skip
    suite = Suite(range(3), cells)
    assert suite.medians()["best baseline"] == {"A": 0.5, "B": 0.02}
    means = suite.geometric_means()
    assert means.pop("network") is None  # it lacks a problem
    assert means == pytest.approx({"newton": 0.01, "ppo": 2.0, "sac": math.inf, "best baseline": 0.1})
    assert suite.geometric_means(cap=1)["sac"] == pytest.approx(0.02**0.5)
    assert "(2 failed) 2.0" in terminal_text(suite)
    write_report(suite, tmp_path)
    assert "sac on A failed in 2 of 3 runs" in (tmp_path / "report.html").read_text()


def test_agents_are_added_to_a_folder_and_failures_are_counted(itogym, without_workers):
    Path("mine.py").write_text(IDLE)
    command = "compare suite --problems meanvariance,ErgodicLQ-v0 --budget ErgodicLQ=70 --first-seed 3 --seeds 2"
    command += " --jobs 1 --out suite --json --agents"
    first = itogym(command, "mine.py:Idle").json
    assert [(row["problem"], row["steps"]) for row in first["rows"]] == [
        ("MeanVariance-v0", 25_000),
        ("ErgodicLQ-v0", 70),
    ]
    assert first["geometric_mean"] == {"mine.py:Idle": pytest.approx(1, abs=0.01)}  # doing nothing is the plain policy

    both = itogym(command, "mine.py:Lost").json
    assert both["rows"][::2] == first["rows"]
    assert [(row["failed"], row["share_missed"]) for row in both["rows"][1::2]] == [(2, None)] * 2
    assert "First: It found no root." in both["warnings"][0]
    with open("suite/runs.csv") as file:
        assert {row["seed"] for row in csv.DictReader(file)} == {"3", "4"}


def test_the_first_format_still_opens():
    [row] = read_suite(SAMPLE, suite_budgets(200, {}), range(5)).rows()
    assert (row["problem"], row["agent"], row["runs"], row["failed"]) == ("Execution-v0", "a2c", 1, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("suite --problems Mertn-v0", "Did you mean 'Merton-v0'"),
        ("suite --dt 0.1", "fixed"),
        ("suite --agents offline --problems Balance", "offline on Balance-v0"),
        ("suite --first-seed 998", "tuning"),
        ("Merton-v0 --budget Merton-v0=5", "--steps"),
    ],
)
def test_bad_requests_are_refused_before_any_run(options, message, itogym):
    refused = itogym(f"compare {options}")
    assert refused.code == 2 and message in refused.err
    assert not Path("runs").exists()


def test_every_problem_has_tuned_baselines_and_ours_are_not_tuned():
    pytest.importorskip("stable_baselines3")
    plan = plan_suite(suite_budgets(None, {"KimOmberg": 50_000}), agents=["ppo", "sac"], seeds=range(1))
    assert [run.arguments["labels"]["settings"] for run in plan.runs] == ["tuned"] * 22
    assert all(run.arguments["settings"]["anneal_steps"] == run.arguments["steps"] for run in plan.runs)
    [ours] = plan_suite(suite_budgets(None, {}), problems=["ErgodicLQ"], agents=["newton"], seeds=range(1)).runs
    assert ours.arguments["settings"] == {}
