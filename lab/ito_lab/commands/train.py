"""`itogym train`."""

import argparse
import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ito_agents import Task
from ito_lab import agents
from ito_lab.agents.timing import is_timed
from ito_lab.commands import train_data
from ito_lab.commands.log_options import (
    add_log_options,
    posed_task,
    refuse_without_cost,
    refuse_without_log,
    timing_settings,
)
from ito_lab.commands.options import add_json, add_reference, add_settings, whole_number
from ito_lab.commands.price_options import add_price_options, price_keywords
from ito_lab.console import command_line
from ito_lab.environments import short_name
from ito_lab.files import claimed_folder, locked, plain, write_together
from ito_lab.rendering import preload_plotting
from ito_lab.training.folder import AGENT, CONTROLLER, HISTORY, RESULT, SETTINGS, TrainingRun
from ito_lab.training.opening import fingerprints, is_same_request, naming_options, open_run, read_run, settings_path
from ito_lab.training.report import Report, load_reference
from ito_lab.training.saving import Saver

MOST_DEFAULT_STEPS, _MANY_STEPS = 1_000_000_000, 10_000_000

_UNCHANGED = "The log was not learnt, and nothing was changed. Repeat the command."

Started = tuple[TrainingRun, Any, Path]  # with its agent and its folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # before Python 3.14, -1,-2 looks like an option
    parser.add_argument("env_id", metavar="ENV", nargs="?", help="a registered id (see itogym envs), or FILE.py:NAME")
    parser.add_argument(
        "--agent", metavar="NAME", help=f"{', '.join(agents.AGENTS)} or FILE.py:CLASS (default: by task)"
    )
    parser.add_argument("--steps", type=whole_number(1), metavar="N", help="steps in all (default: by agent)")
    parser.add_argument("--seed", type=whole_number(0), metavar="S", help="default: 0")
    add_settings(parser, "--env", "an argument of the environment, such as mu=0.1")
    add_settings(parser, "--set", "a setting of the agent, such as learning_rate=0.05")
    add_reference(parser)
    parser.add_argument("--prices", metavar="FILE", help="a price file, sample:sp500 or sample:stocks")
    parser.add_argument(
        "--train-fraction",
        type=float,
        metavar="X",
        help=f"the earlier share of the prices (default: {train_data.TRAIN_FRACTION})",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: a new one under runs/)")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="continue this run, to its budget or to --steps")
    add_json(parser)
    add_log_options(parser)
    add_price_options(parser)


def _default_steps(run: TrainingRun, agent: Any) -> int:
    steps = run.logged_steps or agents.default_steps(run.agent, agent)
    if steps > MOST_DEFAULT_STEPS:
        raise ValueError(
            f"At this time step {run.agent} would take {steps:.2g} steps, and the limit for a default budget is "
            f"{MOST_DEFAULT_STEPS:,}. Use a larger --env dt=, or say how many you want with --steps."
        )
    if steps > _MANY_STEPS:
        print(f"The default budget is {steps:,} steps. --steps changes it.", file=sys.stderr)
    return steps


def _requested(arguments: argparse.Namespace) -> tuple[TrainingRun, Any]:
    """The new run that the command describes, and its agent."""
    if arguments.env_id is None and arguments.prices is not None:
        arguments.env_id = train_data.ENV_OF_PRICES
    if arguments.env_id is None and arguments.log is None:
        raise ValueError("Name an environment, as in `itogym train MeanVariance-v0`, or pass --log or --resume.")
    run = TrainingRun(
        env=arguments.env_id,
        env_id=arguments.env_id or "",
        env_arguments=dict(arguments.env),
        agent=arguments.agent or "",
        settings=dict(arguments.set) | timing_settings(arguments),
        seed=arguments.seed or 0,
        steps=0,
    )
    if "env" in run.settings:
        raise ValueError("The environment is no setting of an agent. Give its arguments with --env KEY=VALUE.")
    if arguments.log is not None:
        train_data.add_log(run, arguments)
    elif arguments.prices is not None:
        train_data.add_prices(run, arguments)
    elif price_keywords(arguments) or arguments.train_fraction is not None:
        raise ValueError("The options for reading and splitting prices need --prices FILE.")
    run.agent = run.agent or agents.default_agent(run.problem, run.settings)
    agent = run.new_agent()
    run.steps, run.fingerprints = arguments.steps or _default_steps(run, agent), fingerprints(run)
    if run.steps < run.logged_steps:
        raise ValueError(f"--steps counts all of a run's steps, and the log has {run.logged_steps:,}. Ask more.")
    if plain(run.env_arguments) != run.env_arguments:
        raise ValueError("--env values must be finite numbers, words, lists or None, so that the run can store them.")
    return run, agent


@contextmanager
def _started(arguments: argparse.Namespace) -> Iterator[Started]:
    out = arguments.out
    is_new = out is None or not (out / SETTINGS).exists()
    run, agent = _requested(arguments)
    if is_new:
        name = short_name(run.env or arguments.log.stem)
        with claimed_folder(out, f"{name}-{short_name(run.agent)}") as folder:
            yield run, agent, folder
        return
    with locked(out):
        stored = read_run(out)
        if (out / RESULT).exists() or not is_same_request(run, stored):
            how = command_line("itogym", "train", "--resume", out, *naming_options(stored))
            raise ValueError(f"{out} already holds a run. Choose another --out, or continue it: {how} --steps N")
        stored.env_id, stored.fingerprints = run.env_id, run.fingerprints
        yield stored, stored.latest_agent(out), out  # the same command again, after an interruption


