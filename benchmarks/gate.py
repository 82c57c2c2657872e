"""Whether every agent still learns as well as it did when `gate.json` was recorded, within sampling error.

    python benchmarks/gate.py [--only WORD] [--first-seed N] [--seeds N] [--out DIR] [--record]

Run it after a change to the agents. It takes about five minutes on two cores, and exits with 1 if a case has become
worse. Its seeds differ from the recorded ones, so a change of the random streams is no reason to record again.
"""

import argparse
import json
import math
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import stats

import ito_agents
from ito_envs import solutions
from ito_lab.rendering import markdown_table
from ito_lab.study import Run, run_study

RECORD = Path(__file__).with_name("gate.json")
RECORDED_SEEDS = range(300, 308)
FALSE_ALARMS = 0.001  # of each comparison
LEAST, MOST = 0.001, 10.0  # shares missed beyond these are all alike
NETWORKS = {"policy": "network", "critic": "network"}


class Case(NamedTuple):
    agent: str
    env: str
    steps: int
    settings: dict[str, Any] | None = None
    copies: int = 1


CASES = {
    "fitted, double well": Case("FittedActorCritic", "DoubleWell-v0", 6_000),
    "fitted, execution": Case("FittedActorCritic", "Execution-v0", 6_000),
    "fitted, portfolio": Case("FittedActorCritic", "MeanVariance-v0", 15_000),
    "fitted, Merton": Case("FittedActorCritic", "Merton-v0", 6_000),
    "fitted, balance": Case("FittedActorCritic", "Balance-v0", 6_000),
    "fitted, escape": Case("FittedActorCritic", "Escape-v0", 6_000),
    "q-learning, double well": Case("QLearning", "DoubleWell-v0", 15_000),
    "q-learning, execution": Case("QLearning", "Execution-v0", 15_000),
    "q-learning, affine": Case("QLearning", "ErgodicLQ-v0", 50_000, {"policy": "affine", "critic": "quadratic"}),
    "Newton, portfolio": Case("NewtonActorCritic", "MeanVariance-v0", 60_000),
    "Newton, regulator, Gym engine": Case("NewtonActorCritic", "ErgodicLQ-v0", 20_000, {"engine": "gym"}),
    "offline, portfolio": Case("OfflineActorCritic", "MeanVariance-v0", 50_000_000),
    "offline, networks": Case("OfflineActorCritic", "Execution-v0", 1_000_000, NETWORKS),
    "online, portfolio": Case("OnlineActorCritic", "MeanVariance-v0", 2_000_000),
    "online, networks": Case("OnlineActorCritic", "DoubleWell-v0", 500_000, NETWORKS, copies=32),
    "ergodic, regulator": Case("ErgodicActorCritic", "ErgodicLQ-v0", 2_000_000),
    "ergodic, networks, Gym engine": Case(
        "ErgodicActorCritic", "ErgodicLQ-v0", 200_000, {**NETWORKS, "engine": "gym"}, copies=32
    ),
    "EMV": Case("EMV", "MeanVariance-v0", 50_000_000),
}


def share_missed(case: Case, seed: int) -> float:
    env = gym.make(case.env) if case.copies == 1 else gym.make_vec(case.env, case.copies)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about what so short a run has learnt
        try:
            agent = getattr(ito_agents, case.agent)(env, seed=seed, **case.settings or {}).learn(case.steps)
        except ito_agents.DivergenceError:
            return MOST
        share = solutions.score(gym.make(case.env), agent, episodes=256).share_missed
    return MOST if share is None or math.isnan(share) else min(share, MOST)


def one_run(arguments: dict[str, Any]) -> dict[str, float]:
    return {"share_missed": share_missed(CASES[arguments["case"]], arguments["seed"])}


def logarithms(shares: Sequence[float]) -> np.ndarray:
    return np.log(np.clip(shares, LEAST, MOST))


def worsening(now: Sequence[float], recorded: Sequence[float]) -> tuple[float, float]:
    """By how many standard errors `now` is worse, and the most that chance allows."""
    new, old = logarithms(now), logarithms(recorded)
    # The record alone gives the spread, or one wild run would widen its own allowance.
    error = max(old.std(ddof=1), 0.05) * math.sqrt(1 / len(new) + 1 / len(old))
    return float((new.mean() - old.mean()) / error), float(stats.t.isf(FALSE_ALARMS, len(old) - 1))


def measured(names: list[str], seeds: range, folder: str) -> dict[str, list[float]]:
    import gate  # workers cannot import the main script

    runs = [Run(f"{name} {seed}", {"case": name, "seed": seed}) for name in names for seed in seeds]
    results = run_study(folder, {}, runs, gate.one_run, progress=sys.stderr.isatty())
    return {name: [results[f"{name} {seed}"]["share_missed"] for seed in seeds] for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="run the cases whose name holds this word")
    parser.add_argument("--first-seed", type=int, default=RECORDED_SEEDS.stop)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--out", help="keep the runs here, so that the same command continues")
    parser.add_argument("--record", action="store_true", help="replace the record of these cases")
    arguments = parser.parse_args()
    if not (names := [name for name in CASES if arguments.only in name]):
        parser.error(f"No case has {arguments.only!r} in its name. They are: {'; '.join(CASES)}.")
    seeds = RECORDED_SEEDS if arguments.record else range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    with tempfile.TemporaryDirectory() as scratch:
        shares = measured(names, seeds, arguments.out or scratch)
    recorded = json.loads(RECORD.read_text(encoding="utf-8")) if RECORD.exists() else {}
    if arguments.record:
        recorded |= {name: [float(f"{share:.3g}") for share in each] for name, each in shares.items()}
        lines = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in recorded.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        return
    changes = {name: worsening(each, recorded[name]) for name, each in shares.items()}
    rows = [
        [name, *(math.exp(logarithms(each[name]).mean()) for each in (recorded, shares)), round(changes[name][0], 1)]
        for name in names
    ]
    print(markdown_table(["case", "recorded", "now", "standard errors worse"], rows))
    worse = [name for name, (change, allowed) in changes.items() if change > allowed]
    # Many small losses, none of which stands out, add up.
    if sum(change for change, _ in changes.values()) / math.sqrt(len(changes)) > changes[names[0]][1]:
        worse.append("all cases together")
    if worse:
        sys.exit(f"Worse than recorded: {'; '.join(worse)}.")


if __name__ == "__main__":
    main()
