"""`itogym compare`: our agents and Stable-Baselines3's, on equal terms."""

import argparse
import math
import warnings
from typing import Any

from ito_lab import user_code
from ito_lab.commands.options import add_json, add_reference, add_settings, parse_value, whole_number
from ito_lab.commands.study_options import add_study_options
from ito_lab.compare.entrants import NAMES, UNTUNED
from ito_lab.compare.plan import plan_comparison, seed_range
from ito_lab.compare.report import terminal_text, write_report
from ito_lab.compare.results import read_comparison
from ito_lab.compare.trial import run_trial
from ito_lab.files import json_text
from ito_lab.study import run_study


def _names(text: str) -> list[str]:
    return [name if user_code.is_file_name(name) else name.lower() for name in map(str.strip, text.split(",")) if name]


def _time_steps(text: str) -> list[float]:
    values = [parse_value(part) for part in text.split(",")]
    if not all(type(value) in (int, float) and 0 < value < math.inf for value in values):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 0.01 or 1/252")
    return [float(value) for value in values]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("env_id", metavar="ENV", help="MeanVariance-v0, ErgodicLQ-v0 or another registered id")
    parser.add_argument(
        "--agents",
        type=_names,
        action="extend",
        metavar="NAME,...",
        help=f"any of {', '.join(NAMES)}; append {UNTUNED} for untuned settings "
        "(default: newton,paper,network,ppo,ppo-linear,sac, as far as they apply)",
    )
    parser.add_argument(
        "--dt", type=_time_steps, action="extend", default=[], metavar="X", help="a time step; repeat it for a sweep"
    )
    parser.add_argument(
        "--steps",
        type=whole_number(1),
        metavar="N",
        help="each run's budget at the smallest time step; larger ones get the same simulated time "
        "(default: 512 episodes of the portfolio, 500 units of time of ErgodicLQ-v0, else 50,000 steps)",
    )
    parser.add_argument("--seeds", type=whole_number(1), default=5, metavar="N", help="runs per row (default: 5)")
    parser.add_argument("--first-seed", type=whole_number(0), default=0, metavar="S", help="default: 0")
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


def run(arguments: argparse.Namespace) -> None:
    plan = plan_comparison(
        arguments.env_id,
        dict(arguments.env),
        agents=arguments.agents,
        time_steps=arguments.dt,
        steps=arguments.steps,
        seeds=seed_range(arguments.first_seed, arguments.seeds),
        agent_settings=_by_agent(arguments.set),
        reference=arguments.reference,
        folder=arguments.out,
    )
    folder = plan.folder
    run_study(folder, plan.settings, plan.runs, run_trial, jobs=arguments.jobs, scheduler=arguments.scheduler)
    comparison = read_comparison(folder)
    write_report(comparison, folder)
    notes = comparison.warnings()
    for note in notes:
        warnings.warn(note, stacklevel=1)
    if arguments.json:
        found = {"env": arguments.env_id, "score": comparison.score, "folder": folder, "rows": comparison.rows()}
        print(json_text({**found, "warnings": notes}), end="")
    else:
        print(f"{terminal_text(comparison)}\n\nReport: {folder / 'report.html'}")
