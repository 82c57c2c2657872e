"""What a backtest and an allocation have in common, and how a folder records it."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ito_agents.core.checks import check_choice, check_count, check_number
from ito_lab.agents import KINDS
from ito_lab.files import json_text, plain, read_versioned_json
from ito_lab.prices.request import option
from ito_lab.versions import library_versions

FORMAT_VERSION = 1
SETTINGS = "settings.json"
LEARNERS = tuple(name for name, kind in KINDS.items() if "episodic" in kind.objectives)
BENCHMARKS = CASH, BUY_AND_HOLD, EQUAL_WEIGHT, MINIMUM_VARIANCE, PLUG_IN = (
    "cash",
    "buy-and-hold",
    "equal-weight",
    "minimum-variance",
    "plug-in",
)

_LONGEST = 1000  # years
_RATE_RANGES = {"target_return": (-1, 1), "interest_rate": (-0.5, 0.5), "borrow_spread": (0, 0.5), "cost": (0, 0.1)}


@dataclass(frozen=True, kw_only=True)
class BacktestSettings:
    """`window` and `horizon` are in years, and `rebalance_every` in rows. Rates are fractions per year.

    `cost` is a fraction of each amount traded. `max_leverage` caps the sum of the weights' sizes; None lifts it.
    `agent_settings` holds a dict for each agent: its own keywords, and `steps` for its budget per retraining.
    A result's settings have `assets` and `periods_per_year` filled in, and whole rows in `window` and `horizon`.
    """

    window: float = 10.0
    horizon: float = 1.0
    target_return: float = 0.08
    interest_rate: float = 0.02
    borrow_spread: float = 0.01
    cost: float = 0.001
    rebalance_every: int = 1
    long_only: bool = False
    max_leverage: float | None = 2.0
    agents: Sequence[str] = ("newton",)
    agent_settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    seed: int = 0
    assets: Sequence[str] | None = None
    periods_per_year: float | None = None

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name in ("window", "horizon"):
            if check_number(option(name), getattr(self, name), above=0) > _LONGEST:
                raise ValueError(f"{option(name)} is in years, and at most {_LONGEST:,}, not {getattr(self, name):g}.")
        if self.horizon > self.window:
            raise ValueError(
                f"The window ({self.window:g} years) must hold at least one horizon ({self.horizon:g} years). "
                f"Shorten {option('horizon')}, or lengthen {option('window')}."
            )
        for name, (low, high) in _RATE_RANGES.items():
            if not low <= check_number(option(name), getattr(self, name)) <= high:
                raise ValueError(
                    f"{option(name)} must lie between {low:g} and {high:g}, not {getattr(self, name):g}. "
                    "It is a fraction: 0.01 means 1%."
                )
        if self.target_return <= math.expm1(self.interest_rate):
            raise ValueError(
                f"Cash alone earns {math.expm1(self.interest_rate):.2%} a year, which meets a target of "
                f"{self.target_return:.2%} without risk. Raise {option('target_return')}."
            )
        keep("rebalance_every", check_count(option("rebalance_every"), self.rebalance_every))
        keep("seed", check_count(option("seed"), self.seed, 0))
        if isinstance(self.max_leverage, numbers.Real) and self.max_leverage == math.inf:
            keep("max_leverage", None)
        for name in ("max_leverage", "periods_per_year"):
            if getattr(self, name) is not None:
                check_number(option(name), getattr(self, name), above=0)
        if self.long_only not in (True, False):
            raise ValueError(f"long_only must be True or False, not {self.long_only!r}.")
        keep("agents", tuple(dict.fromkeys(check_choice("agent", name, LEARNERS) for name in _names(self.agents))))
        keep("assets", None if self.assets is None else _names(self.assets))
        keep("agent_settings", self._checked_agent_settings())

    def _checked_agent_settings(self) -> dict[str, dict[str, Any]]:
        given = self.agent_settings
        if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
            raise ValueError("agent_settings must hold a dict for each agent, as in {'newton': {'steps': 50_000}}.")
        for name, own in given.items():
            if name not in self.agents:
                raise ValueError(f"There are settings for {name!r}, which does not run. Add it to {option('agents')}.")
            check_count(f"The steps of {name}", own.get("steps", 1))
        return {name: plain(own) for name, own in given.items()}

    @property
    def strategies(self) -> tuple[str, ...]:
        """The agents, then the benchmarks. The first is compared with the others: without an agent, the plug-in."""
        return tuple(dict.fromkeys([*(self.agents or [PLUG_IN]), *BENCHMARKS]))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "BacktestSettings":
        """Read the settings that a saved backtest ran with."""
        return read_record(Path(folder))[0]


def _names(given: Any) -> tuple[str, ...]:
    return tuple(map(str, given)) if hasattr(given, "__iter__") and not isinstance(given, str) else (str(given),)


def changed(settings: BacktestSettings | None, changes: Mapping[str, Any]) -> BacktestSettings:
    if settings is not None and not isinstance(settings, BacktestSettings):
        raise ValueError(f"settings must be a BacktestSettings, such as result.settings, not {settings!r:.60}.")
    for name in changes:
        check_choice("setting", name, [entry.name for entry in fields(BacktestSettings)])
    return replace(settings or BacktestSettings(), **changes)


def record_text(settings: BacktestSettings, price_options: Mapping[str, Any], details: Mapping[str, Any]) -> str:
    """`details` are for people to read; `read_record` gives the other two back."""
    stored = {"settings": asdict(settings), "price_options": price_options, **details}
    return json_text({"format_version": FORMAT_VERSION, **stored, "versions": library_versions()})


def read_record(folder: Path) -> tuple[BacktestSettings, dict[str, Any]]:
    if not (folder / SETTINGS).is_file():
        raise ValueError(f"{folder} has no {SETTINGS}. Name a folder that `itogym backtest` wrote.")
    stored = read_versioned_json(folder / SETTINGS, FORMAT_VERSION)
    try:
        return BacktestSettings(**stored["settings"]), dict(stored["price_options"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{folder / SETTINGS} is damaged, or is not a backtest's ({error!r}). "
            "Name a folder that `itogym backtest` wrote."
        ) from None
