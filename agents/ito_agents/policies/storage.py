"""Agent files: a NumPy archive of plain arrays, one of which is a JSON header. Loading one runs no code."""

import contextlib
import json
import math
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FORMAT = "itogym-agent"
FORMAT_VERSION = 3
AGENTS = {FORMAT: FORMAT_VERSION}
# Agents write their arrays uncompressed, so these leave room for a file that someone has compressed since.
_UNPACKED_ALLOWANCE, _MOST_COMPRESSION = 2**27, 10


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Leave either the old file or the whole new one, whenever the process dies."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **header})
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def damaged(path: Any, detail: Any) -> ValueError:
    return ValueError(f"{path} is cut off, damaged or not an itogym agent file ({detail}). Restore it from a copy.")


def _check_sizes(archive: zipfile.ZipFile, file_size: int) -> None:
    """NumPy makes room for whatever shape an array claims, so compare the claims with the file first."""
    unpacked, limit = sum(member.file_size for member in archive.infolist()), _MOST_COMPRESSION * file_size
    if unpacked > _UNPACKED_ALLOWANCE + limit:
        raise ValueError(
            f"it unpacks to {unpacked:,} bytes, and the limit is {_UNPACKED_ALLOWANCE // 2**20} MiB plus "
            f"{_MOST_COMPRESSION} times the file's size"
        )
    for member in archive.infolist():
        with archive.open(member) as stream:
            is_first_version = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(stream)
        if math.prod(shape) * max(1, dtype.itemsize) > member.file_size:
            raise ValueError(f"{member.filename} is too short for its shape, {shape}")


def read_archive(
    path: str | os.PathLike[str], newest: Mapping[str, int] = AGENTS
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """`newest` has the latest version of each format that is expected."""
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise damaged(path, "it is no complete archive")
        try:
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                _check_sizes(archive.zip, os.fstat(file.fileno()).st_size)
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays.pop("header").tobytes())
            kind, is_newer = header["format"], header["format_version"] > newest.get(header["format"], math.inf)
        except (
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            tokenize.TokenError,
        ) as error:
            raise damaged(path, f"{type(error).__name__}: {error}") from None
    if kind not in newest:
        raise damaged(path, f"its format is {kind!r}")
    if is_newer:
        raise ValueError(
            f"{path} has format version {header['format_version']}, newer than this itogym reads ({newest[kind]}). "
            "Upgrade itogym."
        )
    return header, arrays