@contextmanager
def _resumed(arguments: argparse.Namespace) -> Iterator[Started]:
    folder = arguments.resume
    given = (arguments.seed, arguments.prices, arguments.out, arguments.train_fraction)
    changes = (
        arguments.env
        or arguments.set
        or posed_task(arguments)
        or timing_settings(arguments)
        or any(value is not None for value in given)
    )
    if changes or (price_keywords(arguments) and arguments.log is None):
        raise ValueError("--resume continues with the run's own settings. Give only --steps, --reference or --json.")
    with locked(settings_path(folder).parent):
        run = open_run(folder, ["itogym", "train", "--resume"], arguments.env_id, arguments.agent)
        if run.env is None and (arguments.steps is not None or arguments.env_id is not None):
            raise ValueError(f"{folder} learnt from a log, with no environment. To go on, give it another: --log FILE.")
        agent = run.latest_agent(folder)
        if arguments.log is not None:
            train_data.extend_log(run, agent, arguments)
            agent = run.new_agent() if run.outgrows(agent) else agent
        if arguments.steps is not None and arguments.steps < (done := max(agent.num_timesteps, run.logged_steps)):
            raise ValueError(f"--steps counts all of a run's steps, and {folder} has done {done:,}. Ask more.")
        run.steps = arguments.steps or run.steps
        yield run, agent, folder


def _learn_log(run: TrainingRun, agent: Any) -> None:
    """A log is learnt in one piece. Nothing is stored before that, so a log that is refused leaves no trace."""
    rest = {name: rows[agent.num_timesteps :] for name, rows in run.transitions.items()}
    print(f"Training {run.agent} on {len(rest['reward']):,} logged steps.", file=sys.stderr)
    try:
        agent.learn_from(rest)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(_UNCHANGED) from None


def _announce_discount(run: TrainingRun, agent: Any) -> None:
    if run.env is not None and not is_timed(run.problem) and isinstance(task := getattr(agent, "task", None), Task):
        print(
            f"The agent takes a step as {task.dt:g} units of time, and learns with a discount rate of "
            f"{task.discount_rate:.4g}, or {math.exp(-task.discount_rate * task.dt):.4g} a step. --discount-rate "
            "and --dt change that. Results are in the environment's own return, and warnings in the discounted one.",
            file=sys.stderr,
        )


def _learn(run: TrainingRun, agent: Any, saver: Saver) -> None:
    try:
        if run.env is not None and (run.log is None or run.steps > agent.num_timesteps):
            print(f"Training {run.agent} on the {agent.engine} engine: {agent.engine_reason}.", file=sys.stderr)
            agent.learn(max(0, run.steps - agent.num_timesteps), callback=saver, progress_bar=sys.stderr.isatty())
    finally:
        saver.save(agent)


def run(arguments: argparse.Namespace) -> None:
    if arguments.resume is not None and arguments.cost and not (arguments.resume / CONTROLLER).is_file():
        settings_path(arguments.resume)
        raise ValueError(f"{arguments.resume} was not made with --cost. Start a new run: --log FILE --cost FORMULA")
    if (arguments.resume / CONTROLLER).is_file() if arguments.resume else arguments.cost is not None and arguments.log:
        from ito_lab.commands import train_control  # it imports pandas

        return train_control.run(arguments)
    refuse_without_log(arguments)
    refuse_without_cost(arguments)
    with (_started if arguments.resume is None else _resumed)(arguments) as (training, agent, folder):
        problem = training.test_problem()
        reference = load_reference(arguments.reference, problem)
        for advice in agents.agent_kind(training.agent).advice(agent):
            warnings.warn(advice, stacklevel=1)
        _announce_discount(training, agent)
        preload_plotting()
        untrained = None if agent.num_timesteps else agents.agent_kind(training.agent).as_it_is_now(agent)
        if agent.num_timesteps < training.logged_steps:
            _learn_log(training, agent)
        # A further log is stored with the agent that has learnt it, and if no steps follow, with the result too.
        adds_log = arguments.log is not None and (folder / RESULT).exists()
        at_once = adds_log and training.steps <= agent.num_timesteps
        if not adds_log:
            write_together(folder, training.files())
        saver = Saver(folder, training.files() if adds_log else {})
        try:
            if not at_once:
                _learn(training, agent, saver)
            report = Report(training, agent, problem, reference, folder, untrained)
            pictures = report.pictures()
            saver.finish(agent, report.result_text(), pictures)
        except KeyboardInterrupt:
            if at_once and saver.has_stored_nothing:
                raise KeyboardInterrupt(_UNCHANGED) from None
            options = [*naming_options(training), *(["--reference", arguments.reference] if reference else [])]
            how = command_line("itogym", "train", "--resume", folder, *options)
            raise KeyboardInterrupt(f"Saved at step {agent.num_timesteps:,}. Continue with: {how}") from None
    report.show(arguments.json)
    if not arguments.json:
        print(f"Saved in {folder}: {', '.join([AGENT, HISTORY, *pictures])}")
