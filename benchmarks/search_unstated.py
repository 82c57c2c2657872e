"""A bounded search over what the paper leaves unstated in Tables 1 and 3, on other seeds than the reported ones.

Run: python benchmarks/search_unstated.py table1|table3 [--out DIR]
It takes about three minutes of one core for each table, and resumes like any study.
"""

import argparse
import itertools
import math
import statistics
from dataclasses import replace
from pathlib import Path

from ito_lab.rendering import markdown_table
from ito_lab.reproduce.plan import Plan
from ito_lab.reproduce.printed import CELLS, Cell
from ito_lab.reproduce.runs import Data, portfolio_run
from ito_lab.reproduce.summary import NEAR, table_rows
from ito_lab.study import Run, run_study

SEED = 1
RUNS = {"table1": 2, "table3": 6}
SEARCHED_CELLS = {
    "table1": [(-0.5, 0.1), (0.1, 0.1), (0.0, 0.2), (0.3, 0.2), (-0.5, 0.3), (-0.1, 0.3), (0.1, 0.4), (0.5, 0.4)],
    "table3": [(mu, sigma) for mu, sigma in CELLS if round(abs(mu - 0.02) / sigma, 9) >= 0.6],
}
CANDIDATES: dict[str, list[Data]] = {
    "table1": [
        {},
        {"sign": "true"},
        {"sign": "true", "initial_multiplier": 0.0},
        {"sign": "true", "initial_multiplier": 3.0},
        {"sign": "true", "learning_rate": 1.5e-4},
        {"sign": "true", "learning_rate": 5e-5},
        {"sign": "true", "learning_rate": 5e-6},
        {"sign": "true", "multiplier_learning_rate": 0.005},
    ],
    "table3": [
        {"initial_multiplier": multiplier, "learning_rate": rate, "schedule": schedule}
        for multiplier, rate, schedule in itertools.product(
            (0.0, 1.4, 2.0, 3.0, 4.0), (0.03, 0.1, 0.3), ("power", "constant")
        )
    ],
}


def plan_for(stated: Plan, candidate: Data, cell: Cell) -> Plan:
    """Table 1 is searched with a tenth of the iterations, which follow the same course with more noise.

    The multiplier moves as often in all, and the step sizes, which decay like j^-0.51, are scaled to the same sum.
    """
    if stated.experiment == "table3":
        return replace(stated, settings=candidate)
    sign = {"sign": math.copysign(1, cell[0] - 0.02)} if "sign" in candidate else {}
    shortened = {"learning_rate": candidate.get("learning_rate", 5e-4) * 10**0.49, "multiplier_every": 1}
    return replace(stated, steps=stated.steps // 10, settings={**candidate, **sign, **shortened})


def distance(row: Data) -> float:
    """The larger relative error of the mean and the Sharpe ratio; infinite if a run diverged."""
    if row["diverged"]:
        return math.inf
    return max(abs(row[name] / row[f"paper_{name}"] - 1) for name in ("mean", "sharpe"))


def search(experiment: str, folder: Path) -> dict[str, list[Data]]:
    """Each candidate's rows. No run is restarted, so that a candidate stands for its own step size."""
    stated, cells = Plan.checked(experiment, seed=SEED), SEARCHED_CELLS[experiment]
    runs = {
        ", ".join(f"{key}={value}" for key, value in candidate.items()) or "as stated": [
            run for cell in cells for run in plan_for(stated, candidate, cell).runs(RUNS[experiment], [cell])
        ]
        for candidate in CANDIDATES[experiment]
    }
    study = [Run(f"{label}: {run.name}", {**run.arguments, "restarts": 0}) for label in runs for run in runs[label]]
    results = run_study(folder, {"search": experiment}, study, portfolio_run)
    return {
        label: table_rows(stated, {run.name: results[f"{label}: {run.name}"] for run in runs[label]}) for label in runs
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=list(CANDIDATES))
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    found = search(arguments.experiment, arguments.out or Path("runs") / f"search-{arguments.experiment}")

    ranking = [
        [
            label,
            statistics.median(map(distance, rows)),
            sum(distance(row) <= NEAR for row in rows),
            sum(row["diverged"] for row in rows),
        ]
        for label, rows in found.items()
    ]
    header = ["settings", "median distance", f"cells within {NEAR:.0%}", "diverged runs"]
    print(markdown_table(header, sorted(ranking, key=lambda line: line[1])))

    shown = ["mu", "sigma", "mean", "paper_mean", "sharpe", "paper_sharpe"]
    nearest = []
    for of_cell in zip(*found.values(), strict=True):
        label, row = min(zip(found, of_cell, strict=True), key=lambda pair: distance(pair[1]))
        nearest.append([*(row[name] for name in shown), distance(row), label])
    print(markdown_table([*shown, "distance", "nearest settings"], nearest))


if __name__ == "__main__":
    main()
