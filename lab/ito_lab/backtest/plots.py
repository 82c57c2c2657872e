"""A backtest's figures. A strategy has the same colour in all of them."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from ito_lab.backtest.measures import drawdown
from ito_lab.backtest.settings import BENCHMARKS, REFERENCE
from ito_lab.backtest.tables import BacktestTables
from ito_lab.rendering import new_figure, plot_text
from ito_lab.tables.request import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BENCHMARK_COLOURS = ("#8a8f98", "#d9a400", "#e6550d", "#1b9e77", "#b05fc4", "#7a8c1e")
_AGENT_COLOURS = ("#1f5fbf", "#17a2c4", "#c51b3a", "#8c564b", "#111111")
_ASSET_COLOURS = tuple(f"tab:{name}" for name in "blue orange green red purple brown pink olive cyan gray".split())  # noqa: SIM905
_MOST_ASSETS_SHOWN = len(_ASSET_COLOURS)


def _colours(result: BacktestTables) -> dict[str, str]:
    benchmarks = dict(zip((*BENCHMARKS, REFERENCE), _BENCHMARK_COLOURS, strict=True))
    return benchmarks | dict(zip((name for name in result.wealth if name not in benchmarks), cycle(_AGENT_COLOURS)))


def _finish(axes: "Axes", label: str) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_ylabel(label)
    axes.grid(alpha=0.25)
    axes.margins(x=0.01)


def paths_figure(result: BacktestTables) -> "Figure":
    from matplotlib.ticker import LogLocator, PercentFormatter, StrMethodFormatter

    figure, dates, colours = new_figure(11, 10), result.wealth.index, _colours(result)
    panels = figure.subplots(5, sharex=True, height_ratios=[3, 1.3, 1.3, 1, 1])
    for place, name in enumerate(result.wealth):
        wealth = result.wealth[name].to_numpy() / result.initial_wealth
        curves = (
            np.where(wealth > 0, wealth, np.nan),
            -drawdown(np.append(1.0, wealth[1:])),
            result.weights[name].abs().sum(axis=1),
            result.turnover[name].cumsum(),
            result.costs[name].cumsum() / result.initial_wealth,
        )
        for axes, curve in zip(panels, curves, strict=True):
            width, layer = (1.0, 2) if place else (1.6, 3)
            axes.plot(dates, curve, color=colours[name], linewidth=width, zorder=layer, label=plot_text(name))
        if result.summary.at[name, "ruined"]:
            last = np.count_nonzero(wealth) - 1
            panels[0].plot(
                dates[last + 1], wealth[last], "X", color=colours[name], label=plot_text(f"{name} is ruined")
            )
    low, high = panels[0].dataLim.intervaly
    if high > 4 * low:
        panels[0].set_yscale("log")
        panels[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        panels[0].yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        panels[0].minorticks_off()
    panels[1].yaxis.set_major_formatter(PercentFormatter(1))
    panels[4].yaxis.set_major_formatter(PercentFormatter(1))
    labels = ("wealth / initial wealth", "drawdown", "gross exposure", "turnover,\nsummed", "costs / initial\nwealth")
    for axes, label in zip(panels, labels, strict=True):
        _finish(axes, label)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def weights_figure(result: BacktestTables) -> "Figure":
    """The first strategy's weights, stacked: long positions above zero, and short ones below."""
    from matplotlib.patches import Patch
    from matplotlib.ticker import PercentFormatter

    name, weights = next(iter(result.weights.items()))
    shown = list(weights.abs().mean().nlargest(_MOST_ASSETS_SHOWN).index)
    others = weights.drop(columns=shown)
    labels = [plot_text(asset if len(asset) <= 24 else asset[:23] + "…") for asset in shown]
    labels += [counted(others.shape[1], "other")] * (others.shape[1] > 0)
    colours = [*_ASSET_COLOURS[: len(shown)], "#d5d8dd"]
    figure = new_figure(11, 3.8)
    axes = figure.subplots()
    for side in ({"lower": 0}, {"upper": 0}):
        layers = [*weights[shown].clip(**side).to_numpy().T, others.clip(**side).sum(axis=1)]
        axes.stackplot(weights.index, *layers, colors=colours, step="post", linewidth=0)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _finish(axes, plot_text(f"weights of {name}"))
    patches = [Patch(color=colour) for colour in colours[: len(labels)]]
    figure.legend(patches[::-1], labels[::-1], loc="outside right upper", frameon=False)
    return figure
