"""The one home of settings that are chosen for a problem: `presets/<id>.json`.

`defaults` holds, by agent, what `train` and `compare` use unless told otherwise. `tuned` and `suite` each hold the
winners of a search by `benchmarks/tune.py`, under `agents`, with the `dt` and the `steps` at which they won.
`action_size` is that of the optimal actions at the default parameters. An `action_range` keeps its ratio to it.
"""

from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

import ito_envs  # noqa: F401 (registers the ids)
from ito_lab.files import read_versioned_json

FOLDER = Path(__file__).with_name("presets")
FORMAT_VERSION = 1


def _own_entry_points() -> dict[str, str]:
    specs = gym.registry.items()
    return {str(spec.entry_point): name for name, spec in specs if str(spec.entry_point).startswith("ito_envs.")}


def problem_ids() -> list[str]:
    """The ids of the problems that `ito_envs` registers."""
    return list(_own_entry_points().values())


def suite_ids() -> list[str]:
    """Those for which the baselines have been tuned."""
    return [each for each in problem_ids() if (FOLDER / f"{each}.json").exists()]


def own_id(env: Any) -> str | None:
    """The id of the problem of ours that `env` is, or is a subclass of, however it was made."""
    classes: dict[Any, str] = {load_env_creator(entry_point): name for entry_point, name in _own_entry_points().items()}
    return next((classes[kind] for kind in type(env.unwrapped).__mro__ if kind in classes), None)


def read_presets(env_id: str | None) -> dict[str, Any]:
    """The presets of one of our problems, which are empty if it has none."""
    path = FOLDER / f"{env_id}.json"
    return read_versioned_json(path, FORMAT_VERSION) if env_id and path.exists() else {}
