"""Write docs/reference/ from the docstrings and the command line's parser: python docs/scripts/reference.py"""

import argparse
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from docstrings import Docstring, is_property, members, parameters, public_items, public_modules, read
from ito_lab.cli import COMMANDS

FOLDER = Path(__file__).parents[1] / "reference"
COMMAND = "python docs/scripts/reference.py"
_NOTICE = f"<!-- Written from the source by `{COMMAND}`. Do not edit. -->"


def _prose(text: str) -> str:
    """Make a link of a page's path, and keep Markdown from reading `*` or `<` outside code."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = (re.sub(r"\bdocs/([\w/-]+\.md)", r"[\1](../\1)", part) for part in parts[::2])
    parts[::2] = (part.replace("*", r"\*").replace("<", "&lt;") for part in parts[::2])
    return "".join(parts)


def _table(heading: str, rows: dict[str, str]) -> Iterator[str]:
    if rows:
        lines = (f"| {name} | {meaning} |" for name, meaning in rows.items())
        yield "\n".join([f"| {heading} | meaning |", "|---|---|", *lines])


def _cell(text: str) -> str:
    return _prose(" ".join(text.split())).replace("|", r"\|")


def _names_table(heading: str, entries: dict[str, str]) -> Iterator[str]:
    return _table(heading, {f"`{names.replace(', ', '`, `')}`": _cell(text) for names, text in entries.items()})


class _Shown(str):
    """A default as the signature shows it."""

    def __repr__(self) -> str:
        return self


def _signature(name: str, item: Any) -> str:
    def bare(parameter: inspect.Parameter) -> inspect.Parameter:
        default = _Shown("...") if repr(parameter.default).startswith("<") else parameter.default
        return parameter.replace(
            annotation=parameter.empty, default=parameter.empty if parameter.default is parameter.empty else default
        )

    call = f"{name}{inspect.Signature([bare(parameter) for parameter in parameters(item)])}"
    return "```text\n" + textwrap.fill(call, 80, subsequent_indent="    ", break_on_hyphens=False) + "\n```"


def _description(parts: Docstring) -> Iterator[str]:
    yield _prose(parts.text)
    yield from _names_table("argument", parts.args)
    if parts.returns:
        yield f"**Returns:** {_prose(parts.returns)}"
    for error, reason in parts.raises.items():
        yield f"**Raises `{error}`:** {_prose(reason)}"


def _class(name: str, kind: type, pages_of: dict[Any, str]) -> Iterator[str]:
    """A member is left to the nearest public base class, if it has the same docstring there."""
    parts, own = read(kind), members(kind)
    if parts.args:
        yield _signature(name, kind)
    yield from _description(parts)
    if base := next((base for base in kind.__mro__[1:] if base in pages_of), None):
        yield f"It has the methods and attributes of [`{base.__name__}`]({pages_of[base]}#{base.__name__.lower()})."
        shared = members(base)
        own = {key: member for key, member in own.items() if key not in shared or _adds(member, shared[key])}
    properties = {key: read(member).text for key, member in own.items() if is_property(member)}
    yield from _names_table("attribute", parts.attributes | properties)
    for key, member in own.items():
        if not is_property(member):
            yield from (f"### `{name}.{key}`", _signature(key, member), *_description(read(member)))


def _adds(member: Any, inherited: Any) -> bool:
    return read(member) != read(inherited)


def _module_page(module: ModuleType, pages_of: dict[Any, str]) -> Iterator[str]:
    items = public_items(module)
    yield f"# {module.__name__}"
    yield _prose(inspect.getdoc(module) or "")
    yield ", ".join(f"[`{name}`](#{name.lower()})" for name in items)
    for name, item in items.items():
        yield f"## `{name}`"
        if inspect.isclass(item):
            yield from _class(name, item, pages_of)
        elif callable(item):
            yield from (_signature(name, item), *_description(read(item)))
        else:
            yield f"The constant `{item!r}`."


def command_parser(name: str) -> argparse.ArgumentParser:
    """The parser of one subcommand of `itogym`."""
    parser = argparse.ArgumentParser(prog=f"itogym {name}", allow_abbrev=False)
    importlib.import_module(f"ito_lab.commands.{name}").add_arguments(parser)
    return parser


def _option(action: argparse.Action) -> tuple[str, str]:
    value = "" if action.nargs == 0 else str(action.metavar or action.dest.upper())
    meaning = _cell((action.help or "") % vars(action)).rstrip(".")
    if action.choices:
        choices = ", ".join(f"`{choice}`" for choice in action.choices)
        meaning = f"{meaning}. One of {choices}" if meaning else f"One of {choices}"
    return "`" + f"{', '.join(action.option_strings)} {value}".strip().replace("|", " or ") + "`", meaning


def _commands_page() -> Iterator[str]:
    yield "# The itogym command"
    yield "`--help` after any command prints the same options. In a clone, `./run` stands for `itogym`."
    for name, summary in COMMANDS.items():
        yield f"## `itogym {name}`"
        yield f"{summary[0].upper()}{summary[1:]}."
        actions = [each for each in command_parser(name)._actions if each.dest != "help"]
        yield from _table("argument", dict(_option(each) for each in actions if each.help != argparse.SUPPRESS))


def _index(modules: Iterable[ModuleType]) -> Iterator[str]:
    yield "# Reference"
    yield "These pages hold every public name. `help()` shows the same text in Python."
    rows = {f"[`{each.__name__}`]({each.__name__}.md)": _cell(read(each).text.split("\n\n")[0]) for each in modules}
    yield from _table("name", {"[`itogym`](commands.md)": "The command, with all its options.", **rows})


def pages() -> dict[str, str]:
    """The text of every page, by file name."""
    modules = list(public_modules())
    pages_of = {
        item: f"{module.__name__}.md"
        for module in modules
        for item in public_items(module).values()
        if inspect.isclass(item)
    }
    blocks = {f"{module.__name__}.md": _module_page(module, pages_of) for module in modules}
    blocks |= {"index.md": _index(modules), "commands.md": _commands_page()}
    return {name: "\n\n".join([*parts, _NOTICE]) + "\n" for name, parts in blocks.items()}


def main() -> None:
    written = pages()
    FOLDER.mkdir(exist_ok=True)
    for path in FOLDER.glob("*.md"):
        if path.name not in written:
            path.unlink()
    for name, text in written.items():
        (FOLDER / name).write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()
