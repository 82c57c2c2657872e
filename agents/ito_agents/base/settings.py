"""Agents' keyword settings: checking their names, and turning names into parts and back."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_agents.core.checks import check_choice
from ito_agents.core.task import Task
from ito_agents.families import Family
from ito_agents.families.classical import AffinePolicy, MeanVarianceCritic, MeanVariancePolicy, QuadraticCritic
from ito_agents.families.networks import NetworkCritic, NetworkPolicy

FAMILIES: dict[str, dict[str, type]] = {
    "policy": {"mean-variance": MeanVariancePolicy, "affine": AffinePolicy, "network": NetworkPolicy},
    "critic": {"mean-variance": MeanVarianceCritic, "quadratic": QuadraticCritic, "network": NetworkCritic},
}
_FAMILIES_OF_TASK = {"mean-variance": ("mean-variance", "mean-variance"), "linear-quadratic": ("affine", "quadratic")}


@dataclass(frozen=True)
class OwnPart:
    """A user's `init` and `apply`. It compares by their identity, so the user's class need not be hashable."""

    init: Callable[..., Any]
    apply: Callable[..., Any]


def own_part(name: str, value: Any) -> OwnPart:
    if isinstance(value, type):
        raise ValueError(f"{name} is the class {value.__name__}. Pass an instance: {name}={value.__name__}().")
    if not (callable(getattr(value, "init", None)) and callable(getattr(value, "apply", None))):
        raise ValueError(f"{name} must be a built-in name, or an object with init and apply, not {value!r:.80}.")
    return OwnPart(value.init, value.apply)


def default_families(task: Task, otherwise: tuple[str, str]) -> dict[str, Any]:
    return dict(zip(FAMILIES, _FAMILIES_OF_TASK.get(task.name or "", otherwise), strict=True))


def family_name(value: Any) -> str | None:
    """The name of a built-in family, which is given as that name or as a dict of it and its settings."""
    name = value.get("name") if isinstance(value, Mapping) else value
    return name if isinstance(name, str) else None


def build_family(role: str, value: Any) -> Family:
    if not isinstance(value, str | Mapping):
        return own_part(role, value)
    kind = FAMILIES[role][check_choice(role, family_name(value), FAMILIES[role])]
    options = {key: item for key, item in value.items() if key != "name"} if isinstance(value, Mapping) else {}
    for key in options:
        check_choice(f"setting of the {role}", key, ["name", *(field.name for field in dataclasses.fields(kind))])
    return kind(**options)


def merged(agent: str, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    for name in given:
        check_choice(f"setting of {agent}", name, defaults)
    settings = {**defaults, **given}
    for role in FAMILIES:  # spelt out, so that a saved agent does not depend on a later release's defaults
        if family_name(settings.get(role)):
            family: Any = build_family(role, settings[role])
            settings[role] = {"name": family_name(settings[role]), **dataclasses.asdict(family)}
    return settings


def as_data(value: Any) -> Any:
    """`value` as JSON data. Raises TypeError for a user's own part, which is code."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(value)
