"""Standard output and error that cannot stop a command, and commands printed so that they can be pasted."""

import errno
import io
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

import mslex


def command_line(*words: object) -> str:
    """Join `words` with the quotes that this system's shell understands."""
    return (mslex if sys.platform == "win32" else shlex).join([str(word) for word in words])


class _Outlet(io.FileIO):
    """Drops what can no longer be read, because a reader such as `head` has seen enough."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            is_closed = error.errno in (errno.EPIPE, errno.EINVAL)  # the second is how Windows says it
            if not is_closed and self.fileno() != 2:  # no failure to show progress is worth a run
                raise OSError(error.errno, error.strerror, "standard output") from None
            return len(data)


def _tolerant(stream: Any) -> Any:
    if stream is None:  # the process was started without it
        return open(os.devnull, "w", encoding="utf-8")
    if stream in (sys.__stdout__, sys.__stderr__) and not stream.isatty():
        stream.flush()
        outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
        stream = io.TextIOWrapper(outlet, stream.encoding, line_buffering=True)
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="backslashreplace")
    return stream


@contextmanager
def tolerant_streams() -> Iterator[None]:
    """Inside, printing survives a closed pipe, and escapes any character that the console's encoding lacks."""
    with redirect_stdout(_tolerant(sys.stdout)), redirect_stderr(_tolerant(sys.stderr)):
        try:
            yield
        finally:
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError):
                    stream.flush()
