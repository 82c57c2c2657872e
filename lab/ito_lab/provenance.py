"""What a result depends on beyond its settings and the file that it names, so that a stale one can be told."""

import ast
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from ito_envs import DiffusionEnv
from ito_lab import user_code

_OURS = ("ito_envs", "ito_wrappers", "ito_agents", "ito_lab")
_INSTALLED = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), *site.getsitepackages())


def simulation_version(env: Any) -> str | None:
    """Changes when a release corrects how this problem is simulated. None stands for the first release's way."""
    if not isinstance(inner := env.unwrapped, DiffusionEnv):
        return None
    discounts_lump_sum = inner.metadata.get("discount_rate") and inner.metadata.get("horizon") is not None
    return "2" if inner.diffusion.jumps or inner.diffusion.exit is not None or discounts_lump_sum else None


def _is_installed(path: Path) -> bool:
    return any(path.is_relative_to(folder) for folder in (*_INSTALLED, site.getusersitepackages()))


def _files_of(module: str, folders: list[str]) -> Iterator[Path]:
    """The user's own files that importing `module` runs. Nothing is imported to find them."""
    for name in () if module.partition(".")[0] in (*_OURS, *sys.stdlib_module_names) else module.split("."):
        if (spec := PathFinder.find_spec(name, folders)) is None or (spec.origin and _is_installed(Path(spec.origin))):
            return
        if spec.origin:
            yield Path(spec.origin)
        folders = [path for folder in folders if os.path.isdir(path := os.path.join(folder, name))]


def _imported_by(path: Path, folders: list[str]) -> Iterator[Path]:
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except (SyntaxError, ValueError, OSError):  # a compiled module, or one whose fault its import will name
        return
    for node in nodes:
        match node:
            case ast.Import(names=names):
                modules, within = [each.name for each in names], folders
            case ast.ImportFrom(module=module, names=names, level=level):
                modules = [".".join(filter(None, (module, each.name))) for each in names]
                within = [str(folder) for folder in path.parents][level - 1 : level] if level else folders
            case ast.Call(args=[ast.Constant(value=str(module)), *_]) if "import" in ast.unparse(node.func):
                modules, within = [module], folders
            case _:
                continue
        for module in modules:
            yield from _files_of(module, within)


def code_version(name: str | None, env: Any = None) -> str | None:
    """A digest of the user's modules that `name` imports and of the data that it has read, or None if there are none.

    `name` is `problem.py:make`, which must have been run, or the registered id of `env`.
    """
    folders, roots, found = [os.path.abspath(each) for each in sys.path], [], set()
    if name is not None and user_code.is_file_name(name):
        roots = [user_code.path_of(name)]
        folders.append(str(roots[0].parent))
        found = {path for path in user_code.data_read_by(name) if not _is_installed(path) and path.is_file()}
    elif env is not None:
        found = set(_files_of(type(env.unwrapped).__module__, folders))
        if ":" in (name or ""):
            found |= set(_files_of(str(name).partition(":")[0], folders))
    waiting = [*roots, *(path for path in found if path.suffix == ".py")]
    while waiting:
        new = set(_imported_by(waiting.pop(), folders)) - found - set(roots)
        found |= new
        waiting += new
    digests = sorted(hashlib.sha256(path.read_bytes()).digest() for path in found)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16] if digests else None
