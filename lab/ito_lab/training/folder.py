"""A training run: what was asked for, and the files in which its folder keeps that."""

import io
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import ito_agents
from ito_lab import agents
from ito_lab.files import json_text
from ito_lab.problems import Problem, open_problem
from ito_lab.versions import library_versions

FORMAT_VERSION = 3  # of the settings
SETTINGS, AGENT, HISTORY, RESULT = "settings.json", "agent.npz", "history.csv", "result.json"
PRICES, LOG = "prices.npy", "log.npz"  # copies, so that the run still opens when the user's file has changed or gone
CONTROLLER = "controller.json"  # in place of the settings, where --cost described a controller
MOMENTS = "moment"  # in the log's copy, beside the transitions
CHECKPOINT = "checkpoint.npz"  # the agent of an extension, until its result replaces the earlier one


@dataclass(frozen=True)
class PriceSplit:
    """Where prices came from, and how many of the first rows are for training. The last of those starts the test."""

    source: str
    assets: list[str]
    training_rows: int
    dates: list[str]  # the first, the split and the last


@dataclass(frozen=True)
class LogRecord:
    """Where a log came from, and the headers of its states and actions."""

    sources: list[str]
    states: list[str]
    actions: list[str]
    warnings: list[str]
    options: list[str]  # those that gave the times and rewards their meaning
    task: dict[str, Any] | None  # the fields of a `Task`, if the run has no environment


@dataclass
class TrainingRun:
    env: str | None  # None where a log is all there is
    env_arguments: dict[str, Any]
    agent: str
    settings: dict[str, Any]
    seed: int
    steps: int
    split: PriceSplit | None = None
    log: LogRecord | None = None
    fingerprints: dict[str, str] = field(default_factory=dict)  # of the code that it last ran on
    edits: list[str] = field(default_factory=list, compare=False)  # a warning for each change of that code
    # These are not in the settings file.
    env_id: str = field(default="", compare=False)  # `env` in the form that is safe to make
    prices: np.ndarray | None = field(default=None, compare=False)
    transitions: dict[str, np.ndarray] = field(default_factory=dict, compare=False)
    moments: np.ndarray = field(default_factory=lambda: np.zeros(0), compare=False)  # when each transition began

    @property
    def logged_steps(self) -> int:
        return len(self.transitions.get("reward", ()))

    def _with_prices(self, rows: slice) -> dict[str, Any]:
        return self.env_arguments if self.prices is None else {**self.env_arguments, "prices": self.prices[rows]}

    @property
    def training_arguments(self) -> dict[str, Any]:
        return self._with_prices(slice(self.split and self.split.training_rows))

    @property
    def test_arguments(self) -> dict[str, Any]:
        return self._with_prices(slice(self.split and self.split.training_rows - 1, None))

    @cached_property
    def problem(self) -> Problem:
        """The one that the agent learns from."""
        return open_problem(self.env_id, self.training_arguments)

    def test_problem(self) -> Problem | None:
        if self.env is None:
            return None
        return self.problem if self.prices is None else open_problem(self.env_id, self.test_arguments)

    def _agent_with(self, settings: dict[str, Any]) -> Any:
        if self.log is not None and self.log.task is not None:
            task = ito_agents.Task(**self.log.task)
            return agents.make_log_agent(self.agent, task, seed=self.seed, settings=settings)
        return agents.agent_for(self.agent, self.problem, seed=self.seed, settings=settings)

    def outgrows(self, agent: Any) -> bool:
        """Whether the log is longer than the agent keeps by default."""
        is_default = self.log is not None and "replay_limit" not in self.settings
        return is_default and self.logged_steps > agent.settings.get("replay_limit", self.logged_steps)

    def new_agent(self) -> Any:
        agent = self._agent_with(self.settings)
        return self._agent_with({**self.settings, "replay_limit": self.logged_steps}) if self.outgrows(agent) else agent

    def saved_agent(self, path: Path) -> Any:
        if self.env is None:
            return ito_agents.load(path)
        return agents.agent_kind(self.agent).load(path, self.problem, dict(self.settings))

    def latest_agent(self, folder: Path) -> Any:
        """The agent from which learning goes on."""
        saved = [folder / name for name in (CHECKPOINT, AGENT) if (folder / name).exists()]
        return self.saved_agent(saved[0]) if saved else self.new_agent()

    def files(self) -> dict[str, str | bytes]:
        files: dict[str, str | bytes] = {}
        if self.prices is not None:
            np.save(content := io.BytesIO(), self.prices)
            files[PRICES] = content.getvalue()
        if self.transitions:
            np.savez(content := io.BytesIO(), **self.transitions, **{MOMENTS: self.moments})  # type: ignore[arg-type]
            files[LOG] = content.getvalue()
        elsewhere = ("env_id", "prices", "transitions", "moments", "problem")
        stored = {name: value for name, value in vars(self).items() if name not in elsewhere}
        stored |= {name: asdict(stored[name]) for name in ("split", "log") if stored[name] is not None}
        files[SETTINGS] = json_text({"format_version": FORMAT_VERSION, **stored, "versions": library_versions()})
        return files
