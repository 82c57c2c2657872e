"""Which steps of a further log a run has already. A file may have grown, been sorted anew, or lost its first rows."""

import numpy as np
import pandas as pd

from ito_lab.logs.transitions import Log

_MOVE = ("observation", "action", "next_observation")
_OTHER_UNIT = 500  # a ratio of steps that no change of the sampling explains


def _keys(log: Log, names: tuple[str, ...]) -> np.ndarray:
    """Rounded, since a time or a rate's reward may differ in the last digits once the file begins elsewhere."""
    values = np.column_stack([log[name] for name in names]).astype(np.float32) + 0.0
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()


def _is_among(new: list[np.ndarray], stored: list[np.ndarray]) -> np.ndarray:
    """Rows are given by their columns. Each stored one accounts for one new one."""

    def numbered(columns: list[np.ndarray]) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([*columns, pd.Series(columns[0]).groupby(columns).cumcount()])

    return numbered(new).isin(numbered(stored))


def known_steps(stored: Log, stored_moments: np.ndarray, new: Log, moments: np.ndarray) -> np.ndarray:
    """For each new step, whether it is stored. NaN stands for a moment that was not kept."""
    old_keys, keys = (_keys(log, (*_MOVE, "reward")) for log in (stored, new))
    is_known = _is_among([keys], [old_keys])
    old_moves, moves = (_keys(log, _MOVE) for log in (stored, new))
    if not (pd.Index(old_moves).is_unique and pd.Index(moves).is_unique):
        # A coarse sensor gives equal steps at different times, and each counts.
        is_timed = ~np.isnan(stored_moments)
        is_known = _is_among([keys, moments], [old_keys[is_timed], stored_moments[is_timed]])
        is_known[~is_known] = _is_among([keys[~is_known]], [old_keys[~is_timed]])
    elif (np.isin(moves, old_moves) & ~is_known).sum() > max(is_known.sum(), 0.5 * min(len(moves), len(old_moves))):
        raise ValueError("The log gives other rewards for steps that the run has already. Start a new run on it.")
    is_flipped = any((sign * stored["reward"] > 0).all() and (sign * new["reward"] < 0).all() for sign in (1, -1))
    if is_flipped or not 1 / _OTHER_UNIT < np.median(new["dt"]) / np.median(stored["dt"]) < _OTHER_UNIT:
        raise ValueError(
            f"The log's {'rewards have the other sign' if is_flipped else 'times have another unit'} than those "
            "that the run has learnt from. Write it as the first was, or start a new run on both."
        )
    return is_known
