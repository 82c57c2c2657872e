"""Opening a saved agent of any built-in class, or a planned policy."""

import os
from typing import Any

from ito_agents.base import agent_file
from ito_agents.base.agent import Agent
from ito_agents.core.precision import in_float64
from ito_agents.policies import planned, storage


@in_float64
def load(path: str | os.PathLike[str], env: Any = None, *, engine: str = "auto", **settings: Any) -> Any:
    """Open an agent or a planned policy that `save` wrote. For an agent class of your own, call its `load`.

    Args:
        path: The file. Loading it runs no code.
        env: Needed only to learn further. It must have the spaces and metadata of the one that the agent learnt from.
        engine: "compiled", "gym" or "auto".
        **settings: These replace the stored ones, such as `learning_rate`. Parts of your own are code and are not
            stored, so pass them again, as in `load(path, policy=MyPolicy())` or `load(path, algorithm=Mine)`.

    Returns:
        The `Agent`, which continues exactly where it was saved; or the `PlannedPolicy`.
    """
    path = agent_file.found(path)
    header, arrays = storage.read_archive(path, {**storage.AGENTS, planned.FORMAT: planned.FORMAT_VERSION})
    if header["format"] != planned.FORMAT:
        return Agent._from_contents(path, header, arrays, env, engine, settings)
    if env is not None or settings:
        raise ValueError(f"{path} holds a planned policy, which does not learn. Give load nothing but the path.")
    with agent_file.reading(path):
        return planned.opened(header, arrays)
