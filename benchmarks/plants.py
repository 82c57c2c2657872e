"""Controllers from real logs, with default settings, and the speed of an exported one. Needs tclab and onnxruntime.

    python benchmarks/plants.py FOLDER [--seed N]

FOLDER holds these public files, and a `models.py` with `heaters_cost(name, act)` and `tanks_cost(act)`:

    heaters_random.txt   APMonitor/arduino, 2_Regression/2nd_order_MIMO/GEKKO/data.txt
    heaters_steps.txt    APMonitor/arduino, 2_Regression/Energy_balance_MIMO/Python_minimize/data.txt
    cascaded_tanks.csv   The cascaded tanks benchmark of Schoukens and others
"""

import argparse
import contextlib
import io
import runpy
import shlex
import tempfile
import timeit
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import tclab

from ito_agents import load
from ito_lab import cli

HEATERS = "--action-columns heater_1,heater_2 --action-low 0 --action-high 100 --state-columns x,y"
HEATERS += " --name x=temperature_1 --name y=temperature_2"
TANKS = "--action-columns uEst --state-columns yEst --action-low 0 --action-high 7 --dt 4"
OPTIONS = {
    "heaters_random.txt": f"{HEATERS} --cost '(x - a)**2 + (y - b)**2' --input a=30:60 --input b=30:45",
    "heaters_steps.txt": f"{HEATERS} --cost '(x - 45)**2 + (y - 35)**2'",
    "cascaded_tanks.csv": f"{TANKS} --cost '(yEst - 6)**2'",
}


def offsets_on_tclab(controller: Any, set_points: list[float]) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        board = tclab.TCLabModel(synced=False)
    state, readings = None, []
    for step in range(600):
        board.update(step * controller.task.dt)
        readings.append([board.T1, board.T2])
        power, state = controller.predict([*readings[-1], *set_points], state, deterministic=True)
        board.Q1(power[0]), board.Q2(power[1])
    return np.mean(readings[-100:], axis=0) - set_points


def microseconds_of(controller: Any, path: Path) -> float:
    controller.export(path)
    session = onnxruntime.InferenceSession(path)
    observation, state = (np.full(each.shape, 40.0) for each in session.get_inputs()[:2])
    inputs = {"observation": observation, "state": 0 * state, "episode_start": np.array([False])}
    return min(timeit.repeat(lambda: session.run(None, inputs), number=1000)) * 1000


def measure(folder: Path, name: str, seed: int, out: Path) -> None:
    models = runpy.run_path(str(folder / "models.py"))
    cli.main(
        ["train", "--log", str(folder / name), "--out", str(out), "--seed", str(seed), *shlex.split(OPTIONS[name])]
    )
    controller, targets = load(out / "agent.npz"), [45, 35] * ("--input" in OPTIONS[name])

    def own(readings: np.ndarray, state: Any) -> Any:
        return controller.predict([*readings, *targets], state, deterministic=True)

    if "tanks" in name:
        costs = [models["tanks_cost"](act) for act in (own, lambda level, _: (2.8 + 2 * (6 - level), None))]
    else:
        costs = [
            models["heaters_cost"](name, act) for act in (own, lambda seen, _: (40 + 25 * ([45, 35] - seen), None))
        ]
    print(f"## {name}: a cost of {costs[0]:.5g}, where the proportional controller has {costs[1]:.5g}", flush=True)
    if targets:
        print("## offsets on tclab:", *(offsets_on_tclab(controller, each).round(2) for each in ([45, 35], [55, 42])))
        print(f"## exported: {microseconds_of(controller, out / 'controller.onnx'):.0f} microseconds a step")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=10)
    arguments = parser.parse_args()
    for name in OPTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            measure(arguments.folder, name, arguments.seed, Path(scratch))
