"""A run's plots: parameters against their optima, and terminal wealth against the target."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_envs import ErgodicLQEnv, MeanVarianceEnv, solutions
from ito_lab.rendering import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIDDEN = ("steps", "reward_rate", "policy.coupling", "policy.sign", "critic.linear", "critic.quadratic")


def _log_variances(covariance: np.ndarray) -> Any:
    """As the Gaussian families hold them: each entry's variance given the earlier entries."""
    return 2 * np.log(np.diag(np.linalg.cholesky(covariance))) if covariance.any() else []


def optimal_parameters(env: Any) -> dict[str, Any]:
    """The optimum under the names of the history's columns, where there is a closed form."""
    core = env.unwrapped
    target = (env.metadata.get("constraint") or {}).get("target")
    if isinstance(core, MeanVarianceEnv) and core.returns is None:
        portfolio = solutions.mean_variance_optimum(core)
        return {
            "policy.slope": portfolio.slope,
            "policy.log_variance": _log_variances(portfolio.covariance),
            "policy.variance_decay": portfolio.decay,
            "critic.decay": portfolio.decay,
            "multiplier": portfolio.multiplier,
            "terminal_mean": target,
        }
    if isinstance(core, ErgodicLQEnv):
        try:
            control = solutions.linear_quadratic_optimum(core)
        except ValueError:  # there is none, and the evaluation says why
            return {}
        return {
            "policy.slope": control.policy.slope,
            "policy.intercept": control.policy.intercept,
            "policy.log_variance": _log_variances(control.policy.covariance),
            "running_reward_rate": control.exploring_average_reward,
        }
    return {} if target is None else {"terminal_mean": target}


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
