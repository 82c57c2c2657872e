"""Run the studies behind docs/results.md, and write their runs to docs/results/.

    python benchmarks/results.py PART [--agents NAME,...] [--seeds N] [--out DIR] [--jobs N]

    suite        every agent on the eleven problems
    unseen       the fitted agent on applied and generated problems, and the baselines on the first generated ones
    time-step    the paper's agent with networks, the proximal example and PPO, at ten times dt, dt and a tenth
    paper-tasks  the paper's two tasks, where some agents are told the form of the answer
    sindy        PySINDy with model-predictive control; `pip install pysindy` first
    fitted-tasks the fitted agent on Gymnasium's tasks and on decisions; `pip install ".[mujoco]" pcgym==0.1.8` first
    planner      `plan` on the suite, and on applied, large and generated problems

The same command continues a folder. A new run replaces the row of its seed, and `docs/scripts/results.py` then rewrites
the page. No setting was chosen on these seeds, or on the generated problems of `unseen`.
"""

import argparse
import csv
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fitted_tasks
import planner
import suite_search
from applied_problems import APPLIED
from ito_lab.commands.study_options import add_study_options
from ito_lab.compare import suite
from ito_lab.compare.entrants import Entrant, entrant, full_name
from ito_lab.compare.plan import FIRST_TUNING_SEED, simulated_time, trial_arguments
from ito_lab.compare.trial import problem_of, run_trial
from ito_lab.files import csv_text, write_atomically
from ito_lab.problems import open_problem, suite_ids
from ito_lab.problems.presets import read_presets
from ito_lab.study import Run, run_study
from random_problems import draw

Data = dict[str, Any]

HERE = Path(__file__).resolve().parent
RESULTS = HERE.parent / "docs" / "results"
FILES = {"proximal": f"{HERE.parent}/examples/own/proximal.py:Proximal", "sindy": f"{HERE}/sindy_mpc.py:SindyMpc"}
SEEDS, FIRST_GENERATED, GENERATED, WITH_BASELINES = range(110, 113), 6400, 52, 20
# At the full rate, SAC does poorly on noisy problems. This one takes a gradient step for every 24 steps.
LIGHT_SAC = {"train_freq": 3, "gradient_steps": 1, "learning_rate": 0.003, "tau": 0.1, "n_steps": 3}
PAPER_SEEDS, TIME_STEP_SEEDS = range(110, 130), range(110, 120)  # these runs are quick, and their results vary widely
EPISODES = 256  # that score a policy
NAMES = ("problem", "agent")
KEYS = (*NAMES, "dt", "seed")
COLUMNS = (*KEYS, "share_missed", "score", "cpu_seconds", "warned", "covered", "failed")


def case(env_id: str, name: str, seed: int, steps: int, search: str | None, **env_arguments: Any) -> Data:
    problem = open_problem(env_id, env_arguments)
    agent, given = ("sac", LIGHT_SAC) if name == "sac-light" else (FILES.get(name, name), None)
    who = entrant(full_name(agent, problem.metadata), problem, steps, given, search=search)
    labels = {"problem": env_id, "agent": name, "dt": problem.metadata["dt"]}
    return {**trial_arguments(env_id, env_arguments, problem.score, who, steps, 1, labels), "seed": seed}


def suite_cases(agents: list[str], ids: tuple[str, ...] = ()) -> Iterator[Data]:
    for env_id, name, seed in itertools.product(ids or suite_ids(), agents, SEEDS):
        yield case(env_id, name, seed, suite.STEPS, suite.NAME)


def sindy_cases(agents: list[str]) -> Iterator[Data]:
    """Each of its actions takes a search, so fewer episodes score it."""
    return ({**each, "episodes": 48} for each in suite_cases(agents, ("DoubleWell-v0", "Execution-v0", "Balance-v0")))


def time_step_cases(agents: list[str]) -> Iterator[Data]:
    for env_id, factor in itertools.product(("ErgodicLQ-v0", "DoubleWell-v0", "Escape-v0"), (10, 1, 0.1)):
        dt = round(factor * open_problem(env_id, {}).metadata["dt"], 9)
        for name, seed in itertools.product(agents, TIME_STEP_SEEDS):
            yield case(env_id, name, seed, round(suite.STEPS / factor), suite.NAME, dt=dt)


def paper_cases(agents: list[str]) -> Iterator[Data]:
    for env_id in ("ErgodicLQ-v0", "MeanVariance-v0"):
        problem = open_problem(env_id, {})
        steps = round(simulated_time(problem, None) / problem.metadata["dt"])
        for name, seed in itertools.product(agents, PAPER_SEEDS):
            yield case(env_id, name, seed, steps, None)


def _unseen_case(problem: str, name: str, seed: int) -> Data:
    labels, who = {"problem": problem, "agent": name, "dt": None}, Entrant(name, name, {}, "default")
    arguments = trial_arguments(f"{HERE}/planner.py:make", {"name": problem}, "objective", who, suite.STEPS, 1, labels)
    return {**arguments, "seed": seed}


def _is_quickly_solved(name: str) -> bool:
    """The solver can take many minutes for two states with jumps or exits."""
    drawn = draw(int(name))
    return not (planner.is_product(name) or (drawn.second and (drawn.intensity or drawn.can_exit)))


