"""Writing results safely: atomically, never over earlier ones, and with users' text kept as text."""

import csv
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomically(path: Path, content: str | bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process dies."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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
    except (ValueError, KeyError, TypeError):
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


def new_folder(chosen: Path | None, name: str) -> Path:
    """Create the folder for new results: `chosen`, which must be empty, or the first free `runs/<name>-<n>`."""
    if chosen is not None:
        if chosen.exists() and (not chosen.is_dir() or any(chosen.iterdir())):
            raise ValueError(f"{chosen} already exists and is not an empty folder. Choose another --out, or remove it.")
        chosen.mkdir(parents=True, exist_ok=True)
        return chosen
    number = 1
    while True:
        folder = Path("runs") / f"{name}-{number}"
        if not folder.exists():
            folder.mkdir(parents=True)
            return folder
        number += 1
