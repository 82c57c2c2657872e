"""Figures of a policy and of what it achieves."""

from typing import TYPE_CHECKING

import numpy as np

from ito_lab.rendering import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
