"""The versions that are stored beside results."""

import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

_LIBRARIES = ("itogym", "gymnasium", "jax", "jaxlib", "numpy", "optax", "pandas", "scipy", "stable-baselines3", "torch")


def library_versions() -> dict[str, str]:
    """Return the versions of Python and of the installed libraries that can change a result. Imports none of them."""
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions
