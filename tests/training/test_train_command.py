"""`itogym train` and `itogym evaluate`, as a user runs them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from agent_problems import flat, market, new_agent
from ito_agents import Agent, load
from ito_envs import solutions
from run_folders import SAMPLE, SMALL, TRAIN, contents, parameters


def test_a_clean_run_warns_of_nothing_and_fills_its_folder(itogym):
    run, folder = itogym(f"{TRAIN} --steps 3000 --seed 2"), Path("runs/MeanVariance-v0-offline-1")
    assert run.code == 0
    assert run.err == "Training offline on the compiled engine: the environment offers its pure transition.\n"
    assert set(contents(folder)) == {
        *("settings.json", "agent.npz", "history.csv", "result.json", "parameters.png", "policy.png", "wealth.png")
    }
    agent = new_agent("offline", seed=2).learn(3000)
    np.testing.assert_array_equal(parameters(folder), flat(agent.parameters))
    pd.testing.assert_frame_equal(pd.read_csv(folder / "history.csv"), pd.DataFrame(agent.history))
    assert json.loads((folder / "settings.json").read_text())["versions"]["numpy"] == np.__version__
    assert all(imread(folder / name).std() > 0.05 for name in ("parameters.png", "wealth.png"))

    slope = agent.parameters.policy["slope"]
    sharpe = solutions.mean_variance_value(market(), solutions.AffinePolicy(-slope, slope * agent.multiplier)).sharpe
    best = solutions.mean_variance_optimum(market()).sharpe
    assert f"Sharpe ratio {sharpe:.4g} {best:.4g}" in " ".join(run.out.split())


def test_json_and_evaluate_give_the_stored_result(itogym):
    trained = itogym(f"{TRAIN} --steps 3000 --out run --json").json
    assert (trained["steps"], trained["engine"]) == (3000, "compiled")
    assert trained["sharpe"] == pytest.approx((trained["mean"] - 1) / trained["variance"] ** 0.5)
    before = contents("run")
    assert json.loads(before["result.json"]) == {"format_version": 1, **trained}
    assert itogym("evaluate run --json").json == trained
    assert itogym("evaluate run --env mu=-0.3 --json").json["sharpe"] < 0 < trained["sharpe"]
    assert "warning: The agent still acts for" in itogym("evaluate run --env target=2").err
    wider = itogym("evaluate run --env mu=[0.1,0.2]")
    assert (wider.code, "actions have shape (1,)" in wider.err) == (2, True)
    assert contents("run") == before


def test_the_ergodic_task_reports_its_regret(itogym):
    run = itogym("train ErgodicLQ-v0 --agent ergodic --env dt=0.1 --env truncate_after=7 --steps 1e4 --out run --json")
    assert "warning" not in run.err
    assert run.json["regret"] == pytest.approx(run.json["optimal_average_reward"] - run.json["average_reward"])
    assert 0 < run.json["regret"] < run.json["optimal_average_reward"]  # doing nothing earns zero
    assert itogym("evaluate run --json").json == run.json


def test_a_system_without_an_optimum_still_gets_its_report(itogym):
    run = itogym(
        "train ErgodicLQ-v0 --agent ergodic --env dt=0.1 --env truncate_after=7 --env A=0.01 --steps 99 --json"
    )
    assert (run.json["steps"], run.json["regret"]) == (99, None)
    assert "warning: No policy keeps this system stable" in run.err


def test_a_third_party_environment_has_no_optimum(itogym):
    wrap = 'continuous_time={"dt": 1/20, "discount_rate": 1, "reward_is_rate": false}'
    run = itogym(
        "train Pendulum-v1 --agent online --set policy=affine --set critic=quadratic --steps 50 --json --env", wrap
    )
    assert (run.json["engine"], run.json["optimal_objective"]) == ("gym", None) and run.json["objective"] < 0


def write_prices(path, prices):
    dates = pd.date_range("2001-01-31", periods=len(prices), freq="ME")
    pd.DataFrame({"date": dates, "fund": prices}).to_csv(path, index=False)


def test_prices_train_on_the_earlier_part_and_report_on_the_later(itogym):
    prices = 100 * np.exp(np.random.default_rng(0).normal(0.01, 0.04, 100).cumsum())
    write_prices("first.csv", prices)
    write_prices("second.csv", np.where(np.arange(100) < 70, prices, prices[69] ** 2 / prices))
    first, second = (
        itogym(f"train MeanVariance-v0 {SMALL} --steps 720 --prices {name}.csv --out {name} --json").json
        for name in ("first", "second")
    )
    np.testing.assert_array_equal(parameters("first"), parameters("second"))
    assert first["mean"] != second["mean"]

    agent, returns = load("first/agent.npz"), prices[70:] / prices[69:-1] * np.exp(-0.02 / 12) - 1
    kept = np.lib.stride_tricks.sliding_window_view(1 - agent.parameters.policy["slope"] * returns, 12).prod(axis=1)
    wealth = agent.multiplier + (1 - agent.multiplier) * kept
    assert [first["mean"], first["variance"]] == pytest.approx([wealth.mean(), wealth.var()])
    assert first["optimal_sharpe"] is None
    assert "fewer than 5 independent windows" in first["warnings"][0]

    whole = itogym("evaluate first --prices second.csv")
    assert "all 88 overlapping windows of the history (8 independent)" in whole.out
    assert "independent" not in whole.err
    Path("first.csv").unlink()
    assert itogym("evaluate first --json").json == first


def test_the_sp500_runs_to_a_report(itogym):
    pytest.importorskip("skfolio")
    run = itogym("train MeanVariance-v0 --prices sample:sp500")
    assert run.code == 0
    assert "Trained on 1990-01-02 to " in run.out
    assert "Sharpe ratio" in run.out


def test_divergence_exits_with_1_and_keeps_finite_parameters(itogym):
    run = itogym(f"{TRAIN} --set learning_rate=10.0 --steps 20000 --out run")
    assert (run.code, run.out) == (1, "")
    assert "error: Learning diverged after step" in run.err
    assert np.isfinite(parameters("run")).all()
    assert "result.json" not in contents("run")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train", "Name an environment"),
        ("train MeanVarience-v0", "Cannot make 'MeanVarience-v0'"),
        ("train MeanVariance-v0 --env sigma=-0.2", "sigma (the volatility) must be positive"),
        ("train MeanVariance-v0 --env sigma=nan", "sigma"),
        ("train MeanVariance-v0 --env dt=0.3", "horizon"),
        ("train MeanVariance-v0 --env correlation=((1,2),(2,1))", "positive definite"),
        ("train MeanVariance-v0 --env sigmma=0.2", "Did you mean 'sigma'"),
        ("train MeanVariance-v0 --env sigma", "key=value"),
        ("train MeanVariance-v0 --steps 0", "at least 1"),
        ("train MeanVariance-v0 --agent offline --set learning_rat=1", "Did you mean 'learning_rate'"),
        ("train MeanVariance-v0 --agent offline --set env=1", "--env"),
        ("train MeanVariance-v0 --agent offline --set self=1", "Unknown setting"),
        ("train MeanVariance-v0 --agent ergodic", "--agent offline"),
        ("train MountainCarContinuous-v0", "Add --dt 1"),
        ("train MeanVariance-v0 --dt 0.1", "--env dt=0.1"),
        ("train MeanVariance-v0 --prices absent.csv", "absent.csv"),
        ("train MeanVariance-v0 --prices short.csv", "too short"),
        ("train MeanVariance-v0 --prices short.csv --env mu=0.1", "would do nothing"),
        ("train MeanVariance-v0 --prices short.csv --train-fraction 1", "between 0 and 1"),
        ("train MeanVariance-v0 --train-fraction 0.5", "need --prices"),
        ("train ErgodicLQ-v0 --prices short.csv", "is for MeanVariance-v0"),
        (f"{TRAIN} --out .", "not an empty folder"),
        ("train --resume absent", "not a run folder"),
        ("evaluate .", "not a run folder"),
    ],
)
def test_bad_input_exits_with_2_names_the_cause_and_writes_nothing(itogym, command, message):
    write_prices("short.csv", 100.0 + np.arange(20))
    run = itogym(command)
    assert (run.code, run.out) == (2, "")
    assert message in run.err.splitlines()[-1]
    assert set(contents(".")) == {"short.csv"}


def test_the_stored_sample_evaluates_as_it_did_and_continues(itogym):
    shutil.copytree(SAMPLE, "run")
    stored, evaluated = json.loads((SAMPLE / "result.json").read_text()), itogym("evaluate run --json").json
    assert stored.pop("format_version") == 1
    assert stored.pop("warnings") == evaluated["warnings"]
    assert {name: evaluated[name] for name in stored} == pytest.approx(stored)
    assert itogym("train --resume run --steps 1440 --json").json["steps"] == 1440
    earlier, later = (pd.read_csv(Path(folder) / "history.csv") for folder in (SAMPLE, "run"))
    pd.testing.assert_frame_equal(later[: len(earlier)], earlier)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("settings.json", lambda old: old[:50], "settings.json is damaged"),
        ("settings.json", lambda old: old.replace(b'"format_version": 1', b'"format_version": 99'), "Upgrade itogym"),
        ("settings.json", lambda old: old.replace(b'"seed"', b'"other"'), "is damaged"),
        ("agent.npz", lambda old: old[:500], "agent.npz is cut off"),
        ("prices.npy", lambda old: old[:200], "is damaged"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(itogym, name, damage, message):
    path = Path(shutil.copytree(SAMPLE, "run")) / name
    path.write_bytes(damage(path.read_bytes()))
    for command in ("evaluate run", "train --resume run"):
        run = itogym(command)
        assert (run.code, message in run.err) == (2, True)


@pytest.mark.parametrize(("assets", "is_slow"), [(12, False), (13, True)])
def test_many_assets_get_a_warning_before_newton_starts(itogym, monkeypatch, assets, is_slow):
    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(Agent, "learn", interrupt)
    ran = itogym("train MeanVariance-v0 --env", f"mu={[0.1] * assets}")
    assert ran.code == 130
    assert ("many minutes" in ran.err) == is_slow
