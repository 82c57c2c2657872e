"""Peak memory of a process that learns, at one budget and at ten times as much. Needs Linux or macOS.

Run: python benchmarks/memory.py
Exits with 1 if the peak grows by more than a tenth.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

from ito_lab.rendering import markdown_table

MOST_GROWTH = 0.10
BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024
# At the larger budgets, keeping one byte for each step would exceed that.
CASES = {
    "offline": ("MeanVariance-v0", {}, 10_000_000),
    "online": ("MeanVariance-v0", {}, 4_000_000),
    "ergodic": ("ErgodicLQ-v0", {"truncate_after": None}, 4_000_000),
}


def learn(name: str, steps: int) -> int:
    from ito_lab.agents import make_agent  # not above: a child's peak starts from its parent's

    env_id, arguments, _ = CASES[name]
    make_agent(name, env_id, arguments, seed=0, settings={}).learn(steps)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_UNIT


def peak_bytes(name: str, steps: int) -> int:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as new_process:
        return new_process.submit(learn, name, steps).result()


def main() -> None:
    rows, growths = [], []
    for name, (_, _, steps) in CASES.items():
        short, long = peak_bytes(name, steps), peak_bytes(name, 10 * steps)
        growths.append(long / short - 1)
        rows.append([name, f"{steps:,}", round(short / 1e6), round(long / 1e6), f"{growths[-1]:+.1%}"])
    print(markdown_table(["agent", "steps", "peak, MB", "at ten times, MB", "growth"], rows))
    sys.exit(max(growths) > MOST_GROWTH)


if __name__ == "__main__":
    main()