def unseen_cases(agents: list[str]) -> Iterator[Data]:
    generated = (name for name in map(str, itertools.count(FIRST_GENERATED)) if _is_quickly_solved(name))
    if "fitted" in agents:
        yield from (_unseen_case(name, "fitted", SEEDS.start) for name in itertools.islice(generated, GENERATED))
        yield from (_unseen_case(name, "fitted", seed) for name, seed in itertools.product(APPLIED, SEEDS))
    # The baselines are slow, so they skip the problems on which the fitted agent's recorded run has no share.
    scored = {row["problem"] for row in rows_of("unseen") if row["share_missed"] is not None or row["failed"]}
    for problem in sorted(filter(str.isdigit, scored))[:WITH_BASELINES]:
        yield from (_unseen_case(problem, name, SEEDS.start) for name in agents if name != "fitted")


def _named_case(problem: str, name: str, seed: int) -> Data:
    return {"labels": {"problem": problem, "agent": name, "dt": None}, "seed": seed}


def fitted_task_cases(agents: list[str]) -> Iterator[Data]:
    return (_named_case(name, "fitted", seed) for seed, name in itertools.product(SEEDS[:2], fitted_tasks.TASKS))


def planner_cases(agents: list[str]) -> Iterator[Data]:
    names = itertools.chain(*map(planner.names_in, ("suite", "applied", "large", "4020:4080")))
    return (_named_case(name, "plan", SEEDS.start) for name in names)


def _baseline_settings(arguments: Data) -> Data:
    """On a generated problem: the suite's favour of a narrow range of actions, and SAC's setting or PPO's search."""
    problem, steps = problem_of(arguments), arguments["steps"]
    given = {"anneal_steps": steps, "action_range": problem.optimal_action_range}
    if arguments["agent"] == "sac":
        return {**read_presets("DoubleWell-v0")[suite.NAME]["agents"]["sac"], **given}
    found = suite_search.ppo_candidates(problem, given, steps, FIRST_TUNING_SEED)
    return min(found, key=suite_search.badness)["settings"]


def trial(arguments: Data) -> Data:
    if "name" in arguments["env_arguments"]:
        problem = problem_of(arguments)
        if problem.solution is None:
            problem.best_found = ""  # a plan would take a minute, and give no share
        if arguments["agent"] != "fitted":
            arguments = {**arguments, "settings": _baseline_settings(arguments)}
    run = run_trial({"episodes": EPISODES, **arguments})
    figures, (low, high) = run["figures"], run.get("own_interval") or (None, None)
    return {
        **{key: run[key] for key in KEYS},
        "share_missed": figures.get("share_missed"),
        "score": figures.get(arguments["score"]),
        "cpu_seconds": run["curve"][-1]["cpu_seconds"] if run["curve"] else None,
        "warned": int(bool(run.get("own_warnings"))),
        "covered": None if low is None else int(run["failure"] is None and low <= figures["objective"] <= high),
        "failed": int(run["failure"] is not None),
    }


def _row(arguments: Data, figures: Data) -> Data:
    return {**dict.fromkeys(COLUMNS), **arguments["labels"], "seed": arguments["seed"], "failed": 0, **figures}


def fitted_task(arguments: Data) -> Data:
    return _row(arguments, fitted_tasks.one_run(arguments["labels"]["problem"], arguments["seed"]))


def planned(arguments: Data) -> Data:
    run = planner.one_run({"name": arguments["labels"]["problem"], "seed": arguments["seed"]})
    warned = int(bool(run["notes"]))
    return _row(arguments, {"share_missed": run["missed"], "cpu_seconds": run["seconds"], "warned": warned})


def rows_of(part: str) -> list[Data]:
    path = RESULTS / f"{part}.csv"
    if not path.exists():
        return []
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return [{key: text if key in NAMES else json.loads(text or "null") for key, text in row.items()} for row in rows]


PARTS = {
    "suite": (suite_cases, trial, "fitted,q-learning,network,proximal,ppo,sac,sac-light"),
    "unseen": (unseen_cases, trial, "fitted"),
    "time-step": (time_step_cases, trial, "network,proximal,ppo"),
    "paper-tasks": (paper_cases, trial, "newton,paper,network,network-default,ppo-linear,ppo"),
    "sindy": (sindy_cases, trial, "sindy"),
    "fitted-tasks": (fitted_task_cases, fitted_task, "fitted"),
    "planner": (planner_cases, planned, "plan"),
}


def main() -> None:
    import results  # workers cannot import the main script

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--agents")
    parser.add_argument("--seeds", type=int, default=len(PAPER_SEEDS), help="run only the first so many")
    add_study_options(parser)
    arguments = parser.parse_args()
    cases, one_run, usual = results.PARTS[arguments.part]
    agents = (arguments.agents or usual).split(",")
    wanted = (each for each in cases(agents) if each["seed"] < SEEDS.start + arguments.seeds)
    runs = [Run(" ".join(map(str, [*each["labels"].values(), each["seed"]])), each) for each in wanted]
    folder = (arguments.out or Path("runs/results")) / arguments.part
    found = run_study(folder, {}, runs, one_run, jobs=arguments.jobs, scheduler=arguments.scheduler)
    rounded = [
        {key: float(f"{each:.4g}") if isinstance(each, float) else each for key, each in run.items()}
        for run in found.values()
    ]
    rows = {tuple(row[key] for key in KEYS): row for row in (*rows_of(arguments.part), *rounded)}.values()
    write_atomically(
        RESULTS / f"{arguments.part}.csv", csv_text(COLUMNS, [[row[key] for key in COLUMNS] for row in rows])
    )


if __name__ == "__main__":
    main()
