"""Optional dependencies."""

import importlib.util
import shlex
import sys

_MODULE_OF_EXTRA = {"sb3": "stable_baselines3", "cluster": "distributed", "data": "skfolio"}


class MissingExtraError(ImportError):
    """An optional dependency is needed and not installed."""


def require_extra(extra: str, purpose: str) -> None:
    """Say what to install if `extra` is missing. Imports nothing, so it is cheap."""
    if importlib.util.find_spec(_MODULE_OF_EXTRA[extra]) is None:
        raise MissingExtraError(
            f"{purpose} needs the [{extra}] extra. In your itogym checkout, run: "
            f'{shlex.quote(sys.executable)} -m pip install ".[{extra}]"'
        )
