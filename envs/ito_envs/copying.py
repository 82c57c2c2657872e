"""Copies of an environment as it is now."""

import copy
from contextlib import suppress
from typing import Any

from gymnasium.utils import EzPickle


def copy_as_it_is(env: Any) -> Any:
    """A deep copy. `deepcopy` alone builds an `EzPickle` anew from its arguments, and forgets every later change."""
    memo: dict[int, Any] = {}
    copied = copy.deepcopy(env, memo)
    for core in (each.unwrapped for each in getattr(env.unwrapped, "envs", [env])):
        for name, value in vars(core).items() if isinstance(core, EzPickle) else ():
            with suppress(TypeError):  # a handle to a native world, of which the new build has its own
                vars(memo[id(core)])[name] = copy.deepcopy(value, memo)
    return copied
