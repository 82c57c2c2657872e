"""The long learning runs of the paper's agents, each against a closed form.

Run: python benchmarks/learning.py [--only NAME]... [--seed S]...
One seed of all the problems takes about two minutes. Exits with 1 if a figure is outside what it allows.
"""

import argparse
import contextlib
import functools
import json
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ito_agents import OfflineActorCritic, load
from ito_envs import ErgodicLQEnv, solutions
from ito_lab.commands.options import whole_number
from ito_lab.rendering import markdown_table

MERTON = Path(__file__).parents[1] / "examples" / "merton.py"
PAPER_SHARPE = {0.3: 1.78, -0.3: 2.10}  # Table 2 at sigma = 0.2
FIVE_ASSETS = {"mu": [0.1, 0.15, 0.2, 0.25, 0.3], "sigma": [0.2, 0.25, 0.3, 0.35, 0.4], "correlation": 0.3}
_OWN_MOTION = np.eye(3)[:, :, None]  # gives each row of a matrix, and so each state, a Brownian motion of its own
THREE_DIMENSIONS = {
    "A": [[-1.0, 0.3, 0.0], [0.0, -1.2, 0.4], [0.2, 0.0, -0.8]],
    "B": [[0.5, 0.0, 0.1], [0.2, 0.4, 0.0], [0.0, -0.2, 0.6]],
    "C": (_OWN_MOTION * [[0.2, 0.0, 0.0], [0.1, 0.1, 0.0], [0.0, 0.0, 0.2]]).tolist(),
    "D": (_OWN_MOTION * [[1.0, 0.0, 0.0], [0.0, -0.8, 0.2], [0.3, 0.0, 0.5]]).tolist(),
    "action_linear_cost": [2.0, -1.0, 1.0],
}
THREE_DIMENSIONS_SETTINGS = {
    "copies": 32, "learning_rate": 0.02, "schedule": "power", "decay_after": 3000, "decay_exponent": 1,
}  # fmt: skip


class Figure(NamedTuple):
    name: str
    value: float
    allowed: str
    met: bool


def at_least(name: str, value: float, bound: float) -> Figure:
    return Figure(name, value, f"at least {bound:g}", value >= bound)


def below(name: str, value: float, bound: float) -> Figure:
    return Figure(name, value, f"below {bound:g}", value < bound)


def train(env_id: str, agent: str, steps: int, seed: int, env: dict[str, Any], **settings: Any) -> tuple[dict, Any]:
    """Run `itogym train`. Returns what it prints, and the agent that it saves."""
    command = ["train", env_id, f"--agent={agent}", f"--steps={steps}", f"--seed={seed}"]
    for option, values in (("--env", env), ("--set", settings)):
        command += [f"{option}={key}={value}" for key, value in values.items()]
    with tempfile.TemporaryDirectory() as folder:
        command += ["--json", f"--out={folder}/run"]
        done = subprocess.run([sys.executable, "-m", "ito_lab", *command], capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"itogym {' '.join(command)} failed:\n{done.stderr}")
        return json.loads(done.stdout), load(f"{folder}/run/agent.npz")


def one_asset(mu: float, seed: int) -> list[Figure]:
    result, _ = train("MeanVariance-v0", "offline", 645_120_000, seed, {"mu": mu, "sigma": 0.2})
    return [
        at_least("Sharpe ratio", result["sharpe"], PAPER_SHARPE[mu]),
        below("distance of mean wealth from 1.4", abs(result["mean"] - 1.4), 0.05),
    ]


def five_assets(seed: int) -> list[Figure]:
    result, _ = train("MeanVariance-v0", "offline", 64_512_000, seed, FIVE_ASSETS)
    return [at_least("share of the optimal Sharpe ratio", result["sharpe"] / result["optimal_sharpe"], 0.9)]


def linear_quadratic(coefficients: dict[str, Any], steps: int, seed: int, **settings: Any) -> list[Figure]:
    """The policy's parameters are its slopes, its intercepts and the log variance of each action."""
    result, agent = train("ErgodicLQ-v0", "ergodic", steps, seed, {**coefficients, "truncate_after": None}, **settings)
    best = solutions.linear_quadratic_optimum(ErgodicLQEnv(**coefficients), continuous=True).policy
    policy = agent.parameters.policy
    # The family's log variances are those of each action given the ones before it.
    best_log_variance = 2 * np.log(np.diag(np.linalg.cholesky(best.covariance)))
    errors = {
        "slope": policy["slope"] - best.slope,
        "intercept": policy["intercept"] - best.intercept,
        "log variance": policy["log_variance"] - best_log_variance,
    }
    figures = [below(f"error of the {name}", float(np.abs(error).max()), 0.1) for name, error in errors.items()]
    return [*figures, below("regret", result["regret"], 0.002)]


@functools.cache
def merton_example() -> dict[str, Any]:
    with contextlib.redirect_stdout(None):
        return runpy.run_path(str(MERTON), run_name="__main__")


def merton(seed: int) -> list[Figure]:
    """The example itself, and for another seed its settings and budget."""
    example = merton_example()
    agent = example["agent"]
    if seed != agent.seed:
        agent = OfflineActorCritic(agent.env, seed=seed, **agent.settings).learn(agent.num_timesteps)
    fraction, log_rate = agent.mean_action([0.0])
    return [
        below("relative error of the risky fraction", abs(fraction / example["RISKY_FRACTION"] - 1), 0.05),
        below("relative error of the consumption rate", abs(np.exp(log_rate) / example["CONSUMPTION_RATE"] - 1), 0.05),
    ]


PROBLEMS: dict[str, Callable[[int], list[Figure]]] = {
    "long": functools.partial(one_asset, 0.3),
    "short": functools.partial(one_asset, -0.3),
    "five-assets": five_assets,
    "ergodic": functools.partial(linear_quadratic, {}, 100_000_000),
    "ergodic-b-c": functools.partial(linear_quadratic, {"B": 0.5, "C": 0.3}, 100_000_000),
    "ergodic-3d": functools.partial(linear_quadratic, THREE_DIMENSIONS, 100_000_000, **THREE_DIMENSIONS_SETTINGS),
    "merton": merton,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=list(PROBLEMS), help="default: all")
    parser.add_argument("--seed", action="append", type=whole_number(0), help="default: 0")
    arguments = parser.parse_args()
    seeds, rows = arguments.seed or [0], []
    for problem in arguments.only or PROBLEMS:
        print(f"Running {problem}.", file=sys.stderr)
        for figures in zip(*map(PROBLEMS[problem], seeds), strict=True):
            verdict = "met" if all(figure.met for figure in figures) else "missed"
            rows.append([problem, figures[0].name, *(figure.value for figure in figures), figures[0].allowed, verdict])
    print(markdown_table(["problem", "figure", *(f"seed {seed}" for seed in seeds), "allowed", "result"], rows))
    sys.exit(any(row[-1] == "missed" for row in rows))


if __name__ == "__main__":
    main()
