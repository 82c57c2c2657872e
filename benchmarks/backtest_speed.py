"""The CPU time of one retraining in the 20-stock backtest, beside a default `itogym train`. Needs the [data] extra.

Run: python benchmarks/backtest_speed.py [--end 2003]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

from ito_lab.backtest import allocate, backtest
from ito_lab.prices import load_prices

MOST_TIMES_TRAIN = 5


def seconds_of_train(folder: Path) -> float:
    before = os.times()
    command = [sys.executable, "-m", "ito_lab", "train", "MeanVariance-v0", "--out", str(folder)]
    subprocess.run(command, check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--end", help="the last date of the prices, for a shorter run")
    history = load_prices("sample:stocks", end=parser.parse_args().end)
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **details: events.append(event))

    def compilations() -> int:
        return sum(event.endswith("backend_compile_duration") for event in events)

    allocate(history)  # one retraining: start-up and compilation count, as they do in `train`
    first, compiled = time.process_time(), compilations()
    result = backtest(history)
    retrainings = result.horizons["start"].nunique()
    later, recompiled = (time.process_time() - first) / retrainings, compilations() - compiled
    with tempfile.TemporaryDirectory() as folder:
        train = min(seconds_of_train(Path(folder) / name) for name in "ab")

    print(result, end="\n\n")
    print(f"itogym train MeanVariance-v0: {train:.1f} CPU s")
    print(f"the first retraining, with start-up: {first:.1f} CPU s, {first / train:.2f} times; {compiled} compilations")
    print(f"each of {retrainings} more: {later:.1f} CPU s, {later / train:.2f} times; {recompiled} compilations in all")
    if recompiled or max(first, later) > MOST_TIMES_TRAIN * train:
        sys.exit(f"A retraining must take at most {MOST_TIMES_TRAIN} times `itogym train`, and compile nothing new.")


if __name__ == "__main__":
    main()
