"""`np.random.default_rng(seed)` for many seeds at once, at a fifth of its cost.

An online agent seeds each episode, and NumPy's hashing of one seed takes as long as learning from 200 steps.
Here `SeedSequence`'s hash, which NumPy promises never to change, runs on all seeds together.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

_POOL_WORDS = 4
_FEWEST_TO_GAIN = 32


class _Hashed(ISeedSequence):
    def __init__(self, words: np.ndarray) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return self._words


def _hasher(constant: int, multiplier: int) -> Callable[[np.ndarray], np.ndarray]:
    """A hash of 32-bit words whose constant moves on with each call."""

    def hashed(words: np.ndarray) -> np.ndarray:
        nonlocal constant
        words = words ^ constant
        constant = constant * multiplier % 2**32
        words *= constant
        return words ^ words >> 16

    return hashed


def generators(seeds: Sequence[int]) -> Iterator[np.random.Generator]:
    """One generator for each seed, which must be below 2^32."""
    if len(seeds) < _FEWEST_TO_GAIN:
        return map(np.random.default_rng, seeds)
    entropy = np.zeros((_POOL_WORDS, len(seeds)), dtype=np.uint32)
    entropy[0] = seeds
    hash_in, hash_out = _hasher(0x43B0D7E5, 0x931E8875), _hasher(0x8B51F9DD, 0x58F38DED)
    pool = [hash_in(words) for words in entropy]
    for source, target in itertools.permutations(range(_POOL_WORDS), 2):
        mixed = 0xCA01F9DD * pool[target] - 0x4973F715 * hash_in(pool[source])
        pool[target] = mixed ^ mixed >> 16
    halves = np.stack([hash_out(words) for words in pool * 2], axis=1).astype(np.uint64)
    states = halves[:, ::2] | halves[:, 1::2] << 32
    return (np.random.Generator(np.random.PCG64(_Hashed(words))) for words in states)  # type: ignore[arg-type]
