"""What Gymnasium's own vector environments get wrong about restarting their copies."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode


def autoreset_mode(env: Any) -> AutoresetMode:
    """Before Gymnasium 1.4, vector environments of one class share their metadata, so the attribute comes first."""
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))


def cancel_autoresets(env: Any, copies: np.ndarray) -> None:
    """Call before resetting the `copies` (a mask), whose episodes may have ended.

    In an `AsyncVectorEnv` without shared memory, a reset leaves an autoreset pending, so the next step would be a
    filler. This steps such copies until none is pending, and puts their generators back.
    """
    core = env.unwrapped
    if not (keeps_autoresets(env) and copies.any()):
        return
    generators = core.get_attr("np_random")
    for index in np.flatnonzero(copies):
        ended = True
        while ended:
            core.parent_pipes[index].send(("step", core.single_action_space.sample()))
            result, succeeded = core.parent_pipes[index].recv()
            core._raise_if_errors([succeeded or other != index for other in range(core.num_envs)])
            ended = result[2] or result[3]
    core.set_attr("np_random", list(generators))


def keeps_autoresets(env: Any) -> bool:
    core = env.unwrapped
    is_piped = isinstance(core, gym.vector.AsyncVectorEnv) and not core.shared_memory
    return is_piped and autoreset_mode(env) is AutoresetMode.NEXT_STEP
