"""A real Dask cluster on loopback, started with the commands that the docs give.

Use `with dask_cluster() as cluster:` and `cluster.address`, or import the `scheduler_address` fixture.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest

LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster(NamedTuple):
    address: str
    scheduler: subprocess.Popen
    workers: list[subprocess.Popen]


def wait_until(condition, seconds=120):
    """Return the first true value of `condition()`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


@contextmanager
def dask_cluster(workers=1, threads=2):
    """Each process has its own working folder, so nothing reaches a worker by a relative path."""
    distributed = pytest.importorskip("distributed")
    started = []
    with tempfile.TemporaryDirectory() as scratch:
        contact = Path(scratch, "scheduler.json")

        def start(*arguments):
            folder = tempfile.mkdtemp(dir=scratch)
            environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), "DASK_TEMPORARY_DIRECTORY": folder}
            environment["DASK_LOGGING__DISTRIBUTED"] = "error"
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK_ONLY]
            started.append(subprocess.Popen(command, cwd=folder, env=environment))
            return started[-1]

        def published_address():
            assert scheduler.poll() is None, "the scheduler did not start"
            try:
                return json.loads(contact.read_text())["address"]
            except (OSError, ValueError):
                return None

        try:
            scheduler = start("scheduler", "--port", "0", "--scheduler-file", str(contact))
            address = wait_until(published_address)
            processes = [start("worker", address, "--nthreads", str(threads)) for _ in range(workers)]
            if workers:
                with distributed.Client(address, set_as_default=False) as client:
                    client.wait_for_workers(workers, timeout=120)
            yield Cluster(address, scheduler, processes)
        finally:
            for process in reversed(started):
                with suppress(psutil.NoSuchProcess):  # a worker is a nanny, and the process that it started
                    for each in [psutil.Process(process.pid), *psutil.Process(process.pid).children()]:
                        each.kill()
                process.wait()


@pytest.fixture(scope="module")
def scheduler_address():
    with dask_cluster() as cluster:
        yield cluster.address
