"""The table of strategies, and which of them a backtest runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ito_lab.backtest.anchored import Anchored
from ito_lab.backtest.benchmarks import REFERENCES, BuyAndHold, Cash
from ito_lab.backtest.learners import Learner, NewtonLearner
from ito_lab.backtest.own_strategies import own_strategy
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import (
    ANCHORED,
    BUY_AND_HOLD,
    CASH,
    LEARNERS,
    NEWTON,
    PLUG_IN,
    BacktestSettings,
    DefaultAgents,
)
from ito_lab.backtest.strategy import Strategy
from ito_lab.backtest.targets import PlugIn

BUILT_IN: dict[str, Strategy] = {
    ANCHORED: Anchored(),
    **{name: Learner(name) for name in LEARNERS},
    NEWTON: NewtonLearner(NEWTON),
    CASH: Cash(),
    BUY_AND_HOLD: BuyAndHold(),
    PLUG_IN: PlugIn(),
    **REFERENCES,
}


def strategies_of(settings: BacktestSettings, own: Mapping[str, Any] | None) -> dict[str, Strategy]:
    """The user's own strategies, then the agents, then the benchmarks."""
    if not isinstance(own, Mapping | None):
        raise ValueError(f"strategies must give each a name, as in {{'mine': function}}, not {own!r:.60}.")
    chosen = {name: own_strategy(name, given) for name, given in (own or {}).items()}
    for name in chosen:
        if not isinstance(name, str) or not name or name in BUILT_IN:
            raise ValueError(f"{name!r} cannot name a strategy of your own. Choose a text that no built-in one has.")
    return chosen | {name: BUILT_IN[name] for name in settings.strategies}


def with_able_agents(settings: BacktestSettings, assets: int, schedule: Schedule) -> tuple[BacktestSettings, list[str]]:
    """Check the agents. One that was not asked for and cannot run is left out, with a warning."""
    able, found = [], []
    for name in settings.agents:
        try:
            BUILT_IN[name].check(assets, settings, schedule)
            able.append(name)
        except ValueError as error:
            if not isinstance(settings.agents, DefaultAgents) or name in settings.agent_settings:
                raise
            found.append(f"Left out {name}. {error}")
    return replace(settings, agents=able), found
