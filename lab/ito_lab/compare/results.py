"""A comparison's stored runs, gathered by agent and time step."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ito_lab.compare.entrants import report_order, stored_kind
from ito_lab.compare.plan import FORMAT_VERSION, POINTS
from ito_lab.compare.statistics import Estimate, interquartile_error, interquartile_mean, middle_half
from ito_lab.problems.measures import YARDSTICKS, finite
from ito_lab.study import read_study

Data = dict[str, Any]

LOWER_IS_BETTER = ("regret", "share_missed")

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
        return (kind := stored_kind(self.agent)) is not None and kind.is_baseline

    @property
    def label(self) -> str:
        return self.agent if self.dt is None else f"{self.agent} at dt={self.dt:.4g}"

    @property
    def points(self) -> int:
        """On a whole curve. That of a failed run may be shorter."""
        return self.runs[0].get("points", POINTS)

    def _at(self, point: int, what: str) -> list[float | None]:
        point %= self.points
        return [run["curve"][point][what] if point < len(run["curve"]) else None for run in self.runs]

    def scores(self, point: int = -1) -> list[float | None]:
        return self._at(point, "share_missed" if self.score == "share_missed" else "score")

    def estimate(self) -> Estimate:
        return interquartile_mean(self.scores(), lower_is_better=self.score in LOWER_IS_BETTER)

    def band(self, point: int = -1) -> Estimate:
        return middle_half(self.scores(point), lower_is_better=self.score in LOWER_IS_BETTER)

    @property
    def worst(self) -> float | None:
        """The final score of the worst run, or None if one failed."""
        known = [each for each in self.scores() if each is not None]
        return (max if self.score in LOWER_IS_BETTER else min)(known) if len(known) == len(self.runs) else None

    def spent(self, what: str, point: int = -1) -> float | None:
        """`steps`, `seconds` or `cpu_seconds` up to a point of the curve, over the runs that reached it."""
        amounts = [each for each in self._at(point, what) if each is not None]
        return interquartile_mean(amounts).value if amounts else None

    def figure(self, name: str) -> float | None:
        values = [value for run in self.runs if (value := run["figures"].get(name)) is not None]
        return interquartile_mean(values).value if values else None

    def yardstick(self, name: str) -> Data:
        """A failed run ranks last. The standard error joins the spread over seeds and the evaluation's own."""
        values = [run["figures"].get(name) for run in self.runs]
        value, error = interquartile_mean(values, lower_is_better=name in LOWER_IS_BETTER).value, None
        if value is not None:
            spread = interquartile_error([each for each in values if each is not None])
            error = finite(math.hypot(spread, self.figure(f"{name}_error") or 0.0))
        return {name: value, f"{name}_error": error}

    def row(self) -> Data:
        steps, failed = self.spent("steps"), sum(run["failure"] is not None for run in self.runs)
        return {
            "agent": self.agent,
            "dt": self.dt,
            "settings": self.runs[0]["settings"],
            "steps": None if steps is None else round(steps),
            "runs": len(self.runs),
            "failed": failed,
            **dict(zip((self.score, f"{self.score}_low", f"{self.score}_high"), self.estimate(), strict=True)),
            **{name: self.figure(name) for name in _OTHER_FIGURES.get(self.score, ())},
            "seconds": self.spent("seconds"),
            "cpu_seconds": self.spent("cpu_seconds"),
            f"{self.score}_worst": self.worst,
            "share_failed": failed / len(self.runs),
        }


@dataclass(frozen=True)
class Comparison:
    """Every run in a folder. Cells go from the largest time step to the smallest."""

    settings: Data
    cells: list[Cell]

    @property
    def score(self) -> str:
        return self.cells[0].score

    @property
    def time_steps(self) -> list[float | None]:
        return list(dict.fromkeys(cell.dt for cell in self.cells))

    def at(self, dt: float | None) -> list[Cell]:
        return [cell for cell in self.cells if cell.dt == dt]

    def optimum(self, dt: float | None) -> float | None:
        """None for a regret or a share missed too, whose zero has no place on a logarithmic axis."""
        known = (cell.figure(f"optimal_{self.score}") for cell in self.at(dt))
        return next((value for value in known if value is not None), None)

    @property
    def yardsticks(self) -> list[str]:
        return [name for name in YARDSTICKS if any(cell.figure(name) is not None for cell in self.cells)]

    def rows(self) -> list[Data]:
        rows = [cell.row() for cell in self.cells]
        for row, cell in zip(rows, self.cells, strict=True):
            for name in self.yardsticks:
                row |= {key: value for key, value in cell.yardstick(name).items() if key not in row}
        return rows

    def warnings(self) -> list[str]:
        found = run_warnings({cell.label: cell.runs for cell in self.cells})
        if self.settings["comparison"] == 1 and self.score == "mean_return" and self.time_steps != [None]:
            found.append("This folder ranks by the undiscounted return. For the task's own objective, use a new --out.")
        return found


def run_warnings(groups: Mapping[str, list[Data]]) -> list[str]:
    """What makes a comparison unequal, then each failure and warning with the runs that had it. Groups are by label."""
    found = []
    if len({len(runs) for runs in groups.values()}) > 1:
        found.append("The rows have different numbers of seeds. Repeat the command with one --seeds for all.")
    concerned: dict[str, list[str]] = {}
    for label, runs in groups.items():
        steps, budget = max((point["steps"] for run in runs for point in run["curve"]), default=0), runs[0]["budget"]
        if steps > _OVERSHOOT_THAT_MATTERS * budget:
            found.append(f"{label} took {steps:,} steps, not {budget:,}, to finish a batch. Raise --steps.")
        if failures := [run["failure"] for run in runs if run["failure"] is not None]:
            found.append(f"{label} failed in {len(failures)} of {len(runs)} runs. First: {failures[0]}")
        # Warnings that differ only in their numbers are one warning, of which the first stands for all.
        texts = [text for run in runs for text in run["warnings"]]
        for form, count in Counter(map(_form, texts)).items():
            first = next(text for text in texts if _form(text) == form)
            concerned.setdefault(first, []).append(f"{label} ({count} of {len(runs)})")
    return found + [f"{text} Runs: {', '.join(labels)}." for text, labels in concerned.items()]


def _form(text: str) -> str:
    return re.sub(r"-?\d[\d.,e+-]*", "", text)


def read_comparison(folder: str | Path) -> Comparison:
    settings, results = read_study(folder)
    if not isinstance(settings.get("comparison"), int):
        raise ValueError(f"{folder} holds another kind of study. Give a folder that `itogym compare` wrote.")
    if settings["comparison"] > FORMAT_VERSION:
        raise ValueError(f"{folder} was written by a later release of itogym. Upgrade itogym.")
    groups: dict[tuple[str, float | None], list[Data]] = {}
    for result in sorted(
        results.values(), key=lambda run: (-(run["dt"] or 0), report_order(run["agent"]), run["seed"])
    ):
        groups.setdefault((result["agent"], result["dt"]), []).append(result)
    # The share missed ranks as the objective does, and says more. Only a run finds out whether there is one.
    shares = [
        run["figures"]["share_missed"]
        for run in results.values()
        if settings["score"] == "objective" and not run["failure"]
    ]
    score = "share_missed" if shares and None not in shares else settings["score"]
    return Comparison(settings, [Cell(*key, score, runs) for key, runs in groups.items()])
