"""Running a study: hand out the runs that are missing, and store each as it comes back."""

import queue
import sys
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path

from tqdm import tqdm

from ito_lab.files import check_writable
from ito_lab.study.pools import Pool, cluster_pool, local_pool, usable_cores
from ito_lab.study.store import Data, Run, Store, as_stored, differences
from ito_lab.user_code import sources_named_in

_MOST_FAILURES = 5  # one bad run should not hold up the others, but a fault in all of them should end the study


def run_study(
    folder: str | Path,
    settings: Data,
    runs: Sequence[Run],
    function: Callable[[Data], Data],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    is_current: Callable[[Data], bool | None] | None = None,
) -> dict[str, Data]:
    """Compute `function(run.arguments)` for each run that `folder` lacks, and store it there.

    Args:
        folder: The study's folder: new, empty, or that of an earlier call with the same settings.
        settings: What all runs in the folder must share. Leave out what may grow, such as the number of seeds.
        runs: The runs, each under a name of its own.
        function: Takes a run's arguments and returns a dict. It stands at the top level of an importable module.
        jobs: The number of worker processes. By default there is one per core.
        scheduler: The address of a Dask cluster to use instead.
        progress: Whether to show a progress bar.
        is_current: Takes a stored run's arguments. False moves the run to `outdated/`, True brings it back from
            there, and None leaves it where it is.

    Returns:
        The results by run name, in the order of `runs`. Arrays have become lists, and NaN or infinity None.

    Raises:
        ChildProcessError: A run raised an error. It is not stored, but the others are.
    """
    _check_request(runs, jobs, scheduler)
    function_name = _importable_name(function)
    runs = [Run(run.name, as_stored(run.arguments, f"The arguments of run {run.name!r}")) for run in runs]
    store = Store(Path(folder), settings)
    if is_current is not None and (moved := store.set_apart(is_current)):
        warnings.warn(
            f"The code or the simulation behind {len(moved)} stored run(s) has changed or was not noted, such as "
            f"{moved[0]!r}. They were moved to {Path(folder) / 'outdated'}, and are left out of the report.",
            stacklevel=2,
        )
    results = {run.name: result for run in runs if (result := store.result(run)) is not None}
    missing = [run for run in runs if run.name not in results]
    if not missing:
        return results

    def how_to_continue() -> str:
        return f"{len(results)} of {len(runs)} runs are stored in {folder}. Repeat the command to continue."

    check_writable(Path(folder))
    study = uuid.uuid4().hex
    failures: list[tuple[str, Data]] = []
    warned: set[str] = set()
    try:
        with (
            local_pool(study, jobs or usable_cores()) if scheduler is None else cluster_pool(study, scheduler) as pool,
            # Runs finish in bursts, so the time left comes from the overall rate.
            tqdm(total=len(runs), initial=len(results), unit="run", smoothing=0, disable=not progress) as bar,
        ):
            for run, reply in _replies(pool, function_name, missing, bar.refresh):
                if "result" in reply:
                    store.add(run, reply["result"], reply["versions"])
                    results[run.name] = reply["result"]
                    bar.update()
                else:
                    failures.append((run.name, reply))
                    bar.set_postfix(failed=len(failures))
                for message in (*pool.warnings, *_warnings(reply, store.versions)):
                    if message not in warned:
                        warned.add(message)
                        bar.clear()
                        warnings.warn(message, stacklevel=2)
                if len(failures) == _MOST_FAILURES:
                    break
    except KeyboardInterrupt:
        raise KeyboardInterrupt(how_to_continue()) from None
    if failures:
        name, reply = failures[0]
        others = f" So did {len(failures) - 1} more." if len(failures) > 1 else ""
        error = ChildProcessError(f"Run {name!r} failed: {reply['error'].rstrip('.')}.{others} {how_to_continue()}")
        error.add_note(reply.get("traceback", ""))
        raise error
    return {run.name: results[run.name] for run in runs}


def _replies(
    pool: Pool, function: str, runs: list[Run], while_waiting: Callable[[], object]
) -> Iterator[tuple[Run, Data]]:
    """Yield the runs with their workers' replies, as they finish."""
    finished: queue.SimpleQueue[Future[Data]] = queue.SimpleQueue()
    waiting = {pool.submit(function, run.arguments, sources_named_in(run.arguments)): run for run in runs}
    for future in waiting:
        future.add_done_callback(finished.put)
    while waiting:
        try:
            future = finished.get(timeout=1.0)
        except queue.Empty:
            pool.check_alive()
            if sys.stderr.isatty():
                while_waiting()
            continue
        try:
            reply = future.result()
        except Exception as error:  # the pool's own failure, such as a Dask worker that keeps dying
            pool.check_alive()
            reply = {"error": f"{type(error).__name__}: {error}"}
        yield waiting.pop(future), reply


def _warnings(reply: Data, study_versions: Data) -> Iterator[str]:
    yield from reply.get("warnings", [])
    if changes := differences(study_versions, reply.get("versions", study_versions)):
        yield f"This study mixes library versions, so its runs may not repeat exactly: {'; '.join(changes)}."


def _check_request(runs: Sequence[Run], jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and scheduler is not None:
        raise ValueError("Give jobs or scheduler, not both: a cluster has its own number of workers.")
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise ValueError(f"jobs must be a whole number of at least 1, not {jobs!r}.")
    if scheduler is not None and not scheduler.strip():
        raise ValueError("The scheduler's address is empty. Write it as tcp://HOST:PORT, or leave it out.")
    for name, count in Counter(run.name for run in runs).items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"A run's name must be some text, not {name!r}.")
        if count > 1:
            raise ValueError(f"{count} runs are named {name!r}. Ask for each run once, under a name of its own.")


def _importable_name(function: Callable[[Data], Data]) -> str:
    module, name = getattr(function, "__module__", ""), getattr(function, "__qualname__", "")
    if module == "__main__" or getattr(sys.modules.get(module), name, None) is not function:
        raise ValueError(
            f"Workers cannot import {function!r}. Define it at the top level of a module other than the main script."
        )
    return f"{module}:{name}"
