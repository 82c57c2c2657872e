"""A bounded search over what the paper leaves unstated in Tables 1 and 3.

Run: python benchmarks/search_unstated.py table1|table3 [--jobs N] [--out DIR]
Each cell's nearest settings are then confirmed at the full budget on another seed. A table takes about four minutes
of one core, and resumes like any study.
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

SEARCH_SEED = 1000
CONFIRMING_SEED = {"table1": 0, "table3": 1}
RUNS = {"table1": 2, "table3": 5}
CONFIRMING_RUNS = {"table1": 2, "table3": 50}
INTEREST_RATE = 0.02
SEARCHED_CELLS = {
    "table1": [(-0.5, 0.1), (0.1, 0.1), (0.0, 0.2), (0.3, 0.2), (-0.5, 0.3), (-0.1, 0.3), (0.1, 0.4), (0.5, 0.4)],
    "table3": [(mu, sigma) for mu, sigma in CELLS if round(abs(mu - INTEREST_RATE) / sigma, 9) >= 0.6],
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
        {"sign": "true", "learning_rate": 5e-7},
        {"sign": "true", "learning_rate": 5e-8},
        {"sign": "true", "multiplier_learning_rate": 0.005},
        {"sign": "true", "learning_rate": 5e-5, "multiplier_learning_rate": 0.005},
        {"sign": "true", "learning_rate": 5e-5, "multiplier_learning_rate": 0.0005},
    ],
    "table3": [
        {"initial_multiplier": multiplier, "learning_rate": rate, "schedule": schedule}
        for multiplier, rate, schedule in itertools.product(
            (0.0, 1.4, 2.0, 2.5, 2.75, 3.0, 4.0), (0.03, 0.1, 0.3), ("power", "constant")
        )
    ],
}


def plan_for(stated: Plan, candidate: Data, cell: Cell) -> Plan:
    sign = {"sign": math.copysign(1, cell[0] - INTEREST_RATE)} if "sign" in candidate else {}
    return replace(stated, settings={**candidate, **sign})


def shortened(plan: Plan) -> Plan:
    """Table 1 is searched with a tenth of the iterations, which follow the same course with more noise.

    The multiplier moves as often in all, and the step sizes, which decay like j^-0.51, are scaled to the same sum.
    """
    if plan.experiment != "table1":
        return plan
    changes = {"learning_rate": plan.settings.get("learning_rate", 5e-4) * 10**0.49, "multiplier_every": 1}
    return replace(plan, steps=plan.steps // 10, settings={**plan.settings, **changes})


def distance(row: Data) -> float:
    """The larger relative error of the mean and the Sharpe ratio; infinite if a run diverged."""
    if row["diverged"]:
        return math.inf
    return max(abs(row[name] / row[f"paper_{name}"] - 1) for name in ("mean", "sharpe"))


def rows_of(
    plans: dict[tuple[str, Cell], Plan], count: int, folder: Path, jobs: int | None
) -> dict[tuple[str, Cell], Data]:
    """A table row for each plan. No run is restarted, so that a candidate stands for its own step size."""
    runs = {key: plan.runs(count, [key[1]]) for key, plan in plans.items()}
    study = [Run(f"{key[0]}: {run.name}", {**run.arguments, "restarts": 0}) for key in runs for run in runs[key]]
    results = run_study(folder, {"search": folder.name}, study, portfolio_run, jobs=jobs)
    return {
        key: table_rows(plan, {run.name: results[f"{key[0]}: {run.name}"] for run in runs[key]})[0]
        for key, plan in plans.items()
    }


def ranking(searched: dict[tuple[str, Cell], Data]) -> str:
    lines = []
    for label, of_label in itertools.groupby(searched.items(), key=lambda item: item[0][0]):
        rows = [row for _, row in of_label]
        distances, diverged = [distance(row) for row in rows], sum(row["diverged"] for row in rows)
        lines.append([label, statistics.median(distances), sum(each <= NEAR for each in distances), diverged])
    header = ["settings", "median distance", f"cells within {NEAR:.0%}", "diverged runs"]
    return markdown_table(header, sorted(lines, key=lambda line: line[1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=list(CANDIDATES))
    parser.add_argument("--jobs", type=int, help="default: one per core")
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    experiment, folder = arguments.experiment, arguments.out or Path("runs") / f"search-{arguments.experiment}"
    stated, cells = Plan.checked(experiment, seed=SEARCH_SEED), SEARCHED_CELLS[experiment]
    labelled = {
        ", ".join(f"{key}={value}" for key, value in candidate.items()) or "as stated": candidate
        for candidate in CANDIDATES[experiment]
    }
    plans = {(label, cell): plan_for(stated, labelled[label], cell) for label in labelled for cell in cells}
    searched = rows_of(
        {key: shortened(plan) for key, plan in plans.items()}, RUNS[experiment], folder / "search", arguments.jobs
    )
    print(ranking(searched))

    nearest = [min(((label, cell) for label in labelled), key=lambda key: distance(searched[key])) for cell in cells]
    fresh = {key: replace(plans[key], seed=CONFIRMING_SEED[experiment]) for key in nearest}
    confirmed = rows_of(fresh, CONFIRMING_RUNS[experiment], folder / "confirmation", arguments.jobs)
    shown = ["mu", "sigma", "diverged", "mean", "paper_mean", "sharpe", "paper_sharpe"]
    lines = [
        [*(row[name] for name in shown), distance(searched[key]), distance(row), key[0]]
        for key, row in confirmed.items()
    ]
    print(markdown_table([*shown, "distance in the search", "distance now", "nearest settings"], lines))


if __name__ == "__main__":
    main()
