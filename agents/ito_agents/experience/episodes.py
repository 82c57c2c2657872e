"""Batches of whole episodes under fixed parameters, on either engine."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from ito_agents.core.task import Array
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience import compiled
from ito_agents.experience.buffers import Buffers
from ito_agents.experience.connection import Connection
from ito_agents.experience.fusion import COMPILER_OPTIONS
from ito_agents.experience.lanes import Lanes, reset_options
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds, bulk_normals, generator_at

_MOST_STEPS_PER_BATCH = 50_000_000
_LONGEST_STRETCH = 2**20  # steps between two looks at the parameters, each of which costs as much as 10,000 steps
_STEPS_PER_CALL = 2**18  # enough to hide the cost of a call, with noise that still fits the processor's cache

Play = Callable[[LearnerState, range], tuple[LearnerState, int]]  # learns from these batches, and counts their steps


@partial(jax.jit, static_argnums=(0,))
def _act(rule: Rule, learner: LearnerState, time: Array, states: Array, noise: Array) -> Array:
    return rule.act(learner, time, states, noise)


_learn = jax.jit(rules.learn_from_episodes, static_argnums=0, compiler_options=COMPILER_OPTIONS)
_play_and_learn = jax.jit(compiled.learn_from_batches, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)


def _play_in_gym(rule: Rule, lanes: Lanes, learner: LearnerState, noise: Array) -> Transitions:
    """Each copy plays one episode at a time, so that short episodes are not over-represented."""
    steps, episodes = noise.shape[:2]
    noise = np.pad(noise.astype(float), ((0, 0), (0, -episodes % lanes.copies), (0, 0)))
    waves = []
    for first in range(0, episodes, lanes.copies):
        lanes.start_episodes()
        playing = np.ones(lanes.copies, dtype=bool)
        rows: list[Transitions] = []
        while playing.any() and len(rows) < steps:
            actions = _act(rule, learner, *lanes.position, noise[len(rows), first : first + lanes.copies])
            row = lanes.step(np.asarray(actions))
            rows.append(row._replace(valid=playing, ended=row.ended | (len(rows) + 1 == steps)))
            playing = playing & ~row.ended
        rows += [rows[-1]._replace(valid=np.zeros_like(playing))] * (steps - len(rows))
        waves.append([np.stack(column) for column in zip(*rows, strict=True)])
    return Transitions(*(np.concatenate(column, axis=1)[:, :episodes] for column in zip(*waves, strict=True)))


def check_batch(episodes: int, steps: int) -> None:
    if episodes * steps > _MOST_STEPS_PER_BATCH:
        raise ValueError(
            f"A batch of {episodes:,} episodes of {steps:,} steps is over the limit of {_MOST_STEPS_PER_BATCH:,} "
            "steps. Use a smaller batch_size or a larger dt."
        )


def run_batches(
    rule: Rule, connection: Connection, seeds: Seeds, progress: Progress, episodes: int, steps: int, until: int
) -> Iterator[Progress]:
    """Play and learn from batches of `episodes` episodes, cut at `steps` steps, until `until` steps are done in all."""
    rng = generator_at(progress.action_rng)
    action_noise = partial(bulk_normals, rng, (steps, episodes, rule.task.action_size))
    play = (_compiled_batches if connection.engine == "compiled" else _gym_batches)(
        rule, connection, seeds, action_noise, episodes, steps
    )
    learner, done, batches = progress.learner, progress.steps, progress.batches
    while done < until:
        stretch = _stretch(batches, episodes * steps)
        wanted = min(stretch - batches % stretch, -(-(until - done) // (episodes * steps)))
        learner, played = play(learner, range(batches, batches + wanted))
        done, batches = done + played, batches + wanted
        yield Progress(learner, done, batches, dict(rng.bit_generator.state))


def _gym_batches(
    rule: Rule, connection: Connection, seeds: Seeds, action_noise: Callable[[], np.ndarray], episodes: int, steps: int
) -> Play:
    lanes = Lanes(connection.env, rule.task)

    def play(learner: LearnerState, batches: range) -> tuple[LearnerState, int]:
        played = 0
        for index in batches:
            lanes.reset(seeds.env(index), reset_options(rule.task, learner.parameters.multiplier, index * episodes))
            batch = _play_in_gym(rule, lanes, learner, action_noise())
            learner, played = _learn(rule, learner, batch), played + int(batch.valid.sum())
        return learner, played

    return play


def _compiled_batches(
    rule: Rule, connection: Connection, seeds: Seeds, action_noise: Callable[[], np.ndarray], episodes: int, steps: int
) -> Play:
    simulator, dynamics = connection.simulator, connection.dynamics
    constants = jax.device_put((simulator.params, simulator.initial_state))
    buffers = Buffers(1 if rule.needs_whole_episodes else max(1, _STEPS_PER_CALL // (episodes * steps)))

    def draw(index: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seeds.env(index))
        return action_noise()[None], _env_noise(connection, rng, index * episodes, episodes, steps)[None]

    def play(learner: LearnerState, batches: range) -> tuple[LearnerState, int]:
        for first in range(0, len(batches), buffers.rows):
            group = batches[first : first + buffers.rows]
            learner = _play_and_learn(rule, dynamics, learner, *constants, buffers.fill(map(draw, group)), len(group))
            buffers.in_use_until(learner.updates)
        return learner, len(batches) * episodes * steps

    return play


def _stretch(batches: int, steps_per_batch: int) -> int:
    """Batches from one look to the next: at most 1% of those done."""
    return max(1, min(2 ** (batches // 200).bit_length(), _LONGEST_STRETCH // steps_per_batch))


def _env_noise(connection: Connection, rng: np.random.Generator, first: int, episodes: int, steps: int) -> np.ndarray:
    """What the environment would draw for these episodes, as (episodes, steps, size)."""
    simulator, copies = connection.simulator, connection.copies
    if simulator.horizon_steps is not None:
        return simulator.draw_noise(rng, first, episodes, simulator.horizon_steps)[:, :steps]
    waves = -(-episodes // copies)
    noise = simulator.draw_noise(rng, first, waves * steps, copies).reshape(waves, steps, copies, -1)
    return noise.swapaxes(1, 2).reshape(waves * copies, steps, -1)[:episodes]
