"""Objects in a user's own Python file, named as `problem.py:make`. A file runs only if the command names it."""

import hashlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

_NAME = re.compile(r"(?P<path>.+\.py):(?P<attribute>[^\W\d]\w*)", re.DOTALL)

# A file is read once, so that editing it does not change a command that is under way.
_sources: dict[str, str] = {}  # by absolute path
_data: dict[str, set[str]] = {}  # the files that each of those has opened for reading
_running: list[str] = []


def is_file_name(name: object) -> bool:
    """Whether `name` has the form `problem.py:make`."""
    return isinstance(name, str) and _NAME.fullmatch(name) is not None


def split(name: str) -> tuple[str, str]:
    """Return the path and the attribute of `problem.py:make`."""
    if (match := _NAME.fullmatch(name)) is None:
        raise ValueError(f"{name!r} must name a Python file and something in it, as in problem.py:make.")
    return match["path"], match["attribute"]


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _source(path: str) -> str:
    where = _absolute(path)
    if where not in _sources:
        try:
            _sources[where] = importlib.util.decode_source(Path(where).read_bytes())
        except OSError as error:
            raise ValueError(f"Cannot read {path}: {error.strerror}. Give its path from the current folder.") from None
        except (SyntaxError, UnicodeError):
            raise ValueError(f"{path} is not text in UTF-8, as Python needs. Save it in that encoding.") from None
    return _sources[where]


def fingerprint(name: object) -> str | None:
    """A digest that changes whenever the file of `name` does, or None if `name` names no file."""
    return hashlib.sha256(_source(split(str(name))[0]).encode()).hexdigest()[:16] if is_file_name(name) else None


def location(error: BaseException) -> str | None:
    """The last line of a user's file that `error` passed through, if there is one."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in _sources]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else None


def path_of(name: str) -> Path:
    return Path(_absolute(split(name)[0]))


def _note_reading(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _running and isinstance(arguments[0], str | os.PathLike):
        path, _, flags = arguments
        if not flags & (os.O_WRONLY | os.O_RDWR):
            _data[_running[-1]].add(os.path.abspath(path))


def data_read_by(name: str) -> list[Path]:
    """What the file of `name` has read so far from its own folder or the current one, other than code and caches."""
    own = path_of(name)
    return [
        path
        for path in map(Path, _data.get(str(own), ()))
        for folder in (own.parent, Path.cwd())
        if folder != folder.parent
        and path.is_relative_to(folder)
        and path.suffix not in (".py", ".pyc")
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]


@contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Run the user's code. A failure becomes one line that says where it happened, and what it reads is noted."""
    if not _data:
        sys.addaudithook(_note_reading)
    _running.append(_absolute(split(name)[0] if is_file_name(name) else name))
    _data.setdefault(_running[-1], set())
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ValueError(f"{location(error) or name}: {type(error).__name__}: {error}") from error
    finally:
        _running.pop()


def load(name: str) -> Any:
    """Run the file of `problem.py:make`, unless that was done already, and return its `make`."""
    path, attribute = split(name)
    where, source = _absolute(path), _source(path)
    module_name = f"itogym_file_{hashlib.sha256(os.fsencode(where) + source.encode()).hexdigest()[:16]}"
    if module_name not in sys.modules:
        if (folder := os.path.dirname(where)) not in sys.path:
            sys.path.append(folder)  # for the modules beside it; last, so that none hides an installed one
        module = sys.modules[module_name] = ModuleType(module_name)
        module.__file__ = where
        try:
            with blamed_on(path):
                exec(compile(source, where, "exec"), vars(module))
        except BaseException:
            del sys.modules[module_name]
            raise
    found = vars(sys.modules[module_name])
    if attribute not in found:
        own = [key for key, value in found.items() if getattr(value, "__module__", None) == module_name]
        raise ValueError(f"{path} defines no {attribute!r}. It defines: {', '.join(own) or 'no function or class'}.")
    return found[attribute]


def sources_named_in(data: Any) -> dict[str, str]:
    """The text of each existing file that JSON `data` names, by path, for workers that may not share our disk."""
    if isinstance(data, dict | list):
        items = data.values() if isinstance(data, dict) else data
        return {path: source for item in items for path, source in sources_named_in(item).items()}
    if is_file_name(data) and (_absolute(path := split(data)[0]) in _sources or os.path.isfile(_absolute(path))):
        return {path: _source(path)}
    return {}


def use_sources(sources: Mapping[str, str]) -> None:
    """Forget the files that were read, and take `sources` in place of those on the disk."""
    _sources.clear()
    _sources.update({_absolute(path): source for path, source in sources.items()})
