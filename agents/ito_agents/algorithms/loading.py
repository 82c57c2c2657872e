"""Opening a saved agent of any built-in class."""

import os
from typing import Any

from ito_agents.base.agent import Agent


def load(path: str | os.PathLike[str], env: Any = None, *, engine: str = "auto", **settings: Any) -> Agent:
    """Open an agent that `save` wrote, whichever built-in class it has. For a class of your own, call its `load`.

    Args:
        path: The agent's file. Loading it runs no code.
        env: Needed only to learn further. It must have the spaces and metadata of the one that the agent learnt from.
        engine: "compiled", "gym" or "auto".
        **settings: These replace the stored ones, such as `learning_rate`. Parts of your own are code and are not
            stored, so pass them again, as in `load(path, policy=MyPolicy())`.

    Returns:
        The agent, which continues exactly where it was saved.
    """
    return Agent.load(path, env, engine=engine, **settings)
