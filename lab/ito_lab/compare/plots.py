"""A comparison's figures. An agent has the same colour in all of them; baselines are dashed and defaults dotted."""

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_lab.compare.entrants import UNTUNED, stored_kind
from ito_lab.compare.results import LOWER_IS_BETTER, Cell, Comparison
from ito_lab.compare.statistics import Estimate
from ito_lab.problems.general import LEARNT
from ito_lab.problems.plots import policy_figure, returns_figure
from ito_lab.rendering import new_figure, plot_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SCORE_LABELS = {
    "regret": "regret (lower is better)",
    "share_missed": "share missed (lower is better)",
    "objective": "objective (higher is better)",
    "sharpe": "Sharpe ratio (higher is better)",
    "average_reward": "average reward (higher is better)",
    "mean_return": "mean return (higher is better)",
}
_OTHER_COLOURS = ("#00767a", "#6b8e00", "#3f3f9f", "#9c2f8f", "#e88a8a", "#008f39", "#404040")
_WIDEST_SPAN, _WIDEST_FOR_FINE_TICKS = 1e6, 100  # of a logarithmic axis, from its least value


def colour_of(agent: str) -> str:
    """An agent that the table does not know gets a colour from its name."""
    kind = stored_kind(agent)
    return kind.colour if kind else _OTHER_COLOURS[zlib.crc32(agent.encode()) % len(_OTHER_COLOURS)]


def _line(axes: "Axes", cell: Cell, places: Sequence[float | None], estimates: Sequence[Estimate]) -> None:
    x, (value, low, high) = np.array(places, dtype=float), np.array(estimates, dtype=float).T
    is_untuned, colour = cell.agent.endswith(UNTUNED), colour_of(cell.agent)
    style: dict[str, Any] = {
        "linestyle": ":" if is_untuned else "--" if cell.is_baseline else "-",
        "marker": "x" if is_untuned else "o",
    }
    axes.plot(x, value, color=colour, markersize=4, label=plot_text(cell.agent), **style)
    if len(set(places)) > 1:
        axes.fill_between(x, low, high, color=colour, alpha=0.1, linewidth=0)
    else:
        axes.vlines(x, low, high, color=colour, alpha=0.4)


def _fit_to_losses(axes: "Axes") -> None:
    """A logarithmic axis around the lines. It is linear near zero only if a line goes there."""
    from matplotlib.ticker import LogLocator, NullFormatter

    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    if not len(sizes := abs(values[np.isfinite(values) & (values != 0)])):
        return
    top = min(max(axes.dataLim.y1, sizes.max()), _WIDEST_SPAN * sizes.min())
    if (least := np.nanmin(values)) > 0:
        axes.set(yscale="log", ylim=(max(axes.dataLim.y0, least / 3) / 1.3, 1.3 * top))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < _WIDEST_FOR_FINE_TICKS * least else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_yscale("symlog", linthresh=sizes.min(), linscale=0.4)
        axes.set_ylim(1.3 * least - sizes.min() / 3, 1.3 * top)


def _finish(axes: "Axes", score: str, label: str) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    if axes.dataLim.x1 > 0:  # a logarithmic axis needs a point, and there is none if every run failed
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    if score in LOWER_IS_BETTER:
        _fit_to_losses(axes)
    axes.set_xlabel(label)
    axes.grid(alpha=0.25)


def _draw_curves(axes: "Axes", comparison: Comparison, cells: Sequence[Cell], against: str) -> None:
    for cell in cells:
        marks = range(cell.points)
        _line(axes, cell, [cell.spent(against, mark) for mark in marks], [cell.band(mark) for mark in marks])
    if (optimum := comparison.optimum(cells[0].dt)) is not None:
        axes.axhline(optimum, color="black", linewidth=1, label="optimum")
    label = "steps" if against == "steps" else "CPU seconds"
    _finish(axes, comparison.score, label if cells[0].dt is None else f"{label}, at dt = {cells[0].dt:.3g}")


