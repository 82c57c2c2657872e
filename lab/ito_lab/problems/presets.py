"""The one home of settings that are chosen for a problem: `presets/<task>.json`, named as its metadata names it.

`defaults` holds, by agent, what `train` and `compare` use unless told otherwise. `tuned` and `suite` each hold the
winners of a search by `benchmarks/tune.py`, under `agents`, with the `dt` and the `steps` at which they won.
`action_size` is that of the optimal actions at the default parameters. An `action_range` keeps its ratio to it.
"""

from pathlib import Path
from typing import Any

from ito_lab.files import read_versioned_json

FOLDER = Path(__file__).with_name("presets")
FORMAT_VERSION = 1


def read_presets(task: str | None) -> dict[str, Any]:
    """The presets of a task, which are empty for one that has none."""
    path = {path.stem: path for path in FOLDER.glob("*.json")}.get(task or "")
    return {} if path is None else read_versioned_json(path, FORMAT_VERSION)
