"""The data that `itogym train` can be given: a history of prices, or a log."""

import argparse
import warnings
from bisect import bisect_left
from dataclasses import replace
from typing import Any

import numpy as np

from ito_agents.core.task import read_task
from ito_lab import agents
from ito_lab.commands.log_options import log_options, meaning_options, posed_task
from ito_lab.commands.price_options import read_prices
from ito_lab.console import command_line
from ito_lab.environments import make_env
from ito_lab.problems import open_problem
from ito_lab.training.folder import LogRecord, PriceSplit, TrainingRun

TRAIN_FRACTION = 0.7
ENV_OF_PRICES = "MeanVariance-v0"


def add_prices(run: TrainingRun, arguments: argparse.Namespace) -> None:
    """Split the history in time, for training and for testing."""
    if not open_problem(run.env_id, {}).takes_prices:
        raise ValueError(f"--prices is for MeanVariance-v0, not {run.env}.")
    if clash := [name for name in ("mu", "sigma", "correlation", "prices") if name in run.env_arguments]:
        raise ValueError(f"--prices replaces the simulated market, so --env {clash[0]} would do nothing. Drop one.")
    fraction = TRAIN_FRACTION if arguments.train_fraction is None else arguments.train_fraction
    if not 0 < fraction < 1:
        raise ValueError(f"--train-fraction must lie between 0 and 1, not {fraction:g}.")
    history = read_prices(arguments.prices, arguments)
    run.env_arguments.setdefault("dt", history.dt)
    metadata = make_env(run.env_id, run.env_arguments).metadata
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


def add_log(run: TrainingRun, arguments: argparse.Namespace) -> None:
    """Read a new run's log. The task is the environment's if there is one, and otherwise what the options say."""
    from ito_lab.logs.loading import load_log

    posed = posed_task(arguments)
    if arguments.agent:
        agents.check_takes_logs(arguments.agent)
    if run.env is None and (arguments.steps is not None or run.env_arguments):
        raise ValueError("--steps and --env need an environment. A log alone is learnt whole, so leave them out.")
    if run.env is not None and posed:
        raise ValueError(f"{run.env} has its own objective, temperature and bounds. Change them with --env KEY=VALUE.")
    known = None if run.env is None else read_task(open_problem(run.env_id, run.training_arguments).env)
    log = load_log(arguments.log, log_options(arguments), known or posed)
    run.agent = arguments.agent or agents.default_log_agent(log.task)
    task = None
    if run.env is None:
        fields = ("dt", "observation_size", "action_size", "objective", "time_index")
        task = {**posed, **{name: getattr(log.task, name) for name in fields}}
    run.log = LogRecord([str(arguments.log)], log.states, log.actions, log.warnings, meaning_options(arguments), task)
    run.transitions = log.transitions


def _known_steps(stored: dict[str, np.ndarray], new: dict[str, np.ndarray]) -> int:
    """How many of its first steps a log shares, in their order, with what is stored: its file may have grown."""
    names = ("observation", "action", "reward", "next_observation")
    old, rows = (np.column_stack([log[name] for name in names]) for log in (stored, new))
    text = old.tobytes()
    return bisect_left(range(len(rows)), True, key=lambda last: rows[: last + 1].tobytes() not in text)


def extend_log(run: TrainingRun, agent: Any, arguments: argparse.Namespace) -> None:
    """Add another file's steps to a run that has so far learnt from logs alone."""
    from ito_lab.logs.loading import load_log

    if run.log is None or run.steps > run.logged_steps:
        raise ValueError("--resume takes a further --log only if the run has learnt from logs alone. Start a new run.")
    if meaning_options(arguments) != run.log.options:
        raise ValueError(
            "A further log must be read as the first was, or its times and rewards would mean something else. "
            + (
                f"For those, give exactly: {command_line(*run.log.options)}"
                if run.log.options
                else f"Write it in the same way, and leave out: {command_line(*meaning_options(arguments))}"
            )
        )
    options = log_options(arguments)
    options = replace(options, columns={"state": run.log.states, "action": run.log.actions, **options.columns})
    log = load_log(arguments.log, options, agent.task)
    known = _known_steps(run.transitions, log.transitions)
    if known == len(log.transitions["reward"]):
        warnings.warn(f"The run already has every step of {arguments.log}.", stacklevel=1)
        return
    run.transitions = {key: np.concatenate([run.transitions[key], new[known:]]) for key, new in log.transitions.items()}
    sources = list(dict.fromkeys([*run.log.sources, str(arguments.log)]))
    run.log = replace(run.log, sources=sources, warnings=[*run.log.warnings, *log.warnings])
    run.steps = run.logged_steps
