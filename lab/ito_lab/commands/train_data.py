"""The data that `itogym train` can be given: a history of prices, or a log."""

import argparse
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_agents.core.task import read_task
from ito_lab import agents
from ito_lab.commands.log_options import check_same_meaning, log_options, meaning_options, posed_task
from ito_lab.commands.price_options import read_prices
from ito_lab.environments import make_env
from ito_lab.problems import open_problem
from ito_lab.training.folder import LogRecord, PriceSplit, TrainingRun

if TYPE_CHECKING:
    from ito_lab.logs.options import LogOptions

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
    log = load_log(arguments.log, _reading(run, arguments), known or posed)
    run.agent = arguments.agent or agents.default_log_agent(log.task)
    task = None
    if run.env is None:
        fields = ("dt", "observation_size", "action_size", "objective", "time_index")
        task = {**posed, **{name: getattr(log.task, name) for name in fields}}
    run.log = LogRecord([str(arguments.log)], log.states, log.actions, log.warnings, meaning_options(arguments), task)
    run.transitions, run.moments = log.transitions, log.moments
    _check_length(run, arguments)


def _reading(run: TrainingRun, arguments: argparse.Namespace) -> "LogOptions":
    options, kept = log_options(arguments), run.settings.get("replay_limit")
    return (
        replace(options, most_rows=max(options.most_rows, int(kept)))
        if isinstance(kept, int | float) and kept < 2**63
        else options
    )


def _check_length(run: TrainingRun, arguments: argparse.Namespace) -> None:
    if run.logged_steps > (most := _reading(run, arguments).most_rows):
        raise ValueError(
            f"The run would have {run.logged_steps:,} logged steps, and the limit is {most:,}. Give fewer."
        )


def extend_log(run: TrainingRun, agent: Any, arguments: argparse.Namespace) -> None:
    """Add another file's steps to a run that has so far learnt from logs alone."""
    from ito_lab.logs.loading import load_log
    from ito_lab.logs.merging import known_steps

    if run.log is None or run.steps > run.logged_steps:
        raise ValueError("--resume takes a further --log only if the run has learnt from logs alone. Start a new run.")
    check_same_meaning(arguments, run.log.options)
    options = _reading(run, arguments)
    options = replace(options, columns={"state": run.log.states, "action": run.log.actions, **options.columns})
    log = load_log(arguments.log, options, agent.task)
    is_new = ~known_steps(run.transitions, run.moments, log.transitions, log.moments)
    if not is_new.any():
        warnings.warn(f"The run already has every step of {arguments.log}.", stacklevel=1)
        return
    run.transitions = {key: np.concatenate([run.transitions[key], new[is_new]]) for key, new in log.transitions.items()}
    run.moments = np.append(run.moments, log.moments[is_new])
    _check_length(run, arguments)
    sources = list(dict.fromkeys([*run.log.sources, str(arguments.log)]))
    run.log = replace(run.log, sources=sources, warnings=list(dict.fromkeys([*run.log.warnings, *log.warnings])))
    run.steps = run.logged_steps
