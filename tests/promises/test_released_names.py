"""Every public name, argument and flag of the first release still exists, in its place."""

import inspect
import pkgutil
import re
from pathlib import Path

import gymnasium as gym
import pytest

import ito_envs  # noqa: F401 (registers the ids)
from ito_lab.cli import main

LINES = [line for line in (Path(__file__).parent / "released-names.txt").read_text().splitlines() if line[0] != "#"]
FLAGS = [line.split()[1:] for line in LINES if line.startswith("itogym ")]
NAMES = [line for line in LINES if line.startswith("ito_")]
IDS = [line for line in LINES if not line.startswith("ito")]


def broken(line):
    """Why a line such as `package.name(2:argument)` no longer holds, or None."""
    name, position, argument = re.fullmatch(r"([\w.]+)(?:\((?:(\d+):)?(\w+)\))?", line).groups()
    try:
        found = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return "is gone"
    if argument is None:
        return None
    parameters = inspect.signature(found).parameters
    if argument not in parameters:
        return "has lost the argument"
    if position is None:
        return None
    kind = parameters[argument].kind
    is_in_place = list(parameters).index(argument) == int(position) and kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD
    return None if is_in_place else "has moved"


def test_names_and_arguments():
    assert len(NAMES) > 700
    assert {line: why for line in NAMES if (why := broken(line))} == {}


@pytest.mark.parametrize(
    "line", ["ito_agents.Nobody", "ito_agents.load(colour)", "ito_agents.load(1:path)", "ito_agents.load(2:engine)"]
)
def test_a_break_would_be_noticed(line):
    assert broken(line)


@pytest.mark.parametrize("env_id", IDS)
def test_environment_ids(env_id):
    assert gym.make(env_id).spec.id == gym.make_vec(env_id, 2).spec.id == env_id


@pytest.mark.parametrize("command", sorted({command for command, _ in FLAGS}))
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    listed = re.findall(r"(?:^  |, )(--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert {flag for name, flag in FLAGS if name == command} <= set(listed)
