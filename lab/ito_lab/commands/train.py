"""`itogym train`."""

import argparse
import math
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ito_lab import agents
from ito_lab.commands.options import add_json, add_settings, whole_number
from ito_lab.commands.price_options import add_price_options, price_keywords, read_prices
from ito_lab.environments import make_env
from ito_lab.files import json_text, new_folder, plain, write_atomically
from ito_lab.interruption import interruptible
from ito_lab.problems import open_problem
from ito_lab.rendering import png, preload_plotting
from ito_lab.training import plots, report
from ito_lab.training.folder import AGENT, FORMAT_VERSION, RESULT, SETTINGS, PriceSplit, TrainingRun, write_agent

_TRAIN_FRACTION = 0.7
_MOST_QUICK_ACTIONS = 12  # a Newton run's time grows with about the fourth power of their number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("env_id", metavar="ENV", nargs="?", help="MeanVariance-v0, ErgodicLQ-v0 or any registered id")
    parser.add_argument("--agent", metavar="NAME", help="default: newton where it applies, else the paper's")
    parser.add_argument("--steps", type=whole_number(1), metavar="N", help="steps in all (default: by agent)")
    parser.add_argument("--seed", type=whole_number(0), metavar="S", help="default: 0")
    add_settings(parser, "--env", "an argument of the environment, such as mu=0.1")
    add_settings(parser, "--set", "a setting of the agent, such as learning_rate=0.05")
    parser.add_argument("--prices", metavar="FILE", help="a price file, sample:sp500 or sample:stocks")
    parser.add_argument(
        "--train-fraction",
        type=float,
        metavar="X",
        help=f"the earlier share of the prices (default: {_TRAIN_FRACTION})",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: a new one under runs/)")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="continue this run, to its budget or to --steps")
    add_json(parser)
    add_price_options(parser)


def _add_prices(run: TrainingRun, arguments: argparse.Namespace) -> None:
    if run.env.rpartition(":")[2] != "MeanVariance-v0":
        raise ValueError(f"--prices is for MeanVariance-v0, not {run.env}.")
    if clash := [name for name in ("mu", "sigma", "correlation", "prices") if name in run.env_arguments]:
        raise ValueError(f"--prices replaces the simulated market, so --env {clash[0]} would do nothing. Drop one.")
    fraction = _TRAIN_FRACTION if arguments.train_fraction is None else arguments.train_fraction
    if not 0 < fraction < 1:
        raise ValueError(f"--train-fraction must lie between 0 and 1, not {fraction:g}.")
    history = read_prices(arguments.prices, arguments)
    run.env_arguments.setdefault("dt", history.dt)
    metadata = make_env(run.env, run.env_arguments).metadata
    episode, rows = round(metadata["horizon"] / metadata["dt"]), len(history.prices)
    training_rows = round(fraction * rows)
    if min(training_rows - 1, rows - training_rows) < episode:
        needed = int(np.ceil((episode + 1) / min(fraction, 1 - fraction)))
        raise ValueError(
            f"The history is too short: it has {rows:,} rows, and training and testing each need an episode of "
            f"{episode} steps, so {needed:,} rows in all. Give more rows, or a shorter --env horizon=..."
        )
    dates = [f"{history.prices.index[row]:%Y-%m-%d}" for row in (0, training_rows - 1, -1)]
    run.split = PriceSplit(arguments.prices, list(history.prices.columns), training_rows, dates)
    run.prices = history.prices.to_numpy()


def _is_large_newton(run: TrainingRun, agent: Any) -> bool:
    return bool(run.agent == "newton" and agent.task.action_size > _MOST_QUICK_ACTIONS)


