"""Updates after every step, on either engine. The copies of a vector environment share each update."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from ito_agents.core.task import Array
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience import compiled
from ito_agents.experience.buffers import Arrays, Buffers
from ito_agents.experience.connection import Connection, Dynamics
from ito_agents.experience.fusion import COMPILER_OPTIONS, as_one_kernel
from ito_agents.experience.generators import generators
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.progress import Progress, StreamPosition
from ito_agents.experience.seeds import Seeds, generator_at

_LONGEST_STRETCH = {"gym": 2**16, "compiled": 2**18}  # steps of all copies between two looks at the parameters
_SHORTEST_STRETCH = 2**8
_BLOCK = 2**13  # steps of all copies drawn at a time: small arrays stay in the cache, and cause no page faults


@partial(jax.jit, static_argnums=(0, 1, 2), compiler_options=COMPILER_OPTIONS)
def _run_loop(loop: Any, rule: Rule, dynamics: Dynamics, *inputs: Any) -> Any:
    return as_one_kernel(partial(loop, rule, dynamics), *inputs)


@partial(jax.jit, static_argnums=(0,))
def learn_from_step(rule: Rule, learner: LearnerState, row: Transitions) -> LearnerState:
    return rules.learn_from_step(rule, learner, jax.tree.map(lambda column: column[None], row))


@partial(jax.jit, static_argnums=(0,))
def finish_batch(rule: Rule, learner: LearnerState) -> LearnerState:
    return rule.finish_batch(learner)


@partial(jax.jit, static_argnums=(0,))
def _learn_and_act(rule: Rule, learner: LearnerState, row: Transitions | None, *position: Array) -> Any:
    """Both in one call, because a call costs more than the arithmetic."""
    if row is not None:
        learner = learn_from_step(rule, learner, row)
    return learner, rule.act(learner, *position)


def _step_in_gym(
    rule: Rule, lanes: Lanes, learner: LearnerState, rng: np.random.Generator, steps: int | None
) -> tuple[LearnerState, int]:
    """Take `steps` steps, or with None one episode in each copy. Also returns the number of transitions."""
    playing, row, taken, played = np.ones(lanes.copies, dtype=bool), None, 0, 0
    while taken != steps and playing.any():
        noise = rng.standard_normal((lanes.copies, rule.task.action_size))
        learner, actions = _learn_and_act(rule, learner, row, *lanes.position, noise)
        row, taken = lanes.step(np.asarray(actions)), taken + 1
        if steps is None:
            row = row._replace(valid=playing, ended=row.ended | (taken == rule.task.horizon_steps))
            playing = playing & ~row.ended
        played += int(row.valid.sum())
    return learn_from_step(rule, learner, row), played


def _stretch(steps_done: int, longest: int) -> int:
    """Steps until the next look. Looks are frequent early on, and do not depend on how a budget is split."""
    length = min(max(_SHORTEST_STRETCH, 2 ** (steps_done.bit_length() - 5)), longest)
    return int(length - steps_done % length)


def _blocks(rows: int, steps_per_row: int) -> Iterator[range]:
    length = max(1, _BLOCK // steps_per_row)
    return (range(first, min(first + length, rows)) for first in range(0, rows, length))


def _episode_noise(
    connection: Connection, seeds: Seeds, rng: np.random.Generator, batches: range, steps: int, action_size: int
) -> Iterator[Arrays]:
    """The actions' noise and the environment's, in blocks of (batches, steps, copies, size)."""
    simulator, copies = connection.simulator, connection.copies
    env_rngs, horizon = generators([seeds.env(batch) for batch in batches]), simulator.horizon_steps
    assert horizon is not None
    for block in _blocks(len(batches), steps * copies):
        env_noise = np.array(
            [simulator.draw_noise(next(env_rngs), batches[i] * copies, copies, horizon) for i in block]
        )
        yield rng.standard_normal((len(block), steps, copies, action_size)), env_noise[:, :, :steps].swapaxes(1, 2)


def run_episodes(
    rule: Rule, connection: Connection, seeds: Seeds, progress: Progress, until: int
) -> Iterator[Progress]:
    """An episodic task. A batch is one episode in each copy."""
    rng, copies, task = generator_at(progress.action_rng), connection.copies, rule.task
    if connection.engine == "compiled":
        assert connection.last_step is not None
        steps, longest = connection.last_step, _LONGEST_STRETCH["compiled"]
        buffers = Buffers(-(-longest // (steps * copies)))
        constants = jax.device_put((connection.simulator.params, connection.simulator.initial_state))
    else:
        lanes = Lanes(connection.env, task)
    while progress.steps < until:
        learner, done = progress.learner, progress.batches
        if connection.engine == "compiled":
            batches = -(-min(_stretch(progress.steps, longest), until - progress.steps) // (steps * copies))
            noise = buffers.fill(
                _episode_noise(connection, seeds, rng, range(done, done + batches), steps, task.action_size)
            )
            learner = _run_loop(
                compiled.learn_episodes_stepwise, rule, connection.dynamics, learner, *constants, noise, batches
            )
            buffers.in_use_until(learner.updates)
            played = batches * steps * copies
        else:
            lanes.reset(seeds.env(done), reset_options(task, learner.parameters.multiplier, done * copies))
            learner, played = _step_in_gym(rule, lanes, learner, rng, None)
            learner, batches = finish_batch(rule, learner), 1
        progress = Progress(learner, progress.steps + played, done + batches, dict(rng.bit_generator.state))
        yield progress


def can_resume(connection: Connection, progress: Progress) -> bool:
    position = progress.position
    if position is None or not connection.has_protocol or len(position.states) != connection.copies:
        return False
    return position.steps < (connection.last_step or np.inf)


class Stream:
    """A continuing task: one endless run per copy, restarted only by truncation."""

    def __init__(self, rule: Rule, connection: Connection, seeds: Seeds, progress: Progress) -> None:
        self._rule, self._connection = rule, connection
        self._action_rng = generator_at(progress.action_rng)
        self._lanes = None if connection.engine == "compiled" else Lanes(connection.env, rule.task)
        if self._lanes is None:
            self._constants = jax.device_put((connection.simulator.params, connection.simulator.initial_state))
            self._buffers = cache(Buffers)  # by their number of rows
        self._resets = progress.batches + (not can_resume(connection, progress))
        if progress.position is not None and can_resume(connection, progress):
            self._states, self._count, env_rng = progress.position
            self._env_rng = generator_at(env_rng)
            if self._lanes is not None:
                self._lanes.move_to(np.array(self._states), self._count, self._env_rng)
        elif self._lanes is not None:
            self._lanes.reset(seeds.env(progress.batches))
        else:
            self._states, self._count = np.tile(connection.simulator.initial_state, (connection.copies, 1)), 0
            self._env_rng = np.random.default_rng(seeds.env(progress.batches))

    def _noise(self, steps: int) -> Iterator[Arrays]:
        simulator, copies = self._connection.simulator, self._connection.copies
        for block in _blocks(steps, copies):
            actions = self._action_rng.standard_normal((len(block), copies, self._rule.task.action_size))
            yield actions, simulator.draw_noise(self._env_rng, 0, len(block), copies)

    def advance(self, progress: Progress, until: int, longest: int | None = None) -> Progress:
        """Take one stretch of at most `longest` transitions, or one step of every copy."""
        rule, connection, copies = self._rule, self._connection, self._connection.copies
        longest = longest or _LONGEST_STRETCH[connection.engine]
        steps = -(-min(_stretch(progress.steps, longest), until - progress.steps) // copies)
        position = None
        if self._lanes is not None:
            learner, played = _step_in_gym(rule, self._lanes, progress.learner, self._action_rng, steps)
            if connection.has_protocol:
                env_rng = dict(connection.env.unwrapped.np_random.bit_generator.state)
                position = StreamPosition(self._lanes.position.state, int(self._lanes.counts[0]), env_rng)
        else:
            buffers = self._buffers(-(-longest // copies))
            noise = buffers.fill(self._noise(steps))
            carry = (progress.learner, jax.device_put(self._states), np.float64(self._count))
            learner, self._states, _ = _run_loop(
                compiled.learn_stream, rule, connection.dynamics, carry, *self._constants, noise, steps
            )
            buffers.in_use_until(learner.updates)
            self._count = (self._count + steps) % connection.last_step if connection.last_step else self._count + steps
            played = steps * copies
            position = StreamPosition(self._states, self._count, dict(self._env_rng.bit_generator.state))
        action_rng = dict(self._action_rng.bit_generator.state)
        return Progress(learner, progress.steps + played, self._resets, action_rng, position)
