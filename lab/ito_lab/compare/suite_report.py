"""What the suite shows: tables for the terminal, CSV files, a figure and a page."""

import math
import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_lab.compare.plots import colour_of
from ito_lab.compare.report import PRINTED, SHARE_MISSED, printed_figures
from ito_lab.compare.suite import FLOOR, Suite, share_of
from ito_lab.files import csv_text, write_together
from ito_lab.rendering import Page, Rows, for_print, latex_table, new_figure, plot_text, png, terminal_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 10.0
_MARKERS = "osD^vP"
_MEAN = "geometric mean"
_RUN_FIGURES = ("share_missed", "share_missed_error", "regret", "regret_error", "objective", "objective_error")
_METHOD = (
    f"A figure is the median over the seeds, and a failed run ranks last. The geometric mean counts a share below "
    f"{FLOOR:g} as {FLOOR:g}. The capped one also counts a share above 1, or a failure, as 1. The best baseline is "
    "chosen anew on each problem. Times are for one thread, and count compilation but not evaluation."
)


def _share(value: float | None) -> str | None:
    return None if value is None else "failed" if value == math.inf else f"{value:.3g}"


def _share_table(suite: Suite) -> tuple[list[str], Rows]:
    medians = suite.medians()
    rows: list[list[Any]] = [
        [problem, f"{suite.budget(problem):,}", *(_share(shares.get(problem)) for shares in medians.values())]
        for problem in suite.problems
    ]
    for label, cap in ((_MEAN, math.inf), ("capped at 1", 1.0)):
        rows.append([label, "", *map(_share, suite.geometric_means(cap).values())])
    return ["share missed", "steps", *medians], rows


def _time_table(suite: Suite) -> tuple[list[str], Rows]:
    found = {(row["problem"], row["agent"]): row for row in suite.rows()}

    def cell(row: dict[str, Any] | None) -> str | None:
        if row is None:
            return None
        seconds = "-" if row["cpu_seconds"] is None else f"{row['cpu_seconds']:.1f}"
        trouble = ", ".join(f"{row[what]} {what}" for what in ("warned", "failed") if row[what])
        return f"({trouble}) {seconds}" if trouble else seconds

    def median_seconds(agent: str) -> str | None:
        seconds = [row["cpu_seconds"] for (_, each), row in found.items() if each == agent and row["cpu_seconds"]]
        return f"{statistics.median(seconds):.1f}" if seconds else None

    rows = [[problem, *(cell(found.get((problem, agent))) for agent in suite.agents)] for problem in suite.problems]
    return ["CPU seconds a run", *suite.agents], [*rows, ["median problem", *map(median_seconds, suite.agents)]]


def _caption(suite: Suite) -> str:
    seeds = suite.seeds
    return f"Median over seeds {seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else f"Seed {seeds[0]}"


def terminal_text(suite: Suite) -> str:
    caption = f"{_caption(suite)}. A share missed of 0 is the optimum, and 1 is no better than the plain policy."
    return "\n\n".join([caption, terminal_table(*_share_table(suite)), terminal_table(*_time_table(suite))])


def headline_figure(suite: Suite) -> "Figure":
    """A row for each problem: a large mark at each agent's median, and a small one for each run."""
    problems, agents, medians, means = suite.problems, suite.agents, suite.medians(), suite.geometric_means(1.0)
    budgets = [suite.budget(problem) for problem in problems]
    usual = statistics.mode(budgets)
    figure = new_figure(8.5, 1.7 + 0.42 * (len(problems) + 1))
    axes = figure.subplots()
    for index, agent in enumerate(agents):
        shift, colour = 0.55 * ((index + 0.5) / len(agents) - 0.5), colour_of(agent)
        for row, problem in enumerate(problems):
            shares = np.clip([share_of(run) for run in suite.cells.get((problem, agent), [])], FLOOR, _MOST_SHOWN)
            axes.plot(shares, np.full(len(shares), row + shift), "|-", color=colour, alpha=0.45, lw=0.8, markersize=4)
        shares = np.array([*(medians[agent].get(problem) for problem in problems), means[agent]], dtype=float)
        places, marker = np.arange(len(shares)) + shift, _MARKERS[index % len(_MARKERS)]
        axes.plot(shares.clip(FLOOR, _MOST_SHOWN), places, marker, color=colour, label=plot_text(agent), zorder=3)
    for row in range(0, len(problems), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axes.axhline(len(problems) - 0.5, color="0.3", linewidth=0.8)
    axes.axvline(1, color="0.3", linestyle="--", linewidth=0.8)
    labels = [
        problem if steps == usual else f"{problem}\n{steps:,} steps"
        for problem, steps in zip(problems, budgets, strict=True)
    ]
    axes.set_yticks(range(len(problems) + 1), [*labels, f"{_MEAN},\ncapped at 100%"])
    shown = np.clip([share_of(run) for runs in suite.cells.values() for run in runs], FLOOR, _MOST_SHOWN)
    axes.set_xscale("log")
    axes.set_xticks(
        [FLOOR, 0.01, 0.1, 1, _MOST_SHOWN], ["0.1%\nor less", "1%", "10%", "100%\nplain policy", "1,000%\nor worse"]
    )
    least, most = 10 ** np.floor(np.log10(shown.min())), 10 ** np.ceil(np.log10(shown.max()))
    axes.set(xlim=(least / 1.5, most * 1.5), ylim=(len(problems) + 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    axes.set_title(f"Share of the possible gain missed after {usual:,} steps (left is better)", fontsize=11)
    figure.legend(loc="outside lower center", ncols=min(len(agents), 5), frameon=False, title=_caption(suite))
    return figure


def _summary_table(suite: Suite) -> tuple[list[str], Rows]:
    keys = ("share_missed", "share_missed_low", "share_missed_high", "most_share_missed", "share_failed", "cpu_seconds")
    rows = [[row["problem"], row["agent"], *printed_figures(*(row[key] for key in keys))] for row in suite.rows()]
    return ["problem", "agent", "share missed", *PRINTED], rows


def write_report(suite: Suite, folder: Path, print_format: str = "pdf") -> None:
    """Write the tables, the figure and the page. All are derived from the stored runs."""
    figure, page = headline_figure(suite), Page("Agents compared on the suite")
    page.paragraph(SHARE_MISSED)
    page.figure(figure, "The share missed of each agent on each problem")
    page.paragraph(f"{_caption(suite)}. {_METHOD}")
    page.table(*_share_table(suite))
    page.heading("Time, warnings and failures")
    page.table(*_time_table(suite))
    page.heading("Intervals and worst runs")
    page.table(*_summary_table(suite))
    if warnings := suite.warnings():
        page.heading("Warnings")
        for warning in warnings:
            page.paragraph(warning)
    runs = [
        [
            *(run[key] for key in ("problem", "agent", "budget", "seed")),
            *(run["figures"].get(name) for name in _RUN_FIGURES),
            run["curve"][-1]["cpu_seconds"] if run["curve"] else None,
            " ".join(run["warnings"]),
            run["failure"],
        ]
        for cell in suite.cells.values()
        for run in cell
    ]
    header = ["problem", "agent", "steps", "seed", *_RUN_FIGURES, "cpu_seconds", "warnings", "failure"]
    rows = suite.rows()
    files: dict[str, Any] = {
        "summary.csv": csv_text(list(rows[0]), [row.values() for row in rows]),
        "runs.csv": csv_text(header, runs),
        "summary.tex": latex_table(*_summary_table(suite)),
        "headline.png": png(figure),
        f"headline.{print_format}": for_print(figure, print_format),
        "report.html": page.html(),
    }
    write_together(folder, files)
