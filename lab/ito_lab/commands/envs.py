"""`itogym envs`: the problems, a line each."""

import argparse
import inspect
from typing import Any

from ito_lab.commands.options import add_json
from ito_lab.environments import make_env
from ito_lab.files import json_text
from ito_lab.problems import problem_ids


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_json(parser)


def _row(env_id: str) -> dict[str, Any]:
    core: Any = make_env(env_id, {}).unwrapped
    return {
        "id": env_id,
        "objective": core.metadata["objective"],
        "states": len(core.simulator.initial_state),
        "actions": core.action_space.shape[0],
        "summary": (inspect.getdoc(type(core)) or "").partition("\n")[0],
    }


def run(arguments: argparse.Namespace) -> None:
    rows = [_row(env_id) for env_id in problem_ids()]
    if arguments.json:
        print(json_text({"envs": rows}), end="")
        return
    lines = [["id", "objective", "states", "actions", "the task"], *([*map(str, row.values())] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
