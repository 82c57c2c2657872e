"""The mean return of examples/pendulum.py over several seeds. Its settings were chosen on seed 1000."""

import argparse
import runpy
import statistics
from pathlib import Path

from ito_lab.rendering import markdown_table

LEAST_RETURN = -250


def main() -> None:
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "pendulum.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--steps", type=int, default=example["STEPS"])
    arguments = parser.parse_args()
    returns = [float(example["mean_return"](example["train"](seed, arguments.steps))) for seed in arguments.seeds]
    median = statistics.median(returns)
    print(markdown_table(["seed", *map(str, arguments.seeds), "median"], [["mean return", *returns, median]]))
    if median <= LEAST_RETURN:
        raise SystemExit(f"The median is not above {LEAST_RETURN}.")


if __name__ == "__main__":
    main()
