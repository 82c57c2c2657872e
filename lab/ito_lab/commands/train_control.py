"""`itogym train --log FILE --cost FORMULA`, and another cost or more data for such a run."""

import argparse
import math
import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ito_agents import fit_plant, plan
from ito_agents.core.precision import in_float64
from ito_lab.commands.log_options import check_same_meaning, log_options, meaning_options, posed_task
from ito_lab.control.folder import Aim, ControlRun, Logged, for_fitting, read_control_run
from ito_lab.control.formula import Formula
from ito_lab.control.reading import is_name, read_plant_log
from ito_lab.control.report import ControlReport
from ito_lab.files import claimed_folder, draft_of, json_text, write_together
from ito_lab.logs.merging import known_steps
from ito_lab.logs.transitions import Log
from ito_lab.training.folder import AGENT, RESULT

_FOREIGN = (
    *("steps", "env", "set", "reference", "prices", "train_fraction", "objective", "horizon", "temperature"),
    *("reward_column", "reward_kind", "reward_is_rate", "reward_row"),
)
_OF_A_FILE = ("dt", "time_unit", "time_zone", "max_gap", "time_column", "episode_column")
_OTHER_STEP = 0.2  # of the usual one
_OF_THE_FIT = ("action_low", "action_high", "max_action", "state_columns", "action_columns", "input_columns", "name")


