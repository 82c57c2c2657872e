"""Independent random streams from one seed. Both engines draw from them in the same order."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

_ENV_SEEDS = 2**31  # what even environments with NumPy's legacy seeding accept


@dataclass(frozen=True)
class Seeds:
    seed: int

    def _stream(self, child: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(child,)))

    def initialisation(self) -> np.random.Generator:
        return self._stream(0)

    def actions(self) -> np.random.Generator:
        return self._stream(1)

    def predictions(self) -> np.random.Generator:
        return self._stream(2)

    @cached_property
    def _start_and_stride(self) -> tuple[int, int]:
        start, stride = self._stream(3).integers(_ENV_SEEDS // 4, _ENV_SEEDS // 2, size=2).tolist()
        return start, stride | 1

    def env(self, batch: int) -> int:
        """The seed of a batch's first reset. The stride is odd, so none repeats within 2^31 batches."""
        start, stride = self._start_and_stride
        return (start + batch * stride) % _ENV_SEEDS

    def actions_of(self, batch: int) -> int:
        """A seed for the exploration in one batch alone, which no reset gets."""
        return _ENV_SEEDS + self.env(batch)


def generator_at(state: dict[str, Any]) -> np.random.Generator:
    """A generator that continues from `generator.bit_generator.state`, which is plain data."""
    bits = np.random.PCG64(0)
    bits.state = state  # type: ignore[assignment]
    return np.random.Generator(bits)


def persistent_noise(kicks: np.ndarray, last: np.ndarray, kept: float) -> np.ndarray:
    """Standard normals that follow `last` along the first axis, each correlated by `kept` with the one before."""
    noise = math.sqrt(1 - kept**2) * kicks
    for row in noise:
        row += kept * last
        last = row
    return noise


def bulk_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normals by Box-Muller in single precision, which vectorises: a third of `standard_normal`'s cost.

    They end at 5.8 standard deviations, which no exploration misses.
    """
    size = math.prod(shape)
    bits = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32)
    bits >>= 8
    normals = bits.view(np.int32).astype(np.float32).reshape(2, -1)
    radius = np.sqrt(-2 * np.log(1 - normals[0] * 2.0**-24))
    angle = normals[1] * (2 * math.pi * 2.0**-24)
    np.cos(angle, out=normals[0])
    np.sin(angle, out=normals[1])
    normals *= radius
    return normals.ravel()[:size].reshape(shape)
