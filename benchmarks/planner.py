"""How much of the possible gain `plan` misses, with default settings.

    python benchmarks/planner.py FOLDER [suite] [applied] [large] [FIRST:END] [--seed N]

`FIRST:END` are the seeds of generated problems. Every third is a rotated product. The same command continues a folder.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from applied_problems import APPLIED
from ito_agents import plan
from ito_envs import solutions
from ito_lab.problems import suite_ids
from ito_lab.rendering import markdown_table
from ito_lab.study import Run, run_study
from large_problems import LARGE, Product
from random_problems import draw


def names_in(group: str) -> Iterator[str]:
    known = {"suite": suite_ids(), "applied": APPLIED, "large": LARGE}
    return iter(known[group]) if group in known else map(str, range(*map(int, group.split(":"))))


def is_product(name: str) -> bool:
    return name.isdigit() and int(name) % 3 == 1


def make(name: str) -> Any:
    """A generated problem that is no product, an applied one, or one of the suite's."""
    return draw(int(name)).env() if name.isdigit() else APPLIED[name]() if name in APPLIED else gym.make(name)


def problem(name: str) -> tuple[Any, Callable[[Any], float | None], str]:
    """The environment, what a policy misses on it, and a description."""
    if name in LARGE:
        return LARGE[name].env(), LARGE[name].missed, ""
    if is_product(name):
        product = Product.draw(int(name))
        return product.env(), product.missed, product.describe()
    env = make(name)
    text = draw(int(name)).describe() if name.isdigit() else ""

    def missed(policy: Any) -> float | None:
        solutions.solve(env)  # where it refuses, scoring would take long and give no share
        return solutions.score(env, policy, episodes=192).share_missed

    return env, missed, text


def one_run(arguments: dict[str, Any]) -> dict[str, Any]:
    env, missed, text = problem(arguments["name"])
    with warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        policy = plan(env, seed=arguments["seed"])
        seconds, memory = time.process_time() - started, psutil.Process().memory_info().rss
        try:
            share = missed(policy)
        except solutions.Unsolvable:
            share = None
    share = share if share is None else float(np.nan_to_num(share, nan=1e9, posinf=1e9))
    return {"missed": share, "seconds": seconds, "megabytes": memory >> 20, "notes": policy.notes, "problem": text}


def main() -> None:
    import planner  # workers cannot import the main script

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("groups", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    runs = [Run(name, {"name": name, "seed": arguments.seed}) for group in arguments.groups for name in names_in(group)]
    results = run_study(arguments.folder, {}, runs, planner.one_run, progress=sys.stderr.isatty())
    rows = [
        [name, each["missed"], round(each["seconds"]), len(each["notes"]), each["problem"]]
        for name, each in results.items()
    ]
    print(markdown_table(["problem", "share missed", "seconds", "warnings", ""], rows))
    shares = np.array([each["missed"] for each in results.values() if each["missed"] is not None])
    print(
        f"\n{len(shares)} of {len(results)} have a share. Its median is {np.median(shares):.2%}, "
        f"{np.sum(shares <= 0.02)} miss at most 2%, {np.sum(shares > 0.1)} more than 10%, "
        f"and the worst {shares.max():.1%}."
    )


if __name__ == "__main__":
    main()
