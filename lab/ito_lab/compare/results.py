"""A comparison's stored runs, gathered by agent and time step."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ito_lab.agents import BASELINES
from ito_lab.compare.entrants import NAMES, UNTUNED, untuned
from ito_lab.compare.plan import CHECKPOINTS, FORMAT_VERSION
from ito_lab.compare.statistics import Estimate, interquartile_mean
from ito_lab.study import read_study

Data = dict[str, Any]

_OVERSHOOT_THAT_MATTERS = 1.1
_OTHER_FIGURES = {"sharpe": ("optimal_sharpe", "mean"), "regret": ("discount_regret",)}


@dataclass(frozen=True)
class Cell:
    """The runs of one agent at one time step."""

    agent: str
    dt: float | None
    score: str
    runs: list[Data]

    @property
    def is_baseline(self) -> bool:
        return untuned(self.agent)[0] in BASELINES

    @property
    def label(self) -> str:
        return self.agent if self.dt is None else f"{self.agent} at dt={self.dt:.4g}"

    def estimate(self, checkpoint: int = CHECKPOINTS - 1) -> Estimate:
        scores = [run["curve"][checkpoint]["score"] if checkpoint < len(run["curve"]) else None for run in self.runs]
        return interquartile_mean(scores, lower_is_better=self.score == "regret")

    def spent(self, what: str, checkpoint: int = CHECKPOINTS - 1) -> float | None:
        """`steps`, `seconds` or `cpu_seconds` up to a checkpoint, over the runs that reached it."""
        amounts = [run["curve"][checkpoint][what] for run in self.runs if checkpoint < len(run["curve"])]
        return interquartile_mean(amounts).value if amounts else None

    def figure(self, name: str) -> float | None:
        values = [value for run in self.runs if (value := run["figures"].get(name)) is not None]
        return interquartile_mean(values).value if values else None

    def row(self) -> Data:
        steps = self.spent("steps")
        return {
            "agent": self.agent,
            "dt": self.dt,
            "settings": self.runs[0]["settings"],
            "steps": None if steps is None else round(steps),
            "runs": len(self.runs),
            "failed": sum(run["failure"] is not None for run in self.runs),
            **dict(zip((self.score, f"{self.score}_low", f"{self.score}_high"), self.estimate(), strict=True)),
            **{name: self.figure(name) for name in _OTHER_FIGURES.get(self.score, ())},
            "seconds": self.spent("seconds"),
            "cpu_seconds": self.spent("cpu_seconds"),
        }


@dataclass(frozen=True)
class Comparison:
    """Every run in a folder. Cells go from the largest time step to the smallest."""

    settings: Data
    cells: list[Cell]

    @property
    def score(self) -> str:
        return self.settings["score"]

    @property
    def time_steps(self) -> list[float | None]:
        return list(dict.fromkeys(cell.dt for cell in self.cells))

    def at(self, dt: float | None) -> list[Cell]:
        return [cell for cell in self.cells if cell.dt == dt]

    def optimum(self, dt: float | None) -> float | None:
        if self.score == "regret":
            return 0.0
        return next(filter(None, (cell.figure("optimal_sharpe") for cell in self.at(dt))), None)

    def rows(self) -> list[Data]:
        return [cell.row() for cell in self.cells]

    def warnings(self) -> list[str]:
        """What makes the comparison unequal, then each warning or failure with the runs that had it."""
        found = []
        if len({len(cell.runs) for cell in self.cells}) > 1:
            found.append("The rows have different numbers of seeds. Repeat the command with one --seeds for all.")
        concerned: dict[str, list[str]] = {}
        for cell in self.cells:
            steps, budget = cell.spent("steps"), cell.runs[0]["budget"]
            if steps and steps > _OVERSHOOT_THAT_MATTERS * budget:
                found.append(f"{cell.label} took {steps:,.0f} steps, not {budget:,}, to finish a batch. Raise --steps.")
            if failures := [run["failure"] for run in cell.runs if run["failure"] is not None]:
                found.append(f"{cell.label} failed in {len(failures)} of {len(cell.runs)} runs. First: {failures[0]}")
            for text, count in Counter(text for run in cell.runs for text in run["warnings"]).items():
                concerned.setdefault(text, []).append(f"{cell.label} ({count} of {len(cell.runs)})")
        return found + [f"{text} Runs: {', '.join(labels)}." for text, labels in concerned.items()]


def read_comparison(folder: str | Path) -> Comparison:
    settings, results = read_study(folder)
    if not isinstance(settings.get("comparison"), int):
        raise ValueError(f"{folder} holds another kind of study. Give a folder that `itogym compare` wrote.")
    if settings["comparison"] > FORMAT_VERSION:
        raise ValueError(f"{folder} was written by a later release of itogym. Upgrade itogym.")
    groups: dict[tuple[str, float | None], list[Data]] = {}
    for result in sorted(results.values(), key=_place):
        groups.setdefault((result["agent"], result["dt"]), []).append(result)
    return Comparison(settings, [Cell(*key, settings["score"], runs) for key, runs in groups.items()])


def _place(result: Data) -> tuple[Any, ...]:
    """Ours before the baselines, and each variant beside its agent."""
    name = result["agent"]
    return -(result["dt"] or 0), NAMES.index(untuned(name)[0]), name.removesuffix(UNTUNED), name, result["seed"]
