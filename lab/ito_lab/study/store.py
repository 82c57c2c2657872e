"""A study's folder: `study.json` with the settings, and one file per finished run in `runs/`."""

import hashlib
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ito_lab.files import draft_of, json_text, read_versioned_json
from ito_lab.versions import library_versions

FORMAT_VERSION = 1

Data = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """One unit of work.

    Args:
        name: Tells the run from the others in its study.
        arguments: JSON data that holds all that the result depends on, the seed included.
    """

    name: str
    arguments: Data


def as_stored(data: Data, what: str) -> Data:
    """Return `data` as a file would give it back, so that a resumed study sees what a fresh one does."""

    def convert(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return os.fspath(value)

    try:
        return json.loads(json.dumps({**data}, default=convert, allow_nan=False))
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be a dict of text, finite numbers, lists, dicts and None: {data!r}") from None


class Store:
    """Reads and adds the runs of one study. No file is ever rewritten, so coordinators need no lock.

    The settings are written with the first result: a command that fails outright does not claim the folder.
    """

    def __init__(self, folder: Path, settings: Data) -> None:
        self._folder, self._header = folder, folder / "study.json"
        self._settings = as_stored(settings, "A study's settings")
        self.versions = library_versions()
        is_taken = folder.exists() and (not folder.is_dir() or any(p.name[0] != "." for p in folder.iterdir()))
        if self._header.exists():
            self._check_header()
        elif is_taken:
            raise ValueError(f"{folder} already exists and is neither a study nor empty. Choose another --out.")

    def result(self, run: Run) -> Data | None:
        """Return the stored result of `run`, if there is one."""
        path = self._path(run)
        if not path.exists():
            return None
        record = _read(path, "arguments", "result")
        self._refuse_changes(f"a run {run.name!r} with other arguments", record["arguments"], run.arguments)
        return record["result"]

    def add(self, run: Run, result: Data, versions: Data) -> None:
        """Store a result, unless another coordinator was first."""
        if not self._header.exists():
            _create(self._header, {"settings": self._settings, "versions": self.versions})
        self._check_header()
        path = self._path(run)
        path.parent.mkdir(exist_ok=True)
        if not _create(path, {"name": run.name, "arguments": run.arguments, "result": result, "versions": versions}):
            self.result(run)  # refuses a namesake with other arguments

    def set_apart(self, is_current: Callable[[Data], bool | None]) -> list[str]:
        """Move runs that are out of date to `outdated/`, and bring back those that are current again."""
        runs, outdated, moved = self._folder / "runs", self._folder / "outdated", []
        for path in _run_files(runs):
            with suppress(FileNotFoundError):  # another coordinator was first
                if is_current((record := _read(path, "name", "arguments"))["arguments"]) is False:
                    outdated.mkdir(exist_ok=True)
                    path.replace(outdated / f"{path.stem}-{hashlib.sha256(path.read_bytes()).hexdigest()[:12]}.json")
                    moved.append(record["name"])
        for path in _run_files(outdated):
            with suppress(FileNotFoundError):
                record = _read(path, "name", "arguments")
                home = self._path(Run(record["name"], record["arguments"]))
                if is_current(record["arguments"]) and not home.exists():
                    path.replace(home)
        return moved

    def _path(self, run: Run) -> Path:
        readable = re.sub(r"[^A-Za-z0-9_=-]+", "_", run.name)[:80]
        digest = hashlib.sha256(run.name.encode()).hexdigest()[:12]  # keeps apart names that look alike as files
        return self._folder / "runs" / f"{readable}-{digest}.json"

    def _check_header(self) -> None:
        header = _read(self._header, "settings", "versions")
        self._refuse_changes("a study with other settings", header["settings"], self._settings)
        self.versions = header["versions"]

    def _refuse_changes(self, what: str, stored: Data, asked: Data) -> None:
        if stored != asked:
            raise ValueError(
                f"{self._folder} holds {what}: {'; '.join(differences(stored, asked))}. "
                "Repeat the earlier command, or choose another --out."
            )


def stored_settings(folder: Path) -> Data | None:
    """Return the settings of the study in `folder`, if there is one, without reading its runs."""
    header = folder / "study.json"
    return _read(header, "settings")["settings"] if header.is_file() else None


def _run_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!.]*.json"))


def stored_arguments(folder: Path) -> list[Data]:
    return [_read(path, "arguments")["arguments"] for path in _run_files(folder / "runs")]


def read_study(folder: str | Path) -> tuple[Data, dict[str, Data]]:
    """Read what a study has stored so far. Nothing is computed.

    Args:
        folder: The folder that `run_study` wrote.

    Returns:
        The study's settings, and its results by run name in alphabetical order.
    """
    folder = Path(folder)
    if (settings := stored_settings(folder)) is None:
        raise ValueError(f"{folder} holds no study: it has no study.json. Give the folder that --out named.")
    records = [_read(path, "name", "result") for path in _run_files(folder / "runs")]
    return settings, {record["name"]: record["result"] for record in sorted(records, key=lambda r: r["name"])}


def differences(before: Data, now: Data, prefix: str = "") -> list[str]:
    """Name each entry that changed, looking inside nested dicts."""

    def shown(data: Data, key: str) -> str:
        text = repr(data[key]) if key in data else "unset"
        return text if len(text) <= 80 else f"{text[:77]}..."

    found = []
    for key in {**before, **now}:
        if isinstance(before.get(key), dict) and isinstance(now.get(key), dict):
            found += differences(before[key], now[key], f"{prefix}{key}.")
        elif key not in before or key not in now or before[key] != now[key]:
            found.append(f"{prefix}{key} was {shown(before, key)} and is now {shown(now, key)}")
    return found


def _read(path: Path, *keys: str) -> Data:
    content = read_versioned_json(path, FORMAT_VERSION)
    for key in keys:
        if not isinstance(content.get(key), str if key == "name" else dict):
            raise ValueError(f"{path} is damaged or is not part of a study: it has no {key}. Restore it from a copy.")
    return content


def _create(path: Path, content: Data) -> bool:
    """Write a whole file unless it exists, and say whether it was written."""
    with draft_of(path, json_text({"format_version": FORMAT_VERSION, **content})) as draft:
        try:
            os.link(draft, path)  # unlike a rename, this fails if the name is taken
        except OSError:  # it is taken, or the file system has no hard links
            if path.exists():
                return False
            draft.replace(path)
        return True
