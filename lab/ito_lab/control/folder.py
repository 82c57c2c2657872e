"""A controller's run: what was asked for, and the files in which its folder keeps that."""

import io
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ito_agents import Plant, Task
from ito_agents.core.precision import in_float64
from ito_agents.core.trees import named_leaves, tree_of
from ito_agents.models.filters.plant import plant_rows
from ito_lab.files import json_text, read_versioned_json
from ito_lab.training.folder import CONTROLLER, LOG, MOMENTS
from ito_lab.versions import library_versions

FORMAT_VERSION = 1  # of the whole folder
PLANT = "plant.npz"


@dataclass(frozen=True)
class Logged:
    """The log. Its observation is the readings, the measured inputs, and the set points that it has columns for.

    `headers` and `names` are by role: "state", "input", "set_point" and "action".
    """

    sources: list[str]
    headers: dict[str, list[str]]
    names: dict[str, list[str]]
    options: list[str]  # those that gave the times their meaning
    warnings: list[str]

    @property
    def measured(self) -> list[str]:
        return self.names["state"] + self.names["input"]


@dataclass(frozen=True)
class Aim:
    cost: str
    set_points: dict[str, list[float]]  # the range of each
    discount_rate: float | None
    seed: int


@dataclass(frozen=True)
class ControlRun:
    logged: Logged
    aim: Aim
    plant: Plant
    transitions: dict[str, np.ndarray]
    moments: np.ndarray

    @property
    def observation_names(self) -> list[str]:
        return [*self.logged.measured, *self.aim.set_points]

    def files(self) -> dict[str, str | bytes]:
        plant = self.plant
        np.savez(log := io.BytesIO(), **self.transitions, **{MOMENTS: self.moments})  # type: ignore[arg-type]
        filters = named_leaves({"filter": plant.filter, "variants": plant.variants, "early": plant.early})
        np.savez(fit := io.BytesIO(), **filters)  # type: ignore[arg-type]
        task = {name: getattr(plant.task, name) for name in ("dt", "action_low", "action_high")}
        stored = {"log": asdict(self.logged), "aim": asdict(self.aim), "task": task, "versions": library_versions()}
        text = json_text({"format_version": FORMAT_VERSION, **stored})
        return {LOG: log.getvalue(), PLANT: fit.getvalue(), CONTROLLER: text}


def for_fitting(logged: Logged, transitions: dict[str, np.ndarray], **fields: Any) -> tuple[dict[str, Any], Task]:
    """The log without its set points, and a task with these `fields`."""
    size = len(logged.measured)
    seen = {name: transitions[name][:, :size] for name in ("observation", "next_observation")}
    is_cut = (seen["next_observation"] != np.roll(seen["observation"], -1, axis=0)).any(axis=1)  # as by an empty cell
    return transitions | seen | {"truncated": transitions["truncated"] | is_cut}, Task(
        observation_size=size, action_size=len(logged.names["action"]), **fields
    )


@in_float64
def read_control_run(folder: Path) -> ControlRun:
    stored = read_versioned_json(folder / CONTROLLER, FORMAT_VERSION)
    try:
        logged, aim = Logged(**stored["log"]), Aim(**stored["aim"])
        with np.load(folder / LOG, allow_pickle=False) as log, np.load(folder / PLANT, allow_pickle=False) as fit:
            transitions, filters = dict(log), tree_of(dict(fit))
        moments = transitions.pop(MOMENTS)
        fitted, task = for_fitting(logged, transitions, **stored["task"])
        return ControlRun(logged, aim, Plant(task, plant_rows(task, fitted), **filters), transitions, moments)
    except (ValueError, TypeError, LookupError, AttributeError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"A file in {folder} is damaged or missing ({error}). Restore it from a copy.") from None
