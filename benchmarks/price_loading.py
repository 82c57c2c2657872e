"""Time and peak memory of `load_prices` on made-up daily files of growing size. Needs Linux.

Run: python benchmarks/price_loading.py [--layouts wide long xlsx]
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from ito_lab.prices import load_prices
from ito_lab.rendering import markdown_table

SIZES = [(125, 10), (500, 10), (125, 40), (500, 40)]  # assets, years


def write(path: Path, layout: str, assets: int, years: int) -> None:
    steps = 0.005 * np.random.default_rng(0).standard_normal((252 * years, assets))
    dates = pd.bdate_range("1980-01-01", periods=len(steps)).strftime("%Y-%m-%d").rename("date")
    names = pd.Index([f"A{number}" for number in range(assets)], name="ticker")
    table = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates, names).round(4)
    if layout == "xlsx":
        table.to_excel(path)
    else:
        (table if layout == "wide" else table.stack().rename("close")).to_csv(path)


def peak_megabytes() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def measure(path: Path) -> tuple[int, float, float]:
    """Return the number of prices, the CPU seconds, and the memory beyond that of the imports."""
    memory, started = peak_megabytes(), time.process_time()
    count = load_prices(path).prices.size
    return count, time.process_time() - started, peak_megabytes() - memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", nargs="+", choices=["wide", "long", "xlsx"], default=["wide", "long"])
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for layout in parser.parse_args().layouts:
            for assets, years in SIZES:
                path = Path(folder) / ("prices.xlsx" if layout == "xlsx" else "prices.csv")
                write(path, layout, assets, years)
                with multiprocessing.get_context("spawn").Pool(1) as pool:  # a fresh process has a fresh peak
                    count, seconds, memory = pool.apply(measure, (path,))
                per_price = round(1e6 * seconds / count, 2), round(1e6 * memory / count)
                rows.append([layout, assets, years, round(seconds, 2), round(memory), *per_price])
    print(markdown_table(["layout", "assets", "years", "CPU s", "MB", "µs per price", "bytes per price"], rows))


if __name__ == "__main__":
    main()
