"""From a log and a cost to a controller."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ito_agents import Task, fit_plant, load
from ito_lab.control.formula import Formula
from ito_lab.control.reading import read_plant_log
from ito_lab.logs.options import LogOptions
from manual import PAGES, empty_folder, run_snippets, shell_lines, snippets  # noqa: F401 (a fixture)

pytestmark = pytest.mark.slow

SAMPLE = Path(__file__).parents[1] / "samples" / "controller-v1"
TASK = Task(dt=1.0, observation_size=1, action_size=1)
OPTIONS = "train --log tank.csv --action-columns pump"


def tank(dither, gain=1.0, rows=1500):
    """dx = (pump - x) dt / 20, with unmeasured pushes and a noisy reading, under feedback."""
    rng, level, seen, pumps = np.random.default_rng(0), 0.0, [], []
    for extra in rng.normal(0, dither, rows // 10).repeat(10):
        seen.append(level + rng.normal(0, 0.02))
        pumps.append(extra - gain * seen[-1])
        level += (pumps[-1] - level) / 20 + rng.normal(0, 0.02)
    return {"observation": seen[:-1], "action": pumps[:-1], "next_observation": seen[1:]}


def slopes_of(own):
    """What a unit of the level, and one of the action, add to the level in a step."""
    return own["drift"][:2, 0] * own["frame"]["spread"][0] / own["frame"]["spread"]


def test_a_log_under_feedback_is_fitted_without_bias():
    log, truth = tank(dither=0.3), np.array([-0.05, 0.05])
    plant = fit_plant(log, TASK)
    errors = np.std([slopes_of(each) for each in plant.variants], axis=0)
    assert plant.hidden_states == 0
    assert (abs(slopes_of(plant.filter) - truth) < 4 * errors).all()
    design, changes = np.c_[log["observation"], log["action"]], np.subtract(log["next_observation"], log["observation"])
    assert (abs(np.linalg.lstsq(design, changes)[0] - truth) > 4 * errors).any()


@pytest.mark.parametrize(("gain", "message"), [(1.0, "made under feedback"), (0.0, "never varies")])
def test_a_log_without_an_experiment_is_refused_with_one(gain, message):
    with pytest.raises(ValueError, match=f"{message}.*random steps"):
        fit_plant(tank(dither=0.0, gain=gain), TASK)


def test_a_formula_is_worked_out():
    cost = Formula("(x - 2)**2 + max(0, -u, 0.5) * abs(x) / 4 - exp(-u)").of(["x", "u"])
    assert float(cost(np.array([-1.0]), np.array([-3.0]))) == pytest.approx(9 + 0.75 - np.exp(3), rel=1e-6)


@pytest.mark.parametrize(
    "text",
    ["open('x', 'w')", "x.real", "[x]", "x if x else 1", "'a' * 9", "x; x", "", "x ^ 2", "y", "min(x)", "x = 1", "exp"],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="--cost"):
        Formula(text).of(["x"])(np.ones(1), np.ones(0))


def test_a_set_point_that_is_written_once_holds_for_its_own_run(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("time,level,u,aim\n0,1,0,5\n1,2,1,\n2,3,0,\n0,4,1,7\n1,5,0,\n2,6,1,\n")
    log = read_plant_log(path, LogOptions(), {}, ["aim"], [])[1]
    assert log["observation"].tolist() == [[1, 5], [2, 5], [4, 7], [5, 7]]


@pytest.fixture
def tank_file(itogym):
    log = tank(dither=0.3, rows=400)
    columns = {"time": range(399), "Level (m)": log["observation"], "pump": log["action"], "rain": 2.0}
    pd.DataFrame(columns).to_csv("tank.csv", index=False)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("", "say what you want with --cost"),
        ("--cost depth**2", "the names are level, pump"),
        ("--cost level**2 --input aim=0:1", "does not use aim"),
        ("--cost level**2 --input aim=1:0", "LOW below HIGH"),
        ("--cost log(level)", "not finite"),
        ("--cost h**2 --name h=Height", "names no single column"),
        ("--cost level**2 --horizon 5", "does not go with"),
        ("--cost level**2 --state-columns level,rain", "rain never varies"),
        ("--input aim=0:1", "--cost FORMULA"),
    ],
)
@pytest.mark.usefixtures("tank_file")
def test_a_request_that_cannot_be_met_leaves_nothing(itogym, more, message):
    result = itogym(f"{OPTIONS} {more}")
    assert (result.code, message in result.err, Path("runs").exists()) == (2, True, False), result.err


def test_a_stored_run_takes_another_cost_without_a_fit(itogym, monkeypatch):
    monkeypatch.setattr("ito_agents.planning.plan._STAGES", 4)
    monkeypatch.setattr("ito_lab.commands.train_control.fit_plant", None)
    shutil.copytree(SAMPLE, "run")
    result = itogym("train --resume run --cost (h-aim)**2+pump**2/100 --out new --json").json
    assert result["observation"] == ["h", "rain", "aim"]
    assert any("rain never varies" in each for each in result["warnings"])
    assert result["estimated_interval"][0] < result["estimated_cost"] < result["logged_cost"]
    assert Path("run/agent.npz").read_bytes() == (SAMPLE / "agent.npz").read_bytes()
    assert {"free_run.png", "step.png"} <= {each.name for each in Path("new").iterdir()}


@pytest.mark.parametrize("aim", [-0.1, 0.1])
def test_a_stored_controller_settles_on_a_plant_that_differs_from_its_model(aim):
    controller, level, state = load(SAMPLE / "agent.npz"), 0.0, None
    for _ in range(1500):
        (pump,), state = controller.predict([level, 2.0, aim], state, deterministic=True)
        level += (1.3 * pump - level + 0.15) / 20
    assert level == pytest.approx(aim, abs=0.01)
    with pytest.raises(ValueError, match="set point from"):
        controller.predict([0.0, 2.0, 5.0])


@pytest.mark.usefixtures("empty_folder")
def test_the_tutorials_controller_beats_the_logged_one_and_settles(itogym, capsys):
    pytest.importorskip("jax2onnx")
    page = PAGES["docs/tutorials/from-a-log-to-a-controller.md"]
    names = run_snippets("tutorial", snippets(page))
    train, _, export, _ = (shlex.split(line)[1:] for line in shell_lines(page))
    result = itogym("train --json", *train[1:]).json
    assert (result["warnings"], itogym("export", *export[1:]).code) == ([], 0)
    controller, oven, state, costs = load("oven/agent.npz"), names["Oven"](seed=0), None, []
    for target in pd.read_csv("oven.csv").target:
        temp = oven.read()
        (power,), state = controller.predict([temp, oven.room, target], state, deterministic=True)
        oven.run_two_seconds(power)
        costs.append((temp - target) ** 2)
    assert np.mean(costs) == pytest.approx(result["estimated_cost"], rel=0.1)
    assert np.mean(costs) < result["logged_cost"]
    names["hold"]([50, 65, 40])
    assert list(map(float, re.findall(r": (\S+)", capsys.readouterr().out))) == pytest.approx([50, 65, 40], abs=0.25)
