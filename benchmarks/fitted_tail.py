"""The fitted agent's worst runs, its warnings and its intervals, with default settings and 25,000 steps.

    python benchmarks/fitted_tail.py FOLDER [suite] [applied] [FIRST:END] [--seeds N ...]

`FIRST:END` are the seeds of generated problems, without the rotated products. The same command continues a folder.
"""

import argparse
import sys
import time
import warnings
from typing import Any

import numpy as np

from ito_agents import FittedActorCritic
from ito_envs import solutions
from ito_lab.rendering import markdown_table
from ito_lab.study import Run, run_study
from planner import is_product, names_in, problem

GOOD, BAD = 0.05, 0.2  # shares missed


def one_run(arguments: dict[str, Any]) -> dict[str, Any]:
    env, _, text = problem(arguments["name"])
    with warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        agent = FittedActorCritic(env, seed=arguments["seed"]).learn(25_000)
        seconds, score = time.process_time() - started, solutions.score(env, agent, episodes=192)
    low, high = agent.objective_interval or (np.inf, -np.inf)
    return {
        "missed": score.share_missed and float(np.nan_to_num(score.share_missed, nan=1e9, posinf=1e9)),
        "covers": bool(low <= score.objective <= high),
        "seconds": round(seconds),
        "filters": agent.has_memory,
        "warns": bool(agent.notes),
        "problem": text,
    }


def summary(results: list[dict[str, Any]]) -> str:
    scored = [each for each in results if each["missed"] is not None]
    shares, warns = (np.array([each[key] for each in scored]) for key in ("missed", "warns"))
    return (
        f"{len(scored)} of {len(results)} runs have a share missed. Its median is {np.median(shares):.2%}, and the "
        f"worst {shares.max():.1%}. {np.sum(shares <= GOOD)} miss at most {GOOD:.0%}, of which "
        f"{np.sum(warns[shares <= GOOD])} warn. {np.sum(shares > BAD)} miss more than {BAD:.0%}, of which "
        f"{np.sum(warns[shares > BAD])} warn. The interval covers in {sum(each['covers'] for each in results)}, "
        f"and {sum(each['filters'] for each in results)} have a filter."
    )


def main() -> None:
    import fitted_tail  # workers cannot import the main script

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("groups", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    names = [name for group in arguments.groups for name in names_in(group) if not is_product(name)]
    runs = [Run(f"{name} {seed}", {"name": name, "seed": seed}) for seed in arguments.seeds for name in names]
    results = run_study(arguments.folder, {}, runs, fitted_tail.one_run, progress=sys.stderr.isatty())
    columns = ["missed", "covers", "warns", "filters", "seconds", "problem"]
    print(markdown_table(["run", *columns], [[name, *map(each.get, columns)] for name, each in results.items()]))
    print(f"\n{summary(list(results.values()))}")


if __name__ == "__main__":
    main()
