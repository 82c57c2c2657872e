"""Figures of a policy and of what it achieves."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ito_envs.objectives import shortfall_terms
from ito_lab.problems.slices import Curve
from ito_lab.rendering import new_figure, plot_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


BENCHMARKS = OPTIMUM, REFERENCE, BEST_FOUND = "optimum", "reference", "best found"


def policy_figure(
    curves: Sequence[Curve], title: str, colours: Mapping[str, str] | None = None, last_row: str | None = None
) -> "Figure":
    """A column for each state variable and a row for each action. The yardstick is dashed.

    A curve's colour is that of its name in `colours`, or else that of its level. `last_row` renames the last row.
    """
    states = list(dict.fromkeys(curve["state"] for curve in curves))
    rows = len(curves[0]["values"][0])
    actions = rows - (last_row is not None)
    labels = [*(["action"] if actions == 1 else [f"action[{row}]" for row in range(actions)]), last_row or ""]
    figure = new_figure(max(6.5, 3.6 * len(states)), 2.7 * rows + 1.0)
    panels = figure.subplots(rows, len(states), squeeze=False, sharex="col", sharey="row")
    for column, state in enumerate(states):
        own = [curve for curve in curves if curve["state"] == state]
        levels = list(dict.fromkeys(curve["level"] for curve in own))
        for row, axes in enumerate(panels[:, column]):
            for curve in own:
                name, level = curve["name"], curve["level"]
                axes.plot(
                    curve["x"],
                    np.array(curve["values"], dtype=float)[:, row],
                    "--" if name in BENCHMARKS else "-",
                    color=f"C{levels.index(level)}" if colours is None else colours.get(name, "black"),
                    label=plot_text(f"{name}, {level}" if level else name),
                )
            axes.grid(alpha=0.25)
            panels[row, 0].set_ylabel(labels[row])
        panels[-1, column].set_xlabel(state if len(states) == 1 else f"{state} (the others at typical values)")
        if column == 0 or levels[0] != curves[0]["level"]:
            panels[0, column].legend(fontsize="small")
    figure.suptitle(plot_text(title))
    return figure


def returns_figure(returns: Mapping[str, np.ndarray], level: float | None) -> "Figure":
    """A histogram for each policy, with its mean, or with that of its worst paths beyond the `level`."""
    figure = new_figure(7, 4, fixed_margins=True)
    axes = figure.add_axes((0.1, 0.13, 0.87, 0.78))
    low, high = np.quantile(np.concatenate(list(returns.values())), [0.001, 0.999])
    margin = max((high - low) / 100, 1e-6 * abs(high)) or 1.0
    for index, (name, each) in enumerate(returns.items()):
        bins, colour = np.linspace(low - margin, high + margin, 61).tolist(), f"C{index}"
        axes.hist(each.clip(low, high), bins, density=True, histtype="stepfilled", color=colour, alpha=0.5)
        mean = (each if level is None else shortfall_terms(each, level)).mean()
        what = "mean" if level is None else f"mean of the worst {100 * (1 - level):.3g}%"
        axes.axvline(mean, color=colour, label=plot_text(f"{name}: {what} {mean:.4g}"))
    axes.set(xlabel="what a path was paid (the outer bars hold the last 0.1%)", ylabel="density")
    axes.set_title("Outcomes under the mean action", y=1.0)
    axes.legend(fontsize="small")
    return figure


def wealth_figure(wealth: np.ndarray, mean: float, target: float) -> "Figure":
    figure = new_figure(7, 4, fixed_margins=True)
    axes = figure.add_axes((0.1, 0.13, 0.87, 0.78))
    low = np.quantile(wealth, 0.005)
    axes.hist(wealth.clip(min=low), bins=60, histtype="stepfilled", color="C0", alpha=0.7)
    axes.axvline(target, color="black", linestyle="--", label=f"target {target:.4g}", zorder=3)  # over an equal mean
    axes.axvline(mean, color="C1", label=f"mean {mean:.4g}")
    axes.set(xlabel="discounted terminal wealth (the lowest 0.5% are in the first bar)", ylabel="episodes")
    axes.set_title("Terminal wealth under the mean action", y=1.0)
    axes.legend(loc="upper left")
    return figure