def _draw_sweep(axes: "Axes", comparison: Comparison, cells: Sequence[Cell]) -> None:
    for agent in dict.fromkeys(cell.agent for cell in cells):
        own = [cell for cell in cells if cell.agent == agent]
        _line(axes, own[0], [cell.dt for cell in own], [cell.band() for cell in own])
    time_steps = np.array(comparison.time_steps, dtype=float)
    optima = np.array([comparison.optimum(dt) for dt in comparison.time_steps], dtype=float)
    if np.isfinite(optima).any():
        axes.plot(time_steps, optima, color="black", linewidth=1, label="optimum")
    _finish(axes, comparison.score, "time step, at equal simulated time")
    axes.set_xticks(time_steps, [f"{dt:.3g}" for dt in time_steps])
    axes.invert_xaxis()


def _panels(comparison: Comparison, count: int, width: float, height: float) -> tuple["Figure", Any]:
    figure = new_figure(width, height)
    panels = figure.subplots(1, count, sharey=comparison.score not in LOWER_IS_BETTER, squeeze=False)[0]
    panels[0].set_ylabel(SCORE_LABELS[comparison.score])
    return figure, panels


def _with_legend(figure: "Figure") -> "Figure":
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(lines.values()), loc="outside right center", frameon=False)
    return figure


def curves_figure(comparison: Comparison, dt: float | None) -> "Figure":
    figure, panels = _panels(comparison, 2, 11, 4)
    for axes, against in zip(panels, ("steps", "cpu_seconds"), strict=True):
        _draw_curves(axes, comparison, comparison.at(dt), against)
    return _with_legend(figure)


def _middle_run(cell: Cell, having: str) -> dict[str, Any] | None:
    runs = sorted((run for run in cell.runs if run.get(having)), key=lambda run: run["curve"][-1]["score"])
    return runs[len(runs) // 2] if runs else None


def outcomes_figure(comparison: Comparison) -> "Figure | None":
    """Of each agent's middle run at the smallest time step. None if no run stored them."""
    runs = {cell.agent: _middle_run(cell, "returns") for cell in comparison.at(comparison.time_steps[-1])}
    if not (known := {agent: run for agent, run in runs.items() if run}):
        return None
    level = next(iter(known.values())).get("risk_level")
    return returns_figure({agent: np.array(run["returns"]) for agent, run in known.items()}, level)


def policies_figure(comparison: Comparison) -> "Figure | None":
    """Each agent's middle run at the smallest time step, beside the optimum. None if no run stored its policy."""
    curves: list[Any] = []
    benchmark: list[Any] = []
    cells = comparison.at(comparison.time_steps[-1])
    for cell in cells:
        if run := _middle_run(cell, "policy"):
            stored = run["policy"]
            curves += [{**curve, "name": cell.agent} for curve in stored if curve["name"] == LEARNT]
            benchmark = [curve for curve in stored if curve["name"] != LEARNT]
    colours = {cell.agent: colour_of(cell.agent) for cell in cells}
    return (
        policy_figure([*curves, *benchmark], "The mean action of each agent's middle run", colours) if curves else None
    )


def sweep_figure(comparison: Comparison) -> "Figure":
    figure, (axes,) = _panels(comparison, 1, 8, 4.5)
    _draw_sweep(axes, comparison, comparison.cells)
    return _with_legend(figure)


def headline_figure(comparison: Comparison) -> "Figure":
    """Learning at the smallest time step, beside the sweep if there is one. Defaults give way to tuned settings."""
    present = {(cell.agent, cell.dt) for cell in comparison.cells}
    cells = [
        cell
        for cell in comparison.cells
        if not (cell.agent.endswith(UNTUNED) and (cell.agent.removesuffix(UNTUNED), cell.dt) in present)
    ]
    finest = [cell for cell in cells if cell.dt == comparison.time_steps[-1]]
    figure, (left, right) = _panels(comparison, 2, 9, 3.4)
    _draw_curves(left, comparison, finest, "steps")
    if len(comparison.time_steps) > 1:
        _draw_sweep(right, comparison, cells)
    else:
        _draw_curves(right, comparison, finest, "cpu_seconds")
    figure.suptitle(plot_text(comparison.settings["env"]))
    return _with_legend(figure)
