"""Arrays of noise that JAX reads in place. They have a fixed number of rows, so compiled code sees one shape."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import jax
import numpy as np

_ALIGNMENT = 64  # bytes; JAX copies an array that starts anywhere else
_SETS = 2  # NumPy fills one while JAX reads the other
_BLOCK = 2**13  # steps of all copies drawn at a time: small arrays stay in the cache, and cause no page faults

Arrays = tuple[np.ndarray, ...]


def blocks(rows: int, steps_per_row: int) -> Iterator[range]:
    """The `rows` of a buffer, in the portions in which to draw them."""
    length = max(1, _BLOCK // steps_per_row)
    return (range(first, min(first + length, rows)) for first in range(0, rows, length))


def _room_for(rows: int, like: np.ndarray) -> np.ndarray:
    size = rows * math.prod(like.shape) * like.itemsize
    raw = np.empty(size + _ALIGNMENT, dtype=np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(like.dtype).reshape(rows, *like.shape)


class Buffers:
    """Sets of arrays that take turns: new ones would cost page faults, and could pile up ahead of JAX."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self._lent: deque[tuple[Arrays, jax.Array]] = deque()
        self._filled: Arrays = ()

    def fill(self, blocks: Iterable[Arrays]) -> Arrays:
        """Arrays that start with the rows of `blocks`. After passing them to JAX, call `in_use_until`."""
        self._filled, row = (), 0
        if len(self._lent) == _SETS:
            self._filled, result = self._lent.popleft()
            result.block_until_ready()
        for parts in blocks:
            self._filled = self._filled or tuple(_room_for(self.rows, part[0]) for part in parts)
            for array, part in zip(self._filled, parts, strict=True):
                array[row : row + len(part)] = part
            row += len(parts[0])
        return self._filled

    def in_use_until(self, result: jax.Array) -> None:
        """JAX computes in the background, so the arrays must not change before `result` is ready."""
        self._lent.append((self._filled, result))
