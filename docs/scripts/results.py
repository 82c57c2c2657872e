"""Rewrite the tables of docs/results.md and README.md, and draw their figures, from docs/results/*.csv.

    python docs/scripts/results.py

Each generated part stands between `<!-- name -->` and `<!-- end -->`.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator
from scipy.stats import ttest_1samp

from ito_lab.compare.plots import colour_of
from ito_lab.compare.statistics import median_interval
from ito_lab.compare.suite import FLOOR, STEPS, Suite, geometric_mean
from ito_lab.compare.suite_report import headline_figure
from ito_lab.files import write_together
from ito_lab.rendering import markdown_table, new_figure, png

DOCS = Path(__file__).resolve().parents[1]
PAGES = (DOCS / "results.md", DOCS.parent / "README.md")
BASELINES = ["ppo", "sac", "sac-light"]
GOOD, BAD = 0.05, 0.2  # shares missed


def runs_of(name: str) -> pd.DataFrame:
    """A failed run has missed infinitely much."""
    runs = pd.read_csv(DOCS / "results" / f"{name}.csv", dtype={"problem": str})
    return runs.assign(share_missed=runs.share_missed.mask(runs.failed == 1, np.inf))


def percent(share: float) -> str:
    return "-" if np.isnan(share) else "fails" if np.isinf(share) else f"{float(f'{100 * max(share, 0):.2g}'):,g}%"


def medians(runs: pd.DataFrame, rows: str | list[str] = "problem") -> pd.DataFrame:
    return runs.pivot_table("share_missed", rows, "agent", aggfunc="median", sort=False)


def table(frame: pd.DataFrame, corner: str) -> str:
    return markdown_table([corner, *frame.columns], [[name, *row] for name, *row in frame.itertuples()])


def means(found: pd.DataFrame) -> pd.Series:
    return found.apply(lambda shares: geometric_mean(list(shares), cap=1.0))


def suite() -> str:
    runs = runs_of("suite")
    found, agents = medians(runs), runs.groupby("agent", sort=False)
    shown = found.map(percent)
    shown.loc["capped geometric mean"] = means(found).map(percent)
    shown.loc["worst run"] = agents.share_missed.max().map(percent)
    shown.loc["runs that failed"] = agents.failed.mean().map(percent)
    shown.loc["seeds"] = agents.seed.nunique().astype(str)
    shown.loc["median CPU seconds"] = agents.cpu_seconds.median().map("{:.0f}".format)
    return table(shown, "share missed")


def baseline_wins() -> str:
    found = medians(runs_of("suite"))
    best, lines = found.filter(BASELINES).min(axis=1), []
    for agent in found.columns.drop(BASELINES, errors="ignore"):
        lost = ", ".join(f"`{problem}`" for problem in found.index[best < found[agent]])
        lines.append(f"- {'PPO or' if lost else 'Neither PPO nor'} SAC beats `{agent}` on {lost or 'any problem'}.")
    mean = percent(geometric_mean(list(best), cap=1.0))
    return "\n".join([*lines, f"- The best of them on each problem has a capped geometric mean of {mean}.\n"])


def headline() -> str:
    runs = runs_of("suite")
    found, worst = means(medians(runs)), medians(runs).max()
    rows = [[agent, percent(found[agent]), percent(worst[agent])] for agent in found.index]
    return markdown_table(["agent", "capped geometric mean", "worst problem"], rows)


def _tail_row(label: str, shares: pd.Series) -> list[object]:
    shares = shares.dropna()
    return [
        label,
        len(shares),
        percent(shares.median()),
        percent(shares.max()),
        (shares > GOOD).sum(),
        (shares > BAD).sum(),
    ]


def _tail_table(rows: list[list[object]]) -> str:
    return markdown_table(["", "runs", "median", "worst", "above 5%", "above 20%"], rows)


def _generated_shares() -> pd.DataFrame:
    """A row for each generated problem that every agent has met."""
    runs = runs_of("unseen")
    return medians(runs[runs.problem.str.isdigit()]).dropna()


def generated() -> str:
    return _tail_table([_tail_row(str(agent), shares) for agent, shares in _generated_shares().items()])


def generated_wins() -> str:
    found, lines = _generated_shares(), []
    for agent in found.columns.drop("fitted"):
        won = found[found[agent] < found.fitted].map(percent)
        wins = ", ".join(f"{name} ({row[agent]} against {row.fitted})" for name, row in won.iterrows())
        lines.append(f"- `{agent}` beats `fitted` on {f'problem {wins}' if wins else 'no problem'}.\n")
    return "".join(lines)


def fitted_tail() -> str:
    own, unseen = (runs[runs.agent == "fitted"] for runs in map(runs_of, ("suite", "unseen")))
    runs, is_generated = pd.concat([own, unseen]), unseen.problem.str.isdigit()
    groups = {"the suite": own, "applied": unseen[~is_generated], "generated": unseen[is_generated], "all": runs}
    good, bad = runs[runs.share_missed <= GOOD], runs[runs.share_missed > BAD]
    return (
        f"{_tail_table([_tail_row(label, own.share_missed) for label, own in groups.items()])}\n"
        f"It warns in {bad.warned.sum()} of the {len(bad)} runs above 20%, and in {good.warned.sum()} of the "
        f"{len(good)} within 5%. Its own 95% interval covers the true objective in {runs.covered.sum():.0f} of all "
        f"{len(runs)} runs, of which {runs.share_missed.isna().sum()} have no share.\n"
    )


def _factor_at_a_tenth(runs: pd.DataFrame) -> str:
    """The geometric mean over problems and seeds. The problems share their seeds, so those are the units."""
    rank = runs.groupby("problem").dt.rank(method="dense")
    logs = np.log(runs.set_index(["problem", "seed"]).share_missed.clip(FLOOR, 1.0))
    changes = (logs[(rank == 1).to_numpy()] - logs[(rank == 2).to_numpy()]).groupby("seed").mean()
    low, high = np.exp(ttest_1samp(changes, 0).confidence_interval())
    return f"{np.exp(changes.mean()):.2f} ({low:.2f} to {high:.2f})"


def time_step() -> str:
    runs = runs_of("time-step")
    shown = medians(runs, ["problem", "dt"]).sort_index(ascending=[True, False]).map(percent)
    shown = shown.set_axis([f"{problem} at {dt:g}" for problem, dt in shown.index])
    shown.loc["factor at a tenth of dt"] = {agent: _factor_at_a_tenth(own) for agent, own in runs.groupby("agent")}
    return table(shown, "share missed")


def paper_tasks() -> str:
    def cell(runs: pd.DataFrame, worst: float) -> str:
        scores, failed = runs.score.mask(runs.failed == 1, worst), runs.failed.sum()
        low, high = ("fails" if bound is None else f"{bound:.3g}" for bound in median_interval(list(scores)))
        return f"{scores.median():.3g} ({low} to {high})" + f", and {failed} failed" * bool(failed)

    agents = runs_of("paper-tasks").groupby("agent", sort=False)
    tasks = {"ErgodicLQ-v0": np.inf, "MeanVariance-v0": -np.inf}
    rows = [[agent, *(cell(own[own.problem == each], tasks[each]) for each in tasks)] for agent, own in agents]
    return markdown_table(["agent", "regret on ErgodicLQ-v0", "Sharpe ratio on MeanVariance-v0"], rows)


def fitted_tasks() -> str:
    def cell(score: float, warned: bool) -> str:
        return f"{float(f'{score:.3g}'):,g}" + " (warns)" * warned

    tasks = runs_of("fitted-tasks").groupby("problem", sort=False)
    rows = [[task, "; ".join(map(cell, own.score, own.warned))] for task, own in tasks]
    return markdown_table(["task, steps and measure", "result of each seed"], rows)


def planner() -> str:
    runs = runs_of("planner")
    is_generated, is_ours = runs.problem.str.isdigit(), runs.problem.str.endswith("-v0")
    is_large = runs.problem.str.match(r"\d") & ~is_generated
    groups = {"the suite": is_ours, "applied": ~(is_generated | is_ours | is_large), "generated": is_generated}
    rows = [_tail_row(label, runs.share_missed[chosen]) for label, chosen in groups.items()]
    large = (f"{percent(run.share_missed)} on {run.problem}" for run in runs[is_large].itertuples())
    bad = runs[runs.share_missed > BAD]
    return (
        f"{_tail_table(rows)}\nIt warns in {bad.warned.sum()} of the {len(bad)} runs above 20%. Of the large problems, "
        f"it misses {', '.join(large)}. A plan takes {runs.cpu_seconds.median():.0f} CPU seconds in the median, and "
        f"at most {runs.cpu_seconds.max():.0f}.\n"
    )


def sindy() -> str:
    rival, ours = runs_of("sindy"), runs_of("suite")
    ours = ours[(ours.agent == "fitted") & ours.problem.isin(rival.problem)]
    return table(medians(pd.concat([ours, rival])).map(percent), "share missed")


def others() -> str:
    frame = pd.read_csv(DOCS / "results" / "others.csv")
    return markdown_table(list(frame.columns), [[f"`{script}`", result] for script, result in frame.to_numpy()])


PARTS = {
    each.__name__: each
    for each in (
        suite,
        baseline_wins,
        headline,
        sindy,
        generated,
        generated_wins,
        fitted_tail,
        time_step,
        paper_tasks,
        fitted_tasks,
        planner,
        others,
    )
}


def rewritten(page: str) -> str:
    return re.sub(
        r"(?s)(<!-- (?!end)(\S+) -->\n).*?(?=<!-- end -->)", lambda part: f"{part[1]}\n{PARTS[part[2]]()}\n", page
    )


def figures() -> dict[str, bytes]:
    cells = {
        key: [{"budget": STEPS, "failure": None, "figures": {"share_missed": each}} for each in own.share_missed]
        for key, own in runs_of("suite").groupby(["problem", "agent"], sort=False)
    }
    shares = headline_figure(Suite(range(1), cells))
    shares.legends[0].set_title("Large marks are medians, and a thin line joins the single runs")
    steps, problems = new_figure(9, 3), runs_of("time-step").groupby("problem")
    for axes, (problem, runs) in zip(steps.subplots(1, len(problems), sharey=True), problems, strict=True):
        for agent, own in runs.groupby("agent", sort=False):
            quartiles = own.share_missed.clip(upper=10).groupby(own.dt).quantile([0.25, 0.5, 0.75]).unstack()
            axes.loglog(quartiles[0.5], "o-", color=colour_of(agent), label=agent)
            axes.fill_between(quartiles.index, quartiles[0.25], quartiles[0.75], color=colour_of(agent), alpha=0.1)
        axes.set(title=problem, xlabel="dt", xlim=(2 * runs.dt.max(), runs.dt.min() / 2))
        axes.set_xticks(quartiles.index, map("{:g}".format, quartiles.index))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(lambda share, _: percent(share))
        axes.minorticks_off()
    steps.axes[0].set_ylabel("share missed")
    steps.legend(
        *axes.get_legend_handles_labels(), loc="outside right center", frameon=False, title="median and\nmiddle half"
    )
    return {"headline.png": png(shares), "time-step.png": png(steps)}


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(rewritten(path.read_text(encoding="utf-8")), encoding="utf-8")
    write_together(DOCS / "images", figures())
