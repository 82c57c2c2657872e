"""A table's rows: each cell's runs beside the printed figures, the plug-in estimator and the optimum."""

import math
import statistics
from collections.abc import Mapping, Sequence

from scipy.special import stdtrit

from ito_envs import MeanVarianceEnv, solutions
from ito_lab.reproduce.plan import Plan, by_cell
from ito_lab.reproduce.printed import FIGURES, PRINTED_RUNS, ROUNDING, Cell, printed_table
from ito_lab.reproduce.runs import Data, has_diverged

CONFIDENCE = 0.95
NEAR = 0.05  # a figure is reproduced within this share of the printed one, or within sampling error


def average_and_spread(name: str, values: Sequence[float]) -> Data:
    """`statistics` sums exactly, so the variance of a run that nearly diverged does not overflow here."""
    return {
        name: statistics.mean(values) if values else None,
        f"{name}_sd": statistics.stdev(values) if len(values) > 1 else None,
    }


def sampling_margin(spread: float, runs: int, printed_spread: float) -> float:
    """How far two averages of the same quantity may differ by chance: Welch's interval, plus the paper's rounding."""
    ours, theirs = spread / math.sqrt(runs), printed_spread / math.sqrt(PRINTED_RUNS)
    error = math.hypot(ours, theirs)
    freedom = 1 / ((ours / error) ** 4 / (runs - 1) + (theirs / error) ** 4 / (PRINTED_RUNS - 1))
    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * error + ROUNDING


def _verdicts(row: Data, finished: int) -> Data:
    """A cell with a diverged run neither meets nor reproduces the paper's."""
    if row["paper_sharpe"] is None or finished < 2:
        failed = False if row["diverged"] and row["paper_sharpe"] is not None else None
        return {"sharpe_margin": None, "sharpe_vs_paper": None, "meets_paper": failed, "reproduced": failed}
    names = ("mean", "sharpe")
    gap = {name: row[name] - row[f"paper_{name}"] for name in names}
    margin = {name: sampling_margin(row[f"{name}_sd"], finished, row[f"paper_{name}_sd"]) for name in names}
    side = "within" if abs(gap["sharpe"]) <= margin["sharpe"] else "above" if gap["sharpe"] > 0 else "below"
    near = all(abs(gap[name]) <= max(margin[name], NEAR * row[f"paper_{name}"]) for name in names)
    return {
        "sharpe_margin": margin["sharpe"],
        "sharpe_vs_paper": side,
        "meets_paper": side != "below" and not row["diverged"],
        "reproduced": near and not row["diverged"],
    }


def _wealth(results: Sequence[Data], prefix: str = "") -> Data:
    """A policy that holds nothing has no Sharpe ratio. It gains nothing, so it counts as zero."""
    figures: Data = {}
    for name in ("mean", "variance", "sharpe"):
        figures.update(average_and_spread(prefix + name, [result[name] or 0.0 for result in results]))
    means = [result["mean"] for result in results]
    figures[f"{prefix}median_mean"] = statistics.median(means) if means else None
    figures[f"{prefix}max_mean"] = max(means, default=None)
    return figures


def _row(plan: Plan, cell: Cell, results: Sequence[Data]) -> Data:
    assert plan.protocol.table is not None
    (mu, sigma), finished = cell, [result for result in results if not has_diverged(result, *cell)]
    market = MeanVarianceEnv(mu=mu, sigma=sigma)
    optimum = solutions.mean_variance_optimum(market)
    best = solutions.mean_variance_value(market, optimum.policy.mean_action())
    printed = printed_table(plan.protocol.table).get(cell, {})
    row = {
        "table": plan.protocol.table,
        "agent": plan.agent,
        "mu": mu,
        "sigma": sigma,
        **_wealth(finished),
        "rho": round((mu - market.interest_rate) / sigma, 12),
        "steps": max((result["steps"] for result in finished), default=None),
        "runs": len(results),
        "diverged": len(results) - len(finished),
        "restarted": sum(result["restarts"] > 0 for result in finished),
        "wrong_sign": sum((result["sharpe"] or 0.0) < 0 for result in finished),
        **{f"paper_{name}": printed.get(name) for name in FIGURES},
        **_wealth([result["plug_in"] for result in finished or results], "plug_in_"),
        "optimal_mean": best.mean,
        "optimal_variance": best.variance,
        "optimal_sharpe": optimum.sharpe,
    }
    comparable = finished and row["plug_in_sharpe"] > 0
    row["ratio_to_plug_in"] = row["sharpe"] / row["plug_in_sharpe"] if comparable else None
    return {**row, **_verdicts(row, len(finished))}


def table_rows(plan: Plan, results: Mapping[str, Data]) -> list[Data]:
    """Averages leave out the diverged runs, and the plug-in's leave out the same paths."""
    return [_row(plan, cell, of_cell) for cell, of_cell in by_cell(results).items()]
