"""Keeping apart the stored runs that must not share a row with new ones."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ito_lab.study import Run
from ito_lab.study.store import as_stored, differences, stored_arguments

Data = dict[str, Any]

# The arguments of a run that hold versions, each with the argument that says of what.
_VERSION_OF = {
    "env_code": "env",
    "simulation": "env",
    "reference_code": "reference",
    "agent_file": "agent",
    "agent_code": "agent",
}


def _row(arguments: Data) -> str:
    return repr(sorted((key, value) for key, value in arguments.get("labels", {}).items() if key != "settings"))


def _but_seed(arguments: Data) -> Data:
    return {key: value for key, value in arguments.items() if key != "seed"}


class Versions:
    """Says of a stored run's arguments whether today's code would give its result, or None if that is not known.

    `others` has the arguments that give the versions of problems on which no run is asked for.
    """

    def __init__(self, runs: Sequence[Run], others: Sequence[Mapping[str, Any]] = ()) -> None:
        self._rows = {_row(run.arguments): run.arguments for run in runs}
        self._rows = {row: _but_seed(as_stored(each, "A run's arguments")) for row, each in self._rows.items()}
        self._current = {
            (key, each[owner]): each.get(key)
            for each in (*others, *self._rows.values())
            for key, owner in _VERSION_OF.items()
            if owner in each
        }

    def __call__(self, arguments: Data) -> bool | None:
        for key, owner in _VERSION_OF.items():
            if self._current.get((key, arguments.get(owner)), arguments.get(key)) != arguments.get(key):
                return False
        return self._rows.get(_row(arguments)) == _but_seed(arguments) or None

    def check_rows(self, folder: Path) -> None:
        """Refuse to add seeds to a row whose runs had other settings."""
        for arguments in stored_arguments(folder):
            if self(arguments) is None and (asked := self._rows.get(_row(arguments))):
                raise ValueError(
                    f"{folder} holds runs of {arguments['labels']['agent']} with other arguments: "
                    f"{'; '.join(differences(_but_seed(arguments), asked))}. "
                    "Repeat the earlier command, or choose another --out."
                )
