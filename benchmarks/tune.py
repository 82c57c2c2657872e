"""Choose the settings that `itogym compare` uses, on seeds of their own.

    python benchmarks/tune.py            six candidates for every agent, on the paper's two tasks
    python benchmarks/tune.py --suite    the searches of suite_search.py, for PPO and SAC

The winners go to lab/ito_lab/problems/presets/, and every candidate's score to scores.csv in the folder.
Repeat the command to resume it.
"""

import argparse
import json
import math
from pathlib import Path
from statistics import fmean
from typing import Any

import suite_search
from ito_lab.agents import agent_kind
from ito_lab.commands.study_options import add_study_options
from ito_lab.compare import suite
from ito_lab.compare.entrants import Entrant
from ito_lab.compare.plan import FIRST_TUNING_SEED, simulated_time, trial_arguments
from ito_lab.compare.results import LOWER_IS_BETTER
from ito_lab.compare.trial import run_trial
from ito_lab.files import csv_text, json_text, write_atomically
from ito_lab.problems import open_problem, presets, suite_ids
from ito_lab.rendering import terminal_table
from ito_lab.study import Run, run_study

Data = dict[str, Any]

SEEDS = (FIRST_TUNING_SEED, FIRST_TUNING_SEED + 1)
CANDIDATES_EACH = 6


def table(common: Data, names: str, *rows: tuple[Any, ...]) -> list[Data]:
    return [{**common, **dict(zip(names.split(), row, strict=True))} for row in rows]


LQ = {"anneal_steps": 50_000, "action_range": 2.0}
LQ_REPLAY = {**LQ, "net_arch": [64, 64], "learning_starts": 2000}
LQ_PPO = table(
    {**LQ, "copies": 10, "batch_size": 500},
    "n_steps n_epochs learning_rate gae_lambda discount_rate log_std_init",
    (100, 10, 0.003, 0.95, 0.2, -1.0),
    (100, 10, 0.003, 0.8, 0.1, -1.0),
    (100, 10, 0.001, 0.9, 0.1, -1.5),
    (100, 10, 0.01, 0.9, 0.3, -0.5),
    (50, 10, 0.003, 0.5, 0.1, -1.0),
    (50, 5, 0.003, 0.9, 0.05, -1.5),
)
PORTFOLIO = {"anneal_steps": 129_024}
PORTFOLIO_REPLAY = {**PORTFOLIO, "net_arch": [64, 64], "learning_starts": 8064, "copies": 32}
PORTFOLIO_PPO = table(
    {**PORTFOLIO, "copies": 16, "n_steps": 252, "batch_size": 1008},
    "n_epochs learning_rate gae_lambda log_std_init action_range multiplier_step_size",
    (10, 0.001, 0.95, -1.0, 5.0, 0.2),
    (5, 0.003, 0.98, -1.0, 5.0, 0.1),
    (5, 0.001, 0.98, -1.0, 10.0, 0.1),
    (5, 0.003, 0.95, -1.5, 10.0, 0.1),
    (5, 0.01, 0.98, -1.0, 10.0, 0.2),
    (10, 0.01, 0.99, -0.5, 5.0, 0.1),
)

NEWTON = table(
    {}, "exploration action_weights", *((width, weights) for weights in (True, False) for width in (3.0, 2.0, 5.0))
)

