"""The report of Tables 1 to 3."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_lab.rendering import new_figure, plot_text
from ito_lab.reproduce.plan import PROTOCOLS, Plan
from ito_lab.reproduce.report import Report, title
from ito_lab.reproduce.runs import RESTART_DIVISOR, VARIANCE_FACTOR, Data
from ito_lab.reproduce.summary import CONFIDENCE, NEAR, table_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADER = (
    "mu", "sigma", "runs", "diverged", "restarted", "mean", "paper", "variance", "paper", "Sharpe", "paper", "vs paper",
    "plug-in", "optimum",
)  # fmt: skip
_PANELS_A_ROW = 4


def _number(value: float | None) -> str | None:
    return None if value is None else f"{value:.2f}" if abs(value) < 1000 else f"{value:.2g}"


def _with_spread(row: Data, name: str) -> str | None:
    value, spread = row[name], row[f"{name}_sd"]
    text = f"{value:.2g}" if name == "variance" and value is not None and value < 0.1 else _number(value)
    return text if spread is None else f"{text} ({spread:.2g})"


def _shown(row: Data) -> list[Any]:
    line = [row[name] for name in ("mu", "sigma", "runs", "diverged", "restarted")]
    for name in ("mean", "variance", "sharpe"):
        line += [_with_spread(row, name), _number(row[f"paper_{name}"])]
    return [*line, row["sharpe_vs_paper"], _number(row["plug_in_sharpe"]), _number(row["optimal_sharpe"])]


def _notes(plan: Plan, rows: list[Data]) -> list[str]:
    notes = [
        "Terminal wealth under the mean action, exact and out of sample: the average over runs (standard deviation).",
        "The plug-in's and the optimum's figures are Sharpe ratios; the plug-in learns from the same paths.",
    ]
    if judged := [row for row in rows if row["meets_paper"] is not None]:
        met, reproduced = (sum(row[name] for row in judged) for name in ("meets_paper", "reproduced"))
        notes += [
            f"The paper's Sharpe ratio is met or beaten, within {CONFIDENCE:.0%} sampling error, in {met} of "
            f"{len(judged)} cells.",
            f"Its mean and Sharpe ratio are both reproduced, within {NEAR:.0%} or sampling error, in {reproduced}.",
        ]
    if min(row["runs"] for row in rows) < 10:
        notes.append("With fewer than 10 runs a cell, sampling error hides most differences. Raise --runs to add more.")
    if restarted := sum(row["restarted"] for row in rows):
        notes.append(
            f"{restarted} run(s) diverged at first, and finished after restarts that each divided the step size by "
            f"{RESTART_DIVISOR}."
        )
    if diverged := sum(row["diverged"] for row in rows):
        notes.append(
            f"{diverged} run(s) diverged: they overflowed, found no solution, or ended with a variance above "
            f"{VARIANCE_FACTOR} times both the optimum's and 1. They are left out of the averages, and their cells "
            "count as missed."
        )
    if plan.agent == PROTOCOLS["table1"].agent:
        source = "--set sign" if plan.settings.get("sign") else "each run's training data"
        notes.append(f"EMV cannot learn the sign of the market's Sharpe ratio. It took it from {source}.")
    return notes


def _column(rows: list[Data], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], dtype=float)  # None becomes NaN, which is not drawn


def _draw(axes: Any, rows: list[Data], name: str, agent: str) -> None:
    mu = _column(rows, "mu")
    axes.plot(mu, _column(rows, f"optimal_{name}"), "_--", color="0.3", linewidth=1, markersize=12, label="optimum")
    if name == "sharpe":  # the plug-in's average wealth is wild where it cannot tell rho from zero
        axes.plot(mu, _column(rows, "plug_in_sharpe"), "x", color="C2", label="plug-in")
    for prefix, shift, style, label in (("paper_", 0.015, "sC1", "paper"), ("", -0.015, "oC0", agent)):
        values, spreads = _column(rows, prefix + name), np.nan_to_num(_column(rows, f"{prefix}{name}_sd"))
        axes.errorbar(mu + shift, values, spreads, fmt=style, markersize=4, label=label)
    axes.set_xlim(mu.min() - 0.1, mu.max() + 0.1)
    axes.grid(alpha=0.25)


def _plot(plan: Plan, rows: list[Data]) -> "Figure":
    sigmas = sorted({row["sigma"] for row in rows})[: 4 * _PANELS_A_ROW]
    columns, bands = min(len(sigmas), _PANELS_A_ROW), -(-len(sigmas) // _PANELS_A_ROW)
    figure = new_figure(max(3.0 * columns, 8.0), 6.0 * bands)
    figure.suptitle(f"{plot_text(title(plan))}\nbars: one standard deviation over runs", fontsize="medium")
    for index, sigma in enumerate(sigmas):
        panel = [row for row in rows if row["sigma"] == sigma]
        place = index + index // columns * columns + 1
        sharpe, wealth = (figure.add_subplot(2 * bands, columns, place + below) for below in (0, columns))
        diverged = sum(row["diverged"] for row in panel)
        sharpe.set_title(f"sigma = {sigma:g}" + (f", {diverged} diverged" if diverged else ""))
        if max(row["optimal_sharpe"] for row in panel) > 10:
            sharpe.set_yscale("symlog", linthresh=1, linscale=0.5)
            sharpe.yaxis.set_major_formatter("{x:g}")
        _draw(sharpe, panel, "sharpe", plan.agent)
        _draw(wealth, panel, "mean", plan.agent)
        wealth.set_xlabel("mu")
        if index % columns == 0:
            sharpe.set_ylabel("Sharpe ratio")
            wealth.set_ylabel("expected terminal wealth")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def table_report(plan: Plan, results: Mapping[str, Data]) -> Report:
    rows = table_rows(plan, results)
    return Report(
        plan=plan,
        summary=rows,
        header=_HEADER,
        shown=[_shown(row) for row in rows],
        notes=_notes(plan, rows),
        plot=partial(_plot, plan, rows),
        diverged=sum(row["diverged"] for row in rows),
    )
