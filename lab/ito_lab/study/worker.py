"""The process in which runs are computed: one JSON request a line comes in, one JSON reply a line goes out."""

import json
import os
import pkgutil
import queue
import signal
import sys
import threading
import traceback
import warnings
from typing import Any, BinaryIO

from ito_lab.console import tolerant_streams
from ito_lab.files import plain
from ito_lab.user_code import use_sources
from ito_lab.versions import library_versions


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a run prints must reach neither the replies nor the command's --json output
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()
    versions = library_versions()
    with tolerant_streams():
        while True:
            reply = _answer(**json.loads(requests.get()))
            sys.stdout.flush()
            outgoing.write(json.dumps({**reply, "versions": versions}).encode() + b"\n")
            outgoing.flush()


def _listen(incoming: BinaryIO, requests: "queue.SimpleQueue[bytes]") -> None:
    """Pass requests on. The pipe closes however the parent dies, and that ends this process, even in mid-run."""
    for line in incoming:
        requests.put(line)
    os._exit(0)


def _answer(function: str, arguments: dict[str, Any], sources: dict[str, str]) -> dict[str, Any]:
    use_sources(sources)
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = plain(pkgutil.resolve_name(function)(arguments))
            if not isinstance(result, dict):
                raise TypeError(f"{function} must return a dict, not {type(result).__name__}")
            json.dumps(result)  # so that a result which cannot be stored fails as this run's error
            reply: dict[str, Any] = {"result": result}
        except (Exception, SystemExit) as error:
            reply = {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
    return {**reply, "warnings": [str(warning.message) for warning in caught]}
