"""`itogym compare`: our agents and Stable-Baselines3's, on equal terms."""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

from ito_lab import user_code
from ito_lab.commands.options import add_json, add_reference, add_settings, parse_value, whole_number
from ito_lab.commands.study_options import add_study_options
from ito_lab.compare import report, suite, suite_report
from ito_lab.compare.entrants import NAMES, UNTUNED
from ito_lab.compare.plan import POINTS, Plan, plan_comparison, seed_range
from ito_lab.compare.results import read_comparison
from ito_lab.compare.trial import run_trial
from ito_lab.files import json_text
from ito_lab.rendering import PRINT_FORMATS
from ito_lab.study import run_study
from ito_lab.study.store import stored_settings


def _names(text: str) -> list[str]:
    return [name if user_code.is_file_name(name) else name.lower() for name in map(str.strip, text.split(",")) if name]


def _time_steps(text: str) -> list[float]:
    values = [parse_value(part) for part in text.split(",")]
    if not all(type(value) in (int, float) and 0 < value < math.inf for value in values):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 0.01 or 1/252")
    return [float(value) for value in values]


def _budget(text: str) -> tuple[str, int]:
    name, equals, steps = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ID=N, such as Merton-v0=100000")
    return name.strip(), whole_number(1)(steps)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "env_id", metavar="ENV", help=f"a registered id, problem.py:make, or {suite.NAME} for every problem of ours"
    )
    parser.add_argument(
        "--agents",
        type=_names,
        action="extend",
        metavar="NAME,...",
        help=f"any of {', '.join(NAMES)}, or agent.py:Class; append {UNTUNED} for untuned settings "
        "(default: each kind of agent that suits the problem)",
    )
    parser.add_argument(
        "--dt", type=_time_steps, action="extend", default=[], metavar="X", help="a time step; repeat it for a sweep"
    )
    parser.add_argument(
        "--steps",
        type=whole_number(1),
        metavar="N",
        help="each run's budget at the smallest time step; larger ones get the same simulated time "
        f"(default: {suite.STEPS:,} in the suite; else 512 episodes of the portfolio, 500 units of time of "
        "ErgodicLQ-v0, or 50,000 steps)",
    )
    parser.add_argument("--seeds", type=whole_number(1), default=5, metavar="N", help="runs per row (default: 5)")
    parser.add_argument(
        "--first-seed", type=whole_number(0), default=0, metavar="S", help="the first seed (default: 0)"
    )
    parser.add_argument(
        "--problems", type=_names, action="extend", metavar="ID,...", help="in the suite: run only these"
    )
    parser.add_argument(
        "--budget",
        type=_budget,
        action="append",
        default=[],
        metavar="ID=N",
        help="in the suite: give every agent N steps on this problem",
    )
    parser.add_argument(
        "--points", type=whole_number(1), metavar="N", help=f"points on each learning curve (default: {POINTS})"
    )
    parser.add_argument(
        "--format", choices=PRINT_FORMATS, default="pdf", type=str.lower, help="of the figures for print (default: pdf)"
    )
    add_reference(parser)
    add_settings(parser, "--env", "an argument of the environment")
    add_settings(parser, "--set", "a setting of one agent, as in ppo.learning_rate=0.001")
    add_study_options(parser)
    add_json(parser)


def _by_agent(settings: list[tuple[str, Any]]) -> dict[str, dict[str, Any]]:
    grouped: dict[str, dict[str, Any]] = {}
    for key, value in settings:
        agent, dot, name = key.rpartition(".")
        if not dot:
            raise ValueError(f"--set {key} does not say which agent it is for. Write it as in --set ppo.{key}=...")
        grouped.setdefault(agent, {})[name] = value
    return grouped


def _run(plan: Plan, arguments: argparse.Namespace) -> None:
    if stored_settings(plan.folder) == plan.settings:  # otherwise the study refuses the folder as a whole
        plan.versions.check_rows(plan.folder)
    where = {"jobs": arguments.jobs, "scheduler": arguments.scheduler}
    run_study(plan.folder, plan.settings, plan.runs, run_trial, is_current=plan.versions, **where)


def _compare(arguments: argparse.Namespace, seeds: range) -> tuple[Path, str, dict[str, Any]]:
    if arguments.problems is not None or arguments.budget:
        raise ValueError(f"--problems and --budget are for `itogym compare {suite.NAME}`. Here, use --steps.")
    plan = plan_comparison(
        arguments.env_id,
        dict(arguments.env),
        agents=arguments.agents,
        time_steps=arguments.dt,
        steps=arguments.steps,
        seeds=seeds,
        points=arguments.points or POINTS,
        agent_settings=_by_agent(arguments.set),
        reference=arguments.reference,
        folder=arguments.out,
    )
    _run(plan, arguments)
    comparison = read_comparison(plan.folder)
    report.write_report(comparison, plan.folder, arguments.format)
    found = {"score": comparison.score, "rows": comparison.rows(), "warnings": comparison.warnings()}
    return plan.folder, report.terminal_text(comparison), found


def _compare_suite(arguments: argparse.Namespace, seeds: range) -> tuple[Path, str, dict[str, Any]]:
    if arguments.env or arguments.dt or arguments.reference or arguments.points:
        raise ValueError(
            "The suite's problems are fixed. For --env, --dt, --reference or --points, compare on one of them."
        )
    budgets = suite.suite_budgets(arguments.steps, dict(arguments.budget))
    plan = suite.plan_suite(
        budgets,
        problems=arguments.problems,
        agents=arguments.agents,
        seeds=seeds,
        agent_settings=_by_agent(arguments.set),
        folder=arguments.out,
    )
    _run(plan, arguments)
    results = suite.read_suite(plan.folder, budgets, seeds)
    suite_report.write_report(results, plan.folder, arguments.format)
    found = {
        "score": "share_missed",
        "rows": results.rows(),
        "geometric_mean": results.geometric_means(),
        "capped_geometric_mean": results.geometric_means(cap=1.0),
        "warnings": results.warnings(),
    }
    return plan.folder, suite_report.terminal_text(results), found


def run(arguments: argparse.Namespace) -> None:
    compare = _compare_suite if arguments.env_id == suite.NAME else _compare
    folder, text, found = compare(arguments, seed_range(arguments.first_seed, arguments.seeds))
    for note in found["warnings"]:
        warnings.warn(note, stacklevel=1)
    if arguments.json:
        print(json_text({"env": arguments.env_id, "folder": folder, **found}), end="")
    else:
        print(f"{text}\n\nReport: {folder / 'report.html'}")
