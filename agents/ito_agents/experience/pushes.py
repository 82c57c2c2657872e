"""The search for a distant reward: pushes on the action that grow until the state is far away, or stops moving.

Random noise does not do this. A good policy cancels mild noise, and strong noise throws the state too far.
"""

import math

import numpy as np

from ito_agents.core.transitions import Transitions
from ito_agents.experience.requests import Excursion
from ito_agents.experience.runaways import LOOK_EVERY
from ito_agents.networks.scaling import frame_of, standardised

_CALM_SHARE, _FEWEST_LOOKS = 0.2, 8  # of the earlier steps: so long it first watches where the state usually is
_SLOWEST = 6.0  # memories in which a push doubles, at most
_PATIENCE = 0.25  # of a push's age, without getting farther
_STRAYING = 32.0  # memories


class Pushes:
    """Is shown one step of every copy at each look. `now` is what it adds to their noise until the next look.

    A push that stalls is reversed at its full size, which also swings up an oscillator.
    """

    def __init__(self, request: Excursion, dt: float, copies: int, rng: np.random.Generator, done: int = 0) -> None:
        """`done` steps of this excursion were played by earlier calls, and cannot be played again."""
        earlier, self._memory = request.since / copies / LOOK_EVERY, max(request.memory / dt / LOOK_EVERY, 1.0)
        watching, self._pushing = _CALM_SHARE * earlier - done / copies / LOOK_EVERY, request.bold_share * earlier
        self._first = max(math.ceil(watching), _FEWEST_LOOKS)
        self._last, self._looks = self._first + self._pushing + min(watching, 0), 0
        self._boldest, self._farthest, self._rng = np.array(request.boldest), request.farthest, rng
        self._usual: list[np.ndarray] = []
        self._signs = rng.choice([-1.0, 1.0], (copies, len(self._boldest)))
        self._size, self._pace = np.ones(copies), np.ones(copies)
        self._age, self._record, self._record_age, self._away = np.zeros((4, copies))
        self._reversed = np.zeros(copies, dtype=bool)
        self.now = 0 * self._signs

    def _reverse(self, mask: np.ndarray, place: np.ndarray) -> None:
        """After there and back, several actions take a new direction."""
        drawn = self._rng.choice([-1.0, 1.0], self._signs.shape)
        turned = -self._signs * np.where(self._reversed[:, None], drawn * drawn[:, :1], 1.0)
        self._signs[mask], self._start[mask] = turned[mask], place[mask]
        self._age[mask] = self._record[mask] = self._record_age[mask] = 0
        self._pace[mask] = _SLOWEST ** self._rng.random(mask.sum())
        self._reversed ^= mask

    def _push(self, place: np.ndarray, has_failed: np.ndarray) -> None:
        self._age += 1
        way, is_growing = np.linalg.norm(place - self._start, axis=1), self._size < self._boldest.max()
        self._record_age = np.where(is_growing | (way > self._record), self._age, self._record_age)
        self._record = np.maximum(self._record, way)
        has_stalled = self._age - self._record_age > np.maximum(self._memory, _PATIENCE * self._age)
        has_stalled |= self._age > self._pushing / 2  # the other direction needs time too
        is_too_bold = has_failed | (np.minimum(abs(place).max(axis=1), way) > self._farthest)
        self._size[is_too_bold] **= self._rng.random(is_too_bold.sum())
        self._reverse(is_too_bold | has_stalled, place)
        self._size = np.minimum(self._size * 2 ** (1 / self._pace / self._memory), self._boldest.max())

    def look(self, row: Transitions, has_failed: np.ndarray) -> np.ndarray:
        """Returns the copies that a push has left far away for long. `has_failed` marks episodes that ended early."""
        self._looks += 1
        if self._looks <= self._first:
            self._usual.append(row.state)
            if self._looks == self._first:
                self._frame = frame_of(usual := np.concatenate(self._usual))
                self._frame["spread"][np.ptp(usual, axis=0) == 0] = np.inf  # it has shown no scale
                self._start = standardised(self._frame, row.state)
            return self._away > 0
        place = standardised(self._frame, row.state)
        if self._looks < self._last:
            self._push(place, has_failed)
        self.now = self._signs * np.minimum(self._size[:, None], self._boldest) * (self._looks < self._last)
        is_pushed_away = (abs(place).max(axis=1) > self._farthest) & ((self._away > 0) | (self._looks <= self._last))
        self._away = np.where(is_pushed_away, self._away + 1, 0)
        return self._away > _STRAYING * self._memory
