"""The figures printed in Tables 1 to 3 of Jia and Zhou (2022): averages and standard deviations over 100 runs."""

import csv
import functools
from importlib.resources import files

Cell = tuple[float, float]  # mu, sigma

CELLS: tuple[Cell, ...] = tuple(
    (mu, sigma) for sigma in (0.1, 0.2, 0.3, 0.4) for mu in (-0.5, -0.3, -0.1, 0.0, 0.1, 0.3, 0.5)
)
FIGURES = ("mean", "mean_sd", "variance", "variance_sd", "sharpe", "sharpe_sd")
PRINTED_RUNS = 100
ROUNDING = 0.005  # the averages are printed with two decimals


@functools.cache
def printed_table(number: int) -> dict[Cell, dict[str, float]]:
    lines = files(__package__).joinpath("printed_tables.csv").read_text(encoding="utf-8").splitlines()
    return {
        (float(row["mu"]), float(row["sigma"])): {name: float(row[name]) for name in FIGURES}
        for row in csv.DictReader(lines)
        if int(row["table"]) == number
    }
