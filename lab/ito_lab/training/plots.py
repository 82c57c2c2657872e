"""The plot of a run's history: its parameters against their optima."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_lab.rendering import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIDDEN = ("steps", "reward_rate", "policy.coupling", "policy.sign", "critic.linear", "critic.quadratic")


def parameter_figure(history: dict[str, np.ndarray], optima: dict[str, Any]) -> "Figure":
    panels: dict[str, list[np.ndarray]] = {}
    for column, values in history.items():
        name = column.partition("[")[0]
        if name not in _HIDDEN and not (name == "episode_reward" and "terminal_mean" in history):
            panels.setdefault(name, []).append(values)
    panels = panels or {"steps": [history["steps"]]}
    columns = min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(3.6 * columns, 2.7 * rows + 0.4, fixed_margins=True)
    figure.subplots_adjust(0.2 / columns, 0.2 / rows, 0.98, 1 - 0.25 / rows, wspace=0.28, hspace=0.42)
    dashed = "target" if optima.keys() == {"terminal_mean"} else "optimum"
    figure.suptitle(f"Learning (dashed: {dashed})" if optima else "Learning")
    for index, (name, lines) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.plot(history["steps"], np.transpose(lines), marker="." if len(history["steps"]) < 30 else None)
        for line, value in enumerate(np.ravel(optima.get(name, []))):
            axes.axhline(value, color=f"C{line}" if len(lines) > 1 else "black", linestyle="--", linewidth=1)
        axes.set_title(name.replace("_", " ").replace(".", ": "), fontsize=10, y=1.0)
        axes.locator_params(nbins=4)
        if index >= len(panels) - columns:
            axes.set_xlabel("steps")
    return figure
