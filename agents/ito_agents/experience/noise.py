"""The random numbers that an environment would draw, drawn ahead of time for the compiled engine."""

from collections.abc import Iterator

import numpy as np

from ito_agents.experience.connection import Connection, Simulator
from ito_agents.experience.seeds import Seeds


def start_noise(simulator: Simulator, rng: np.random.Generator, copies: int) -> np.ndarray:
    """What a seeded reset draws, where episodes are not drawn whole."""
    if simulator.dynamics.random_start is None:
        return np.zeros((copies, simulator.dynamics.noise_size))
    return simulator.draw_noise(rng, 0, 1, copies)[0]


def wave_noise(
    simulator: Simulator, rng: np.random.Generator, first_episode: int, copies: int, steps: int
) -> Iterator[np.ndarray]:
    """For one episode in each copy: the starts' noise (copies, size), and then blocks (copies, steps, size)."""
    if simulator.horizon_steps is None:
        yield start_noise(simulator, rng, copies)
        while True:
            yield simulator.draw_noise(rng, first_episode, steps, copies).swapaxes(0, 1)
    whole = simulator.draw_noise(rng, first_episode, copies, simulator.horizon_steps)
    yield whole[:, 0]
    yield whole[:, :steps]


def wave_seed(connection: Connection, seeds: Seeds, batch: int, episodes: int, first: int) -> int | None:
    """The seed of the reset before the `first` of a batch's episodes, or None to go on with the same generator."""
    if connection.seeds_each_wave:
        return seeds.env(batch * episodes + first)
    return None if first else seeds.env(batch)


def batch_noise(connection: Connection, seeds: Seeds, batch: int, episodes: int, steps: int) -> Iterator[np.ndarray]:
    """`wave_noise` for a batch, which the environment's copies would play one wave after another."""
    simulator, waves = connection.simulator, []
    is_drawn_whole = simulator.horizon_steps is not None and not connection.seeds_each_wave
    copies = episodes if is_drawn_whole else connection.copies
    for first in range(0, episodes, copies):
        if (seed := wave_seed(connection, seeds, batch, episodes, first)) is not None:
            rng = np.random.default_rng(seed)
        waves.append(wave_noise(simulator, rng, batch * episodes + first, copies, steps))
    for parts in zip(*waves, strict=True):
        yield (parts[0] if len(parts) == 1 else np.concatenate(parts))[:episodes]
