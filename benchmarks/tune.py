"""Choose the settings that `itogym compare` uses. Every agent gets six candidates on two seeds of its own.

    python benchmarks/tune.py --out runs/tuning [--agents ppo,sac] [--jobs N]

The winners go to lab/ito_lab/problems/presets/, and every candidate's score to scores.csv in the folder.
"""

import argparse
import math
from pathlib import Path
from statistics import fmean
from typing import Any

from ito_lab.agents import agent_kind
from ito_lab.commands.study_options import add_study_options
from ito_lab.compare.entrants import Entrant
from ito_lab.compare.plan import FIRST_TUNING_SEED, simulated_time, trial_arguments
from ito_lab.compare.trial import run_trial
from ito_lab.files import csv_text, json_text, write_atomically
from ito_lab.problems import open_problem, presets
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
        "network": table(
            {},
            "copies optimizer learning_rate policy_learning_rate decay_after decay_exponent",
            (64, "rmsprop", 0.01, 0.003, 1.0, 1.0),
            (64, "adam", 0.02, 0.005, 1.0, 1.0),
            (128, "rmsprop", 0.03, 0.005, 1.0, 1.0),
            (128, "adam", 0.02, 0.01, 0.5, 1.0),
            (32, "adam", 0.01, 0.003, 2.0, 1.0),
            (32, "adam", 0.01, 0.001, 5.0, 1.0),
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
        "sac": table(
            {**LQ_REPLAY, "copies": 25},
            "learning_rate tau ent_coef discount_rate n_steps",
            (0.003, 0.1, 0.005, 0.5, 1),
            (0.003, 0.5, 0.002, 0.2, 1),
            (0.003, 0.5, 0.01, 0.2, 1),
            (0.003, 1.0, 0.005, 0.1, 1),
            (0.001, 0.5, 0.005, 0.3, 1),
            (0.003, 0.3, "auto_0.01", 0.3, 1),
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
        "sac": table(
            {**PORTFOLIO_REPLAY, "train_freq": 3},
            "learning_rate tau ent_coef n_steps multiplier_step_size",
            (0.003, 0.1, 0.002, 10, 0.3),
            (0.003, 0.1, 0.01, 10, 0.2),
            (0.003, 0.05, 0.002, 25, 0.2),
            (0.001, 0.1, 0.005, 25, 0.3),
            (0.003, 0.02, 0.005, 60, 0.3),
            (0.003, 0.1, "auto_0.01", 10, 0.2),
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


def tune(env_id: str, names: list[str], folder: Path, **where: Any) -> tuple[Data, list[list[Any]]]:
    """The best candidate of each agent by its mean score, and a row for every candidate."""
    problem = open_problem(env_id, {})
    score, dt = problem.score, problem.metadata["dt"]
    steps = round(simulated_time(problem, None) / dt)
    runs = []
    for name in names:
        assert len(CANDIDATES[env_id][name]) == CANDIDATES_EACH, f"{name} has another budget than the rest"
        agent, fixed = agent_kind(name).spelt_out()
        for index, settings in enumerate(CANDIDATES[env_id][name]):
            arguments = trial_arguments(
                env_id, {}, score, Entrant(name, agent, {**fixed, **settings}, "given"), steps, 1, {}
            )
            runs += [Run(f"{name} {index} {seed}", {**arguments, "seed": seed}) for seed in SEEDS]
    results = run_study(folder / env_id, {"env": env_id, "steps": steps}, runs, run_trial, **where)

    sign, chosen, rows = -1 if score == "regret" else 1, {}, []
    for name in names:
        scores = [
            [results[f"{name} {index} {seed}"]["figures"].get(score) for seed in SEEDS]
            for index in range(CANDIDATES_EACH)
        ]
        merits = [-math.inf if None in each else sign * fmean(each) for each in scores]
        best = merits.index(max(merits))
        chosen[name] = CANDIDATES[env_id][name][best]
        rows += [[env_id, name, index, index == best, score, *each] for index, each in enumerate(scores)]
    return {"task": env_id, "dt": dt, "steps": steps, "agents": chosen}, rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--env", choices=CANDIDATES, help="tune on this environment only")
    parser.add_argument("--agents", type=lambda text: text.split(","), help="tune only these")
    add_study_options(parser)
    arguments = parser.parse_args()
    known = {name for agents in CANDIDATES.values() for name in agents}
    if unknown := set(arguments.agents or ()) - known:
        parser.error(f"there are no candidates for {', '.join(unknown)}; choose from {', '.join(sorted(known))}")
    folder, rows = arguments.out or Path("runs/tuning"), []
    for env_id in [arguments.env] if arguments.env else CANDIDATES:
        names = [name for name in CANDIDATES[env_id] if name in (arguments.agents or known)]
        found, more = tune(env_id, names, folder, jobs=arguments.jobs, scheduler=arguments.scheduler)
        stored = presets.read_presets(task := found.pop("task"))
        stored["tuned"].update(found, agents={**stored["tuned"]["agents"], **found["agents"]})
        write_atomically(presets.FOLDER / f"{task}.json", json_text(stored))
        rows += more
    header = ["env", "agent", "candidate", "chosen", "score", *(f"seed_{seed}" for seed in SEEDS)]
    write_atomically(folder / "scores.csv", csv_text(header, rows))
    print(terminal_table(header, rows))


if __name__ == "__main__":
    main()
