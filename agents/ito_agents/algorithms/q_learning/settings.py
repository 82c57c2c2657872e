"""The settings of `QLearning`, which explains each, and their defaults."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ito_agents.base.settings import Count, NonNegative, Positive, Settings, default_families, family_name
from ito_agents.core.checks import check_number
from ito_agents.core.task import Task
from ito_agents.core.transitions import row_width

MOST_NUMBERS = 200_000_000  # in the replay: 1.6 GB
_SCALES_PER_SPAN = 100
_MOST_STEPS_PER_SCALE = 10  # a long horizon or a slight discount does not show that the system is slow


@dataclass(frozen=True, kw_only=True)
class QSettings(Settings):
    policy: Any
    critic: Any
    time_scale: Positive
    update_rate: Positive
    target_lag: Positive
    exploration_time: Positive
    warm_up: NonNegative
    learning_rate: Positive
    replay_limit: Count
    exploration: Positive = 1.0
    batch_size: Count = 128


def _time_scale(task: Task) -> float:
    span = min(task.horizon or math.inf, 1 / task.discount_rate if task.discount_rate else math.inf)
    return task.dt if span == math.inf else min(max(span / _SCALES_PER_SPAN, task.dt), _MOST_STEPS_PER_SCALE * task.dt)


def default_settings(task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
    """All lengths of time follow from `time_scale`. If one family is given, the other is of its kind."""
    scale = check_number("time_scale", given.get("time_scale", _time_scale(task)), above=0)
    has_networks = all(family_name(given.get(role, "network")) == "network" for role in ("policy", "critic"))
    network = {"name": "network", "hidden": [64, 64]}
    families = (
        {"policy": network, "critic": network} if has_networks else default_families(task, ("affine", "quadratic"))
    )
    return {
        **families,
        "time_scale": scale,
        "update_rate": (1.0 if has_networks else 0.1) / scale,
        "target_lag": 30 * scale,
        "exploration_time": scale,
        "warm_up": 400 * scale,
        "learning_rate": 0.001 if has_networks else 0.03,
        "replay_limit": min(2_000_000, MOST_NUMBERS // row_width(task)),
    }
