"""Writing results safely: atomically, never over earlier ones, and with users' text kept as text."""

import csv
import io
import json
import math
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ito_lab.interruption import uninterrupted

_RUNS = Path("runs")
_LOCK, _DRAFTS = ".lock", ".*.partial*"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Name `path` in the error of a write that fails, as on a full disk."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise type(error)(f"Cannot write {path}: {cause}. What was stored before is unchanged.") from error


@contextmanager
def draft_of(path: Path, content: str | bytes | Callable[[Path], object]) -> Iterator[Path]:
    """A whole, hidden file beside `path`, deleted unless it is moved. `content` may be a function that writes it."""
    draft = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        with _writing(path):
            if callable(content):
                content(draft)
            else:
                draft.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def write_together(folder: Path, contents: Mapping[str, str | bytes | Path]) -> None:
    """Write files by name. None replaces an old one until all are whole, and then they do so in order.

    A `Path` stands for a finished file in the same folder, which is moved.
    """
    with uninterrupted(), ExitStack() as drafts:
        finished = {}
        for name, content in contents.items():
            if isinstance(content, Path):
                finished[name] = content
            else:
                finished[name] = drafts.enter_context(draft_of(folder / name, content))
        for name, path in finished.items():
            with _writing(folder / name):
                path.replace(folder / name)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process dies."""
    write_together(path.parent, {path.name: content})


def plain(value: Any) -> Any:
    """Return `value` as strict JSON data: arrays become lists, and NaN or infinity None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def read_versioned_json(path: Path, newest: int) -> dict[str, Any]:
    """Read one of our JSON files, and refuse a damaged one or one from a later release."""
    try:
        content = json.loads(path.read_bytes())
        is_newer = content["format_version"] > newest
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{path} is damaged or was not written by itogym. Restore it from a copy.") from None
    if is_newer:
        raise ValueError(
            f"{path} has format version {content['format_version']}, newer than this itogym reads ({newest}). "
            "Upgrade itogym."
        )
    return content


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Format a table. A missing number is an empty cell; text that a spreadsheet would run gets a leading `'`."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
        return plain(value)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    return text.getvalue()


def check_writable(folder: Path) -> None:
    """Create `folder` if need be, and write in it: permissions alone do not show a full or read-only disk."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, prefix=".", buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise type(error)(f"{folder} cannot be written to: {error.strerror}. Use another folder.") from None


def _is_leftover(path: Path) -> bool:
    """What a killed process leaves behind."""
    return path.name == _LOCK or path.match(_DRAFTS)


def new_folder(chosen: Path | None, name: str) -> Path:
    """Create the folder for new results: `chosen`, which must be empty, or the first free `runs/<name>-<n>`."""
    if chosen is not None:
        if chosen.exists() and not (chosen.is_dir() and all(map(_is_leftover, chosen.iterdir()))):
            raise ValueError(f"{chosen} already exists and is not an empty folder. Choose another --out, or remove it.")
        check_writable(chosen)
        return chosen
    check_writable(_RUNS)
    number = 1
    while True:
        folder = _RUNS / f"{name}-{number}"
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands from writing in `folder`. The system frees the lock however this process ends."""
    check_writable(folder)
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"Another itogym command is writing in {folder}. Wait for it to end, or stop it.") from None
    try:
        for draft in folder.glob(_DRAFTS):
            draft.unlink(missing_ok=True)
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()  # while it is held: filelock does not accept a lock on a deleted file
        lock.release()


@contextmanager
def claimed_folder(chosen: Path | None, name: str) -> Iterator[Path]:
    """A `new_folder` that is locked while the work goes on, and removed again if the work leaves nothing in it."""
    existed = chosen is not None and chosen.exists()
    new_parents = [parent for parent in (chosen or _RUNS / name).parents if not parent.exists()]
    folder = new_folder(chosen, name)
    try:
        with locked(folder):
            yield new_folder(folder, name)  # another command may have filled it before we had the lock
    finally:
        if not existed:
            with suppress(OSError):
                for each in (folder, *new_parents):
                    each.rmdir()
