import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import psutil
import pytest

from dask_cluster import dask_cluster, wait_until
from ito_lab.study import Run, pools, read_study, run_study
from study_functions import (
    allocator_setting,
    count_threads,
    device_settings,
    draw,
    long_sums,
    misbehave,
    seeded,
    time_step,
)

pytestmark = pytest.mark.slow

quietly = partial(run_study, progress=False)


@pytest.fixture(autouse=True, scope="module")
def no_inherited_thread_limits():
    """`./run test` sets some, which would hide whether a study sets its own."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.endswith(("_NPROC", "_NUM_THREADS"))]:
            patch.delenv(name)
        yield


@pytest.fixture
def gate(tmp_path):
    """While this file exists, runs from seed 2 on do not finish."""
    path = tmp_path / "gate"
    path.touch()
    yield path
    path.unlink(missing_ok=True)


def wait_for_held_workers(gate, folder, count):
    wait_until(lambda: len(list(folder.glob("runs/*.json"))) == 2 and len(list(gate.parent.glob("gate.*"))) == count)
    return [psutil.Process(int(path.suffix[1:])) for path in gate.parent.glob("gate.*")]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def coordinator(folder, gate, function, **where):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from study_functions import *; from ito_lab.study import run_study\n"
        f"run_study({str(folder)!r}, {{}}, seeded(4, gate={str(gate)!r}), {function}, **{where})"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    with subprocess.Popen(
        [sys.executable, "-c", code], env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def cluster():
    with dask_cluster() as started:
        yield started


def test_one_process_two_dask_and_a_killed_study_agree_exactly(tmp_path, gate, cluster, monkeypatch):
    with coordinator(tmp_path / "killed", gate, "long_sums", jobs=1) as process:
        [worker] = wait_for_held_workers(gate, tmp_path / "killed", 1)
        process.kill()
        wait_until(lambda: has_ended(worker))
    gate.unlink()
    assert list(read_study(tmp_path / "killed")[1]) == ["seed 0", "seed 1"]

    study = partial(quietly, settings={}, runs=seeded(4, gate=str(gate)), function=long_sums)
    one = study(tmp_path / "one", jobs=1)
    assert one["seed 0"] != one["seed 1"]
    monkeypatch.setenv("PJRT_NPROC", "8")  # a user's own limits must not reach the workers
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert study(tmp_path / "two", jobs=2) == one
    assert study(tmp_path / "dask", scheduler=cluster.address) == one
    assert study(tmp_path / "killed", jobs=1) == one


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_worker_has_one_xla_thread_and_is_not_pinned(tmp_path):
    assert quietly(tmp_path, {}, seeded(1), count_threads) == {"seed 0": {"xla": 1, "cores": pools.usable_cores()}}


@pytest.mark.parametrize("on_dask", [False, True])
def test_ctrl_c_ends_busy_workers_and_says_how_to_continue(tmp_path, gate, request, on_dask):
    where = {"scheduler": request.getfixturevalue("cluster").address} if on_dask else {"jobs": 2}
    folder = tmp_path / "study"
    if on_dask:  # Dask picks its own order, so the two runs that can finish are done first
        quietly(folder, {}, seeded(2, gate=str(gate)), draw, **where)
    with coordinator(folder, gate, "draw", **where) as process:
        workers = wait_for_held_workers(gate, folder, 2)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert re.search(r"KeyboardInterrupt: [12] of 4 runs are stored in .*study\. Repeat the command", errors)
    assert errors.count("Traceback") == 1
    assert all(map(has_ended, workers))


@pytest.mark.parametrize(
    ("how", "message"),
    [("raise", "KeyError: 'no such cell'"), ("return a set", "not JSON"), ("die", "died 3 times")],
)
def test_a_failed_run_is_named_and_the_others_are_stored(tmp_path, how, message):
    runs = [Run("bad", {"how": how}), Run("good", {"how": "well"})]
    with pytest.raises(ChildProcessError, match=f"Run 'bad' failed: .*{message}.*1 of 2 runs are stored"):
        quietly(tmp_path, {}, runs, misbehave, jobs=1)
    assert read_study(tmp_path)[1] == {"good": {"value": None}}


def test_a_killed_worker_is_replaced(tmp_path):
    runs = seeded(1, how="die once", mark=str(tmp_path / "mark"))
    with pytest.warns(UserWarning, match="was repeated"):
        assert list(quietly(tmp_path / "study", {}, runs, misbehave)) == ["seed 0"]


def test_a_killed_dask_worker_is_reported_and_its_run_repeated(tmp_path, gate, cluster):
    study = partial(quietly, tmp_path / "study", {}, function=draw, scheduler=cluster.address)
    study(seeded(2, gate=str(gate)))

    def kill_the_worker():
        try:
            [held] = wait_for_held_workers(gate, tmp_path / "study", 1)
            held.parent().kill()
            wait_until(lambda: has_ended(held))
        finally:
            gate.unlink()

    with ThreadPoolExecutor(1) as thread, pytest.warns(UserWarning, match="Dask's at .* was repeated"):
        thread.submit(kill_the_worker)
        assert len(study(seeded(3, gate=str(gate)))) == 3


def test_runs_do_not_inherit_the_nannys_allocator_setting(tmp_path, cluster):
    with pytest.importorskip("distributed").Client(cluster.address, set_as_default=False) as client:
        client.run(lambda: os.environ.update(MALLOC_TRIM_THRESHOLD_="65536"))  # as at its start
    assert quietly(tmp_path, {}, seeded(1), allocator_setting, scheduler=cluster.address)["seed 0"]["threshold"] is None


def test_a_users_file_reaches_a_worker_that_cannot_read_it(tmp_path, cluster, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("problem.py").write_text("import ito_envs\ndef make():\n    return ito_envs.ErgodicLQEnv(dt=0.25)\n")
    results = quietly("study", {}, seeded(1, env="problem.py:make"), time_step, scheduler=cluster.address)
    assert results == {"seed 0": {"dt": 0.25}}


def test_a_runs_warning_is_passed_on_once_and_its_printing_stays_off_standard_output(tmp_path, capfd):
    with pytest.warns(UserWarning, match="clipped") as caught:
        quietly(tmp_path, {}, seeded(3, how="chatter"), misbehave, jobs=1)
    assert len(caught) == 1
    assert capfd.readouterr() == ("", "chatter\n" * 3)


def test_the_test_cluster_listens_on_loopback_only(cluster):
    started = [psutil.Process(process.pid) for process in (cluster.scheduler, *cluster.workers)]
    connections = [c for parent in started for p in (parent, *parent.children()) for c in p.net_connections()]
    assert {c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_cluster_without_this_itogym_is_refused(tmp_path, cluster, monkeypatch):
    monkeypatch.setattr(pools, "_DISTRIBUTION", "not-installed-there")
    with pytest.raises(ValueError, match=r"not installed on tcp://127\.0\.0\.1:\d+, the scheduler"):
        quietly(tmp_path, {}, seeded(1), draw, scheduler=cluster.address)


def test_an_unreachable_scheduler_is_named(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"No Dask scheduler answers at {address}"):
            quietly(tmp_path, {}, seeded(1), draw, scheduler=address)


@pytest.mark.parametrize("lost", ["worker", "scheduler"])
def test_losing_the_cluster_is_an_error_and_not_a_hang(tmp_path, gate, monkeypatch, lost):
    monkeypatch.setattr(pools, "_SECONDS_WITHOUT_WORKERS", 0.0)
    with ThreadPoolExecutor(1) as thread, dask_cluster() as own:
        study = partial(quietly, tmp_path / "study", {}, seeded(3, gate=str(gate)), draw, scheduler=own.address)
        running = thread.submit(study)
        [held] = wait_for_held_workers(gate, tmp_path / "study", 1)
        (own.scheduler if lost == "scheduler" else own.workers[0]).kill()
        with pytest.raises(ConnectionError, match="no longer answers" if lost == "scheduler" else "lost all"):
            running.result(timeout=120)
        if lost == "worker":
            with pytest.raises(ConnectionError, match="has no workers"):
                study()
    wait_until(lambda: has_ended(held))


def test_workers_leave_a_graphics_card_alone(tmp_path, monkeypatch):
    for name in ("JAX_PLATFORMS", "XLA_PYTHON_CLIENT_PREALLOCATE"):
        monkeypatch.delenv(name, raising=False)
    assert quietly(tmp_path, {}, seeded(1), device_settings)["seed 0"] == {"platforms": "cpu", "claims": "false"}
