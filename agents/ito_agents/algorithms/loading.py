"""Opening a saved agent."""

import os
from typing import Any

from ito_agents.algorithms.emv import EMV
from ito_agents.algorithms.newton.agent import NewtonActorCritic
from ito_agents.algorithms.offline import OfflineActorCritic
from ito_agents.algorithms.online import ErgodicActorCritic, OnlineActorCritic
from ito_agents.base import storage
from ito_agents.base.agent import Agent, in_float64
from ito_agents.core.task import Task, read_task

_AGENTS: tuple[Any, ...] = (OfflineActorCritic, OnlineActorCritic, ErgodicActorCritic, EMV, NewtonActorCritic)


@in_float64
def load(path: str | os.PathLike[str], env: Any = None, *, engine: str = "auto", **settings: Any) -> Agent:
    """Open an agent that `save` wrote. `env` is needed only to learn further.

    Parts of your own are code and are not stored: pass them again, as in `load(path, policy=MyPolicy())`.
    Other keywords replace the stored settings, such as `learning_rate`.
    """
    if "seed" in settings:
        raise ValueError("A saved agent keeps its seed, so that it continues exactly. Leave out seed=.")
    header, arrays = storage.read_archive(path)
    try:
        kind = {agent.__name__: agent for agent in _AGENTS}[header["agent"]]
        task, seed, stored, own = Task(**header["task"]), header["seed"], dict(header["settings"]), header["own_parts"]
    except (KeyError, TypeError) as error:
        raise storage.damaged(path, f"its header has no valid {error}") from None
    if missing := [name for name in own if name not in settings]:
        example = ", ".join(f"{name}=..." for name in missing)
        raise ValueError(f"{path} was saved with your own {' and '.join(missing)}. Call load(path, {example}).")
    if env is not None and (differences := task.differences(read_task(env))):
        raise ValueError(
            f"This environment is not the task that {path} learnt: {'; '.join(differences)}. "
            "Pass a matching one, or none if you only want to predict."
        )
    agent = kind(task if env is None else env, seed=seed, engine=engine, **{**stored, **settings})
    try:
        agent._restore(header, arrays)
    except (KeyError, TypeError) as error:
        raise storage.damaged(path, f"it has no valid {error}") from None
    return agent
