"""What a backtest and an allocation have in common."""

import math
import numbers
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ito_agents.core.checks import check_choice, check_count, check_number
from ito_lab.agents import KINDS
from ito_lab.backtest.asset_tables import WEIGHT, numbers_by_name, read_asset_table
from ito_lab.backtest.rates import checked_rates
from ito_lab.files import json_text, plain, read_versioned_json
from ito_lab.tables.request import option
from ito_lab.versions import library_versions

FORMAT_VERSION = 2  # version 1 lacks the later settings, whose defaults leave them off
SETTINGS = "settings.json"
ANCHORED, NEWTON, REFERENCE = "anchored", "newton", "reference"
LEARNERS = tuple(name for name, kind in KINDS.items() if "episodic" in kind.objectives)
BENCHMARKS = CASH, BUY_AND_HOLD, EQUAL_WEIGHT, MINIMUM_VARIANCE, PLUG_IN = (
    "cash",
    "buy-and-hold",
    "equal-weight",
    "minimum-variance",
    "plug-in",
)
CALENDARS = {"weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1}  # trades in a year
EVERY_ASSET = "*"

_LONGEST = 1000  # years
_MOST_WEIGHT = 10.0  # anything more is a percentage without its sign
_RATE_RANGES = {"target_return": (-1, 1), "borrow_spread": (0, 0.5), "cost": (0, 0.1)}


class DefaultAgents(tuple[str, ...]):
    """Agents that the user did not choose, and that may therefore give way."""


@dataclass(frozen=True, kw_only=True)
class BacktestSettings:
    """How to trade. Rates are fractions per year, and weights are fractions of wealth.

    A result's settings have `assets` and `periods_per_year` filled in, and whole rows in `window` and `horizon`.

    Args:
        window: The years of trailing history that a strategy is fitted to.
        horizon: The years between fits.
        target_return: The mean return that `plug-in` and the learning agents aim at. `anchored` has no target.
        interest_rate: What cash earns: a number, or a file, series or mapping of rates by the date they take effect.
        borrow_spread: What a loan costs beyond that.
        cost: The cost of a trade, as a fraction of its amount.
        rebalance_every: The rows between trades, or "weekly", "monthly", "quarterly" or "yearly".
        delay: The rows between a decision and its trade.
        long_only: Whether short sales are forbidden.
        max_leverage: The cap on the sum of the weights' sizes. None lifts it.
        max_weight: The cap on the size of each weight, or a mapping from assets and groups to their caps, in which
            "*" stands for every other asset.
        min_weight: The least weight, in the same forms.
        groups: The assets in each group, by its name.
        reference: The portfolio that `anchored` leans on and that beta is measured against: "equal-weight",
            "minimum-variance", or weights by asset in a mapping, a series or a file.
        agents: The agents to run. By default `anchored`, and `newton` if it can take the assets. A `target_return`, or
            settings for `newton`, make the default `newton` alone.
        agent_settings: A dict of keywords for each agent. `steps` is a learning agent's budget for each fit.
        seed: The learning agents' seed.
        assets: The assets to trade. The default is all.
        periods_per_year: The rows in a year. The default follows from the dates.
    """

    window: float = 10.0
    horizon: float = 1.0
    target_return: float = 0.08
    interest_rate: Any = 0.02
    borrow_spread: float = 0.01
    cost: float = 0.001
    rebalance_every: int | str = 1
    delay: int = 0
    long_only: bool = False
    max_leverage: float | None = 2.0
    max_weight: float | Mapping[str, float] | None = None
    min_weight: float | Mapping[str, float] | None = None
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    reference: Any = EQUAL_WEIGHT
    agents: Sequence[str] = DefaultAgents((ANCHORED, NEWTON))
    agent_settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    seed: int = 0
    assets: Sequence[str] | None = None
    periods_per_year: float | None = None

    def __post_init__(self) -> None:
        self._check_times()
        self._check_rates()
        self._check_limits()
        self._check_agents()
        self._keep("reference", _checked_reference(self.reference))
        self._keep("seed", check_count(option("seed"), self.seed, 0))
        self._keep("assets", None if self.assets is None else _names(self.assets))

    def _keep(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_times(self) -> None:
        for name in ("window", "horizon"):
            if check_number(option(name), getattr(self, name), above=0) > _LONGEST:
                raise ValueError(f"{option(name)} is in years, and at most {_LONGEST:,}, not {getattr(self, name):g}.")
        if self.horizon > self.window:
            raise ValueError(
                f"The window ({self.window:g} years) must hold at least one horizon ({self.horizon:g} years). "
                f"Shorten {option('horizon')}, or lengthen {option('window')}."
            )
        if isinstance(self.rebalance_every, str):
            check_choice(option("rebalance_every"), self.rebalance_every, CALENDARS)
        else:
            self._keep("rebalance_every", check_count(option("rebalance_every"), self.rebalance_every))
        self._keep("delay", check_count(option("delay"), self.delay, 0))
        if self.periods_per_year is not None:
            check_number(option("periods_per_year"), self.periods_per_year, above=0)

    def _check_rates(self) -> None:
        for name, (low, high) in _RATE_RANGES.items():
            if not low <= check_number(option(name), getattr(self, name)) <= high:
                raise ValueError(
                    f"{option(name)} must lie between {low:g} and {high:g}, not {getattr(self, name):g}. "
                    "It is a fraction: 0.01 means 1%."
                )
        self._keep("interest_rate", rate := checked_rates(self.interest_rate))
        if self._has_own_target and not isinstance(rate, Mapping) and self.target_return <= math.expm1(rate):
            raise ValueError(
                f"Cash alone earns {math.expm1(rate):.2%} a year, which meets a target of "
                f"{self.target_return:.2%} without risk. Raise {option('target_return')}."
            )

    @property
    def _has_own_target(self) -> bool:
        return self.target_return != BacktestSettings.target_return

    def _check_limits(self) -> None:
        if isinstance(self.max_leverage, numbers.Real) and self.max_leverage == math.inf:
            self._keep("max_leverage", None)
        if self.max_leverage is not None:
            check_number(option("max_leverage"), self.max_leverage, above=0)
        if self.long_only not in (True, False):
            raise ValueError(f"long_only must be True or False, not {self.long_only!r}.")
        for name in ("max_weight", "min_weight"):
            if isinstance(given := getattr(self, name), numbers.Real):
                _checked_weights({EVERY_ASSET: given}, name)
            elif given is not None:
                self._keep(name, _checked_weights(given, name))
        if not isinstance(self.groups, Mapping):
            raise ValueError(
                f"groups must list each group's assets, as in {{'tech': ['A', 'B']}}, not {self.groups!r:.60}."
            )
        self._keep("groups", {str(name): _names(members) for name, members in self.groups.items()})

    def _check_agents(self) -> None:
        given = self.agent_settings
        if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
            raise ValueError("agent_settings must hold a dict for each agent, as in {'newton': {'steps': 50_000}}.")
        if not isinstance(self.agents, DefaultAgents):
            names = (check_choice("agent", name, (ANCHORED, *LEARNERS)) for name in _names(self.agents))
            self._keep("agents", tuple(dict.fromkeys(names)))
        elif (self._has_own_target or NEWTON in given) and ANCHORED not in given:
            self._keep("agents", (NEWTON,))
        for name, own in given.items():
            if name not in self.agents:
                raise ValueError(f"There are settings for {name!r}, which does not run. Add it to {option('agents')}.")
            check_count(f"The steps of {name}", own.get("steps", 1))
        self._keep("agent_settings", {name: plain(own) for name, own in given.items()})

    @property
    def strategies(self) -> tuple[str, ...]:
        """The agents, then the benchmarks. The first is compared with the others: without an agent, the plug-in."""
        return tuple(dict.fromkeys([*(self.agents or [PLUG_IN]), *BENCHMARKS, self.reference_name]))

    @property
    def reference_name(self) -> str:
        """The strategy that holds the reference portfolio."""
        return self.reference if isinstance(self.reference, str) else REFERENCE

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "BacktestSettings":
        """Read the settings that a saved backtest ran with.

        Args:
            folder: A folder that `itogym backtest` or `BacktestResult.save` wrote.

        Returns:
            Its settings.
        """
        return read_record(Path(folder))[0]


def _names(given: Any) -> tuple[str, ...]:
    return tuple(map(str, given)) if hasattr(given, "__iter__") and not isinstance(given, str) else (str(given),)


def _checked_weights(given: Any, keyword: str) -> dict[str, float]:
    weights = numbers_by_name(given, option(keyword))
    if (largest := max(map(abs, weights.values()), default=0)) >= _MOST_WEIGHT:
        raise ValueError(f"{option(keyword)} takes fractions of wealth, not {largest:g}: 0.2 means 20%.")
    return weights


def _checked_reference(given: Any) -> str | dict[str, float]:
    if isinstance(given, str | os.PathLike):
        if given in (EQUAL_WEIGHT, MINIMUM_VARIANCE):
            return str(given)
        if not Path(given).expanduser().exists():
            raise ValueError(
                f"{option('reference')} must be {EQUAL_WEIGHT}, {MINIMUM_VARIANCE} or weights by asset, "
                f"and there is no file {given}."
            )
        given = read_asset_table(given, [WEIGHT])[WEIGHT]
    weights = _checked_weights(given, "reference")
    if not sum(weights.values()) > 0:
        raise ValueError(f"The weights of {option('reference')} must have a positive sum, usually 1.")
    return weights


def changed(settings: BacktestSettings | None, changes: Mapping[str, Any]) -> BacktestSettings:
    if settings is not None and not isinstance(settings, BacktestSettings):
        raise ValueError(f"settings must be a BacktestSettings, such as result.settings, not {settings!r:.60}.")
    for name in changes:
        check_choice("setting", name, [entry.name for entry in fields(BacktestSettings)])
    new = replace(settings or BacktestSettings(), **changes)
    # A target that is given speaks for Newton even if it equals the default.
    if "target_return" in changes and isinstance(new.agents, DefaultAgents) and ANCHORED not in new.agent_settings:
        return replace(new, agents=(NEWTON,))
    return new


def record_text(settings: BacktestSettings, price_options: Mapping[str, Any], details: Mapping[str, Any]) -> str:
    """`details` are for people to read; `read_record` gives the other two back."""
    stored = {"settings": asdict(settings), "price_options": price_options, **details}
    return json_text({"format_version": FORMAT_VERSION, **stored, "versions": library_versions()})


def read_record(folder: Path) -> tuple[BacktestSettings, dict[str, Any]]:
    remedy = "Name a folder that `itogym backtest` wrote."
    if not (folder / SETTINGS).is_file():
        raise ValueError(f"{folder} has no {SETTINGS}. {remedy}")
    if "agent" in read_versioned_json(folder / SETTINGS, sys.maxsize):  # whose versions are counted apart
        raise ValueError(f"{folder} holds a run of `itogym train`, not a backtest. {remedy}")
    stored = read_versioned_json(folder / SETTINGS, FORMAT_VERSION)
    try:
        return BacktestSettings(**stored["settings"]), dict(stored["price_options"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{folder / SETTINGS} is damaged, or is not a backtest's ({error!r}). {remedy}") from None
