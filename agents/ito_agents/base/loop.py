"""The runner's loop: collect what an algorithm asks for, and let it update."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ito_agents.base.algorithm import Algorithm, Clock
from ito_agents.base.batches import run_batches
from ito_agents.base.stepwise import run_steps
from ito_agents.core.checks import check_count
from ito_agents.core.task import Task, Tree
from ito_agents.core.transitions import Tally, Transitions, row_width
from ito_agents.core.trees import is_like
from ito_agents.experience.connection import Connection
from ito_agents.experience.excursions import Explorer
from ito_agents.experience.limits import check_batch
from ito_agents.experience.progress import Progress
from ito_agents.experience.requests import Excursion, Request, Steps, WholeEpisodes
from ito_agents.experience.seeds import Seeds
from ito_agents.experience.sources import Episodes, Stream, episode_steps


def clock_at(progress: Progress, seeds: Seeds, budget: int | None = None) -> Clock:
    return Clock(progress.steps, progress.steps if budget is None else budget, progress.tally, seeds.seed)


def with_rows(task: Task, progress: Progress, rows: Transitions) -> Progress:
    return progress._replace(tally=jax.tree.map(np.asarray, progress.tally).plus(Tally.of(task, rows)))


def checked_request(algorithm: Algorithm, state: Tree, clock: Clock) -> Request:
    """What `algorithm` asks for, with the length of its episodes filled in."""
    request = algorithm.collect(state, clock)
    if not isinstance(request, Request):
        raise ValueError(f"collect must return ito_agents.WholeEpisodes or Steps, not {request!r:.80}.")
    check_count("The count that collect asks for", request.count)
    if isinstance(request, WholeEpisodes):
        steps = episode_steps(algorithm.task, algorithm.setup.last_step, request.steps)
        check_batch(request.count, steps)
        return request._replace(steps=steps)
    check_batch(1, request.count, row_width(algorithm.task))
    return request


def why_not_compiled(algorithm: Algorithm, request: Request) -> str | None:
    if isinstance(request, Excursion):
        return "this agent always uses the environment's own step"
    is_stream = isinstance(request, Steps) and algorithm.rule is None
    return "it replays recorded data" if is_stream and algorithm.task.history_steps else None


def _source(task: Task, connection: Connection, seeds: Seeds, progress: Progress, request: Request) -> Any:
    if isinstance(request, WholeEpisodes):
        return Episodes(task, connection, seeds, progress, request.count, request.steps or 0)
    if isinstance(request, Steps):
        return Stream(task, connection, seeds, progress, request.memory)
    return Explorer(task, connection, seeds, progress, request)


def _steps_wanted(request: Request, connection: Connection, done: int, until: int) -> int:
    if isinstance(request, WholeEpisodes):
        return 1
    if isinstance(request, Steps) and not request.may_be_fewer:
        return request.count
    return connection.next_stop(done, min(until, done + request.count)) - done


def _is_finite(batch: Transitions) -> bool:
    return all(np.isfinite(column[batch.valid]).all() for column in (batch.action, batch.reward, batch.next_state))


def updated(algorithm: Algorithm, state: Tree, batch: Transitions, clock: Clock) -> Tree:
    name, following = type(algorithm).__name__, algorithm.update(state, batch, clock)
    if following is None:
        raise ValueError(f"{name}.update returned None. Return the next state.")
    if type(algorithm).to_arrays is Algorithm.to_arrays and not is_like(following, state):
        raise ValueError(
            f"{name}.update must return a tree like the one that first_state began, or it could not be loaded. "
            f"It got {jax.tree.structure(state)!s:.200} and returned {jax.tree.structure(following)!s:.200}."
        )
    return following


def run(
    algorithm: Algorithm, connection: Connection, seeds: Seeds, progress: Progress, until: int
) -> Iterator[Progress]:
    """Learn until `until` steps are done in all, yielding wherever it is safe to stop."""
    if algorithm.rule is None:
        return _collect_and_update(algorithm, connection, seeds, progress, until)
    request = checked_request(algorithm, progress.state, clock_at(progress, seeds, until))
    if isinstance(request, WholeEpisodes):
        return run_batches(algorithm.rule, connection, seeds, progress, request.count, request.steps or 0, until)
    return run_steps(algorithm.rule, connection, seeds, progress, until)


def _collect_and_update(
    algorithm: Algorithm, connection: Connection, seeds: Seeds, progress: Progress, until: int
) -> Iterator[Progress]:
    task, serves = algorithm.task, None
    while progress.steps < until:
        clock = clock_at(progress, seeds, until)
        if (state := algorithm.practise(progress.state, clock)) is not None:
            yield (progress := progress._replace(state=state))
            continue
        request = checked_request(algorithm, progress.state, clock)
        kind = type(request), request if isinstance(request, WholeEpisodes) else request._replace(count=0)
        try:
            if kind != serves:
                source, serves = _source(task, connection, seeds, progress, request), kind
            steps = _steps_wanted(request, connection, progress.steps, until)
            batch = source.collect(algorithm.behaviour(progress.state), steps)
            progress = source.advanced(progress)
            if not _is_finite(batch):
                raise FloatingPointError("the state or the reward is no longer finite")
        except FloatingPointError as error:
            state, serves = algorithm.recover(progress.state, error, clock_at(progress, seeds, until)), None
            progress = progress._replace(state=state)
            if progress.steps == clock.steps:
                continue
        else:
            progress = with_rows(task, progress, batch)
            state = updated(algorithm, progress.state, batch, clock_at(progress, seeds, until))
        yield (progress := progress._replace(state=state))
