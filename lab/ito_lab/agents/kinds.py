"""What a row of the table of agents says, and how each sort of agent is made and opened."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import ito_agents
from ito_lab import baselines
from ito_lab.baselines.settings import at_time_step
from ito_lab.environments import WRAPPER_KEY, make_vector_env
from ito_lab.problems import Problem, open_problem

Settings = dict[str, Any]

MOST_COPIES = 65_536
_NETWORK_COPIES = 32
_PAPER_AGENTS = {"episodic": "offline", "discounted": "online", "ergodic": "ergodic"}


def paper_agent(metadata: Mapping[str, Any]) -> str:
    """The paper's algorithm for this kind of task."""
    return _PAPER_AGENTS.get(metadata.get("objective") or "", "online")


@dataclass(frozen=True, kw_only=True)
class AgentKind(ABC):
    """One row of the table.

    Attributes:
        name: What `--agent` and `--agents` take.
        summary: What the agent is, in a few words.
        colour: Its colour in every figure.
        objectives: The kinds of task that it learns.
        takes_logs: Whether it has `learn_from`.
        suits_log: Whether `train --log` picks it for a task, if no row above it is picked.
        steps: `train`'s budget for a new agent of this kind.
        is_default: Whether `train` picks it for a problem and the given settings, if no row above it is picked.
        is_compared: Whether `compare` includes it for a problem when no agents are named.
        in_suite: Whether `compare suite` includes it when no agents are named.
        advice: Warnings for a new agent, to give before it learns.
    """

    is_baseline: ClassVar[bool] = False

    name: str
    summary: str
    colour: str = "#444444"
    objectives: tuple[str, ...] = ("episodic", "discounted", "ergodic")
    takes_logs: bool = False
    suits_log: Callable[[ito_agents.Task], bool] = lambda task: False
    steps: Callable[[Any], int] = lambda agent: 25_000
    is_default: Callable[[Problem, Mapping[str, Any]], bool] = lambda problem, settings: False
    is_compared: Callable[[Problem], bool] = lambda problem: False
    in_suite: bool = False
    advice: Callable[[Any], list[str]] = lambda agent: []

    @abstractmethod
    def make(self, env_id: str, env_arguments: Settings, seed: int, settings: Settings) -> Any: ...

    @abstractmethod
    def load(self, path: Path, env_id: str, env_arguments: Settings, settings: Settings) -> Any: ...

    def make_for_task(self, task: ito_agents.Task, seed: int, settings: Settings) -> Any:
        raise ValueError(f"{self.name} needs an environment.")

    def spelt_out(self) -> tuple[str, Settings]:
        """The plain agent behind this row, and the settings that the row's name stands for."""
        return self.name, {}

    def at_time_step(self, tuned: Settings, ratio: float, steps: int) -> Settings:
        """Tuned settings for `ratio` times as many steps per unit of time, and a budget of `steps`."""
        return tuned


@dataclass(frozen=True, kw_only=True)
class Ours(AgentKind):
    """An agent of `ito_agents`. It also takes `copies`, to learn on a vector environment."""

    agent_class: Any = None

    def _class_and_settings(self, problem: Problem, given: Settings) -> tuple[Any, Settings]:
        return self.agent_class, {**problem.defaults(self.name), **given}

    def _prepare(self, env_id: str, env_arguments: Settings, given: Settings) -> tuple[Any, Any, Settings]:
        problem = open_problem(env_id, env_arguments)
        if problem.metadata.get("dt") is None:
            raise ValueError(
                f"{env_id} has no 'dt' in its metadata, so its time step is unknown. Wrap it in ContinuousTime: "
                f"""--env '{WRAPPER_KEY}={{"dt": 0.05, "discount_rate": 1}}'"""
            )
        given = {key: value for key, value in given.items() if (key, value) != ("copies", None)}
        agent_class, settings = self._class_and_settings(problem, given)
        copies = settings.pop("copies", 1)
        if not isinstance(copies, int) or not 1 <= copies <= MOST_COPIES:
            raise ValueError(f"copies must be a whole number from 1 to {MOST_COPIES:,}, not {copies!r}.")
        return agent_class, problem.env if copies == 1 else make_vector_env(env_id, env_arguments, copies), settings

    def make(self, env_id: str, env_arguments: Settings, seed: int, settings: Settings) -> Any:
        agent_class, env, settings = self._prepare(env_id, env_arguments, settings)
        return agent_class(env, seed=seed, **settings)

    def load(self, path: Path, env_id: str, env_arguments: Settings, settings: Settings) -> Any:
        _, env, settings = self._prepare(env_id, env_arguments, settings)
        return ito_agents.load(path, env, engine=settings.get("engine", "auto"))

    def make_for_task(self, task: ito_agents.Task, seed: int, settings: Settings) -> Any:
        return self.agent_class(task, seed=seed, **settings)


@dataclass(frozen=True, kw_only=True)
class PaperWithNetworks(Ours):
    """The paper's algorithm for the task, out of `classes`, with networks as its policy and critic."""

    classes: Mapping[str, Any]

    def _class_and_settings(self, problem: Problem, given: Settings) -> tuple[Any, Settings]:
        name = paper_agent(problem.metadata)
        copies = 1 if name == "offline" else _NETWORK_COPIES
        preset = {"policy": "network", "critic": "network", "copies": copies, **problem.defaults(self.name)}
        if "learning_rate" in given:  # it stands for every rate that is not given too
            preset.pop("policy_learning_rate", None)
        return self.classes[name], {**preset, **given}

    def at_time_step(self, tuned: Settings, ratio: float, steps: int) -> Settings:
        """The same number of updates, each from as much simulated time."""
        if "copies" not in tuned:
            return tuned
        copies = max(1, round(tuned["copies"] * ratio))
        return {**tuned, "copies": copies, "decay_after": tuned["decay_after"] * tuned["copies"] / copies}


@dataclass(frozen=True, kw_only=True)
class Sb3(AgentKind):
    """One of Stable-Baselines3's algorithms. A row with `variant_of` is that one with the settings `fixed`."""

    is_baseline = True

    variant_of: str | None = None
    fixed: Settings = field(default_factory=dict)

    def spelt_out(self) -> tuple[str, Settings]:
        return self.variant_of or self.name, dict(self.fixed)

    def make(self, env_id: str, env_arguments: Settings, seed: int, settings: Settings) -> Any:
        algorithm, fixed = self.spelt_out()
        return baselines.Baseline(algorithm, env_id, env_arguments, seed=seed, settings={**fixed, **settings})

    def load(self, path: Path, env_id: str, env_arguments: Settings, settings: Settings) -> Any:
        return baselines.load_baseline(path, env_id, env_arguments)

    def at_time_step(self, tuned: Settings, ratio: float, steps: int) -> Settings:
        return at_time_step(self.variant_of or self.name, tuned, ratio, steps)
