"""A run folder: what was asked for, the agent as far as it has come, and its history."""

import io
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ito_lab import agents
from ito_lab.files import csv_text, json_text, read_versioned_json, write_atomically
from ito_lab.versions import library_versions

FORMAT_VERSION = 1
SETTINGS, AGENT, PRICES, RESULT = "settings.json", "agent.npz", "prices.npy", "result.json"


@dataclass(frozen=True)
class PriceSplit:
    """Where prices came from, and how many of the first rows are for training. The last of those starts the test."""

    source: str
    assets: list[str]
    training_rows: int
    dates: list[str]  # the first, the split and the last


@dataclass
class TrainingRun:
    env: str
    env_arguments: dict[str, Any]
    agent: str
    settings: dict[str, Any]
    seed: int
    steps: int
    split: PriceSplit | None = None
    prices: np.ndarray | None = field(default=None, compare=False)

    def _with_prices(self, rows: slice) -> dict[str, Any]:
        return self.env_arguments if self.prices is None else {**self.env_arguments, "prices": self.prices[rows]}

    @property
    def training_arguments(self) -> dict[str, Any]:
        return self._with_prices(slice(self.split and self.split.training_rows))

    @property
    def test_arguments(self) -> dict[str, Any]:
        return self._with_prices(slice(self.split and self.split.training_rows - 1, None))

    def new_agent(self) -> Any:
        return agents.make_agent(self.agent, self.env, self.training_arguments, seed=self.seed, settings=self.settings)

    def saved_agent(self, folder: Path) -> Any:
        if not (folder / AGENT).exists():
            raise ValueError(f"{folder} holds no {AGENT} yet. Train it with: itogym train --resume {folder}")
        return agents.load_agent(folder / AGENT, self.agent, self.env, self.training_arguments, self.settings)

    def write(self, folder: Path) -> None:
        if self.prices is not None:  # a copy, so that the run still opens when the user's file has changed or gone
            content = io.BytesIO()
            np.save(content, self.prices)
            write_atomically(folder / PRICES, content.getvalue())
        fields = {name: value for name, value in asdict(self).items() if name != "prices"}
        write_atomically(
            folder / SETTINGS, json_text({"format_version": FORMAT_VERSION, **fields, "versions": library_versions()})
        )

    @classmethod
    def read(cls, folder: Path) -> "TrainingRun":
        if not (folder / SETTINGS).is_file():
            raise ValueError(f"{folder} is not a run folder: it has no {SETTINGS}. Name one that `itogym train` wrote.")
        stored = read_versioned_json(folder / SETTINGS, FORMAT_VERSION)
        if "env" not in stored:
            raise ValueError(
                f"{folder} is not a run folder: it names no environment. Name one that `itogym train` wrote."
            )
        try:
            run = cls(*(stored[name] for name in ("env", "env_arguments", "agent", "settings", "seed", "steps")))
            if stored["split"] is not None:
                run.split, run.prices = PriceSplit(**stored["split"]), np.load(folder / PRICES, allow_pickle=False)
        except (KeyError, TypeError, ValueError, EOFError) as error:
            raise ValueError(f"{folder} is damaged, or is not a run of `itogym train` ({error!r}).") from None
        return run


def write_agent(folder: Path, agent: Any) -> None:
    agent.save(folder / AGENT)
    history = agent.history
    write_atomically(folder / "history.csv", csv_text(list(history), zip(*history.values(), strict=True)))
