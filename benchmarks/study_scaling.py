"""How much faster `itogym reproduce table2` runs on two cores than on one. Needs Linux and an idle machine.

Run: python benchmarks/study_scaling.py [--runs 2] [--steps N]
The defaults take about a minute.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from ito_lab.rendering import markdown_table
from ito_lab.study import read_study

CELLS = ["--cell=-0.3,0.2", "--cell=0.3,0.2"]


class Timing(NamedTuple):
    seconds: float
    results: dict


def timed(cores: list[int], runs: int, steps: str) -> Timing:
    """The whole command, held to `cores`: otherwise a lone worker would draw its noise on the second core."""
    with tempfile.TemporaryDirectory() as folder:
        options = [*CELLS, f"--runs={runs}", f"--steps={steps}", f"--jobs={len(cores)}", f"--out={folder}"]
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "ito_lab", "reproduce", "table2", *options],
            check=True,
            stdout=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        return Timing(time.perf_counter() - started, read_study(Path(folder))[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2, help="runs of each of two cells")
    parser.add_argument("--steps", default="645120000", help="steps a run (default: the paper's budget)")
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("This benchmark needs two cores.")
    full = [timed(cores[:count], arguments.runs, arguments.steps) for count in (1, 2)]
    if full[0].results != full[1].results:
        sys.exit("One core and two gave different results.")
    fixed = [timed(cores[:count], arguments.runs, "1").seconds for count in (1, 2)]
    lines = {
        "whole command": [timing.seconds for timing in full],
        "imports, compilation and report (runs of one batch)": fixed,
        "learning (the difference)": [timing.seconds - start for timing, start in zip(full, fixed, strict=True)],
    }
    rows = [[name, round(one, 1), round(two, 1), round(one / two, 2)] for name, (one, two) in lines.items()]
    print(markdown_table(["part", "one core, s", "two cores, s", "speed-up"], rows))


if __name__ == "__main__":
    main()
