"""The public names of the four packages, and their docstrings in parts."""

import functools
import importlib
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

# Each has a page in the reference, as has every module that one of them lists in its `__all__`.
_MODULES = (
    "ito_envs",
    "ito_wrappers",
    "ito_agents",
    "ito_lab.baselines",
    "ito_lab.evaluation",
    "ito_lab.prices",
    "ito_lab.prices.frequency",
    "ito_lab.backtest",
    "ito_lab.study",
)
_HEADING = re.compile(r"^(Args|Attributes|Returns|Raises):\n", re.MULTILINE)
_ENTRY = re.compile(r"^    (\*{0,2}\w+(?:, \w+)*): ", re.MULTILINE)


@dataclass
class Docstring:
    """A docstring's parts. A key of `args` or `attributes` may be several names, as in "low, high"."""

    text: str = ""
    args: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, str] = field(default_factory=dict)
    returns: str = ""
    raises: dict[str, str] = field(default_factory=dict)


def names_in(entries: dict[str, str]) -> set[str]:
    return {name.lstrip("*") for key in entries for name in key.split(", ")}


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _entries(section: str) -> dict[str, str]:
    _, *parts = _ENTRY.split(section)
    return {name: _one_line(meaning) for name, meaning in zip(parts[::2], parts[1::2], strict=True)}


def parse(docstring: str | None) -> Docstring:
    text, *parts = _HEADING.split(inspect.cleandoc(docstring or ""))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    return Docstring(
        text=text.strip(),
        args=_entries(sections.get("Args", "")),
        attributes=_entries(sections.get("Attributes", "")),
        returns=_one_line(sections.get("Returns", "")),
        raises=_entries(sections.get("Raises", "")),
    )


def read(item: Any) -> Docstring:
    """What `help` shows of a function or a class. A class's arguments include those in its constructor's docstring."""
    if not inspect.isclass(item):
        return parse(inspect.getdoc(item))
    parts = parse(item.__doc__)
    own = names_in(parts.args)
    shared = parse(item.__init__.__doc__).args
    parts.args |= {name: meaning for name, meaning in shared.items() if name.lstrip("*") not in own}
    return parts


def public_modules() -> Iterator[ModuleType]:
    for module in map(importlib.import_module, _MODULES):
        yield module
        yield from filter(inspect.ismodule, (getattr(module, name) for name in module.__all__))


def public_items(module: ModuleType) -> dict[str, Any]:
    """A module's public classes, functions and constants, in alphabetical order."""
    items = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return {name: item for name, item in items.items() if not inspect.ismodule(item)}


def is_property(member: Any) -> bool:
    return isinstance(member, property | functools.cached_property)


def members(kind: type) -> dict[str, Any]:
    """The public methods and properties that a class has from our own code. A dataclass's fields are not among them."""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("ito_")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    found = {name: getattr(kind, name) for name in sorted(names - set(getattr(kind, "__dataclass_fields__", ())))}
    return {
        name: member
        for name, member in found.items()
        if is_property(member) or inspect.isfunction(member) or inspect.ismethod(member)
    }


def parameters(item: Any) -> list[inspect.Parameter]:
    """The parameters that a caller gives."""
    if inspect.isclass(item) and issubclass(item, Exception):
        return []
    return [parameter for parameter in inspect.signature(item).parameters.values() if parameter.name != "self"]
