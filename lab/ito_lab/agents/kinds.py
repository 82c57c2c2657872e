"""What a row of the table of agents says, and how each sort of agent is made and opened."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

import ito_agents
from ito_lab import baselines
from ito_lab.agents import timing
from ito_lab.baselines.settings import at_time_step
from ito_lab.problems import Problem

Settings = dict[str, Any]

MOST_COPIES = 65_536
_NETWORK_COPIES = 32
_PAPER_AGENTS = {"episodic": "offline", "discounted": "online", "ergodic": "ergodic"}


def paper_agent(metadata: Mapping[str, Any]) -> str:
    """The paper's algorithm for this kind of task."""
    return _PAPER_AGENTS.get(metadata.get("objective") or "", "online")


def timed_environment(problem: Problem, settings: Settings) -> Any:
    """What one of our agents learns from. The `settings` that describe it are taken out."""
    copies = settings.pop("copies", 1)
    if not isinstance(copies, int) or not 1 <= copies <= MOST_COPIES:
        raise ValueError(f"copies must be a whole number from 1 to {MOST_COPIES:,}, not {copies!r}.")
    return timing.in_continuous_time(problem, problem.env if copies == 1 else problem.new_copies(copies), settings)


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
        is_default: Whether `train` picks it for a problem, if no row above it is picked.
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
    is_default: Callable[[Problem], bool] = lambda problem: False
    is_compared: Callable[[Problem], bool] = lambda problem: False
    in_suite: bool = False
    advice: Callable[[Any], list[str]] = lambda agent: []

    @abstractmethod
    def make(self, problem: Problem, seed: int, settings: Settings) -> Any: ...

    @abstractmethod
    def load(self, path: Path, problem: Problem, settings: Settings) -> Any: ...

    def make_for_task(self, task: ito_agents.Task, seed: int, settings: Settings) -> Any:
        raise ValueError(f"{self.name} needs an environment.")

    def as_it_is_now(self, agent: Any) -> Any:
        """Something that goes on predicting as `agent` does now, while that learns. None if there is no such thing."""
        return copy.copy(agent)

    def takes(self, setting: str) -> bool:
        """Whether it is known to have this setting."""
        return False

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

    def takes(self, setting: str) -> bool:
        known = fields(self.agent_class.algorithm_type) if self.agent_class else ()
        return setting in {"copies", "engine", *timing.SETTINGS, *(each.name for each in known)} - {"setup"}

    def _class_and_settings(self, problem: Problem, given: Settings) -> tuple[Any, Settings]:
        return self.agent_class, {**problem.defaults(self.name), **given}

    def _prepare(self, problem: Problem, given: Settings) -> tuple[Any, Any, Settings]:
        given = {key: value for key, value in given.items() if (key, value) != ("copies", None)}
        agent_class, settings = self._class_and_settings(problem, given)
        return agent_class, timed_environment(problem, settings), settings

    def make(self, problem: Problem, seed: int, settings: Settings) -> Any:
        agent_class, env, settings = self._prepare(problem, settings)
        return agent_class(env, seed=seed, **settings)

    def load(self, path: Path, problem: Problem, settings: Settings) -> Any:
        _, env, settings = self._prepare(problem, settings)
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
        """Online, a step's direction has less signal at a shorter `dt`, by its square root. So must its length."""
        rates = ("learning_rate", "policy_learning_rate") if "copies" in tuned else ()
        return {**tuned, **{name: tuned[name] / ratio**0.5 for name in rates}}


@dataclass(frozen=True, kw_only=True)
class Sb3(AgentKind):
    """One of Stable-Baselines3's algorithms. A row with `variant_of` is that one with the settings `fixed`."""

    is_baseline = True

    variant_of: str | None = None
    fixed: Settings = field(default_factory=dict)

    def spelt_out(self) -> tuple[str, Settings]:
        return self.variant_of or self.name, dict(self.fixed)

    def make(self, problem: Problem, seed: int, settings: Settings) -> Any:
        algorithm, fixed = self.spelt_out()
        return baselines.Baseline(algorithm, problem, seed=seed, settings={**fixed, **settings})

    def load(self, path: Path, problem: Problem, settings: Settings) -> Any:
        return baselines.load_baseline(path, problem)

    def at_time_step(self, tuned: Settings, ratio: float, steps: int) -> Settings:
        return at_time_step(self.variant_of or self.name, tuned, ratio, steps)
