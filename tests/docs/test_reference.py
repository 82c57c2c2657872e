"""Every name in the reference has a docstring that speaks of each of its arguments."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

from ito_agents import Agent
from ito_envs.solutions import Exploration, Solution
from ito_lab.backtest import BacktestResult

ONLY_RETURNED = (Solution, Exploration, BacktestResult)  # no user calls their constructors
PAGES = (Path(__file__).parents[2] / "docs" / "reference").glob("ito_*.md")


def public_items():
    for module in (importlib.import_module(page.stem) for page in PAGES):
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item
                for key, member in inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else ():
                    if not key.startswith("_") and member.__module__.startswith("ito_") and "." in member.__qualname__:
                        yield f"{module.__name__}.{name}.{key}", member


def undescribed(item):
    if not (text := inspect.getdoc(item)):
        return ["itself"]
    if item in ONLY_RETURNED or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    names = {name for name in inspect.signature(item).parameters if not name.startswith("_")}
    if inspect.isclass(item):
        text += inspect.getdoc(item.__init__)
        if issubclass(item, Agent) and item.algorithm_type:
            names |= {setting.name for setting in dataclasses.fields(item.algorithm_type)} - {"setup"}
    return sorted(names - {"self", *re.findall(r"\w+", text)})


def test_every_public_name_is_documented():
    items = dict(public_items())
    assert {"ito_agents.EMV.learn", "ito_envs.solutions.solve", "ito_wrappers.vector.ContinuousTime"} <= set(items)
    assert {name: missing for name, item in items.items() if (missing := undescribed(item))} == {}


def test_a_gap_would_be_noticed():
    def add(first, second):
        """Adds to the `first`."""

    assert (undescribed(add), undescribed(lambda: None)) == (["second"], ["itself"])
