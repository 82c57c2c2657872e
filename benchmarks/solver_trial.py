"""The solver on random problems: `python benchmarks/solver_trial.py FIRST_SEED COUNT FILE.csv`. It resumes a file.

Each answer meets three checks that share no code with the solver. Each allows the stated error, and four standard
errors or the plain solver's own error.

- `earned`: a plain simulation of the solver's policy earns the objective.
- `unbeaten`: the plain solver's policy, simulated likewise, earns no more.
- `agrees`: with one state, the plain solver's value is no higher. It may be lower, since it caps the actions.
"""

import csv
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from ito_envs import solutions
from ito_envs.solutions.plain import stake
from plain_solver import PlainSolution, simulate
from random_problems import draw

CHECKS = ("earned", "unbeaten", "agrees")
COLUMNS = (
    "seed",
    "problem",
    "seconds",
    "refusal",
    "objective",
    "error",
    "gain",
    "own",
    "own_error",
    "rival",
    "rival_error",
    "plain",
    "plain_error",
    *CHECKS,
)


def trial(seed: int, paths: int = 512) -> dict[str, Any]:
    problem, started = draw(seed), time.process_time()
    row, env = {"seed": seed, "problem": problem.describe()}, problem.env()
    try:
        best = solutions.solve(env)
    except solutions.Unsolvable as reason:
        return {**row, "seconds": round(time.process_time() - started), "refusal": str(reason)}
    row |= {"seconds": round(time.process_time() - started), "objective": best.objective, "error": best.error}
    plain = PlainSolution(problem, 1)
    if problem.second is None:
        coarse, plain = plain, PlainSolution(problem, 2)
        row |= {"plain": plain.objective, "plain_error": 2 * abs(plain.objective - coarse.objective)}
        row["agrees"] = plain.objective - row["plain_error"] <= best.objective + best.error
    with warnings.catch_warnings(action="ignore"):  # the rare jumps that the simulation adds may leave the grid
        row["own"], row["own_error"] = simulate(plain, lambda observations: best.predict(observations)[0], paths)
    row["rival"], row["rival_error"] = simulate(plain, plain.policy, paths)
    row["earned"] = abs(row["own"] - best.objective) <= best.error + 4 * row["own_error"]
    row["unbeaten"] = row["rival"] - 4 * row["rival_error"] <= best.objective + best.error
    return {**row, "gain": stake(best)}


def main(first: int, count: int, path: Path) -> None:
    def rows() -> list[dict[str, str]]:
        return list(csv.DictReader(path.read_text().splitlines()))

    if not path.exists():
        path.write_text(",".join(COLUMNS) + "\n")
    for seed in range(first, first + count):
        if str(seed) not in {row["seed"] for row in rows()}:
            row = {name: f"{value:.7g}" if isinstance(value, float) else value for name, value in trial(seed).items()}
            with path.open("a", newline="") as file:
                csv.DictWriter(file, COLUMNS, lineterminator="\n").writerow(row)
    solved = [row for row in rows() if not row["refusal"]]
    failures = {name: [row["seed"] for row in solved if row[name] == "False"] for name in CHECKS}
    print(f"{len(solved)} of {len(rows())} solved. Seeds that fail each check: {failures}")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