def _start(arguments: argparse.Namespace) -> tuple[TrainingRun, Any, Path]:
    if arguments.env_id is None:
        raise ValueError("Name an environment, as in `itogym train MeanVariance-v0`, or pass --resume DIR.")
    run = TrainingRun(arguments.env_id, dict(arguments.env), "", dict(arguments.set), arguments.seed or 0, 0)
    if "env" in run.settings:
        raise ValueError("The environment is no setting of an agent. Give its arguments with --env KEY=VALUE.")
    if arguments.prices is not None:
        _add_prices(run, arguments)
    elif price_keywords(arguments) or arguments.train_fraction is not None:
        raise ValueError("The options for reading and splitting prices need --prices FILE.")
    run.agent = arguments.agent or agents.default_agent(open_problem(run.env, run.training_arguments), run.settings)
    agent = run.new_agent()
    run.steps = arguments.steps or agents.default_steps(run.agent, agent)
    if run.prices is not None and _is_large_newton(run, agent) and "batch_size" not in run.settings:
        # One solve on all the data: with many real assets, solves on a part of it lead to no root, slowly.
        run.settings["batch_size"] = math.ceil(
            min(run.steps, agent.settings["replay_limit"]) / agent.task.horizon_steps
        )
        agent = run.new_agent()
    out = arguments.out
    if out is not None and (out / SETTINGS).exists():
        stored = TrainingRun.read(out)
        same_prices = run.prices is None or np.array_equal(run.prices, stored.prices)  # type: ignore[arg-type]
        if (out / RESULT).exists() or stored != run or not same_prices:
            raise ValueError(
                f"{out} already holds a run. Choose another --out, "
                f"or continue it: itogym train --resume {out} --steps N"
            )
        return _continue(stored, out)  # the same command again, after an interruption
    if plain(run.env_arguments) != run.env_arguments:
        raise ValueError("--env values must be finite numbers, words, lists or None, so that the run can store them.")
    folder = new_folder(out, f"{run.env.rpartition(':')[2].replace('/', '-')}-{run.agent}")
    return run, agent, folder


def _continue(run: TrainingRun, folder: Path) -> tuple[TrainingRun, Any, Path]:
    return run, run.saved_agent(folder) if (folder / AGENT).exists() else run.new_agent(), folder


def _resume(arguments: argparse.Namespace) -> tuple[TrainingRun, Any, Path]:
    given = (arguments.agent, arguments.seed, arguments.prices, arguments.out, arguments.train_fraction)
    run = TrainingRun.read(arguments.resume)
    changes = arguments.env or arguments.set or price_keywords(arguments) or any(v is not None for v in given)
    if changes or arguments.env_id not in (None, run.env):
        raise ValueError("--resume continues with the run's own settings. Of the options, give only --steps or --json.")
    run, agent, folder = _continue(run, arguments.resume)
    if arguments.steps is not None and arguments.steps < agent.num_timesteps:
        raise ValueError(
            f"--steps counts all of a run's steps, and {folder} has done {agent.num_timesteps:,}. Ask more."
        )
    run.steps = arguments.steps or run.steps
    return run, agent, folder


def _learn(run: TrainingRun, agent: Any, folder: Path) -> None:
    try:
        with interruptible():
            run.write(folder)
            remaining = max(0, run.steps - agent.num_timesteps)
            if remaining:
                (folder / RESULT).unlink(missing_ok=True)  # it describes an agent that is about to change
            print(f"Training {run.agent} on the {agent.engine} engine: {agent.engine_reason}.", file=sys.stderr)
            agent.learn(remaining, progress_bar=sys.stderr.isatty())
    except KeyboardInterrupt:
        how = f"itogym train --resume {shlex.quote(str(folder))}"
        raise KeyboardInterrupt(f"Saved at step {agent.num_timesteps:,}. Continue with: {how}") from None
    finally:
        write_agent(folder, agent)


def run(arguments: argparse.Namespace) -> None:
    training, agent, folder = _start(arguments) if arguments.resume is None else _resume(arguments)
    for advice in agents.agent_kind(training.agent).advice(agent):
        warnings.warn(advice, stacklevel=1)
    preload_plotting()
    _learn(training, agent, folder)
    problem = open_problem(training.env, training.test_arguments)
    evaluation = problem.evaluate(agent, untrained=training.new_agent())
    result = report.result_of(training, agent, evaluation, folder)
    figures = {"parameters.png": plots.parameter_figure(agent.history, problem.optimal_parameters())}
    figures |= problem.plots(agent, evaluation)
    for name, figure in figures.items():
        write_atomically(folder / name, png(figure))
    write_atomically(folder / RESULT, json_text({"format_version": FORMAT_VERSION, **result}))
    report.show(result, training, problem, evaluation, arguments.json)
    if not arguments.json:
        print(f"Saved in {folder}: {', '.join([AGENT, 'history.csv', *figures])}")
