import csv
import json
import re
import shutil
import sys
from pathlib import Path

import pytest

from ito_agents import ErgodicActorCritic
from ito_lab.agents import make_agent
from ito_lab.cli import main
from ito_lab.compare.entrants import entrant
from ito_lab.compare.plan import plan_comparison
from ito_lab.compare.report import write_report
from ito_lab.compare.results import read_comparison
from ito_lab.compare.trial import run_trial
from ito_lab.evaluation import evaluate
from ito_lab.problems import open_problem

SAMPLE = Path(__file__).parents[1] / "samples" / "compare-v1"
LQ = "ErgodicLQ-v0"


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_is_reported_and_resumed(tmp_path, monkeypatch, capsys):
    pytest.importorskip("stable_baselines3")
    monkeypatch.chdir(tmp_path)
    command = ["compare", LQ, "--agents", "paper,a2c-default", "--dt", "1/4", "--dt", "0.5", "--steps", "80"]
    command += ["--seeds", "1", "--jobs", "1", "--json"]
    assert main(command) == 0
    first = json.loads(capsys.readouterr().out)
    folder = Path(first["folder"])
    rows = rows_of(folder / "summary.csv")
    assert [(row["agent"], row["dt"], row["steps"]) for row in rows] == [
        ("ergodic", "0.5", "40"),
        ("a2c-default", "0.5", "40"),
        ("ergodic", "0.25", "80"),
        ("a2c-default", "0.25", "80"),
    ]
    assert [bool(row["discount_regret"]) for row in rows] == [False, True, False, True]

    alone = make_agent("a2c", LQ, {"dt": 0.25}, seed=0, settings={}).learn(80)
    assert float(rows[3]["regret"]) == pytest.approx(evaluate(alone, LQ, {"dt": 0.25}).figures["regret"], rel=1e-3)
    page = (folder / "report.html").read_text()
    assert page.count("<img") == page.count('src="data:image/png') == 4

    assert main(command) == 0
    assert json.loads(capsys.readouterr().out) == first  # the times too, so nothing was run again


def test_divergence_is_a_result():
    pytest.importorskip("stable_baselines3")
    wild = {"a2c-default": {"learning_rate": 1e38}}
    plan = plan_comparison(LQ, {"dt": 0.5}, agents=["a2c-default"], steps=200, seeds=range(1), agent_settings=wild)
    result = run_trial(plan.runs[0].arguments)
    assert "diverged" in result["failure"] and result["settings"] == "given"


def test_a_run_without_a_score_keeps_the_warnings_of_its_agent(monkeypatch):
    monkeypatch.setattr(ErgodicActorCritic, "notes", ("It may be unstable.",), raising=False)
    plan = plan_comparison("Balance-v0", {}, agents=["ergodic"], steps=10, seeds=range(1))
    result = run_trial(plan.runs[0].arguments)
    assert "keeps growing" in result["failure"] and result["warnings"] == ["It may be unstable."]


def test_the_first_format_still_opens_and_failures_are_counted(tmp_path):
    comparison = read_comparison(SAMPLE)
    sound, failed = comparison.rows()
    assert (sound["agent"], sound["runs"], sound["failed"]) == ("ergodic", 2, 0)
    assert sound["regret_low"] < sound["regret"] < sound["regret_high"]
    assert (failed["agent"], failed["runs"], failed["failed"], failed["regret"]) == ("a2c-default", 2, 2, None)
    write_report(comparison, tmp_path)
    assert "failed in 2 of 2 runs" in (tmp_path / "report.html").read_text()
    assert rows_of(tmp_path / "summary.csv")[1]["regret"] == ""


def test_the_second_format_opens_with_its_shares_and_policies(tmp_path):
    comparison = read_comparison(SAMPLE.with_name("compare-v2"))
    [row] = comparison.rows()
    assert comparison.score == "share_missed" and row["regret"] == pytest.approx(row["share_missed"] * 0.07, rel=0.05)
    write_report(comparison, tmp_path)
    assert (tmp_path / "policy.png").exists()


def test_a_folder_of_the_first_format_grows_by_its_own_rules(tmp_path):
    pytest.importorskip("stable_baselines3")
    stored = json.loads(next(SAMPLE.glob("runs/a2c*seed=0*")).read_text())
    request = {"agents": ["a2c-default"], "agent_settings": {"a2c-default": {"learning_rate": 1e38}}, "steps": 200}
    [run] = plan_comparison(LQ, {"dt": 0.5}, **request, seeds=range(1), folder=SAMPLE).runs
    assert (run.name, run.arguments) == (stored["name"], stored["arguments"])

    market = {"mu": 0.08, "sigma": 0.2}
    header = {"comparison": 1, "env": "MeanVariance-v0", "env_arguments": market, "time": 512.0, "score": "sharpe"}
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 1, "settings": header, "versions": {}}))
    plans = (
        plan_comparison("MeanVariance-v0", market, agents=["ppo"], folder=each) for each in (tmp_path, tmp_path / "new")
    )
    assert [plan.runs[0].arguments["settings"]["action_range"] for plan in plans] == [5, 20]


def test_another_budget_does_not_join_a_folder(tmp_path, capsys):
    folder = shutil.copytree(SAMPLE, tmp_path / "study")
    assert main(["compare", LQ, "--agents", "paper", "--steps", "7", "--out", str(folder)]) == 2
    remedy = re.search(r"Use --steps (\d+)", capsys.readouterr().err)[1]
    assert main(["compare", LQ, "--agents", "paper", "--steps", remedy, "--seeds", "1", "--out", str(folder)]) == 0


@pytest.mark.parametrize("env_id", [LQ, "MeanVariance-v0"])
def test_every_tuned_agent_can_be_made_at_another_time_step(env_id):
    pytest.importorskip("stable_baselines3")
    problem = open_problem(env_id, {"dt": 0.25})
    for name in problem.presets["tuned"]["agents"]:
        tuned, plain = entrant(name, problem, 1000), entrant(f"{name}-default", problem, 1000)
        assert (tuned.origin, plain.origin) == ("tuned", "default")
        agent = make_agent(tuned.agent, env_id, {"dt": 0.25}, seed=0, settings=tuned.settings)
        if name == "ppo-linear":
            assert not list(agent.model.policy.mlp_extractor.policy_net.parameters())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--agents", "newtn"], "Did you mean 'newton'"),
        (["--agents", ","], "no agent to compare"),
        (["--agents", "offline"], "objective is ergodic"),
        (["--agents", "paper", "--dt", "0.1", "--env", "dt=0.2"], "given twice"),
        (["--agents", "paper", "--set", "learning_rate=1"], "which agent"),
        (["--agents", "paper", "--set", "ppo.n_steps=8"], "not compared"),
        (["--agents", "paper", "--set", "paper.learning_rte=1"], "learning_rate"),
        (["--agents", "paper", "--seeds", "1001"], "tuning"),
    ],
)
def test_bad_requests_are_refused_before_any_run(options, message, tmp_path, capsys):
    assert main(["compare", LQ, *options, "--out", str(tmp_path / "study")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "study").exists()


def test_without_the_extra_the_error_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert main(["compare", LQ, "--agents", "paper,ppo", "--out", str(tmp_path / "study")]) == 2
    assert re.search(
        r'\[sb3\] extra.* pip install "stable-baselines3[^" ]*" "tensorboardx[^" ]*"$', capsys.readouterr().err
    )
