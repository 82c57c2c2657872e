"""What each experiment runs: the paper's protocols, and the list of runs that follows from a request."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from ito_lab.agents import default_steps
from ito_lab.reproduce import runs
from ito_lab.reproduce.printed import CELLS, Cell
from ito_lab.reproduce.runs import Data
from ito_lab.study import Run

OTHER_AGENT = "newton"  # it has the paper's families too, so its policies have exact values
MOST_RESTARTS = 3
MOST_RUNS = 100_000


@dataclass(frozen=True)
class Protocol:
    """`runs` and `other_runs` are the default numbers of runs of its `agent` and of ours: a few minutes' worth."""

    agent: str
    table: int | None
    windows: str | None
    runs: int
    other_runs: int


PROTOCOLS = {
    "table1": Protocol("emv", 1, "random", runs=2, other_runs=10),
    "table2": Protocol("offline", 2, "random", runs=2, other_runs=10),
    "table3": Protocol("online", 3, "sequential", runs=100, other_runs=10),
    "figure1": Protocol("ergodic", None, None, runs=20, other_runs=100),
}


@dataclass(frozen=True)
class Plan:
    """What all runs in one folder share. The cells and the number of runs are not part of it, so they may grow."""

    experiment: str
    agent: str
    steps: int
    seed: int
    settings: Data

    @classmethod
    def checked(
        cls,
        experiment: str,
        agent: str | None = None,
        steps: int | None = None,
        seed: int = 0,
        settings: Data | None = None,
    ) -> Self:
        """Fill in the paper's agent and the agent's budget, and refuse what no run could do."""
        protocol, settings = PROTOCOLS[experiment], settings or {}
        agent = agent or protocol.agent
        if agent not in (protocol.agent, OTHER_AGENT):
            raise ValueError(f"{experiment} takes --agent {protocol.agent} or --agent {OTHER_AGENT}, not {agent!r}.")
        if "copies" in settings:
            raise ValueError("The paper's protocol has one copy of the environment. Leave out --set copies.")
        [first] = cls(experiment, agent, 1, seed, settings).runs(1, CELLS[:1] if protocol.table else ())
        untrained = runs.new_agent(first.arguments)
        families = {untrained.settings[role]["name"] for role in ("policy", "critic") if role in settings}
        if families - ({"mean-variance"} if protocol.table else {"affine", "quadratic"}):
            raise ValueError("The reproduction keeps the paper's policy and critic. For others, use itogym train.")
        walks_once = protocol.windows == "sequential"
        if walks_once and (steps or 0) > runs.PATH_STEPS:
            raise ValueError(f"{experiment} walks its path once, so --steps can be at most {runs.PATH_STEPS}.")
        budget = steps or (runs.PATH_STEPS if walks_once else default_steps(agent, untrained))
        return cls(experiment, agent, budget, seed, settings)

    @property
    def protocol(self) -> Protocol:
        return PROTOCOLS[self.experiment]

    @property
    def function(self) -> Callable[[Data], Data]:
        return runs.portfolio_run if self.protocol.table else runs.trajectory_run

    @property
    def default_runs(self) -> int:
        return self.protocol.runs if self.agent == self.protocol.agent else self.protocol.other_runs

    @property
    def default_folder(self) -> Path:
        """The same for the same plan, so that repeating a command resumes it."""
        digest = hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:8]
        return Path("runs") / f"{self.experiment}-{self.agent}-{digest}"

    @property
    def restarts(self) -> int:
        """A step size that the user chose is kept, and only the paper's agents have one."""
        chosen = any(key.endswith("learning_rate") and not key.startswith("multiplier") for key in self.settings)
        return 0 if chosen or self.agent != self.protocol.agent else MOST_RESTARTS

    def runs(self, count: int, cells: Sequence[Cell] = ()) -> list[Run]:
        """Every cell's first run comes before any second, so an interrupted study covers them evenly."""
        shared = {"agent": self.agent, "steps": self.steps, "seed": self.seed, "settings": self.settings}
        if not self.protocol.table and cells:
            raise ValueError(f"{self.experiment} has no cells. Leave out --cell.")
        cells = _checked_cells(cells) or list(CELLS)
        if count * (len(cells) if self.protocol.table else 1) > MOST_RUNS:
            raise ValueError(f"A reproduction has at most {MOST_RUNS:,} runs in all. Lower --runs.")
        if not self.protocol.table:
            return [Run(f"run={run}", {**shared, "run": run}) for run in range(count)]
        shared.update(windows=self.protocol.windows, restarts=self.restarts)
        return [
            Run(f"mu={mu} sigma={sigma} run={run}", {**shared, "mu": mu, "sigma": sigma, "run": run})
            for run in range(count)
            for mu, sigma in cells
        ]


def _checked_cells(cells: Sequence[Cell]) -> list[Cell]:
    for mu, sigma in cells:
        if not (abs(mu) <= 1 and 0.01 <= sigma <= 2 and abs(mu) <= 15 * sigma):
            raise ValueError(
                f"The cell {mu:g},{sigma:g} is out of range. Keep sigma between 0.01 and 2, and |mu| at most 1 and at "
                "most 15 sigma: beyond that, prices or the optimum overflow."
            )
    return list(dict.fromkeys((mu + 0.0, sigma + 0.0) for mu, sigma in cells))  # adding 0.0 turns -0.0 into 0.0


def _named_numbers(name: str) -> dict[str, float]:
    return {key: float(value) for key, value in re.findall(r"(\w+)=(\S+)", name)}


def in_order(results: Mapping[str, Data]) -> list[Data]:
    """By run, so that sums are rounded alike however the results were read."""
    return [results[name] for name in sorted(results, key=lambda name: _named_numbers(name)["run"])]


def by_cell(results: Mapping[str, Data]) -> dict[Cell, list[Data]]:
    """A table's results, with the cells in the paper's order."""
    groups: dict[Cell, dict[str, Data]] = {}
    for name, result in results.items():
        numbers = _named_numbers(name)
        groups.setdefault((numbers["mu"], numbers["sigma"]), {})[name] = result
    return {cell: in_order(groups[cell]) for cell in sorted(groups, key=lambda cell: cell[::-1])}
