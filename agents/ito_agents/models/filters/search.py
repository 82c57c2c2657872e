"""Finding the filter that suits the rows: it grows by one hidden state at a time, for as long as that pays."""

import math

import numpy as np

from ito_agents.core.task import Tree
from ito_agents.models.filters.likelihood import Fitted, Record, flat_weights, improved, scatter_of
from ito_agents.networks import filtering
from ito_agents.networks.filtering import queued

MOST_READINGS, MOST_HIDDEN = 10, 6
_SEARCHED, _REFINED = 16_384, 49_152  # readings in all, of the latest rows
_TRIAL_STEPS, _STEPS, _REFINING_STEPS = 6, 40, 12
_FORGETTING = (0.7, 0.1)  # per step, of a new hidden state
_FIRST_BENDS, _UNITS_PER_STATE = 4, 2
_WORTH_A_STATE = 0.003  # of the misfit, per row: a plan pays for each state too


def first_filter(readings: int, values: np.ndarray) -> Tree:
    """`values` has the columns of the readings, and then those of the drive."""
    spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)
    return {
        "frame": {"centre": values.mean(axis=0), "spread": spread},
        "start": np.zeros((readings + 1, 0)),
        "drift": np.zeros((values.shape[1] + 1, readings)),
        "gain": 0.8 * np.eye(readings),
    }


def _with_units(own: Tree, name: str, new: Tree) -> Tree:
    if old := own.get(name):
        new = {key: np.concatenate([old[key], new[key]], axis=int(key != "out")) for key in new}
    return own | {name: new}


def _with_bends(own: Tree, count: int, rng: np.random.Generator) -> Tree:
    inputs, size = own["drift"].shape
    gate, factor = rng.normal(0, inputs**-0.5, (2, inputs, count))
    return _with_units(own, "bends", {"gate": gate, "factor": factor, "out": np.zeros((count, size))})


def _with_turns(own: Tree, pushes: np.ndarray, rng: np.random.Generator) -> Tree:
    """`pushes` are what the new units add to the inner state at first."""
    readings, size = own["gain"].shape
    gate, factor = (rng.normal(0, inputs**-0.5, (inputs, len(pushes))) for inputs in (size + 1, readings))
    return _with_units(own, "turns", {"gate": gate, "factor": factor, "out": pushes})


def _bent(own: Tree, rng: np.random.Generator) -> Tree:
    readings, size = own["gain"].shape
    count = _UNITS_PER_STATE * (size - readings - queued(own))
    own = _with_bends(own, _FIRST_BENDS + count, rng)
    return _with_turns(own, np.zeros((count, size)), rng) if count else own


def in_new_coordinates(own: Tree, forth: np.ndarray, back: np.ndarray) -> Tree:
    """The new inner state is the old one times `forth`, and the old one is the new one times `back`."""
    readings, size = own["gain"].shape

    def taking(weights: np.ndarray) -> np.ndarray:
        return np.vstack([back @ weights[:size], weights[size:]])

    start = np.hstack([np.eye(readings + 1, readings), own["start"]]) @ forth
    new = {"start": start[:, readings:], "drift": taking(own["drift"]) @ forth, "gain": own["gain"] @ forth}
    for name in {"bends", "turns"} & own.keys():
        gate, factor, out = (own[name][key] for key in ("gate", "factor", "out"))
        new[name] = {"gate": taking(gate), "factor": taking(factor) if name == "bends" else factor, "out": out @ forth}
    return own | new


def _grown(fitted: Fitted, forgetting: float, rng: np.random.Generator) -> Tree:
    """With one more hidden state, which sums up surprises and the drive, and changes no forecast yet."""
    size, unit = filtering.size_of(fitted.own), math.sqrt(forgetting) / (fitted.run.surprise.std() + 1e-3)
    own = in_new_coordinates(fitted.own, np.eye(size, size + 1), np.eye(size + 1, size))
    own["drift"][:-1, -1] = rng.normal(0, forgetting / 2, len(own["drift"]) - 1)
    own["drift"][size, -1] = -forgetting
    own["gain"][:, -1] = rng.normal(0, min(unit, 3.0) / 2, filtering.readings_of(own))
    if "bends" not in own:
        return own
    pushes = np.eye(size + 1)[[-1] * _UNITS_PER_STATE] * min(unit, 3.0)
    return _with_turns(_with_bends(own, _UNITS_PER_STATE, rng), pushes, rng)


def _tidied(fitted: Fitted) -> Tree:
    """With hidden states of unit size, which are uncorrelated with the readings and with each other."""
    kept, size = filtering.readings_of(fitted.own) + queued(fitted.own), filtering.size_of(fitted.own)
    moments = fitted.run.after.T @ fitted.run.after / len(fitted.run.after)
    root = np.linalg.cholesky(moments + np.diag(1e-9 * moments.diagonal() + 1e-12))
    forth = np.hstack([np.eye(size, kept), np.linalg.inv(root).T[:, kept:]])
    return in_new_coordinates(fitted.own, forth, np.linalg.inv(forth))


def _best(starts: list[Tree], record: Record) -> Fitted:
    tried = (improved(Fitted.of(each, record), record, _TRIAL_STEPS, shrinks=False) for each in starts)
    return improved(min(tried, key=lambda each: each.misfit), record, _STEPS)


def charged(fitted: Fitted) -> float:
    """The misfit, plus a charge for each weight that changes the forecasts, and for each hidden state."""
    (readings, size), rows = fitted.own["gain"].shape, fitted.rows
    free = len(flat_weights(fitted.own)) - (size - readings) * (size + 1) - fitted.own["start"].size
    return fitted.misfit + free * math.log(rows) / 2 + _WORTH_A_STATE * rows * (size - readings)


def searched_part(record: Record) -> Record:
    return record.latest(_SEARCHED // record.reading.shape[1])


def searched(first: Tree, record: Record, rng: np.random.Generator, readings_per_weight: int = 20) -> Fitted:
    """Linear filters and bent ones grow side by side, since a bent one may need fewer states.

    With fewer than so many `readings_per_weight`, none is bent.
    """
    readings, record = record.reading.size, record.restarted()
    straight, best = _best([first], record), None
    bent: Fitted | None = None
    for hidden in range(MOST_HIDDEN - queued(first) + 1):
        if hidden:
            straight = _best([_grown(straight, each, rng) for each in _FORGETTING], record)
        starts = [_bent(straight.own, rng), *(_grown(bent, each, rng) for each in _FORGETTING if bent)]
        has_room = readings_per_weight * len(flat_weights(starts[0])) <= readings
        bent = _best(starts, record) if has_room else None
        leader = min(filter(None, (straight, bent)), key=charged)
        if best is not None and charged(leader) >= charged(best):
            break
        best = leader
    assert best is not None
    return best._replace(own=_tidied(best))


def refined(own: Tree, record: Record) -> Tree:
    """On more rows. The inner state keeps its meaning, so a policy that was planned behind `own` still acts well."""
    record = record.latest(_REFINED // record.reading.shape[1]).restarted()
    fitted = improved(Fitted.of(own, record), record, _REFINING_STEPS)
    return fitted.own | {"surprise": np.linalg.cholesky(scatter_of(record, fitted.run.surprise)).T}
