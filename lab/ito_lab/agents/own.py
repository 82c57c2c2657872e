"""An agent of the user's own: a class in a file, named as `file.py:Class`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ito_agents import Agent, Algorithm
from ito_lab import user_code
from ito_lab.agents.kinds import AgentKind, Settings, timed_environment
from ito_lab.problems import Problem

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
    """An `Algorithm`, or a class that is made as `Class(env, seed=seed, **settings)` and has `load(path, env)`."""

    def _class(self) -> Any:
        found = user_code.load(self.name)
        if isinstance(found, type) and issubclass(found, Algorithm):
            return type(found.__name__, (Agent,), {"algorithm_type": found, "__module__": found.__module__})
        if missing := [method for method in _NEEDED if not callable(getattr(found, method, None))]:
            raise ValueError(
                f"{self.name} has no {missing[0]} method. An agent is an ito_agents.Algorithm, or a class with "
                f"{', '.join(_NEEDED)}."
            )
        return found

    def _env(self, problem: Problem, kind: Any, settings: Settings) -> Any:
        """Our runner can share the problem's environment. Other code might change it."""
        if not (isinstance(kind, type) and issubclass(kind, Agent)):
            return problem.new_env()
        return timed_environment(problem, settings)

    def make(self, problem: Problem, seed: int, settings: Settings) -> Any:
        kind = self._class()
        try:
            return _complete(kind(self._env(problem, kind, settings), seed=seed, **settings))
        except TypeError as error:
            raise ValueError(f"Cannot make {self.name} from env, seed and its settings: {error}") from error

    def load(self, path: Path, problem: Problem, settings: Settings) -> Any:
        kind = self._class()
        return _complete(kind.load(path, self._env(problem, kind, settings)))

    def as_it_is_now(self, agent: Any) -> Any:
        return super().as_it_is_now(agent) if isinstance(agent, Agent) else None


def _complete(agent: Any) -> Any:
    return agent if isinstance(agent, Agent) else OwnAgent(agent)
