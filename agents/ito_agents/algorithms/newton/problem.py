"""The conditions on one replay, evaluated in chunks of a fixed size."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ito_agents.algorithms.newton.conditions import Terms, Weighting, blank_parameters, terms_at
from ito_agents.algorithms.newton.noise import fit_noise
from ito_agents.core.transitions import Transitions
from ito_agents.equations.directions import Method
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import Replay, joined, spread_positions, take

_CHUNK = 2048  # rows per compiled call: one fixed size, so one compilation
_SHORT_CHUNK, _MANY_PARAMETERS = 256, 100  # with many, a long chunk's arrays leave the cache and take twice as long
_PROBE_ROWS = 2048
_SAMPLE_ROWS = 4096


class Chunk(NamedTuple):
    """Rows that one behaviour played. Those after `length` only pad."""

    behaviour: Behaviour
    rows: Transitions
    length: int


class Problem:
    """The conditions of `method` on `replay`, whose labels are behaviours. `Weighting` explains the other two."""

    def __init__(self, method: Method, replay: Replay, efficient: bool, focus: np.ndarray) -> None:
        self.task, self._method, self.efficient, self.focus = method.task, method, efficient, focus
        blocks = list(replay.blocks())
        self.policy_size = sum(leaf.size for leaf in jax.tree.leaves(blank_parameters(method).policy))
        self.chunks = self._chunks(blocks)
        features = (1 + self.task.state_size + self.task.action_size) ** 2 // 2
        self.sample = replay.spread(max(_SAMPLE_ROWS, 60 * features))
        self.noise = fit_noise(self.task, self.sample)
        first = min(rows.time.min() for _, rows in blocks)
        self.start = np.concatenate([rows.state[rows.time == first] for _, rows in blocks]).mean(axis=0)  # of episodes
        # Trial steps are judged on a sample of the two largest blocks, which hold most of the replay.
        largest = sorted(blocks, key=lambda block: len(block[1].reward))[-2:]
        self._probes = self._chunks(
            (behaviour, take(rows, spread_positions(len(rows.reward), _PROBE_ROWS))) for behaviour, rows in largest
        )

    def rows(self) -> Transitions:
        return joined([take(chunk.rows, slice(chunk.length)) for chunk in self.chunks])

    def reweighted(self, **changes: Any) -> Self:
        """The same rows, with another `efficient` or `focus`."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _chunks(self, blocks: Iterable[tuple[Behaviour, Transitions]]) -> list[Chunk]:
        size, chunks = _SHORT_CHUNK if self.policy_size > _MANY_PARAMETERS else _CHUNK, []
        for behaviour, rows in blocks:
            for start in range(0, len(rows.reward), size):
                length = min(size, len(rows.reward) - start)
                chunks.append(Chunk(behaviour, take(rows, start + np.arange(size) % length), length))
        return chunks

    def _terms(self, vector: np.ndarray, chunk: Chunk, weighting: Weighting) -> Terms:
        behaviour = chunk.behaviour
        terms = terms_at(
            self._method, behaviour.policy, behaviour.parameters, vector, self.noise, weighting, chunk.rows
        )
        return Terms._make(np.asarray(term)[..., : chunk.length] for term in terms)

    def probe(self, vector: np.ndarray) -> Terms:
        """Unweighted terms on a sample of the rows."""
        unweighted = Weighting(np.array(False), self.focus, vector, np.array(1.0), np.array(0.0))
        parts = (self._terms(vector, probe, unweighted) for probe in self._probes)
        return Terms._make(np.concatenate(term, axis=-1) for term in zip(*parts, strict=True))

    def weighting(self, probed: Terms, centre: np.ndarray) -> Weighting:
        """The floor keeps rows where dJ/dx vanishes from taking all the weight. Views have no such rows. There it only
        leaves out those whose noise is many powers of ten below the rest's, which would lead the first steps astray."""
        squares, variance = probed.delta[0] ** 2 * self.task.dt / probed.dt[0], probed.state_variance[0]
        if len(probed.delta) == 1:
            floor = np.median(variance) + np.median(squares)
        else:
            floor = 0.003 * (np.quantile(variance, 0.97) + np.median(squares))
        unexplained = np.median(np.maximum(squares - 4 * probed.variance[0], 0))
        return Weighting(np.array(self.efficient), self.focus, centre, np.array(floor or 1.0), np.array(unexplained))

    def all_terms(self, vector: np.ndarray, weighting: Weighting) -> Iterator[Terms]:
        return (self._terms(vector, chunk, weighting) for chunk in self.chunks)