def _refuse(arguments: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    if given := [name for name in names if getattr(arguments, name) not in (None, [])]:
        raise ValueError(f"--{given[0].replace('_', '-')} {reason}")


def _aim(arguments: argparse.Namespace, earlier: Aim | None) -> Aim:
    """What is not given stays as it was in an `earlier` run."""
    earlier = earlier or Aim("", {}, None, 0)
    formula, given = Formula(earlier.cost if arguments.cost is None else arguments.cost), dict(arguments.input)
    for name in (*given, *dict(arguments.name)):
        if not is_name(name):
            raise ValueError(f"{name!r} cannot stand in a formula. Use letters, digits and _, beginning with a letter.")
    if len(given) < len(arguments.input):
        raise ValueError("Two --input options have one name. Give each set point once.")
    if unused := [name for name in given if name not in formula.names]:
        raise ValueError(f"--cost does not use {unused[0]}, so setting it would do nothing. Use it, or leave it out.")
    if arguments.discount_rate is not None and not 0 < arguments.discount_rate < math.inf:
        raise ValueError("With --cost, --discount-rate must be above 0. Leave it out to have it chosen.")
    return Aim(
        formula.text,
        {name: ends for name, ends in earlier.set_points.items() if name in formula.names} | given,
        arguments.discount_rate or earlier.discount_rate,
        earlier.seed if arguments.seed is None else arguments.seed,
    )


@in_float64
def _checked_cost(logged: Logged, aim: Aim, log: Log) -> Any:
    if clash := [name for name in aim.set_points if name in logged.measured + logged.names["action"]]:
        raise ValueError(f"{clash[0]} is a column of the plant, so it cannot be a set point too. Choose another name.")
    formula = Formula(aim.cost)
    cost = formula.of([*logged.measured, *aim.set_points, *logged.names["action"]])
    if formula.names.isdisjoint(logged.names["state"] + logged.names["action"]):
        raise ValueError("--cost uses no reading and no action, so every controller would do. Put one in.")
    middles = np.tile([np.mean(ends) for ends in aim.set_points.values()], (len(log["dt"]), 1))
    values = cost(np.hstack([log["observation"][:, : len(logged.measured)], middles]), log["action"])
    if not (is_finite := np.isfinite(values)).all():
        raise ValueError(
            f"--cost is not finite in {np.sum(~is_finite):,} steps of the log. Look for a division by zero, or for the "
            "logarithm or the root of a negative number."
        )
    return cost


def _fitted(logged: Logged, aim: Aim, log: Log, moments: np.ndarray, bounds: dict[str, Any]) -> ControlRun:
    _checked_cost(logged, aim, log)
    if not all(np.size(each) in (1, len(logged.names["action"])) for each in bounds.values()):
        raise ValueError("Give --action-low and --action-high one number, or one for each action.")
    fitted, task = for_fitting(logged, log, dt=float(log["dt"].mean()), **bounds)
    print("Fitting the plant.", file=sys.stderr)
    names = logged.measured + logged.names["action"]
    plant = fit_plant(fitted, task, inputs=len(logged.names["input"]), names=names, seed=aim.seed)
    return ControlRun(logged, aim, plant, log, moments)


def _new(arguments: argparse.Namespace) -> ControlRun:
    aim, bounds = _aim(arguments, None), posed_task(arguments)
    bounds.pop("discount_rate", None)
    options, short = log_options(arguments), dict(arguments.name)
    logged, log, moments = read_plant_log(
        arguments.log, options, short, list(aim.set_points), meaning_options(arguments)
    )
    return _fitted(logged, aim, log, moments, bounds)


def _continued(arguments: argparse.Namespace) -> ControlRun:
    _refuse(arguments, _OF_THE_FIT, "belongs to the first run, and stays as it was. Leave it out, or start anew.")
    run = read_control_run(arguments.resume)
    if arguments.log is None and arguments.cost is None and not arguments.input and arguments.discount_rate is None:
        raise ValueError(f"{arguments.resume} is finished. Give it another --cost or --input, or a further --log.")
    aim, old = _aim(arguments, run.aim), run.logged
    if arguments.log is None:
        _refuse(arguments, _OF_A_FILE, "says how a log is read, and none is given. Leave it out.")
        return replace(run, aim=aim)
    check_same_meaning(arguments, old.options)
    options = log_options(arguments)
    options = replace(
        options, columns=options.columns | {role: old.names[role] for role in ("state", "input", "action")}
    )
    short = {
        name: header for role in old.names for name, header in zip(old.names[role], old.headers[role], strict=True)
    }
    new, log, moments = read_plant_log(arguments.log, options, short, old.names["set_point"], old.options)
    if not math.isclose(step := log["dt"].mean(), run.plant.task.dt, rel_tol=_OTHER_STEP):
        raise ValueError(
            f"A step of {arguments.log} lasts {step:.3g}, and one of the run {run.plant.task.dt:.3g}. A controller has "
            "one period, so bring the logs onto the same, or start a new run."
        )
    if not (is_new := ~known_steps(run.transitions, run.moments, log, moments)).any():
        raise ValueError(f"The run already has every step of {arguments.log}. Leave out --log.")
    log = {name: np.concatenate([run.transitions[name], values[is_new]]) for name, values in log.items()}
    logged = replace(old, sources=old.sources + new.sources, warnings=list(dict.fromkeys(old.warnings + new.warnings)))
    bounds = {name: getattr(run.plant.task, name) for name in ("action_low", "action_high")}
    return _fitted(logged, aim, log, np.append(run.moments, moments[is_new]), bounds)


def run(arguments: argparse.Namespace) -> None:
    """The result goes into a new folder, so a controller that may be in use is never replaced."""
    _refuse(arguments, _FOREIGN, "does not go with a controller that --cost describes. Leave it out.")
    if arguments.env_id is not None or arguments.agent not in (None, "fitted"):
        raise ValueError("--cost fits a model to the log and plans on it. Leave out the environment and --agent.")
    with claimed_folder(arguments.out, "controller") as folder:
        control = _new(arguments) if arguments.resume is None else _continued(arguments)
        aim, cost = control.aim, _checked_cost(control.logged, control.aim, control.transitions)
        model: Any = control.plant.aimed(
            cost, [(low, high) for low, high in aim.set_points.values()], aim.discount_rate
        )
        print("Planning the controller.", file=sys.stderr)
        controller = plan(model, seed=aim.seed, progress_bar=sys.stderr.isatty())
        report = ControlReport(control, controller, cost, model)
        pictures = report.pictures()
        with draft_of(folder / AGENT, controller.save) as draft:
            write_together(folder, {AGENT: draft, **pictures, RESULT: report.result_text(folder), **control.files()})
    for warning in report.warnings():
        warnings.warn(warning, stacklevel=1)
    if arguments.json:
        print(json_text(report.result(folder)), end="")
    else:
        print(f"{report.summary(folder)}\nSaved in {folder}: {', '.join([AGENT, *pictures])}")
