"""The solver and `plan` on options with published values.

    python benchmarks/stopping.py FOLDER [--spots 100]

The puts are Longstaff and Schwartz's, by finite differences. The intervals of the max-call are Becker, Cheridito and
Jentzen's, at 95%. The same command continues a folder.
"""

import argparse
import itertools
import sys
import time
from typing import Any

import gymnasium as gym

from ito_agents import plan
from ito_envs import solutions
from ito_lab.rendering import markdown_table
from ito_lab.study import Run, run_study

PUTS = dict(
    zip(
        itertools.product((36.0, 40.0, 44.0), (0.2, 0.4), (1.0, 2.0)),  # the spot, the volatility and the years
        (4.478, 4.840, 7.101, 8.508, 2.314, 2.885, 5.312, 6.920, 1.110, 1.690, 3.948, 5.647),
        strict=True,
    )
)
CALLS = {
    2: {90: (8.060, 8.081), 100: (13.880, 13.910), 110: (21.336, 21.354)},
    5: {90: (16.633, 16.648), 100: (26.138, 26.174), 110: (36.745, 36.789)},
    10: {90: (26.189, 26.289), 100: (38.300, 38.367), 110: (50.834, 50.937)},
    50: {90: (53.883, 54.266), 100: (69.560, 69.945), 110: (85.204, 85.763)},
}


def one_run(arguments: dict[str, Any]) -> dict[str, Any]:
    env, started = gym.make("AmericanOption-v0", payoff="max-call", **arguments), time.process_time()
    policy = plan(env, seed=1)
    seconds = time.process_time() - started
    return {"value": policy.objective, "error": policy.objective_error, "bound": policy.upper_bound, "seconds": seconds}


def main() -> None:
    import stopping  # workers cannot import the main script

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--spots", type=int, nargs="+", choices=(90, 100, 110), default=[90, 100, 110])
    arguments = parser.parse_args()
    misses = [
        solutions.solve(gym.make("AmericanOption-v0", spot=spot, sigma=sigma, horizon=years)).objective - value
        for (spot, sigma, years), value in PUTS.items()
    ]
    print(f"The solver is within {max(map(abs, misses)):.4f} of all {len(misses)} puts.\n")
    cases = list(itertools.product(CALLS, arguments.spots))
    runs = [Run(f"{assets} from {spot}", {"assets": assets, "spot": spot}) for assets, spot in cases]
    results, rows = run_study(arguments.folder, {}, runs, stopping.one_run, progress=sys.stderr.isatty()), []
    for assets, spot in cases:
        found, (low, high) = results[f"{assets} from {spot}"], CALLS[assets][spot]
        value, gap = f"{found['value']:.3f} ± {found['error']:.3f}", found["bound"] / found["value"] - 1
        rows.append(
            [
                assets,
                spot,
                f"{low:.3f} to {high:.3f}",
                value,
                f"{found['bound']:.3f}",
                f"{gap:.1%}",
                round(found["seconds"]),
            ]
        )
    print(markdown_table(["assets", "spot", "published", "plan", "upper bound", "gap", "CPU seconds"], rows))


if __name__ == "__main__":
    main()
