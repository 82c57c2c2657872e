"""The policy that a plan gives, and its file."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ito_agents.core.task import Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import as_data, named_leaves
from ito_agents.families.planned import FittedCritic, FittedPolicy, stored_parameters
from ito_agents.policies import storage
from ito_agents.policies.predictor import Learnt, Predictor

FORMAT, FORMAT_VERSION = "itogym-policy", 1


class PlannedPolicy(Predictor):
    """What `plan` returns. It predicts as an agent does, and has nothing more to learn.

    Attributes:
        task: The problem, a `Task`.
        parameters: Those of its policy and its critic.
        objective: What its mean action earns on fresh paths of the model. An ergodic one is per unit of time.
        objective_error: The standard error of that.
        upper_bound: Where stopping is the only decision, what no policy can earn more than. Otherwise None.
        rivals: The objective of each policy that competed, by its name, on common random numbers.
        notes: What a user must know about it. `plan` also gives each as a warning.
        seed: That of the plan.
    """

    def __init__(
        self,
        task: Task,
        parameters: Parameters,
        objective: float,
        objective_error: float,
        rivals: dict[str, float],
        notes: list[str],
        seed: int,
        upper_bound: float | None = None,
    ) -> None:
        self.task, self._parameters, self.notes, self.seed = task, parameters, notes, seed
        self.objective, self.objective_error = objective, objective_error
        self.rivals, self.upper_bound = rivals, upper_bound
        self._prediction_rng = np.random.default_rng(seed)

    def __repr__(self) -> str:
        return f"PlannedPolicy(objective={self.objective:.6g} +- {self.objective_error:.2g})"

    @property
    def _learnt(self) -> Learnt:
        return Learnt(FittedPolicy(0), FittedCritic(0), self._parameters)  # only a new network needs a width

    def sees_as(self, task: Task, filter: Tree | None = None) -> bool:
        """Returns whether it can act in `task` behind this `filter`. The rewards and the dynamics may differ."""
        ours, theirs = named_leaves(self._learnt.filter), named_leaves(filter)
        if ours.keys() != theirs.keys() or not all(np.array_equal(ours[name], theirs[name]) for name in ours):
            return False
        names = (
            "observation_size",
            "action_size",
            "time_index",
            "horizon",
            "target_index",
            "action_low",
            "action_high",
            "can_stop",
        )
        return all(getattr(task, name) == getattr(self.task, name) for name in names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to `path`, atomically. `ito_agents.load` opens it."""
        header = {
            name: getattr(self, name)
            for name in ("objective", "objective_error", "rivals", "notes", "seed", "upper_bound")
        }
        header |= {"format": FORMAT, "format_version": FORMAT_VERSION, "task": as_data(dataclasses.asdict(self.task))}
        storage.write_archive(path, header, named_leaves(self._parameters))


def opened(header: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> PlannedPolicy:
    task, figures = Task(**header["task"]), (float(header[name]) for name in ("objective", "objective_error"))
    return PlannedPolicy(
        task,
        stored_parameters(task, arrays),
        next(figures),
        next(figures),
        dict(header["rivals"]),
        list(header["notes"]),
        int(header["seed"]),
        None if header.get("upper_bound") is None else float(header["upper_bound"]),
    )
