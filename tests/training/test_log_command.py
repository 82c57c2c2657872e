"""`itogym train --log`, as a user runs it."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from ito_agents import load
from ito_lab.agents import KINDS
from ito_lab.logs.merging import known_steps
from run_folders import SAMPLE, contents

BEST_SLOPE = 1 - 2**0.5  # Riccati's, for dX = (a - X) dt + dW and the reward -x^2 - a^2
PLANT = "ErgodicLQ-v0 " + " ".join(
    f"--env {each}"
    for each in [
        "B=1",
        "D=0",
        "additive_noise=1",
        "cross_cost=0",
        "state_linear_cost=0",
        "action_linear_cost=0",
        "dt=0.05",
    ]
)


def plant_log(rows, seed=0, act=lambda rng, state: rng.uniform(-2, 2) + 0.3 * state):
    rng, time, state, table = np.random.default_rng(seed), 0.0, 0.0, []
    for _ in range(rows):
        action, gap = act(rng, state), rng.uniform(0.005, 0.06)
        table.append((time, state, action, -(state**2 + action**2) * gap))
        time, state = time + gap, state + (action - state) * gap + gap**0.5 * rng.normal()
    return pd.DataFrame(table, columns=["time", "state", "action", "reward"])


def test_a_log_is_learnt_scored_and_extended(itogym):
    table = plant_log(16_001)
    table[:8001].to_csv("plant.csv", index=False)
    first = itogym("train --log plant.csv --agent newton --max-action 2,000 --temperature 0.2 --out run --json").json
    assert (first["env"], first["agent"], first["steps"], first["objective"]) == (None, "newton", 8000, None)
    assert first["policy"]["slopes"][0][0] == pytest.approx(BEST_SLOPE, abs=0.15)
    assert imread("run/log.png").std() > 0.05

    Path("plant.csv").unlink()
    assert itogym("evaluate run --json").json == itogym("train --resume run --json").json == first
    assert "slope in state" in itogym("evaluate run").out
    assert 0 <= itogym(f"evaluate run {PLANT} --json").json["share_missed"] < 0.2
    assert "shape (1,)" in itogym("evaluate run MeanVariance-v0").err
    assert "--log FILE" in itogym("train --resume run --steps 9000").err

    table.to_csv("plant.csv", index=False, sep=";", decimal=",")
    longer = itogym("train --resume run --log plant.csv --json").json
    assert longer["steps"] == 16_000
    assert first["policy"]["slopes"] != longer["policy"]["slopes"]
    again = itogym("train --resume run --log plant.csv --json")
    assert (again.json, "already has every step" in again.err) == (longer, True)


def test_a_further_log_must_be_read_as_the_first_was(itogym):
    table = plant_log(601)
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table["time"], "h")
    table[:301].to_csv("plant.csv", index=False)
    table.to_csv("more.csv", index=False)
    reading = "--time-unit hours --reward-is-rate"
    assert itogym(f"train --log plant.csv {reading} --set updates=50 --out run").code == 0
    before = contents("run")
    for other in ("--reward-is-rate", "--time-unit hours", "--time-unit days --reward-is-rate"):
        refused = itogym(f"train --resume run --log more.csv {other}")
        assert (refused.code, reading in refused.err, contents("run")) == (2, True, before)
    assert itogym(f"train --resume run --log more.csv {reading} --json").json["steps"] == 600


def test_an_environment_gives_the_task_and_takes_over_after_the_log(itogym):
    plant_log(8001).to_csv("plant.csv", index=False)
    result = itogym(f"train {PLANT} --log plant.csv --agent newton --out run --json").json
    assert (result["steps"], result["share_missed"] < 0.2) == (8000, True)
    assert "8,000 steps from plant.csv and 100 steps on the" in itogym("train --resume run --steps 8100").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--log fixed.csv", "vary"),
        ("--log plant.csv --agent ergodic", "--agent newton"),
        ("--log absent.csv", "absent.csv"),
        ("--log plant.csv --steps 10", "need an environment"),
        ("--log plant.csv --discount-rate -1", "discount_rate"),
        ("--log plant.csv --action-low -1,-2", "has 1 action"),
        ("--log plant.csv --assets A", "is for prices"),
        ("--log plant.csv ErgodicLQ-v0 --temperature 1", "--env KEY=VALUE"),
        ("--log plant.csv ErgodicLQ-v0 --env initial_state=[0,0]", "--state-columns"),
        ("ErgodicLQ-v0 --temperature 1", "needs --log"),
    ],
)
def test_a_refused_log_leaves_no_run(itogym, options, message):
    plant_log(300).to_csv("plant.csv", index=False)
    plant_log(300, act=lambda rng, state: -state).to_csv("fixed.csv", index=False)
    run = itogym(f"train {options} --out run")
    assert (run.code, Path("run").exists()) == (2, False)
    assert message in run.err.splitlines()[-1]


def test_the_stored_sample_of_version_2_evaluates_as_it_did(itogym):
    shutil.copytree(SAMPLE.with_name("run-v2"), "run")
    stored, before = json.loads(Path("run/result.json").read_text()), contents("run")
    now = itogym("evaluate run --json").json
    np.testing.assert_allclose(now["policy"]["slopes"], stored["policy"]["slopes"])
    assert contents("run") == before
    Path("run/log.npz").write_bytes(before["log.npz"][:300])
    assert "log.npz is damaged" in itogym("evaluate run").err


def stored_steps():
    with np.load("run/log.npz") as stored:
        return np.column_stack([stored[name] for name in ("observation", "action", "reward")])


def test_a_grown_file_of_interleaved_runs_adds_each_step_once(itogym):
    table = pd.concat([plant_log(200, seed).assign(run=seed) for seed in range(3)]).sort_values("time")
    table[:300].to_csv("plant.csv", index=False)
    itogym("train --log plant.csv --agent newton --out run")
    for part, steps in ((table[:450], 447), (table[200:], 597)):  # the second has lost its first rows
        part.to_csv("plant.csv", index=False)
        assert itogym("train --resume run --log plant.csv --json").json["steps"] == steps
        assert len(stored_steps()) == len(np.unique(stored_steps(), axis=0)) == steps

    before = contents("run")
    table.assign(reward=2 * table["reward"]).to_csv("plant.csv", index=False)
    plant_log(300, seed=9).eval("reward = -reward").to_csv("costs.csv", index=False)
    plant_log(300, seed=9).eval("time = 1000 * time").to_csv("milliseconds.csv", index=False)
    for name, cause in (("plant", "other rewards"), ("costs", "other sign"), ("milliseconds", "another unit")):
        assert (cause in itogym(f"train --resume run --log {name}.csv").err, contents("run")) == (True, before)


def test_equal_steps_of_a_coarse_sensor_are_told_apart_by_their_times():
    def steps(count):
        return {name: np.ones(count) for name in ("observation", "action", "reward", "next_observation", "dt")}

    assert known_steps(steps(3), np.arange(3.0), steps(4), 2 + np.arange(4.0)).tolist() == [True, False, False, False]
    assert known_steps(steps(3), np.full(3, np.nan), steps(4), np.arange(4.0)).tolist() == [True, True, True, False]


@pytest.mark.parametrize("suffix", [".npz", ".png", ".json"])
def test_a_full_disk_leaves_all_of_a_run_that_a_log_was_to_extend(itogym, monkeypatch, suffix):
    def full(path, content):
        if path.suffix == suffix and (suffix != ".json" or b'"policy"' in content):  # the result comes last
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    shutil.copytree(SAMPLE.with_name("run-v2"), "run")
    plant_log(301, seed=5).clip(-3, None).to_csv("more.csv", index=False)
    before, write = contents("run"), Path.write_bytes
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert "unchanged" in itogym("train --resume run --log more.csv").err
    assert contents("run") == before
    assert itogym("train --resume run --log more.csv --json").json["steps"] == 700


def test_a_log_beyond_the_agent_s_default_replay_is_kept_whole(itogym, monkeypatch):
    newton, make = KINDS["newton"], KINDS["newton"].make_for_task
    monkeypatch.setattr(
        type(newton), "make_for_task", lambda _, task, seed, given: make(task, seed, {"replay_limit": 2000, **given})
    )
    for rows, command in ((2101, "--agent newton --out run"), (2401, "--resume run")):
        plant_log(rows).to_csv("plant.csv", index=False)
        assert itogym(f"train --log plant.csv {command} --json").json["steps"] == rows - 1
        assert load("run/agent.npz").settings["replay_limit"] == rows - 1
