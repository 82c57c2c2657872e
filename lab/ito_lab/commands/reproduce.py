"""`itogym reproduce`: run one of the paper's experiments, and report it beside the printed result."""

import argparse
import re
import sys
import warnings
from dataclasses import asdict

from ito_lab.commands.options import add_json, add_settings, whole_number
from ito_lab.commands.study_options import add_study_options
from ito_lab.files import json_text
from ito_lab.reproduce.figure_report import figure_report
from ito_lab.reproduce.plan import PROTOCOLS, Plan
from ito_lab.reproduce.printed import Cell
from ito_lab.reproduce.table_report import table_report
from ito_lab.study import read_study, run_study


def _cell(text: str) -> Cell:
    try:
        mu, sigma = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form MU,SIGMA, such as -0.3,0.2") from None
    return mu, sigma


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # before Python 3.14, -0.3,0.2 looks like an option
    defaults = ", ".join(f"{protocol.runs} for {name}" for name, protocol in PROTOCOLS.items())
    parser.add_argument(
        "experiment", choices=list(PROTOCOLS), help="the paper's EMV, offline or online table, or its ergodic figure"
    )
    parser.add_argument("--agent", metavar="NAME", help="newton, in place of the paper's agent")
    parser.add_argument(
        "--runs", type=whole_number(1), metavar="N", help=f"runs of each cell (for the paper's agents: {defaults})"
    )
    parser.add_argument(
        "--cell", type=_cell, action="append", default=[], metavar="MU,SIGMA", help="a market (default: the paper's 28)"
    )
    parser.add_argument("--steps", type=whole_number(1), metavar="N", help="steps a run (default: the agent's budget)")
    parser.add_argument("--seed", type=whole_number(0), default=0, metavar="S", help="all runs' seeds follow from it")
    add_settings(parser, "--set", "a setting of the agent")
    add_study_options(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    plan = Plan.checked(arguments.experiment, arguments.agent, arguments.steps, arguments.seed, dict(arguments.set))
    runs = plan.runs(arguments.runs or plan.default_runs, arguments.cell)
    folder = arguments.out or plan.default_folder
    results = run_study(folder, asdict(plan), runs, plan.function, jobs=arguments.jobs, scheduler=arguments.scheduler)

    report_of = table_report if plan.protocol.table else figure_report
    report, (_, stored) = report_of(plan, results), read_study(folder)
    # The files cover all that is stored, so that a look at one cell does not replace the whole table.
    files = (report if len(stored) == len(results) else report_of(plan, stored)).write(folder)
    if diverged := report.diverged:
        warnings.warn(f"{diverged} of {len(results)} runs diverged, and are left out of the averages.", stacklevel=1)
    if arguments.json:
        counts = {"runs": len(results), "diverged": diverged}
        details = {"folder": folder, "files": files, "notes": report.notes, "summary": report.summary}
        sys.stdout.write(json_text({"format_version": 1, **asdict(plan), **counts, **details}))
    else:
        print(f"{report.text()}\n\nIn {folder}, covering its {len(stored):,} stored run(s): {', '.join(files)}")
