"""Every public name documents its arguments and its result, and docs/reference/ says what the docstrings say."""

import dataclasses
import inspect

import pytest

import reference
from docstrings import is_property, members, names_in, parameters, public_items, public_modules, read
from ito_agents import Agent
from ito_envs.solutions import Solution
from ito_lab.backtest import BacktestResult

ONLY_RETURNED = (Solution, BacktestResult)  # no user calls their constructors
PUBLIC = {
    f"{module.__name__}.{name}": item
    for module in public_modules()
    for name, item in public_items(module).items()
    if callable(item)
}


def lacks(item):
    """What the docstring of a class, function, method or property leaves out."""
    parts = read(item)
    if not parts.text:
        return ["a docstring"]
    if is_property(item) or item in ONLY_RETURNED:
        return []
    taken = parameters(item)
    names = [parameter.name for parameter in taken]
    if inspect.isclass(item) and issubclass(item, Agent):
        names += [setting.name for setting in dataclasses.fields(item._settings_type)]
    described = names_in(parts.args) | (names_in(parts.attributes) if dataclasses.is_dataclass(item) else set())
    if len(names) == 1 and f"`{names[0]}`" in parts.text:  # a sentence is enough for one argument
        described.add(names[0])
    missing = [f"the argument {name}" for name in names if name not in described]
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken):
        missing += [f"no argument {name}, which it describes" for name in names_in(parts.args) - set(names)]
    has_result = not inspect.isclass(item) and inspect.signature(item).return_annotation not in (None, "None")
    if has_result and not parts.returns and "Returns " not in parts.text:
        missing.append("what it returns")
    return missing


def test_every_public_name_is_documented():
    items = dict(PUBLIC)
    for name, item in PUBLIC.items():
        if inspect.isclass(item):
            items |= {f"{name}.{key}": member for key, member in members(item).items()}
    assert {"ito_agents.EMV.learn", "ito_envs.solutions.solve", "ito_wrappers.vector.ContinuousTime"} <= set(items)
    assert {name: missing for name, item in items.items() if (missing := lacks(item))} == {}


@pytest.mark.parametrize(
    ("docstring", "missing"),
    [
        ("Add.\n\nArgs:\n    x, y: Numbers.\n\nReturns:\n    The sum.", []),
        ("Add.\n\nArgs:\n    x: A number.\n\nReturns:\n    The sum.", ["the argument y"]),
        ("Add.\n\nArgs:\n    x, y: Numbers.", ["what it returns"]),
        ("Returns the sum.\n\nArgs:\n    x, y, z: Numbers.", ["no argument z, which it describes"]),
        (None, ["a docstring"]),
    ],
)
def test_a_gap_would_be_noticed(docstring, missing):
    def add(x, y) -> float:
        return x + y

    add.__doc__ = docstring
    assert lacks(add) == missing


def test_the_reference_is_up_to_date():
    stored = {path.name: path.read_text(encoding="utf-8") for path in reference.FOLDER.glob("*.md")}
    fresh = reference.pages()
    stale = sorted(name for name in stored | fresh if stored.get(name) != fresh.get(name))
    assert not stale, f"docs/reference/ is out of date. Run: {reference.COMMAND}"