CANDIDATES: dict[str, dict[str, list[Data]]] = {
    "ErgodicLQ-v0": {
        "newton": NEWTON,
        "ergodic": table(
            {"decay_exponent": 0.75},
            "learning_rate schedule decay_after",
            (0.01, "log", 1.0),
            (0.03, "log", 1.0),
            (0.1, "log", 1.0),
            (0.01, "constant", 1.0),
            (0.03, "power", 50.0),
            (0.05, "power", 20.0),
        ),
        "ppo": LQ_PPO,
        "ppo-linear": LQ_PPO,
        "a2c": table(
            {**LQ, "copies": 10},
            "n_steps learning_rate gae_lambda discount_rate log_std_init normalize_advantage",
            (20, 0.001, 1.0, 0.3, -1.0, False),
            (20, 0.0003, 0.95, 0.5, -1.5, True),
            (50, 0.001, 0.95, 0.2, -1.0, True),
            (50, 0.003, 0.95, 0.5, -1.5, False),
            (100, 0.002, 0.97, 0.3, -1.0, True),
            (10, 0.002, 0.8, 0.2, -1.5, False),
        ),
        "td3": table(
            {**LQ_REPLAY, "copies": 25},
            "learning_rate tau action_noise target_policy_noise discount_rate",
            (0.003, 0.5, 0.3, 0.02, 0.2),
            (0.003, 1.0, 0.3, 0.02, 0.1),
            (0.003, 0.5, 0.5, 0.0, 0.2),
            (0.001, 0.5, 0.3, 0.02, 0.3),
            (0.01, 0.5, 0.3, 0.02, 0.2),
            (0.003, 0.5, 0.15, 0.02, 0.1),
        ),
    },
    "MeanVariance-v0": {
        "newton": NEWTON,
        "offline": table(
            {"multiplier_every": 1, "multiplier_learning_rate": 0.1},
            "batch_size learning_rate decay_after",
            (4, 0.3, 10.0),
            (4, 0.3, 100.0),
            (4, 1.0, 10.0),
            (8, 1.0, 10.0),
            (8, 0.5, 50.0),
            (16, 1.5, 10.0),
        ),
        "network": table(
            {"decay_exponent": 1.0},
            "batch_size learning_rate policy_learning_rate decay_after",
            (4, 0.03, 0.01, 30.0),
            (4, 0.03, 0.03, 20.0),
            (8, 0.03, 0.02, 20.0),
            (8, 0.05, 0.05, 10.0),
            (16, 0.05, 0.03, 15.0),
            (16, 0.1, 0.06, 8.0),
        ),
        "ppo": PORTFOLIO_PPO,
        "ppo-linear": PORTFOLIO_PPO,
        "a2c": table(
            {**PORTFOLIO, "copies": 16, "multiplier_step_size": 0.1},
            "n_steps learning_rate gae_lambda log_std_init normalize_advantage",
            (252, 0.003, 0.98, -1.0, True),
            (252, 0.001, 1.0, -1.0, False),
            (252, 0.01, 0.95, -1.0, True),
            (126, 0.002, 0.98, -1.5, True),
            (63, 0.001, 0.98, -1.0, False),
            (21, 0.002, 0.95, -0.5, True),
        ),
        "td3": table(
            {**PORTFOLIO_REPLAY, "train_freq": 2, "multiplier_step_size": 0.2},
            "learning_rate tau action_noise target_policy_noise n_steps",
            (0.003, 0.1, 0.5, 0.05, 10),
            (0.003, 0.05, 0.5, 0.05, 25),
            (0.001, 0.1, 0.3, 0.05, 25),
            (0.003, 0.02, 0.5, 0.1, 60),
            (0.0003, 0.2, 0.5, 0.05, 10),
            (0.003, 0.2, 0.8, 0.0, 10),
        ),
    },
}


def store(env_id: str, search: str, steps: int, winners: dict[str, Data]) -> None:
    stored = {"format_version": presets.FORMAT_VERSION, **presets.read_presets(env_id)}
    agents = {**stored.get(search, {}).get("agents", {}), **winners}
    stored[search] = {"dt": open_problem(env_id, {}).metadata["dt"], "steps": steps, "agents": agents}
    write_atomically(presets.FOLDER / f"{env_id}.json", json_text(stored))


def tune(env_id: str, names: list[str], folder: Path, **where: Any) -> list[list[Any]]:
    """Store the best candidate of each agent by its mean score, and return a row for every candidate."""
    problem = open_problem(env_id, {})
    score, steps = problem.score, round(simulated_time(problem, None) / problem.metadata["dt"])
    runs = []
    for name in names:
        assert len(CANDIDATES[env_id][name]) == CANDIDATES_EACH, f"{name} has another budget than the rest"
        agent, fixed = agent_kind(name).spelt_out()
        for index, settings in enumerate(CANDIDATES[env_id][name]):
            who = Entrant(name, agent, {**fixed, **settings}, "given")
            arguments = trial_arguments(env_id, {}, score, who, steps, checkpoints=1, labels={})
            runs += [Run(f"{name} {index} {seed}", {**arguments, "seed": seed}) for seed in SEEDS]
    results = run_study(folder / env_id, {"env": env_id, "steps": steps}, runs, run_trial, **where)

    sign, chosen, rows = -1 if score in LOWER_IS_BETTER else 1, {}, []
    for name in names:
        scores = [
            [results[f"{name} {index} {seed}"]["figures"].get(score) for seed in SEEDS]
            for index in range(CANDIDATES_EACH)
        ]
        means = [None if None in each else fmean(each) for each in scores]
        best = max(range(CANDIDATES_EACH), key=lambda index: -math.inf if means[index] is None else sign * means[index])
        chosen[name] = CANDIDATES[env_id][name][best]
        for index, settings in enumerate(CANDIDATES[env_id][name]):
            rows.append([env_id, name, index == best, score, means[index], json.dumps(settings)])
    store(env_id, "tuned", steps, chosen)
    return rows


