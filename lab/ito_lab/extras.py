"""Optional dependencies."""

import importlib.metadata
import importlib.util
import sys

from ito_lab.console import command_line

_MODULE_OF_EXTRA = {"sb3": "stable_baselines3", "cluster": "distributed", "data": "skfolio", "onnx": "jax2onnx"}


class MissingExtraError(ImportError):
    """An optional dependency is needed and not installed."""


def require_extra(extra: str, purpose: str) -> None:
    """Say what to install if `extra` is missing. Imports nothing, so it is cheap."""
    if importlib.util.find_spec(_MODULE_OF_EXTRA[extra]) is None:
        # The packages themselves: reinstalling itogym needs a checkout, and would undo an editable install.
        requirements = (line.partition(";") for line in importlib.metadata.requires("itogym") or ())
        packages = " ".join(f'"{name.strip()}"' for name, _, marker in requirements if extra in marker)
        raise MissingExtraError(
            f"{purpose} needs the [{extra}] extra. Run: {command_line(sys.executable)} -m pip install {packages}"
        )
