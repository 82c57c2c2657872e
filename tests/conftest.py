import gc
import json
import warnings
from types import SimpleNamespace

import pytest

from compilation import compile_quickly
from ito_lab.cli import main
from ito_lab.study import processes, worker

# These start first, longest first, so that no process is left with a long file when the others are done.
LONG_FILES = (
    "tests/fitted/",
    "tests/planning/",
    "tests/filters/",
    "tests/envs/test_yardstick.py",
    "tests/q_learning/",
    "tests/docs/",
    "tests/test_examples.py",
    "tests/study/test_workers.py",
    "tests/envs/test_solver.py",
    "tests/reproduce/",
    "tests/newton/",
    "tests/compare/",
    "tests/agents/",
    "tests/training/",
    "tests/problems/",
    "tests/promises/",
    "tests/backtest/",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "full_compilation: compile with all of XLA's optimisations, as users do")
    config.addinivalue_line("markers", "slow: a long test, which `./run test` leaves to `./run test -m slow`")
    gc.set_threshold(50_000, 20, 20)  # importing and tracing make millions of objects that are no garbage


def pytest_collection_modifyitems(items):
    def place(item):
        file = item.nodeid.partition("::")[0]
        rank = next((rank for rank, start in enumerate(LONG_FILES) if file.startswith(start)), len(LONG_FILES))
        return rank, file, bool(item.get_closest_marker("full_compilation"))  # each switch empties JAX's caches

    items.sort(key=place)
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    compile_quickly(not item.get_closest_marker("full_compilation"))


@pytest.fixture
def without_workers(monkeypatch):
    """Compute a study's runs in this process, which saves a worker's imports. Use it with one job."""
    monkeypatch.setattr(processes, "compute", lambda study, *request: worker.answer(*request))


@pytest.fixture
def itogym(capsys, tmp_path, monkeypatch):
    """Run a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            try:
                code = main([*command.split(), *map(str, more)])
            except SystemExit as exit:
                code = exit.code
        out, err = capsys.readouterr()
        result = json.loads(out) if "--json" in command and code == 0 else None
        return SimpleNamespace(code=code, out=out, err=err, json=result)

    return run
