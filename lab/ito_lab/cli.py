"""The `itogym` command: choose a subcommand, and turn its failures into one line and an exit code."""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from ito_lab import user_code
from ito_lab.console import tolerant_streams
from ito_lab.extras import MissingExtraError
from ito_lab.interruption import ignore_requests_to_stop, interruptible

_COLOUR_CODE = re.compile("\x1b\\[[0-9;]*m")  # Gymnasium colours its warnings, even for a file

COMMANDS = {
    "train": "train an agent and report it beside the optimum",
    "evaluate": "evaluate a trained run, optionally in another environment",
    "export": "write a run's policy as an ONNX file",
    "envs": "list the problems, a line each",
    "solve": "find a problem's optimum, or the best policy that can be found, and plot it",
    "reproduce": "reproduce one of the paper's tables or its figure",
    "compare": "compare our agents with Stable-Baselines3's",
    "prices": "print a price file as a clean CSV table",
    "backtest": "walk forward through a price file, net of costs, beside simple strategies",
    "allocate": "say what to hold after the last row of a price file",
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="itogym", description="Reinforcement learning in continuous time.")
    parser.add_argument("--version", action="version", version=f"itogym {version('itogym')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:  # importing only this one keeps JAX out of the commands that do without it
            module = importlib.import_module(f"ito_lab.commands.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {_COLOUR_CODE.sub('', str(message))}", file=sys.stderr)


def _run(argv: list[str]) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        user_code.use_sources({})
        arguments = _parser(argv[0] if argv else None).parse_args(argv)
        arguments.run(arguments)
        sys.stdout.flush()


def _failure(error: Exception) -> tuple[int, str]:
    """The exit code and the line for a failure that the user can mend. Any other is raised again."""
    if isinstance(error, FloatingPointError):
        return 1, str(error)
    if isinstance(error, MemoryError):
        return 2, f"Memory ran out. {error}".strip(". ") + ". Ask for fewer steps, copies or workers."
    if place := user_code.location(error):
        return 2, f"{place}: {type(error).__name__}: {error}"
    if isinstance(error, ValueError | OSError | MissingExtraError):
        return 2, str(error)
    raise error


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if learning diverged, 2 on bad input and 130 after Ctrl-C."""
    with tolerant_streams(), interruptible():
        try:
            _run(list(sys.argv[1:] if argv is None else argv))
        except KeyboardInterrupt as interruption:
            if argv is None:  # the process is ours, and ends now
                ignore_requests_to_stop()
            print(f"interrupted. {interruption}".rstrip(), file=sys.stderr)
            return 130
        except Exception as error:
            code, message = _failure(error)
            print(f"error: {message}", file=sys.stderr)
            return code
    return 0
