"""Rewrite the tables of docs/results.md and README.md, and draw their figures, from docs/results/*.csv.

    python docs/scripts/results.py

Each generated part stands between `<!-- name -->` and `<!-- end -->`.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ito_lab.compare.plots import colour_of
from ito_lab.compare.suite import STEPS, Suite, geometric_mean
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
        lines.append(f"- {'A' if lost else 'No'} baseline beats `{agent}` on {lost or 'any problem'}.")
    mean = percent(geometric_mean(list(best), cap=1.0))
    return "\n".join([*lines, f"- The best baseline of each problem has a capped geometric mean of {mean}.\n"])


def headline() -> str:
    runs = runs_of("suite")
    found, worst = means(medians(runs)), medians(runs).max()
    rows = [[agent, percent(found[agent]), percent(worst[agent])] for agent in found.index]
    return markdown_table(["agent", "capped geometric mean", "worst problem"], rows)


def _tail_row(label: str, shares: pd.Series) -> list[object]:
    shares = shares.dropna()
    tails = (shares.median(), shares.quantile(0.9, interpolation="higher"), shares.max())
    return [label, len(shares), *map(percent, tails), (shares > GOOD).sum(), (shares > BAD).sum()]


def _tail_table(rows: list[list[object]]) -> str:
    return markdown_table(["", "runs", "median", "ninth decile", "worst", "above 5%", "above 20%"], rows)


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


def _time_steps() -> pd.DataFrame:
    others, usual = runs_of("time-step"), runs_of("suite")
    usual = usual[usual.problem.isin(others.problem) & usual.agent.isin(others.agent)]
    return medians(pd.concat([others, usual]), ["problem", "dt"]).sort_index(ascending=[True, False])


def time_step() -> str:
    shown = _time_steps().map(percent)
    return table(shown.set_axis([f"{problem} at {dt:g}" for problem, dt in shown.index]), "share missed")


def paper_tasks() -> str:
    runs = runs_of("paper-tasks")

    def cell(own: pd.DataFrame) -> str:
        known, failed = own.score.dropna().round(5), own.failed.sum()
        spread = f"{known.median():.3g} ({known.min():.3g} to {known.max():.3g})" if len(known) else ""
        return spread + f", and {failed} failed" * bool(failed)

    cells = runs.groupby(["agent", "problem"], sort=False)[["score", "failed"]].apply(cell).unstack(sort=False)
    names = {"ErgodicLQ-v0": "regret on ErgodicLQ-v0", "MeanVariance-v0": "Sharpe ratio on MeanVariance-v0"}
    return table(cells.rename(columns=names), "agent")


def sindy() -> str:
    rival, ours = runs_of("sindy"), runs_of("suite")
    ours = ours[(ours.agent == "fitted") & ours.problem.isin(rival.problem)]
    return table(medians(pd.concat([ours, rival])).map(percent), "share missed")


def as_it_is(name: str) -> Callable[[], str]:
    def part() -> str:
        frame = pd.read_csv(DOCS / "results" / f"{name}.csv", dtype=str, keep_default_na=False)
        return markdown_table(list(frame.columns), frame.to_numpy().tolist())

    return part


PARTS = {
    each.__name__: each
    for each in (suite, baseline_wins, headline, generated, generated_wins, fitted_tail, time_step, paper_tasks, sindy)
} | {name: as_it_is(name) for name in ("fitted-tasks", "planner", "others")}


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
    steps, problems = new_figure(9, 3), _time_steps().clip(upper=10).groupby("problem")
    for axes, (problem, found) in zip(steps.subplots(1, len(problems), sharey=True), problems, strict=True):
        for agent in found.columns:
            axes.loglog(found.index.get_level_values("dt"), found[agent], "o-", color=colour_of(agent), label=agent)
        axes.set(title=problem, xlabel="dt")
        axes.invert_xaxis()
    steps.axes[0].set_ylabel("share missed")
    steps.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return {"headline.png": png(shares), "time-step.png": png(steps)}


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(rewritten(path.read_text(encoding="utf-8")), encoding="utf-8")
    write_together(DOCS / "images", figures())
