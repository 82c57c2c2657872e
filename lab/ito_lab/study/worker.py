"""The process in which runs are computed."""

import json
import os
import pkgutil
import signal
import sys
import threading
import time
import traceback
import warnings
from typing import Any

import psutil

from ito_lab.console import tolerant_streams
from ito_lab.files import plain
from ito_lab.user_code import use_sources
from ito_lab.versions import library_versions


def start(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle
    os.dup2(2, 1)  # what a run prints must not reach the command's --json output
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """However it dies, and even in mid-run."""
    while psutil.pid_exists(parent) and os.getppid() == parent:
        time.sleep(0.2)
    os._exit(0)


def answer(function: str, arguments: dict[str, Any], sources: dict[str, str]) -> dict[str, Any]:
    """Arguments and results pass through JSON, so a run sees and returns exactly what is stored."""
    use_sources(sources)
    with warnings.catch_warnings(record=True) as caught, tolerant_streams():
        try:
            result = plain(pkgutil.resolve_name(function)(json.loads(json.dumps(arguments))))
            if not isinstance(result, dict):
                raise TypeError(f"{function} must return a dict, not {type(result).__name__}")
            reply: dict[str, Any] = {"result": json.loads(json.dumps(result))}
        except (Exception, SystemExit) as error:
            reply = {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
    sys.stdout.flush()
    return {**reply, "warnings": [str(warning.message) for warning in caught], "versions": library_versions()}
