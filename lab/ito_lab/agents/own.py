"""An agent of the user's own: a class in a file, named as `file.py:Class`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ito_agents import Agent
from ito_lab import user_code
from ito_lab.agents.kinds import AgentKind, Settings
from ito_lab.environments import make_env

_NEEDED = ("learn", "predict", "save", "load")


class OwnAgent:
    """Gives a class with only `learn`, `predict`, `save`, `load` and `num_timesteps` the rest of our agents' face."""

    def __init__(self, agent: Any) -> None:
        if not hasattr(agent, "num_timesteps"):
            raise ValueError(f"{type(agent).__name__} must count the steps that it has taken in num_timesteps.")
        self._agent = agent

    def __getattr__(self, name: str) -> Any:
        defaults: dict[str, Any] = {
            "engine": "own",
            "engine_reason": "the agent steps its environment itself",
            "multiplier": None,
            "notes": [],
            "history": {"steps": np.array([self._agent.num_timesteps])},
        }
        return getattr(self._agent, name, defaults[name]) if name in defaults else getattr(self._agent, name)

    def learn(
        self,
        total_timesteps: int,
        callback: Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Callbacks run once, at the end: only the class knows where else it could stop."""
        self._agent.learn(total_timesteps)
        for each in [callback] if callable(callback) else callback or []:
            each(self)
        return self


@dataclass(frozen=True, kw_only=True)
class OwnKind(AgentKind):
    """The class is called as `Class(env, seed=seed, **settings)`, and opened by `Class.load(path, env)`."""

    def _class(self) -> Any:
        found = user_code.load(self.name)
        if missing := [method for method in _NEEDED if not callable(getattr(found, method, None))]:
            raise ValueError(f"{self.name} has no {missing[0]} method. An agent is a class with {', '.join(_NEEDED)}.")
        return found

    def make(self, env_id: str, env_arguments: Settings, seed: int, settings: Settings) -> Any:
        try:
            return _complete(self._class()(make_env(env_id, env_arguments), seed=seed, **settings))
        except TypeError as error:
            raise ValueError(f"Cannot make {self.name} from env, seed and its settings: {error}") from error

    def load(self, path: Path, env_id: str, env_arguments: Settings, settings: Settings) -> Any:
        return _complete(self._class().load(path, make_env(env_id, env_arguments)))


def _complete(agent: Any) -> Any:
    return agent if isinstance(agent, Agent) else OwnAgent(agent)
