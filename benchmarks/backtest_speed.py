"""The CPU time of the portfolio commands, beside a default `itogym train`. Needs the [data] extra.

Run: python benchmarks/backtest_speed.py [--newton]

Each is a whole command, with its start-up and compilation. `--newton` adds the two that train Newton on 20 stocks.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ito_lab.rendering import markdown_table

TRAIN = "train MeanVariance-v0"
ANCHORED = [
    "backtest sample:stocks --agents anchored",
    "allocate 500-assets.csv",
    "backtest 500-assets.csv --agents anchored",
]
NEWTON = ["allocate sample:stocks --strategy newton", "train --prices sample:stocks"]


def write_market(path: Path, assets: int = 500, rows: int = 11 * 252) -> None:
    """Ten years and one horizon. The alphas are large, so that `anchored` has its whole problem to solve."""
    rng = np.random.default_rng(0)
    drifts = rng.normal(0.08, 0.1, assets) / 252
    steps = drifts + 0.01 * rng.standard_normal((rows, 1)) + 0.015 * rng.standard_normal((rows, assets))
    prices = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), pd.bdate_range("2010-01-04", periods=rows, name="date"))
    prices.add_prefix("S").to_csv(path, float_format="%.4f")


def cpu_seconds(line: str, folder: str) -> float:
    uncached = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    before = os.times()
    command = [sys.executable, "-m", "ito_lab", *line.split()]
    subprocess.run(command, check=True, capture_output=True, cwd=folder, env=uncached)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--newton", action="store_true")
    lines = [TRAIN, *ANCHORED, *NEWTON * parser.parse_args().newton]
    with tempfile.TemporaryDirectory() as folder:
        write_market(Path(folder) / "500-assets.csv")
        seconds = {line: cpu_seconds(line, folder) for line in lines}
    rows = [[f"`itogym {line}`", f"{own:.1f}", f"{own / seconds[TRAIN]:.1f}"] for line, own in seconds.items()]
    print(markdown_table(["Command", "CPU seconds", "Times the first"], rows))


if __name__ == "__main__":
    main()
