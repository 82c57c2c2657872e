"""`itogym evaluate`."""

import argparse
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ito_lab.commands.options import add_json, add_reference, add_settings
from ito_lab.commands.price_options import add_price_options, price_keywords, read_prices
from ito_lab.console import command_line
from ito_lab.environments import make_env
from ito_lab.files import claimed_folder, write_together
from ito_lab.problems import Problem, open_problem
from ito_lab.training.folder import AGENT, CHECKPOINT, RESULT, TrainingRun
from ito_lab.training.opening import naming_options, open_run
from ito_lab.training.report import Report, load_reference


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder that `itogym train` wrote; it is only read")
    parser.add_argument(
        "env_id", metavar="ENV", nargs="?", help="the run's FILE.py:NAME, or an environment for a run on a log"
    )
    parser.add_argument("--agent", metavar="FILE.py:CLASS", help="the run's agent, if it is in a file of yours")
    add_settings(parser, "--env", "change an argument of the environment, such as mu=0.1")
    add_reference(parser)
    parser.add_argument("--prices", metavar="FILE", help="evaluate on all windows of these prices")
    parser.add_argument("--out", type=Path, metavar="DIR", help="a new folder for the result and its plots")
    add_json(parser)
    add_price_options(parser)


def _env_arguments(training: TrainingRun, arguments: argparse.Namespace) -> dict[str, Any]:
    changes = dict(arguments.env)
    simulated = not changes.keys().isdisjoint(("mu", "sigma", "correlation"))
    if arguments.prices is None:
        if price_keywords(arguments):
            raise ValueError("The options for reading prices need --prices FILE.")
        return {**(training.env_arguments if simulated else training.test_arguments), **changes}
    if simulated:
        raise ValueError("--prices replaces the simulated market, so mu, sigma and correlation would do nothing.")
    history = read_prices(arguments.prices, arguments)
    prices = history.prices
    if training.split is not None and len(training.split.assets) > 1:
        if missing := [name for name in training.split.assets if name not in prices]:
            raise ValueError(f"The agent holds {missing[0]!r}, which {arguments.prices} lacks. Use the same assets.")
        prices = prices[training.split.assets]
    training.split = None
    return {**training.env_arguments, "dt": history.dt, "prices": prices.to_numpy(), **changes}


def _saved_agent(training: TrainingRun, folder: Path) -> Any:
    resume = command_line("itogym", "train", "--resume", folder, *naming_options(training))
    if not (folder / AGENT).exists():
        raise ValueError(f"{folder} holds no {AGENT} yet. Train it with: {resume}")
    if (folder / CHECKPOINT).exists():
        warnings.warn(f"This is the run as it last finished. To complete its extension: {resume}", stacklevel=1)
    return training.saved_agent(folder / AGENT)


def _differences(training: TrainingRun, agent: Any, env: Any, remedy: str) -> list[str]:
    """Refuse an environment of other sizes, and return warnings of what else the agent cannot follow."""
    if training.env is None:
        shapes, task = (agent.task.observation_shape, agent.task.action_shape), agent.task
        metadata = {"horizon": task.horizon, "constraint": None}
    else:
        trained_on = make_env(training.env_id, training.training_arguments)
        shapes, metadata = (trained_on.observation_space.shape, trained_on.action_space.shape), trained_on.metadata
    for kind, before in zip(("observation", "action"), shapes, strict=True):
        if before != (now := getattr(env, f"{kind}_space").shape):
            raise ValueError(f"The agent's {kind}s have shape {before}, and this environment's {now}. {remedy}")
    if any(env.metadata.get(key) != metadata.get(key) for key in ("horizon", "constraint")):
        return ["The agent still acts for the horizon and the target that it was trained on."]
    if training.env is None and (rate := env.metadata.get("discount_rate") or 0.0) != task.discount_rate:
        return [f"The agent learnt for a discount rate of {task.discount_rate:g}, and is scored with one of {rate:g}."]
    return []


def _problem(training: TrainingRun, arguments: argparse.Namespace) -> Problem | None:
    if env_id := training.env_id or arguments.env_id:
        return open_problem(env_id, _env_arguments(training, arguments))
    if arguments.env or arguments.prices or price_keywords(arguments):
        raise ValueError(
            f"{arguments.folder} learnt from a log, so it has no environment to change. Name one after it."
        )
    return None


def run(arguments: argparse.Namespace) -> None:
    training = open_run(arguments.folder, ["itogym", "evaluate"], arguments.env_id, arguments.agent)
    agent, problem = _saved_agent(training, arguments.folder), _problem(training, arguments)
    remedy = "Keep the sizes." if arguments.prices is None else "Choose as many assets with --assets."
    differences = [] if problem is None else _differences(training, agent, problem.env, remedy)
    reference = load_reference(arguments.reference, problem)
    with nullcontext() if arguments.out is None else claimed_folder(arguments.out, "evaluation") as out:
        report = Report(training, agent, problem, reference, arguments.folder)
        report.evaluation.warnings += differences
        training.env = training.env or arguments.env_id
        if out is not None:
            write_together(out, {**report.pictures(), RESULT: report.result_text()})
    for note in agent.notes:
        warnings.warn(note, stacklevel=1)
    report.show(arguments.json)
    if out is not None and not arguments.json:
        print(f"Saved in {out}.")
