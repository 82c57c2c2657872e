"""Where runs are sent: this machine's cores, or a Dask cluster."""

import logging
import os
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, NamedTuple

from ito_lab.extras import require_extra
from ito_lab.study import processes

if TYPE_CHECKING:
    from distributed import Client

_DISTRIBUTION = "itogym"
_CONNECT_SECONDS = 5.0
_ANSWER_SECONDS = 60.0
_SECONDS_WITHOUT_WORKERS = 30.0  # long enough for Dask to restart one


class Pool(NamedTuple):
    submit: Callable[..., "Future[dict[str, Any]]"]  # takes what `processes.compute` does, but for the study
    check_alive: Callable[[], None]  # raises if waiting any longer is pointless
    warnings: list[str]  # grows while the study runs


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(study: str, jobs: int) -> Iterator[Pool]:
    executor = ThreadPoolExecutor(jobs)  # the threads only wait, each for its own process
    try:
        yield Pool(lambda *request: executor.submit(processes.compute, study, *request), lambda: None, [])
    finally:
        processes.stop(study)
        executor.shutdown(cancel_futures=True)


@contextmanager
def cluster_pool(study: str, address: str) -> Iterator[Pool]:
    client = _connect(address)
    last_seen = time.monotonic()
    repeats: list[str] = []

    def check_alive() -> None:
        nonlocal last_seen
        workers = None
        if client.status == "running":
            with suppress(OSError):
                workers = client.sync(client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS)
        if workers is None:
            raise ConnectionError(f"The Dask scheduler at {address} no longer answers. Start it again.")
        if workers:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _SECONDS_WITHOUT_WORKERS:
            raise ConnectionError(f"The Dask cluster has lost all its workers. Start one: dask worker {address}")

    def note_repeats(event: tuple[float, Any]) -> None:
        """Dask hands a lost worker's tasks to another, and tells only its log."""
        _, details = event
        if isinstance(details, dict) and any(study in str(key) for key in details.get("processing-tasks", ())):
            repeats.append(f"A worker died (Dask's at {details['worker']}), and each of its runs was repeated.")

    def submit(*request: Any) -> "Future[dict[str, Any]]":
        return executor.submit(processes.compute, study, *request, key=f"itogym-{study}-{uuid.uuid4().hex}")

    try:
        _check_cluster(client, address)
        client.subscribe_topic("all", note_repeats)
        executor = client.get_executor()
        try:
            yield Pool(submit, check_alive, repeats)
        finally:
            if client.status == "running":
                with suppress(Exception):  # tidying up a broken cluster must not hide why the study ended
                    executor.shutdown(wait=False)  # first, or Dask would fetch the replies of the stopped runs
                    client.run(processes.stop, study, on_error="ignore", callback_timeout=_CONNECT_SECONDS)
    finally:
        _close(client)


def _close(client: "Client") -> None:
    """Close quietly: Dask logs a long traceback when this ends its search for a lost scheduler."""
    logger = logging.getLogger("distributed.client")
    was_disabled, logger.disabled = logger.disabled, True
    with suppress(OSError):
        client.close(timeout=_CONNECT_SECONDS)
    logger.disabled = was_disabled


def _connect(address: str) -> "Client":
    require_extra("cluster", "--scheduler")
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, or leave out --scheduler."
        ) from None
    except ValueError as error:
        raise ValueError(f"{address!r} is not a scheduler's address ({error}). Write it as tcp://HOST:PORT.") from None


def _check_cluster(client: "Client", address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        raise ConnectionError(f"The Dask cluster has no workers. Start one: dask worker {address}") from None
    # `version` is from the standard library, so a machine without itogym can still run it.
    installed = client.run(version, _DISTRIBUTION, on_error="return")
    try:
        installed["the scheduler"] = client.run_on_scheduler(version, _DISTRIBUTION)
    except ImportError:
        installed["the scheduler"] = None
    needed = version("itogym")
    lacking = [machine for machine, found in installed.items() if found != needed]
    if lacking:
        raise ValueError(
            f"itogym {needed} is not installed on {', '.join(lacking)}. Install it there and restart Dask."
        )
