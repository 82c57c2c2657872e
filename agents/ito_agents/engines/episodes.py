"""Batches of whole episodes under fixed parameters, on either engine."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from ito_agents import rules
from ito_agents.engines import compiled
from ito_agents.engines.connection import Connection
from ito_agents.engines.fusion import COMPILER_OPTIONS
from ito_agents.engines.lanes import Lanes, reset_options
from ito_agents.engines.progress import Progress
from ito_agents.engines.seeds import Seeds, bulk_normals, generator_at
from ito_agents.rules import LearnerState, Rule
from ito_agents.task import Array
from ito_agents.transitions import Transitions

_MOST_STEPS_PER_BATCH = 50_000_000
_LONGEST_STRETCH = 2**20  # steps between two looks at the parameters, each of which costs as much as 10,000 steps


@partial(jax.jit, static_argnums=(0,))
def _act(rule: Rule, learner: LearnerState, time: Array, states: Array, noise: Array) -> Array:
    return rule.act(learner, time, states, noise)


_learn = jax.jit(rules.learn_from_episodes, static_argnums=0, compiler_options=COMPILER_OPTIONS)
_play_and_learn = jax.jit(compiled.learn_from_episodes, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)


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
    if connection.engine == "compiled":
        simulator, dynamics = connection.simulator, connection.dynamics
        constants: Any = jax.device_put((simulator.params, simulator.initial_state))
    else:
        lanes = Lanes(connection.env, rule.task)
    learner, done, batches = progress.learner, progress.steps, progress.batches
    while done < until:
        seed, first = seeds.env(batches), batches * episodes
        noise = bulk_normals(rng, (steps, episodes, rule.task.action_size))
        if connection.engine == "compiled":
            env_noise = _env_noise(connection, np.random.default_rng(seed), first, episodes, steps)
            learner, played = _play_and_learn(rule, dynamics, learner, *constants, (noise, env_noise)), episodes * steps
        else:
            lanes.reset(seed, reset_options(rule.task, learner.parameters.multiplier, first))
            batch = _play_in_gym(rule, lanes, learner, noise)
            learner, played = _learn(rule, learner, batch), int(batch.valid.sum())
        done, batches = done + played, batches + 1
        if done >= until or batches % _stretch(batches, episodes * steps) == 0:
            yield Progress(learner, done, batches, dict(rng.bit_generator.state))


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
