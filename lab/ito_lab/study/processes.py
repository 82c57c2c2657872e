"""Long-lived worker processes, one for each thread that asks: a thread of the local pool, or of a Dask worker.

Sums are rounded differently for each number of threads, and libraries fix that number when they load.
Seeds such as torch's are global to a process. So every run, wherever it was sent, is computed in a process
that was started here in the same way and does one run at a time.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

_ATTEMPTS = 3
_THREAD_LIMITS = (
    "PJRT_NPROC",  # XLA's pool; JAX 0.10 keeps all its threads under the often-quoted XLA_FLAGS
    "OMP_NUM_THREADS",  # torch too
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)

_lock = threading.Lock()
_processes: dict[int, tuple[str, subprocess.Popen[bytes]]] = {}  # by thread, with the study that last used it
_stopped_studies: set[str] = set()


def compute(study: str, function: str, arguments: dict[str, Any], sources: dict[str, str]) -> dict[str, Any]:
    """Return the worker's reply, which has a `result` or an `error`. A worker that dies is replaced."""
    request = json.dumps({"function": function, "arguments": arguments, "sources": sources}).encode() + b"\n"
    deaths: list[str] = []
    while len(deaths) < _ATTEMPTS:
        process = _process_for(study)
        if process is None:
            return {"error": "the study was stopped"}
        assert process.stdin is not None and process.stdout is not None
        with suppress(OSError, ValueError):  # the pipes are broken or closed
            process.stdin.write(request)
            process.stdin.flush()
            reply = json.loads(process.stdout.readline())
            reply["warnings"] += [f"A worker died ({death}), and its run was repeated." for death in deaths]
            return reply
        code = _end(process)
        deaths.append(f"signal {-code}" if code < 0 else f"exit code {code}")
    return {"error": f"its worker died {_ATTEMPTS} times ({deaths[-1]}). If memory ran out, use fewer workers"}


def stop(study: str) -> None:
    """End the study's processes, busy or not, and start no more for it."""
    with _lock:
        _stopped_studies.add(study)
        ending = [_processes.pop(thread)[1] for thread, (user, _) in list(_processes.items()) if user == study]
    for process in ending:
        _end(process)


def _environment() -> dict[str, str]:
    # Dask's nanny makes malloc hand memory back at once, for its own accounts. That slows every large array.
    inherited = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    inherited.setdefault("JAX_PLATFORMS", "cpu")  # on a graphics card, each worker would claim most of its memory
    inherited.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so they share one that the user asks for
    return {**inherited, **dict.fromkeys(_THREAD_LIMITS, "1"), "PYTHONPATH": paths}


def _process_for(study: str) -> subprocess.Popen[bytes] | None:
    with _lock:
        if study in _stopped_studies:
            return None
        _, process = _processes.get(threading.get_ident(), (None, None))
        if process is None or process.poll() is not None:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", "from ito_lab.study.worker import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=_environment(),
                start_new_session=True,  # keeps the terminal's Ctrl-C from a worker that is still starting
            )
        _processes[threading.get_ident()] = study, process
        return process


def _end(process: subprocess.Popen[bytes]) -> int:
    process.kill()
    code = process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
    return code
