"""`itogym evaluate`."""

import argparse
from pathlib import Path
from typing import Any

from ito_lab.commands.options import add_json, add_settings
from ito_lab.commands.price_options import add_price_options, price_keywords, read_prices
from ito_lab.environments import make_env
from ito_lab.problems import open_problem
from ito_lab.training import report
from ito_lab.training.folder import TrainingRun


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a folder that `itogym train` wrote; it is only read")
    add_settings(parser, "--env", "change an argument of the environment, such as mu=0.1")
    parser.add_argument("--prices", metavar="FILE", help="evaluate on all windows of these prices")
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


def run(arguments: argparse.Namespace) -> None:
    training = TrainingRun.read(arguments.folder)
    agent, trained_on = training.saved_agent(arguments.folder), make_env(training.env, training.training_arguments)
    env_arguments = _env_arguments(training, arguments)
    problem = open_problem(training.env, env_arguments)
    env = problem.env
    for kind in ("observation", "action"):
        before, now = (getattr(each, f"{kind}_space").shape for each in (trained_on, env))
        if before != now:
            remedy = "Keep the sizes." if arguments.prices is None else "Choose as many assets with --assets."
            raise ValueError(f"The agent's {kind}s have shape {before}, and this environment's {now}. {remedy}")
    evaluation = problem.evaluate(agent, untrained=training.new_agent())
    if any(env.metadata.get(key) != trained_on.metadata.get(key) for key in ("horizon", "constraint")):
        evaluation.warnings.append("The agent still acts for the horizon and the target that it was trained on.")
    result = report.result_of(training, agent, evaluation, arguments.folder)
    report.show(result, training, problem, evaluation, arguments.json)
