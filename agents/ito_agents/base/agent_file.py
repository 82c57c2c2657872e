"""What an agent's file holds. `storage` has the archive around it."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ito_agents.base.history import History
from ito_agents.core.checks import check_count
from ito_agents.core.task import Task, Tree
from ito_agents.core.transitions import Tally
from ito_agents.core.trees import as_data, filled_like, group, named_leaves, prefixed
from ito_agents.experience.progress import Progress, StreamPosition
from ito_agents.experience.seeds import generator_at
from ito_agents.policies import storage

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("ito_agents.")


def _built_in_name(kind: type) -> str:
    return next(each.__name__ for each in kind.__mro__ if _is_built_in(each))


def _descendants(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [each for child in children for each in (child, *_descendants(child))]


def contents(
    kind: type, task: Task, settings: Mapping[str, Any], state: Arrays, progress: Progress, history: History
) -> tuple[Header, Arrays]:
    stored, own = {}, []
    for name, value in settings.items():
        try:
            stored[name] = as_data(value)
        except TypeError:
            own.append(name)
    arrays = {**prefixed("state.", state), **prefixed("tally.", named_leaves(progress.tally)), "noise": progress.noise}
    arrays["history"] = np.array([list(row.values()) for row in history.rows])
    position = progress.position
    header = {
        "agent": _built_in_name(kind),
        "own_class": None if _is_built_in(kind) else kind.__name__,
        "task": as_data(dataclasses.asdict(task)),
        "settings": stored,
        "own_parts": own,
        "steps": progress.steps,
        "batches": progress.batches,
        "action_rng": progress.action_rng,
        "position": position and position.as_data(),
        "driven": progress.driven,
        "history_columns": list(history.rows[0]) if history.rows else [],
    }
    return header, arrays


def found(path: str | os.PathLike[str]) -> Path:
    """Stable-Baselines3 adds ".zip" to a name as it saves and as it loads, so its users write either."""
    path = Path(path)
    other = path.with_suffix("") if path.suffix == ".zip" else Path(f"{path}.zip")
    return other if not path.is_file() and other.is_file() else path


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error that its contents cause."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, OverflowError) as error:
        raise storage.damaged(path, f"it has no valid {error}") from None
    except ValueError as error:
        raise ValueError(f"{path} cannot be opened. {error}") from None


def class_to_build(header: Header, asked: type, root: type) -> Any:
    """The class `asked`, or the stored one if that is `root`. A file can name built-in classes only."""
    name, own = header["agent"], header.get("own_class")
    if asked is not root:
        if _built_in_name(asked) != name:
            raise ValueError(f"It holds an agent of the class {own or name}, not {asked.__name__}.")
        return asked
    kind = {each.__name__: each for each in (root, *_descendants(root)) if _is_built_in(each)}[name]
    advice = f"It was saved by a class of your own, whose code is not stored. Call {own}.load(path)"
    if own and kind is not root:
        warnings.warn(f"The agent opens as a plain {name}. {advice} to get that class.", stacklevel=4)
    return kind


def description(header: Header, given: Mapping[str, Any]) -> tuple[Task, int, dict[str, Any]]:
    """The task, the seed and the stored settings."""
    if missing := [name for name in header["own_parts"] if name not in given]:
        example = ", ".join(f"{name}=..." for name in missing)
        raise ValueError(f"It was saved with your own {' and '.join(missing)}. Call load(path, {example}).")
    if outputs := {"tensorboard_log", "verbose", "seed", "engine"} & set(header["settings"]):
        raise ValueError(f"Its settings hold {outputs.pop()!r}, which no agent stores.")
    task = Task(**header["task"])
    hash(task)  # compiled code is looked up by it, so no field may be a list
    return task, check_count("seed", header["seed"], 0), dict(header["settings"])


def upgrade(header: Header, arrays: Arrays) -> None:
    """Turn the contents of an older file into those of version 3, in place. The algorithm upgrades its own state."""
    if header["format_version"] == 1:
        _add_step_lengths(header, arrays)
    if header["format_version"] <= 2:
        header["driven"] = arrays.pop("extra.driven_steps", 0), arrays.pop("extra.overtime", 0.0)
        arrays |= {
            "noise": arrays.pop("extra.noise", np.zeros(0)),
            **prefixed("tally.", group(arrays, "learner.tally.")),
        }
        for name in [name for name in arrays if name.startswith(("learner.", "extra."))]:
            arrays[f"state.{name.partition('.')[2]}"] = arrays.pop(name)


def _add_step_lengths(header: Header, arrays: Arrays) -> None:
    """In a file of version 1, all steps were as long as the task's dt."""
    dt, rows, columns = header["task"]["dt"], arrays["history"], header["history_columns"]
    arrays["learner.tally.time"] = np.array(header["steps"] * dt)
    arrays["learner.tally_at_multiplier.time"] = np.zeros(())
    arrays["learner.clock"] = arrays["learner.updates"] * dt
    if len(rows):
        place = columns.index("total_terminal") + 1
        arrays["history"] = np.insert(rows, place, rows[:, columns.index("steps")] * dt, axis=1)
        columns.insert(place, "total_time")


def progress(header: Header, arrays: Arrays, state: Tree) -> Progress:
    steps, overtime = header["driven"]
    return Progress(
        state=state,
        tally=filled_like(Tally.blank(), group(arrays, "tally.")),
        steps=check_count("steps", header["steps"], 0),
        batches=check_count("batches", header["batches"], 0),
        action_rng=dict(generator_at(header["action_rng"]).bit_generator.state),
        position=header["position"] and StreamPosition(np.array(header["position"][0]), *header["position"][1:]),
        noise=arrays["noise"].astype(float),
        driven=(int(steps), float(overtime)),
    )


def history_rows(header: Header, arrays: Arrays) -> list[dict[str, float]]:
    if len(arrays["history"]) and not arrays["history"].size:
        raise KeyError("history")
    return [dict(zip(header["history_columns"], row.tolist(), strict=True)) for row in arrays["history"]]
