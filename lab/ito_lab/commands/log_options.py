"""The options of `itogym train --log`. Importing this does not import pandas."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ito_lab.agents.timing import SETTINGS as TIMING
from ito_lab.commands.options import number, parse_value
from ito_lab.commands.price_options import price_keywords
from ito_lab.console import command_line

if TYPE_CHECKING:
    from ito_lab.logs.options import LogOptions


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _bounds(text: str) -> list[float]:
    value = parse_value(text)
    bounds = value if isinstance(value, list) else [value]
    if not all(type(bound) in (int, float) and abs(bound) < 1e300 for bound in bounds):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, or one for each action as in 0,-1")
    return [float(bound) for bound in bounds]


def _short_name(text: str) -> tuple[str, str]:
    name, _, header = text.partition("=")
    if not (name.strip() and header.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form SHORT=HEADER")
    return name.strip(), header.strip()


def _set_point(text: str) -> tuple[str, list[float]]:
    name, _, ends = text.partition("=")
    numbers = [number(each) for each in ends.split(":")] if ends.count(":") == 1 else [0.0, 0.0]
    if not -1e300 < numbers[0] < numbers[1] < 1e300:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=LOW:HIGH, with LOW below HIGH")
    return name.strip(), numbers


# Each key is a field of `Task`.
_TASK: dict[str, dict[str, Any]] = {
    "objective": {"choices": ["ergodic", "discounted", "episodic"], "help": "default: from the next two options"},
    "discount_rate": {"metavar": "RATE", "type": number, "help": "per unit of time (default: 0, or chosen for an ENV)"},
    "horizon": {"metavar": "TIME", "type": number, "help": "the time at which every episode ends"},
    "temperature": {"metavar": "X", "type": number, "help": "the weight of the entropy bonus (default: 0.1)"},
    "action_low": {"metavar": "X,...", "type": _bounds, "help": "the least action, or one for each (default: none)"},
    "action_high": {"metavar": "X,...", "type": _bounds, "help": "the greatest action, or one for each"},
}
_COLUMNS = {
    "time": "time_column",
    "state": "state_columns",
    "action": "action_columns",
    "input": "input_columns",
    "reward": "reward_column",
    "episode": "episode_column",
    "terminated": "terminated_column",
    "truncated": "truncated_column",
}
_LAYOUT: dict[str, dict[str, Any]] = {
    "dt": {"metavar": "TIME", "type": number, "help": "from one row to the next, or a step of an ENV that states none"},
    "time_unit": {"choices": ["seconds", "minutes", "hours", "days", "years"], "help": "for dates (default: seconds)"},
    "time_zone": {"metavar": "NAME", "help": "for local stamps across a change of the clocks, such as Europe/Berlin"},
    "max_gap": {"metavar": "TIME", "type": number, "help": "a longer gap ends an episode (default: five usual ones)"},
    "reward_kind": {"choices": ["gain", "cost"], "help": "maximise the column, or minimise it (default: by its name)"},
    "reward_is_rate": {"action": "store_const", "const": True, "help": "rewards are per unit of time, not per step"},
    "reward_row": {"choices": ["start", "end"], "help": "a step's reward stands in the row of its start, or its end"},
}
_READING = ("date_order", "date_format", "decimal", "missing", "delimiter", "encoding", "sheet")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_log_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "learning from a log", f"These options for prices apply too: {', '.join(map(_flag, _READING))}."
    )
    group.add_argument(
        "--log", type=Path, metavar="FILE", help="a CSV or xlsx table of times, states, actions, rewards"
    )
    group.add_argument("--cost", metavar="FORMULA", help="to minimise, per unit of time, in place of a reward column")
    for flag, kind, shape, meaning in (
        ("--input", _set_point, "NAME=LOW:HIGH", "a number in the cost that is set while the controller runs"),
        ("--name", _short_name, "SHORT=HEADER", "a column's name in the cost and in other options"),
    ):
        group.add_argument(flag, type=kind, action="append", default=[], metavar=shape, help=meaning)
    for name, details in _TASK.items():
        group.add_argument(_flag(name), **details)
    group.add_argument("--max-action", metavar="X,...", type=_bounds, help="both bounds at once: from -X to X")
    for role, name in _COLUMNS.items():
        form = {"metavar": "A,B", "type": _names} if name.endswith("s") else {"metavar": "NAME", "nargs": 1}
        meaning = "measured disturbances" if role == "input" else f"the header for {role!r} (default: by its name)"
        group.add_argument(_flag(name), help=meaning, **form)  # type: ignore[arg-type]
    for name, details in _LAYOUT.items():
        group.add_argument(_flag(name), **details)


def _given(arguments: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def refuse_without_log(arguments: argparse.Namespace) -> None:
    names = [name for name in ("cost", *_TASK, "max_action", *_COLUMNS.values(), *_LAYOUT) if name not in TIMING]
    if arguments.log is None and (given := _given(arguments, names)):
        raise ValueError(
            f"{_flag(next(iter(given)))} needs --log FILE. An environment's arguments are given with --env KEY=VALUE."
        )


def refuse_without_cost(arguments: argparse.Namespace) -> None:
    if given := [name for name in ("input", "name", "input_columns") if getattr(arguments, name)]:
        raise ValueError(f"{_flag(given[0])} describes a plant for --cost FORMULA. Give that too, with --log FILE.")


def timing_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Without a log, two of its options describe an environment that is not in continuous time."""
    return _given(arguments, TIMING) if arguments.log is None else {}


def posed_task(arguments: argparse.Namespace) -> dict[str, Any]:
    """The fields of a `Task` that were given as options."""
    posed = _given(arguments, _TASK)
    if (bounds := arguments.max_action) is None:
        return posed
    if "action_low" in posed or "action_high" in posed:
        raise ValueError("Give --max-action, or --action-low and --action-high, not both.")
    return {**posed, "action_low": [-bound for bound in bounds], "action_high": bounds}


def meaning_options(arguments: argparse.Namespace) -> list[str]:
    """The words of the command that say what a log's times and rewards are."""
    words = []
    for name, value in _given(arguments, ["time_column", "reward_column", "episode_column", *_LAYOUT]).items():
        if name in ("time_zone", "max_gap") or (name, value) == ("reward_kind", "gain"):
            continue  # a later file may be the first to need these
        words += [_flag(name), *([] if value is True else value if isinstance(value, list) else [str(value)])]
    return words


def check_same_meaning(arguments: argparse.Namespace, first: list[str]) -> None:
    if (given := meaning_options(arguments)) != first:
        remedy = "For those, give exactly" if first else "Write it in the same way, and leave out"
        raise ValueError(
            "A further log must be read as the first was, or its times and rewards would mean something else. "
            f"{remedy}: {command_line(*first or given)}"
        )


def log_options(arguments: argparse.Namespace) -> "LogOptions":
    from ito_lab.logs.options import LogOptions
    from ito_lab.tables.request import ReadOptions

    reading = price_keywords(arguments) | _given(arguments, ("prices", "train_fraction"))
    if foreign := [name for name in reading if name not in _READING]:
        raise ValueError(f"{_flag(foreign[0])} is for prices, not for a log. Leave it out.")
    columns = {role: getattr(arguments, name) for role, name in _COLUMNS.items() if getattr(arguments, name)}
    return LogOptions(columns=columns, reading=ReadOptions(**reading), **_given(arguments, _LAYOUT))
