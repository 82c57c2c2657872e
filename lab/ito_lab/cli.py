"""The `itogym` command: choose a subcommand, and turn its failures into one line and an exit code."""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from ito_lab.extras import MissingExtraError

_COLOUR_CODE = re.compile("\x1b\\[[0-9;]*m")  # Gymnasium colours its warnings, even for a file

COMMANDS = {
    "train": "train an agent and report it beside the optimum",
    "evaluate": "evaluate a trained run, optionally in another environment",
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


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if learning diverged, 2 on bad input and 130 after Ctrl-C."""
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments = _parser(argv[0] if argv else None).parse_args(argv)
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt as interruption:
        print(f"interrupted. {interruption}".rstrip(), file=sys.stderr)
        return 130
    except FloatingPointError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0
