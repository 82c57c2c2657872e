"""The replay in an agent file: for each block of rows, who played it and a table."""

from typing import NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.newton.behaviour import STAND_IN, stand_in_parameters
from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions
from ito_agents.core.trees import filled_like, group, named_leaves
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import Replay

# The columns of a table, as in version 1. Version 2 stores each row's dt beside it.
_COLUMNS = ("time", "state", "action", "reward", "next_time", "next_state", "terminated", "ended", "valid")
_FLAGS = ("terminated", "ended", "valid")


class Experience(NamedTuple):
    """The replay, whose labels are the behaviours that played it, and the behaviour of the round under way."""

    replay: Replay
    acting: Behaviour


def _widths(task: Task) -> list[int]:
    vectors = {"state": task.state_size, "next_state": task.state_size, "action": task.action_size}
    return [vectors.get(name, 1) for name in _COLUMNS]


def _rows_of(task: Task, table: np.ndarray, dt: np.ndarray) -> Transitions:
    if table.shape != (len(dt), sum(_widths(task))) or not (np.isfinite(table).all() and (dt > 0).all()):
        raise KeyError("replay")
    columns = dict(zip(_COLUMNS, np.split(table, np.cumsum(_widths(task))[:-1], axis=1), strict=True))
    numbers = {name: columns[name][:, 0] for name in ("time", "reward", "next_time")}
    return Transitions(**{**columns, **numbers, **{name: columns[name][:, 0] > 0 for name in _FLAGS}}, dt=dt)


def as_arrays(task: Task, experience: Experience) -> dict[str, np.ndarray]:
    """The round under way comes last, even if it has no rows yet."""
    blocks = [
        (behaviour, np.column_stack([getattr(rows, name) for name in _COLUMNS]), rows.dt)
        for behaviour, rows in experience.replay.blocks()
    ]
    if not blocks or blocks[-1][0] is not experience.acting:
        blocks.append((experience.acting, np.zeros((0, sum(_widths(task)))), np.zeros(0)))
    arrays: dict[str, np.ndarray] = {}
    for index, (behaviour, table, dt) in enumerate(blocks):
        role = "logged" if behaviour.policy == STAND_IN else "acting"
        arrays |= {f"{index}.{role}.{name}": leaf for name, leaf in named_leaves(behaviour.parameters).items()}
        arrays |= {f"{index}.rows": table, f"{index}.dt": dt}
    return arrays


def from_arrays(task: Task, arrays: dict[str, np.ndarray], empty: Experience) -> Experience:
    """What `as_arrays` was given. `empty` has the replay's limit, and the form of a behaviour that explores."""
    replay, behaviour = empty
    for index in range(sum(name.endswith(".rows") for name in arrays)):
        logged = group(arrays, f"{index}.logged.")
        like = Behaviour(STAND_IN, stand_in_parameters(task)) if logged else empty.acting
        parameters = filled_like(like.parameters, logged or group(arrays, f"{index}.acting."))
        behaviour = Behaviour(like.policy, jax.tree.map(np.array, parameters))
        table = arrays[f"{index}.rows"]
        replay = replay.add(_rows_of(task, table, arrays.get(f"{index}.dt", np.full(len(table), task.dt))), behaviour)
    return Experience(replay, behaviour)
