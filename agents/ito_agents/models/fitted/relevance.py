"""Which rows a fit must get right: those where the policy lives, and those on its way from the start or to more pay."""

from collections.abc import Sequence

import numpy as np

from ito_agents.core.transitions import Transitions
from ito_agents.networks.scaling import frame_of, standardised

_IRRELEVANT = 1e-5  # a row this far away can have rewards so large that no small weight would keep it in its place
_BEST_ROWS, _WILD = 9, 0.02  # a share of the latest rows
_FAR = 5.0  # spreads


def _latest(rows: np.ndarray) -> np.ndarray:
    return rows[-(len(rows) // 3 + 1) :]


def _home(inputs: np.ndarray) -> dict[str, np.ndarray]:
    """The latest rows show where the policy lives."""
    frame = frame_of(_latest(inputs))
    return {**frame, "spread": np.maximum(frame["spread"], frame_of(inputs)["spread"] / 10)}


def _richest(rows: Transitions) -> np.ndarray:
    """The state that has paid most, apart from the cost of the action with which it was passed."""
    rates = rows.reward / np.where(rows.terminated, rows.dt.max(), rows.dt)
    tame = np.flatnonzero(rates >= np.quantile(_latest(rates), _WILD))  # the others would decide that cost alone
    rates, action = rates[tame], standardised(frame_of(rows.action[tame]), rows.action[tame])
    costs = np.column_stack([np.ones(len(rates)), action, action**2])
    best = np.argsort(rates - costs @ np.linalg.lstsq(costs, rates)[0])[-_BEST_ROWS:]
    return np.quantile(rows.state[tame[best]], 0.5, axis=0, method="nearest")


def places_that_matter(rows: Transitions) -> list[np.ndarray]:
    return [np.median(rows.state[rows.time <= rows.time.min()], axis=0), _richest(rows)]


def pays_more_far_away(rows: Transitions) -> bool:
    return bool(abs(standardised(_home(rows.state), _richest(rows))).max() > _FAR)


def relevance_of(inputs: np.ndarray, places: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Weights that fall with the distance from the policy's home, and from the straight ways to the states `places`."""
    home = _home(inputs)
    seen = standardised(home, inputs)
    squares = [np.mean(seen**2, axis=1)]
    for place in places:
        way = standardised(home, np.append(place, home["centre"][len(place) :]))
        along = np.clip(seen @ way / (way @ way + 1e-300), 0, 1)
        squares.append(np.mean((seen - along[:, None] * way) ** 2, axis=1))
    weights = 1 / (1 + np.min(squares, axis=0) / 4) ** 2
    return weights * (weights > _IRRELEVANT)
