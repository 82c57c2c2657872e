"""Agents' keyword settings: checking their names, and turning names into parts and back."""

import dataclasses
import functools
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from ito_agents.core.checks import check_choice, check_count, check_flag, check_number
from ito_agents.core.task import Task
from ito_agents.families import Family
from ito_agents.families.classical import AffinePolicy, MeanVarianceCritic, MeanVariancePolicy, QuadraticCritic
from ito_agents.families.constrained import ConstrainedCritic, ConstrainedPolicy
from ito_agents.families.moments import MomentsPolicy
from ito_agents.families.networks import NetworkCritic, NetworkPolicy

FAMILIES: dict[str, dict[str, type]] = {
    "policy": {
        "mean-variance": MeanVariancePolicy,
        "mean-variance-moments": MomentsPolicy,
        "constrained": ConstrainedPolicy,
        "affine": AffinePolicy,
        "network": NetworkPolicy,
    },
    "critic": {
        "mean-variance": MeanVarianceCritic,
        "constrained": ConstrainedCritic,
        "quadratic": QuadraticCritic,
        "network": NetworkCritic,
    },
}
_FAMILIES_OF_TASK = {"mean-variance": ("mean-variance", "mean-variance"), "linear-quadratic": ("affine", "quadratic")}


# What a user of Stable-Baselines3 may type, and what to write instead.
SB3_SETTINGS = {
    "gamma": "The discount belongs to the task: give the environment a discount_rate of -log(gamma) / dt.",
    "ent_coef": "Pass temperature, which is SAC's ent_coef divided by dt.",
    "policy_kwargs": 'Pass policy={"name": "network", "hidden": [64, 64]}, and the same as critic.',
    "device": "JAX chooses the device: see its variable JAX_PLATFORMS.",
}

Number = Annotated[float, check_number]
Positive = Annotated[float, functools.partial(check_number, above=0)]
NonNegative = Annotated[float, functools.partial(check_number, at_least=0)]
Count = Annotated[int, check_count]
Flag = Annotated[bool, check_flag]


@functools.cache
def _checks(kind: type) -> list[tuple[str, Callable[[str, Any], Any], bool]]:
    """The name, the check and whether None is allowed, for each field that is annotated with a check."""
    found = []
    for name, hint in typing.get_type_hints(kind, include_extras=True).items():
        is_optional = type(None) in typing.get_args(hint)
        checks = getattr(typing.get_args(hint)[0] if is_optional else hint, "__metadata__", ())
        found += [(name, check, is_optional) for check in checks]
    return found


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Those of every agent, which each extends. A field annotated `Count`, `Positive | None` and so on is checked."""

    temperature: NonNegative | None = None  # None is the environment's
    initial_multiplier: Number | None = None

    def __post_init__(self) -> None:
        for name, check, is_optional in _checks(type(self)):  # type: ignore[arg-type]
            if not (is_optional and getattr(self, name) is None):
                object.__setattr__(self, name, check(name, getattr(self, name)))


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
    if task.name == "mean-variance" and task.state_size > 1:
        return dict.fromkeys(FAMILIES, "constrained")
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
        if name in SB3_SETTINGS and name not in defaults:
            raise ValueError(f"{agent} has no setting {name!r}. {SB3_SETTINGS[name]}")
        check_choice(f"setting of {agent}", name, defaults)
    settings = {**defaults, **given}
    for role in FAMILIES:  # spelt out, so that a saved agent does not depend on a later release's defaults
        if family_name(settings.get(role)):
            family: Any = build_family(role, settings[role])
            settings[role] = {"name": family_name(settings[role]), **dataclasses.asdict(family)}
    return settings
