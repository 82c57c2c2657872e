"""The options that `backtest` and `allocate` share. Each is a field of `BacktestSettings`."""

import argparse
from pathlib import Path
from typing import Any

from ito_lab.backtest.anchored import SETTING_NAMES
from ito_lab.backtest.settings import ANCHORED, CALENDARS, EVERY_ASSET, LEARNERS, BacktestSettings, changed
from ito_lab.commands.options import add_settings, number, whole_number


def _cap(text: str) -> float | None:
    return None if text.lower() == "none" else number(text)


def _agents(text: str) -> list[str]:
    return [name for part in text.split(",") if (name := part.strip().lower()) not in ("", "none")]


def _rate_or_file(text: str) -> float | str:
    try:
        return number(text)
    except argparse.ArgumentTypeError:
        return text


def _rows_or_calendar(text: str) -> int | str:
    return whole_number(1)(text) if text[:1].isdecimal() else text.lower()


def _weights(text: str) -> list[tuple[str, float]]:
    """Read A=0.6,B=40%. A number without a name is for every asset, and none gives no weight at all."""
    if text.lower() == "none":
        return []
    parts = text.split(",") if text.count("=") > 1 else [text]
    return [(name.strip() or EVERY_ASSET, number(value)) for name, _, value in (part.rpartition("=") for part in parts)]


def _reference(text: str) -> str | dict[str, float]:
    return dict(_weights(text)) if "=" in text and not Path(text).exists() else text


def _group(text: str) -> tuple[str, list[str]]:
    name, equals, members = text.partition("=")
    if not (name and equals and members):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=A,B")
    return name.strip(), [member.strip() for member in members.split(",")]


_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "window": (number, "YEARS", "the trailing history to fit to"),
    "horizon": (number, "YEARS", "the time between fits"),
    "reference": (_reference, "MIX", "what anchored leans on: equal-weight, minimum-variance, A=0.6,B=0.4 or a file"),
    "target_return": (number, "RATE", "the mean return per year that newton and plug-in aim at"),
    "interest_rate": (_rate_or_file, "RATE", "what cash earns per year, or a file of dates and rates"),
    "borrow_spread": (number, "RATE", "what borrowing costs per year beyond the interest rate"),
    "cost": (number, "SHARE", "the cost of a trade, as a share of its amount"),
    "rebalance_every": (_rows_or_calendar, "WHEN", f"the rows between trades, or {', '.join(CALENDARS)}"),
    "delay": (whole_number(0), "ROWS", "the rows between a decision and its trade"),
    "max_leverage": (_cap, "X", "the cap on long plus short positions over wealth, or none"),
    "seed": (whole_number(0), "S", "the learning agents' seed"),
}
_BOUNDS = {"max_weight": "the largest share of wealth", "min_weight": "the least share of wealth"}


def add_backtest_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV or xlsx file, sample:sp500 or sample:stocks")
    group, defaults = parser.add_argument_group("trading", argument_default=argparse.SUPPRESS), BacktestSettings()
    for name, (kind, metavar, text) in _OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, type=kind, metavar=metavar, help=f"{text} (default: {getattr(defaults, name)})")
    group.add_argument("--long-only", action=argparse.BooleanOptionalAction, help="forbid short sales (default: no)")
    for name, text in _BOUNDS.items():
        text += " in each asset, or in the named asset or group; may be repeated"
        group.add_argument("--" + name.replace("_", "-"), type=_weights, action="extend", metavar="[NAME=]X", help=text)
    group.add_argument("--group", type=_group, action="append", metavar="NAME=A,B", help="name a group of assets")
    group.add_argument(
        "--agents",
        "--agent",
        type=_agents,
        action="extend",
        metavar="NAME,...",
        help=f"any of {', '.join([ANCHORED, *LEARNERS])}, or none; the first is compared with all others "
        "(default: anchored,newton; with --target-return or a setting of newton, newton)",
    )
    add_settings(parser, "--set", "a setting or the budget of an agent, as in ppo.steps=50000; no name means the first")


def settings_of(arguments: argparse.Namespace, recorded: BacktestSettings | None = None) -> BacktestSettings:
    """The options that were given, over the recorded settings or the defaults."""
    base = recorded or BacktestSettings()
    changes = {name: getattr(arguments, name) for name in (*_OPTIONS, "long_only", "agents") if name in arguments}
    for name in _BOUNDS:
        if name in arguments:
            bounds = dict(getattr(arguments, name))
            changes[name] = bounds[EVERY_ASSET] if list(bounds) == [EVERY_ASSET] else bounds or None
    if "group" in arguments:
        changes["groups"] = {**base.groups, **dict(arguments.group)}
    if arguments.periods_per_year is not None:
        changes["periods_per_year"] = arguments.periods_per_year
    agents = changes.get("agents", base.agents)
    by_agent = {name: dict(own) for name, own in base.agent_settings.items() if name in agents}
    for key, value in arguments.set:
        agent, _, name = key.rpartition(".")
        if not agent and not agents:
            raise ValueError(f"--set {key} is for an agent, and none runs. Name one with --agents.")
        # Without a name, a setting goes to the first agent that could have it.
        owners = [each for each in agents if (each == ANCHORED) == (name in SETTING_NAMES)]
        by_agent.setdefault(agent or (owners or agents)[0], {})[name] = value
    return changed(base, {**changes, "agent_settings": by_agent})
