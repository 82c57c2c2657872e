"""The options that `backtest` and `allocate` share. Each is a field of `BacktestSettings`."""

import argparse
from decimal import Decimal, InvalidOperation
from typing import Any

from ito_lab.backtest.settings import LEARNERS, BacktestSettings, changed
from ito_lab.commands.options import add_settings, parse_value, whole_number


def number(text: str) -> float:
    """An argument type that also takes 1/12 and 8%."""
    try:
        value = float(Decimal(text[:-1]) / 100) if text.endswith("%") else parse_value(text)
    except InvalidOperation:
        value = None
    if type(value) not in (int, float):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 2500, 0.08, 8% or 1/12")
    return float(value)  # type: ignore[arg-type]


def _cap(text: str) -> float | None:
    return None if text.lower() == "none" else number(text)


def _agents(text: str) -> list[str]:
    return [name for part in text.split(",") if (name := part.strip().lower()) not in ("", "none")]


_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "window": (number, "YEARS", "the trailing history to train on"),
    "horizon": (number, "YEARS", "the time between retrainings, over which the target is pursued"),
    "target_return": (number, "RATE", "the mean return per year to aim at"),
    "interest_rate": (number, "RATE", "what cash earns per year"),
    "borrow_spread": (number, "RATE", "what borrowing costs per year beyond the interest rate"),
    "cost": (number, "SHARE", "the cost of a trade, as a share of its amount"),
    "rebalance_every": (whole_number(1), "ROWS", "the rows between trades"),
    "max_leverage": (_cap, "X", "the cap on long plus short positions over wealth, or none"),
    "seed": (whole_number(0), "S", "the agents' seed"),
}


def add_backtest_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV or xlsx file, sample:sp500 or sample:stocks")
    group, defaults = parser.add_argument_group("trading", argument_default=argparse.SUPPRESS), BacktestSettings()
    for name, (kind, metavar, text) in _OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, type=kind, metavar=metavar, help=f"{text} (default: {getattr(defaults, name):g})")
    group.add_argument("--long-only", action=argparse.BooleanOptionalAction, help="forbid short sales (default: no)")
    group.add_argument(
        "--agents",
        "--agent",
        type=_agents,
        action="extend",
        metavar="NAME,...",
        help=f"any of {', '.join(LEARNERS)}, or none; the first is compared with all others (default: newton)",
    )
    add_settings(parser, "--set", "a setting or the budget of an agent, as in ppo.steps=50000; no name means the first")


def settings_of(arguments: argparse.Namespace, recorded: BacktestSettings | None = None) -> BacktestSettings:
    """The options that were given, over the recorded settings or the defaults."""
    base = recorded or BacktestSettings()
    changes = {name: getattr(arguments, name) for name in (*_OPTIONS, "long_only", "agents") if name in arguments}
    if arguments.periods_per_year is not None:
        changes["periods_per_year"] = arguments.periods_per_year
    agents = changes.get("agents", base.agents)
    by_agent = {name: dict(own) for name, own in base.agent_settings.items() if name in agents}
    for key, value in arguments.set:
        agent, _, name = key.rpartition(".")
        if not agent and not agents:
            raise ValueError(f"--set {key} is for an agent, and none runs. Name one with --agents.")
        by_agent.setdefault(agent or agents[0], {})[name] = value
    return changed(base, {**changes, "agent_settings": by_agent})
