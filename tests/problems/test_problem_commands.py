"""`itogym envs` and `solve`, and a problem and an agent that are each one new file."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from ito_envs import solutions
from ito_lab.environments import make_env

OWN = Path(__file__).parents[2] / "examples" / "own"


@pytest.fixture
def own_files(itogym, tmp_path):
    shutil.copytree(OWN, tmp_path, dirs_exist_ok=True)


def test_envs_lists_every_problem(itogym):
    listed = itogym("envs --json").json["envs"]
    assert len(listed) == 14
    assert len(itogym("envs").out.splitlines()) == 15
    assert next((row["states"], row["actions"]) for row in listed if row["id"] == "MarketMaking-v0") == (2, 2)


def test_solve_reports_and_stores_the_optimum(itogym):
    result = itogym("solve Merton-v0 --env mu=0.1 --out solved --json").json
    assert result["optimal_objective"] == solutions.solve(make_env("Merton-v0", {"mu": 0.1})).objective
    assert result["policies"]["plain"]["share_missed"] == pytest.approx(1)
    assert json.loads(Path("solved/solution.json").read_text())["format_version"] == 1
    with open("solved/policy.csv") as file:
        shares = [float(row["action[0]"]) for row in csv.DictReader(file)]
    assert shares == pytest.approx([(0.1 - 0.02) / (2 * 0.2**2)] * len(shares), rel=1e-3)  # Merton's fraction
    assert Path("solved/policy.png").exists()
    assert itogym("solve Merton-v0 --out solved").code == 2


def test_solve_says_how_the_optimum_moves_with_dt(itogym):
    coarse, fine = (solutions.solve(make_env("Execution-v0", {"dt": dt})).objective for dt in (0.1, 0.05))
    assert (
        f"With dt halved it is {fine:.6g}, a change of {fine - coarse:+.2g}"
        in itogym("solve Execution-v0 --env dt=0.1").out
    )


def test_solve_says_why_it_cannot_and_then_takes_a_reference(itogym):
    refused = itogym("solve Pendulum-v1")
    assert refused.code == 2 and "not built on" in refused.err and "--reference" in refused.err
    assert not list(Path().glob("runs/*"))
    Path("mine.py").write_text("def policy(observation):\n    return [0.0]\n")
    result = itogym("solve Execution-v0 --env step_lengths=exponential --reference mine.py:policy --json").json
    assert result["optimal_objective"] is None and result["policies"]["reference"]["objective"] < 0


def test_train_takes_a_problem_and_an_agent_from_files(itogym, own_files):
    agent = "--agent agent.py:RandomSearch"
    result = itogym(f"train problem.py:make --env dt=0.2 {agent} --steps 12000 --out run --json").json
    assert result["share_missed"] + 4 * result["share_missed_error"] < 0.7
    assert Path("run/policy.png").exists()
    assert len((OWN / "problem.py").read_text().splitlines()) <= 20


def test_compare_takes_them_on_workers_and_notices_an_edit(itogym, own_files, monkeypatch):
    command = "compare problem.py:make --dt 0.2 --agents agent.py:RandomSearch --steps 400 --seeds 2 --jobs 1"
    command += " --set agent.py:RandomSearch.spread=0.5 --out study --json"
    result = itogym(command).json
    [row] = result["rows"]
    assert (result["score"], row["agent"], row["runs"]) == ("share_missed", "agent.py:RandomSearch", 2)
    assert row["regret"] > 0 and row["regret_error"] > 0 and row["objective"] < 0
    assert Path("study/policy.png").exists()

    Path("problem.py").write_text((OWN / "problem.py").read_text().replace("leak=1.0", "leak=2.0"))
    monkeypatch.setattr("ito_lab.user_code._sources", {})  # as a new process would
    assert "env_file was" in itogym(command).err


def test_a_class_that_is_no_agent_is_refused(itogym, own_files):
    refused = itogym("train ErgodicLQ-v0 --agent problem.py:make")
    assert refused.code == 2 and "has no learn method" in refused.err


@pytest.mark.parametrize("problem", ["AmericanOption-v0 --env dt=0.25", "mine.py:make"])
def test_baselines_take_a_stop_and_choices_and_reports_plot_the_outcomes(itogym, problem):
    pytest.importorskip("stable_baselines3")
    Path("mine.py").write_text(
        "from ito_envs import Diffusion, DiffusionEnv\n"
        "def make():\n"
        "    parts = lambda p, t, x, a: a, lambda p, t, x, a: 1.0, lambda p, t, x, a: -x[..., 0] ** 2\n"
        "    return DiffusionEnv(Diffusion(*parts, [1.0], choices=[-1, 0, 1]), 0.25, horizon=1.0)\n"
    )
    best = itogym(f"solve {problem} --out solved --json").json["optimal_objective"]
    learnt = itogym(f"train {problem} --agent a2c --steps 40 --out run --json").json
    assert learnt["regret"] > 0 and learnt["optimal_objective"] == pytest.approx(best, rel=0.01)
    assert Path("solved/returns.png").exists() and Path("run/returns.png").exists()


def test_compare_ranks_by_the_shortfall(itogym, without_workers):
    pytest.importorskip("stable_baselines3")
    Path("idle.py").write_text("def policy(seen):\n    return 0 * seen[..., :1]\n")
    command = "compare Hedging-v0 --env horizon=0.02 --env dt=0.01 --reference idle.py:policy --agents a2c --steps 40"
    (row,) = itogym(f"{command} --seeds 1 --jobs 1 --out compared --json").json["rows"]
    assert row["objective"] < -2.5  # the mean is about -1.1
    assert "Outcomes" in Path("compared/report.html").read_text()
    assert "does not take expected shortfall" in itogym("train Hedging-v0 --agent newton").err
