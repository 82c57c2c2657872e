"""The report of Figure 1: the policy and the running average reward along one trajectory."""

import math
import statistics
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_envs import ErgodicLQEnv, solutions
from ito_lab.rendering import new_figure, plot_text
from ito_lab.reproduce.plan import Plan, in_order
from ito_lab.reproduce.report import Report, title
from ito_lab.reproduce.runs import CURVES, Data
from ito_lab.reproduce.summary import average_and_spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REWARD = "running_average_reward"
_LABELS = {"phi_1": r"slope $\phi_1$", "phi_2": r"intercept $\phi_2$", "phi_3": r"log variance $\phi_3$"}
_SHOWN = ("quantity", "mean", "sd", "median", "closed_form", "rms_error")


def _closed_forms(*, continuous: bool) -> dict[str, float]:
    optimum = solutions.linear_quadratic_optimum(ErgodicLQEnv(), continuous=continuous)
    return {
        "phi_1": optimum.policy.slope.item(),
        "phi_2": optimum.policy.intercept.item(),
        "phi_3": math.log(optimum.policy.covariance.item()),
        _REWARD: optimum.exploring_average_reward,
        "mean_action_reward": optimum.average_reward,
        "regret": 0.0,
    }


def _summary(plan: Plan, finished: list[Data], runs: int) -> list[Data]:
    """A row for each quantity at the end of the trajectory."""
    exact, on_grid = _closed_forms(continuous=True), _closed_forms(continuous=False)
    finals = {name: [result[name][-1] for result in finished] for name in CURVES}
    finals["mean_action_reward"] = [on_grid["mean_action_reward"] - result["regret"] for result in finished]
    finals["regret"] = [result["regret"] for result in finished]
    rows = []
    for name, values in finals.items():
        errors, (mean, spread) = [value - exact[name] for value in values], average_and_spread("", values).values()
        rows.append(
            {
                "quantity": name,
                "agent": plan.agent,
                "runs": runs,
                "diverged": runs - len(finished),
                "mean": mean,
                "sd": spread,
                "median": statistics.median(values) if values else None,
                "closed_form": exact[name],
                "closed_form_on_grid": on_grid[name],
                "rms_error": math.hypot(*errors) / math.sqrt(len(errors)) if errors else None,
            }
        )
    return rows


def _curves(finished: list[Data]) -> list[Data]:
    """A row for each time that all runs recorded: the first run's values, and their mean and spread over runs."""
    places = [{steps: index for index, steps in enumerate(result["steps"])} for result in finished]
    dt, rows = ErgodicLQEnv().metadata["dt"], []
    for steps in sorted(set.intersection(*map(set, places))) if places else []:
        row = {"steps": steps, "time": steps * dt}
        for name in CURVES:
            values = [result[name][place[steps]] for result, place in zip(finished, places, strict=True)]
            row.update({f"{name}_first_run": values[0], **average_and_spread(name, values)})
        rows.append(row)
    return rows


def _draw(axes: Any, curves: list[Data], name: str, colour: str, label: str) -> None:
    time, first, mean, spread = (
        np.array([row[column] or 0.0 for row in curves]) for column in ("time", f"{name}_first_run", name, f"{name}_sd")
    )
    axes.fill_between(time, mean - spread, mean + spread, color=colour, alpha=0.25, linewidth=0)
    axes.plot(time, first, color=colour, label=label, marker="o" if len(time) < 20 else "", markersize=3)


def _plot(plan: Plan, curves: list[Data], counts: str) -> "Figure":
    exact, figure = _closed_forms(continuous=True), new_figure(11, 4.6)
    figure.suptitle(
        f"{plot_text(title(plan))}\nlines: one trajectory; bands: mean ± standard deviation of {counts}",
        fontsize="medium",
    )
    policy, reward = figure.subplots(1, 2)
    for index, (name, label) in enumerate(_LABELS.items()):
        _draw(policy, curves, name, f"C{index}", label)
        policy.axhline(exact[name], color=f"C{index}", linestyle="--", linewidth=1)
    policy.plot([], [], "--", color="0.3", linewidth=1, label="closed form")
    _draw(reward, curves, _REWARD, "C3", "running average reward")
    reward.axhline(exact["mean_action_reward"], color="0.1", linestyle="--", linewidth=1, label="optimum")
    reward.axhline(exact[_REWARD], color="0.1", linestyle=":", label="optimum less the cost of exploring")
    for axes, label, corner in (
        (policy, "policy parameter", "center left"),
        (reward, "reward per unit of time", "lower right"),
    ):
        axes.set(xlabel="time", ylabel=label, xscale="log" if curves else "linear")
        axes.margins(x=0)
        axes.grid(alpha=0.25)
        axes.legend(loc=corner)
    return figure


def figure_report(plan: Plan, results: Mapping[str, Data]) -> Report:
    finished = [result for result in in_order(results) if not result["diverged"]]
    rows, curves = _summary(plan, finished, len(results)), _curves(finished)
    diverged = len(results) - len(finished)
    counts = f"{len(finished)} run(s)" + (f"; {diverged} more diverged" if diverged else "")
    notes = [
        f"Values at the end of the trajectory, over {counts}.",
        "The policy is Normal(phi_1 x + phi_2, exp(phi_3)). The closed forms are those of continuous time.",
        "The two rewards' closed forms are the paper's benchmarks: the optimum with and without the cost of exploring.",
        "Regret is the best average reward on the time grid less that of the final mean action.",
    ]
    shown = [[row[name] for name in _SHOWN] for row in rows]
    header = [name.replace("_", " ") for name in _SHOWN]
    return Report(
        plan=plan,
        summary=rows,
        header=header,
        shown=shown,
        notes=notes,
        plot=partial(_plot, plan, curves, counts),
        diverged=diverged,
        more_tables={"curves.csv": curves},
    )
