"""What a comparison shows: a table for the terminal, CSV files, a plot and a page."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ito_lab.compare import plots
from ito_lab.compare.results import Cell, Comparison
from ito_lab.files import csv_text, write_together
from ito_lab.rendering import Page, Rows, for_print, latex_table, png, terminal_table, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRINTED = ("95% interval", "worst run", "failed", "CPU seconds")
_SPENT = ("steps", "seconds", "cpu_seconds")
_METHOD = (
    "Every agent gets the same seeds and the same budget of steps. One evaluator scores the mean action on the same "
    "random numbers, without the entropy bonus. A figure is the interquartile mean over the seeds, with a 95% "
    "interval; a failed run ranks last, and a dash means that there is no finite figure. A curve's band spans the "
    "middle half of the seeds. Times are for one thread, and count compilation but not evaluation. A name that ends in "
    "-default has the agent's untuned settings."
)
SHARE_MISSED = (
    "The share missed is (best - learnt) / (best - plain), in the task's own objective. 0 is the optimum, and 1 is no "
    "better than the problem's plain policy, which needs little or no feedback."
)
_EXPLANATIONS = {
    "share_missed": SHARE_MISSED,
    "objective": "The objective is the task's own: discounted where it discounts, and per unit of time where it is "
    "ergodic. A regret is measured against the optimum. Where none is known, it is against your reference policy, "
    "or else against the best policy that a plan found.",
    "regret": "Regret is the best average reward less the agent's. Stable-Baselines3 has no average-reward mode, so it "
    "learns with a discount: discount_regret is the regret that this alone would leave to a perfect learner.",
    "sharpe": "The Sharpe ratio is the mean gain over the standard deviation of terminal wealth. It ignores the scale "
    "of the holdings, so read it beside mean, the expected terminal wealth, which should meet the target.",
}


def _short_table(cells: list[Cell]) -> tuple[list[str], Rows]:
    """For people: the interval's columns have short names, and times three digits."""

    def shown(name: str, value: Any) -> Any:
        return float(f"{value:.3g}") if value is not None and name.endswith("seconds") else value

    rows = [{name: each for name, each in cell.row().items() if name != "share_failed"} for cell in cells]
    names = [name.removeprefix(f"{cells[0].score}_").replace("_", " ").replace("cpu", "CPU") for name in rows[0]]
    return names, [list(map(shown, row, row.values())) for row in rows]


def _yardstick_table(cells: list[Cell], names: list[str]) -> tuple[list[str], Rows]:
    rows = [[cell.label, *(with_error(*cell.yardstick(name).values()) for name in names)] for cell in cells]
    return ["with standard errors", *(name.replace("_", " ") for name in names)], rows


def terminal_text(comparison: Comparison) -> str:
    caption = f"{plots.SCORE_LABELS[comparison.score]}: interquartile mean over seeds, with its 95% interval"
    parts = [f"{comparison.settings['env']}, {caption}", terminal_table(*_short_table(comparison.cells))]
    if comparison.yardsticks:
        parts.append(terminal_table(*_yardstick_table(comparison.cells, comparison.yardsticks)))
    return "\n\n".join(parts)


def page(comparison: Comparison, policies: "Figure | None") -> str:
    settings = comparison.settings
    page = Page(f"Agents compared on {settings['env']}")
    arguments = ", ".join(f"{key}={value}" for key, value in settings["env_arguments"].items())
    unit = "steps" if comparison.time_steps == [None] else "units of simulated time"
    page.paragraph(f"Environment: {arguments or 'its defaults'}. Each run learns from {settings['time']:,.10g} {unit}.")
    page.paragraph(_METHOD)
    if comparison.score in _EXPLANATIONS:
        page.paragraph(_EXPLANATIONS[comparison.score])
    if len(comparison.time_steps) > 1:
        page.heading("As the time step shrinks")
        page.figure(plots.sweep_figure(comparison), "Each agent's final score against the time step")
    for dt in reversed(comparison.time_steps):
        page.heading("Results" if dt is None else f"Time step {dt:.4g}")
        page.table(*_short_table(comparison.at(dt)))
        if comparison.yardsticks:
            page.table(*_yardstick_table(comparison.at(dt), comparison.yardsticks))
        page.figure(plots.curves_figure(comparison, dt), "Learning curves against steps and against CPU time")
    if policies is not None:
        page.heading("Policies")
        page.figure(policies, "Each agent's mean action against the state")
    if (outcomes := plots.outcomes_figure(comparison)) is not None:
        page.heading("Outcomes")
        page.figure(outcomes, "The distribution of what a path was paid, in each agent's middle run")
    if warnings := comparison.warnings():
        page.heading("Warnings")
        for warning in warnings:
            page.paragraph(warning)
    return page.html()


def _three_digits(value: float | None) -> str:
    if value is None:
        return "-"
    rounded = float(f"{value:.3g}")
    return f"{rounded:#.3g}" if 0 < abs(rounded) < 100 else f"{rounded:g}"


def printed_figures(middle: Any, low: Any, high: Any, worst: Any, share_failed: float, seconds: Any) -> list[str]:
    """The cells under `PRINTED`, after the score's own."""
    middle, low, high, worst, seconds = map(_three_digits, (middle, low, high, worst, seconds))
    return [middle, f"{low} to {high}", worst, f"{share_failed:.0%}", seconds]


def _latex(comparison: Comparison) -> str:
    score, rows = comparison.score, []
    for cell in comparison.cells:
        row = cell.row()
        figures = printed_figures(*cell.estimate(), cell.worst, row["share_failed"], row["cpu_seconds"])
        rows.append([cell.agent, cell.dt, *figures])
    return latex_table(["agent", "dt", plots.SCORE_LABELS[score].partition(" (")[0], *PRINTED], rows)


def write_report(comparison: Comparison, folder: Path, print_format: str = "pdf") -> None:
    """Write the tables, the figures and the page. All are derived from the stored runs."""
    key = "share_missed" if comparison.score == "share_missed" else "score"
    points = [
        [cell.agent, cell.dt, run["seed"], *(point[name] for name in (*_SPENT, key))]
        for cell in comparison.cells
        for run in cell.runs
        for point in run["curve"]
    ]
    rows = comparison.rows()
    policies, headline = plots.policies_figure(comparison), plots.headline_figure(comparison)
    files: dict[str, Any] = {
        "summary.csv": csv_text(list(rows[0]), [row.values() for row in rows]),
        "curves.csv": csv_text(["agent", "dt", "seed", *_SPENT, comparison.score], points),
        "summary.tex": _latex(comparison),
        "headline.png": png(headline),
        f"headline.{print_format}": for_print(headline, print_format),
        "report.html": page(comparison, policies),
    }
    if policies is not None:
        files |= {"policy.png": png(policies), f"policy.{print_format}": for_print(policies, print_format)}
    write_together(folder, files)