def _searched(runs: dict[str, Data], folder: Path, **where: Any) -> dict[str, list[Data]]:
    shared = {"steps": suite.STEPS, "seed": FIRST_TUNING_SEED}
    study = [Run(name, {**each, **shared}) for name, each in runs.items()]
    results = run_study(folder / suite.NAME, shared, study, suite_search.search, **where)
    return {name: results[name]["candidates"] for name in runs}


def _row(env_id: str, name: str, candidate: Data, is_chosen: bool) -> list[Any]:
    return [env_id, name, is_chosen, "share_missed", candidate["share_missed"], json.dumps(candidate["settings"])]


def tune_ppo(ids: list[str], folder: Path, **where: Any) -> list[list[Any]]:
    """Store the winner on each problem, and return a row for every candidate."""
    rows = []
    for env_id, candidates in _searched({each: {"env": each} for each in ids}, folder, **where).items():
        best = min(candidates, key=suite_search.badness)
        store(env_id, suite.NAME, suite.STEPS, {"ppo": best["settings"]})
        rows += [_row(env_id, "ppo", each, each is best) for each in candidates]
    return rows


def tune_sac(ids: list[str], folder: Path, **where: Any) -> list[list[Any]]:
    """Store the one setting whose geometric mean is least, for all `ids`."""
    candidates, problems = suite_search.SAC_CANDIDATES, suite_search.SAC_PROBLEMS
    runs = {f"{each} sac {i}": {"env": each, "sac": sac} for i, sac in enumerate(candidates) for each in problems}
    found = _searched(runs, folder, **where)
    trials = [[found[f"{each} sac {index}"][0] for each in problems] for index in range(len(candidates))]
    means = [suite.geometric_mean([suite_search.badness(run)[0] for run in each], cap=10.0) for each in trials]
    best = means.index(min(means))
    for env_id in ids:
        settings = {**candidates[best], **suite_search.for_the_task(env_id, suite.STEPS)}
        store(env_id, suite.NAME, suite.STEPS, {"sac": settings})
    return [
        _row(env_id, "sac", each, index == best)
        for index, own in enumerate(trials)
        for env_id, each in zip(problems, own, strict=True)
    ]


def store_network(ids: list[str], folder: Path, **where: Any) -> list[list[Any]]:
    for env_id in ids:
        settings = suite_search.network_settings(open_problem(env_id, {}).metadata)
        store(env_id, suite.NAME, suite.STEPS, {"network": settings})
    return []


SUITE_SEARCHES = {"ppo": tune_ppo, "sac": tune_sac, "network": store_network}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--suite", action="store_true", help="tune the suite's baselines")
    parser.add_argument("--env", action="append", help="tune on this environment only; may be repeated")
    parser.add_argument("--agents", type=lambda text: text.split(","), help="tune only these")
    add_study_options(parser)
    arguments = parser.parse_args()
    known = dict.fromkeys(suite_ids(), SUITE_SEARCHES) if arguments.suite else CANDIDATES
    agents = list(dict.fromkeys(name for each in known.values() for name in each))
    for asked, choices in ((arguments.env, known), (arguments.agents, agents)):
        if unknown := set(asked or ()) - set(choices):
            parser.error(f"there are no candidates for {', '.join(unknown)}; choose from {', '.join(choices)}")
    ids, names = arguments.env or list(known), arguments.agents or agents
    folder, where = arguments.out or Path("runs/tuning"), {"jobs": arguments.jobs, "scheduler": arguments.scheduler}
    if arguments.suite:
        rows = [row for name in names for row in SUITE_SEARCHES[name](ids, folder, **where)]
    else:
        rows = [row for each in ids for row in tune(each, [n for n in names if n in known[each]], folder, **where)]
    header = ["env", "agent", "chosen", "score", "value", "settings"]
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "scores.csv", csv_text(header, rows))
    print(terminal_table(header[:-1], [row[:-1] for row in rows]))


if __name__ == "__main__":
    main()
