"""Saving an agent while it learns, without ever putting what is stored at risk."""

import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ito_lab.files import csv_text, draft_of, write_together
from ito_lab.interruption import uninterrupted
from ito_lab.training.folder import AGENT, CHECKPOINT, HISTORY, RESULT

SECONDS_BETWEEN_CHECKPOINTS = 20.0


def _history(agent: Any) -> str:
    history = agent.history
    return csv_text(list(history), zip(*history.values(), strict=True))


class Saver:
    """A callback that saves checkpoints in a locked run folder.

    If the folder holds a finished result, that stands, with its agent, until `finish` replaces both.
    `record` has those of the run's files that must be stored together with the next agent.
    """

    only_reads = True  # lets the compiled engine work ahead

    def __init__(self, folder: Path, record: dict[str, str | bytes]) -> None:
        self._folder, self._record = folder, record
        self._name = CHECKPOINT if (folder / RESULT).exists() or (folder / CHECKPOINT).exists() else AGENT
        self._last_attempt = time.monotonic()

    def __call__(self, agent: Any) -> None:
        if time.monotonic() - self._last_attempt >= SECONDS_BETWEEN_CHECKPOINTS:
            try:
                self.save(agent)
            except OSError as error:  # the disk may have room again by the end
                warnings.warn(f"{error} Learning goes on without this checkpoint.", stacklevel=1)
            self._last_attempt = time.monotonic()

    @property
    def has_stored_nothing(self) -> bool:
        return bool(self._record)

    def _store(self, agent: Any, name: str, others: Mapping[str, str | bytes]) -> None:
        # Through a draft, since a user's own agent may not write atomically.
        with uninterrupted(), draft_of(self._folder / name, agent.save) as draft:
            history = {HISTORY: _history(agent)} if name == AGENT else {}
            write_together(self._folder, {**self._record, name: draft, **history, **others})
            self._record = {}

    def save(self, agent: Any) -> None:
        self._store(agent, self._name, {})

    def finish(self, agent: Any, result: str, pictures: dict[str, bytes]) -> None:
        """Store the result of the agent that was last saved, or of one that has not been saved at all."""
        if self._record:
            with uninterrupted():
                self._store(agent, AGENT, {**pictures, RESULT: result})
                (self._folder / CHECKPOINT).unlink(missing_ok=True)
            return
        saved = {AGENT: self._folder / CHECKPOINT, HISTORY: _history(agent)} if self._name == CHECKPOINT else {}
        write_together(self._folder, {**pictures, **saved, RESULT: result})  # type: ignore[dict-item]
