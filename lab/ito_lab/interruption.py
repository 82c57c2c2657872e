"""Requests to stop: each reaches the code that saves the work, and none cuts the saving short."""

import _thread
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Ctrl-C, a job scheduler's notice, a closed terminal, and Ctrl-Break on Windows.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """A signal that is ignored, as under `nohup`, stays so. Only the main thread gets signals."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in _STOP_SIGNALS if is_main and signal.getsignal(number) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, each in previous.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, each)


def _interrupt(number: int, frame: Any) -> None:
    if not isinstance(sys.exception(), KeyboardInterrupt):  # otherwise the first request is still being served
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """Inside, every request to stop raises `KeyboardInterrupt` as Ctrl-C does, and none is lost."""
    previous_hook = sys.unraisablehook

    def raise_again(unraisable: Any) -> None:
        """Python drops what a garbage collector's callback raises, and JAX runs one at every collection."""
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            previous_hook(unraisable)

    sys.unraisablehook = raise_again
    try:
        with _handled_by(_interrupt):
            yield
    finally:
        sys.unraisablehook = previous_hook


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off requests to stop until the block has ended."""
    requests: list[int] = []
    with _handled_by(lambda number, frame: requests.append(number)):
        yield
    if requests:
        signal.raise_signal(requests[0])


def ignore_requests_to_stop() -> None:
    """For a process that is about to exit: a late Ctrl-C would only replace its exit code by a traceback."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
