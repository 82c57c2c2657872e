"""Long-lived worker processes, one for each thread that asks: a thread of the local pool, or of a Dask worker.

Sums are rounded differently for each number of threads, and libraries fix that number when they load.
Seeds such as torch's are global to a process. So every run, wherever it was sent, is computed in a process
that was started here in the same way and does one run at a time. A run that kills its process harms no other.
"""

import multiprocessing
import os
import threading
from concurrent.futures import Future
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor

from ito_lab.study import worker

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
# On a graphics card, each worker would claim most of its memory. They share one that the user asks for.
_UNLESS_SET = {"JAX_PLATFORMS": "cpu", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
_UNLESS_SET["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # loky would take compiled code for a leak, and start afresh

_lock = threading.Lock()
_executors: dict[tuple[str, int], ProcessPoolExecutor] = {}  # by study and thread
_latest: dict[tuple[str, int], Future[Any]] = {}
_stopped_studies: set[str] = set()


def compute(study: str, function: str, arguments: dict[str, Any], sources: dict[str, str]) -> dict[str, Any]:
    """Return the worker's reply, which has a `result` or an `error`. A worker that dies is replaced."""
    key = study, threading.get_ident()
    for deaths in range(_ATTEMPTS):
        try:
            with _lock:
                if study in _stopped_studies:
                    return {"error": "the study was stopped"}
                _executors[key] = _executors.get(key) or _new_executor()
                future = _latest[key] = _executors[key].submit(worker.answer, function, arguments, sources)
            reply = future.result()
        except BrokenProcessPool:
            _executors.pop(key, None)
            continue
        reply["warnings"] += ["A worker died, and its run was repeated."] * deaths
        return reply
    return {"error": f"its worker died {_ATTEMPTS} times. If memory ran out, use fewer workers"}


def stop(study: str) -> None:
    """End the study's processes, busy or not, and start no more for it."""
    with _lock:
        _stopped_studies.add(study)
        ending = [(_executors.pop(key), _latest.pop(key, None)) for key in list(_executors) if key[0] == study]
    for executor, future in ending:  # an idle worker gets to release its semaphores
        executor.shutdown(kill_workers=future is not None and not future.done())


def _new_executor() -> ProcessPoolExecutor:
    multiprocessing.current_process().daemon = False  # Dask's workers are daemons, which may have no children
    # Dask's nanny makes malloc hand memory back at once, for its own accounts. That slows every large array.
    os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # this process has read it already
    chosen = {name: os.environ.get(name, default) for name, default in _UNLESS_SET.items()}
    return ProcessPoolExecutor(
        1, initializer=worker.start, initargs=(os.getpid(),), env={**chosen, **dict.fromkeys(_THREAD_LIMITS, "1")}
    )
