"""Whether a plant's log shows what its actions do."""

from collections.abc import Sequence

import numpy as np

from ito_agents.models.filters.likelihood import Record

_MOST_LAGS, _ROWS_PER_WEIGHT, _MOST_ROWS = 10, 8, 50_000
_ALIKE = 0.05  # of an action's spread, which the other actions must leave unexplained
_FEEDBACK, _CLEAR = 0.8, 6.0  # of an action's news, that the readings leave; standard errors
_AHEAD = (1, 2, 4, 8, 16, 32, 64)  # steps
_EXPERIMENT = (
    "Record the plant while {} takes random steps of about a tenth of its range, each held for about as long as the "
    "plant takes to respond. They may be added to the controller's output. Twenty such steps usually do."
)


def _left(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    design = np.column_stack([np.ones(len(features)), features])
    return targets - design @ np.linalg.lstsq(design, targets)[0]


def _shows_an_effect(record: Record, rows: np.ndarray, past: np.ndarray, free: np.ndarray) -> bool:
    """Whether the `free` part of an action predicts any later reading."""
    for steps in _AHEAD:
        if len(kept := np.flatnonzero(rows + steps <= len(record.weight))) < 2 * past.shape[1]:
            break
        later, own = _left(past[kept], record.next_reading[rows[kept] + steps - 1]), free[kept]
        effect = own @ later / (own @ own + 1e-300)
        error = (later - np.outer(own, effect)).std(axis=0) / (np.linalg.norm(own) + 1e-300)
        if (np.abs(effect) > _CLEAR * error).any():
            return True
    return False


def check_experiment(record: Record, actions: Sequence[str]) -> None:
    """Under feedback, only the part of an action that the readings did not cause can show its effect."""
    record = record.latest(_MOST_ROWS)
    channels, first = record.reading.shape[1] + record.drive.shape[1], record.drive.shape[1] - len(actions)
    lags = int(np.clip(len(record.weight) / _ROWS_PER_WEIGHT / channels, 1, _MOST_LAGS))
    rows = np.arange(lags, len(record.weight))
    readings = np.hstack([record.reading[rows - lag] for lag in range(lags + 1)])
    drives = np.hstack([record.drive[rows - lag] for lag in range(1, lags + 1)])
    for column, name in enumerate(actions, first):
        own, others = record.drive[:, column], np.delete(record.drive, column, axis=1)
        if np.ptp(own) == 0:
            raise ValueError(f"{name} never varies in the log, so its effect is unknown. {_EXPERIMENT.format('it')}")
        if _left(others, own).std() < _ALIKE * own.std():
            raise ValueError(
                f"{name} only moves together with other actions or inputs, so their effects cannot be told apart. "
                + _EXPERIMENT.format("each by itself")
            )
        known = np.hstack([drives, others[rows]])
        news, free = _left(known, own[rows]), _left(past := np.hstack([known, readings]), own[rows])
        if free.std() < _FEEDBACK * news.std() and not _shows_an_effect(record, rows, past, free):
            raise ValueError(
                f"The log was made under feedback: the readings set {name}, and what they leave of it is too little "
                f"to show its effect. A fit would mistake the controller for the plant. {_EXPERIMENT.format(name)}"
            )
