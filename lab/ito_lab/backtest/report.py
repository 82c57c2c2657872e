"""A backtest in words and tables, for the terminal and for a page."""

import math
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ito_lab.backtest import plots
from ito_lab.backtest.settings import CASH, EVERY_ASSET, BacktestSettings
from ito_lab.backtest.tables import BacktestTables
from ito_lab.prices.frequency import gaps_in_days
from ito_lab.rendering import Page, terminal_table
from ito_lab.tables.request import counted, listed

Table = tuple[list[str], list[list[str]]]


def money(amount: float, scale: float) -> str:
    """With cents for a real account, and with more digits for a wealth near 1."""
    return f"{amount:z,.{max(2, 4 - math.floor(math.log10(scale)))}f}"


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _interval(estimate: float, low: float, high: float, form: str) -> str:
    return _number(estimate, form) + ("" if math.isnan(low) else f" [{low:{form}}, {high:{form}}]")


def _years(years: float) -> str:
    return f"{years:.3g} year{'' if years == 1 else 's'}"


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.6g}%"


def _bounds(words: str, given: float | Mapping[str, float] | None) -> list[str]:
    if given is None:
        return []
    by_name = given if isinstance(given, Mapping) else {EVERY_ASSET: given}
    return [f"{'each asset' if name == EVERY_ASSET else name} {words} {_percent(by_name[name])}" for name in by_name]


def describe(settings: BacktestSettings, *, with_target: bool = True) -> str:
    rate, spread, every = settings.interest_rate, settings.borrow_spread, settings.rebalance_every
    if isinstance(rate, Mapping):
        span = f"from {_percent(min(rate.values()))} to {_percent(max(rate.values()))}"
        cash = f"Cash earns a changing rate, {span}, and borrowing costs {_percent(spread)} more."
    else:
        cash = f"Cash earns {_percent(rate)}, and borrowing costs {_percent(rate + spread)}."
    timing = every if isinstance(every, str) else "every row" if every == 1 else f"every {every} rows"
    if settings.delay:
        timing += f", and fill {counted(settings.delay, 'row')} after they are decided"
    limits = [
        "Long only" if settings.long_only else "Short sales allowed",
        "no cap on leverage" if settings.max_leverage is None else f"leverage at most {settings.max_leverage:g}",
        *_bounds("at most", settings.max_weight),
        *_bounds("at least", settings.min_weight),
    ]
    reference = settings.reference
    if not isinstance(reference, str):
        reference = listed(f"{name} {_percent(weight)}" for name, weight in reference.items())
    target = f" Target {_percent(settings.target_return)} a year." * with_target
    return (
        f"Window {_years(settings.window)}, horizon {_years(settings.horizon)}, {settings.periods_per_year:g} rows a "
        f"year.{target} {cash} Trades cost {_percent(settings.cost)}, {timing}. {listed(limits)}. "
        f"Reference: {reference}."
    )


def _opening(result: BacktestTables) -> str:
    dates, assets = result.wealth.index, counted(len(result.settings.assets or ()), "asset")
    return (
        f"Traded {assets} from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, starting with "
        f"{result.initial_wealth:,.10g}. {describe(result.settings)}"
    )


def _table(result: BacktestTables, columns: dict[str, Any]) -> Table:
    rows = [
        [row.Index + (" (ruined)" if row.ruined else ""), *(cell(row) for cell in columns.values())]
        for row in result.summary.itertuples()
    ]
    return ["strategy", *columns], rows


def returns_table(result: BacktestTables) -> Table:
    return _table(
        result,
        {
            "return": lambda row: _number(row.annual_return, "z.1%"),
            "volatility": lambda row: _number(row.annual_volatility, ".1%"),
            "Sharpe [95%]": lambda row: _interval(row.annual_sharpe, row.sharpe_low, row.sharpe_high, "z.2f"),
            f"{result.summary.index[0]} less this [95%]": lambda row: _interval(
                row.sharpe_difference, row.difference_low, row.difference_high, "+z.2f"
            ),
            "target met": lambda row: f"{row.targets_met} of {row.horizons}",
        },
    )


def trading_table(result: BacktestTables) -> Table:
    return _table(
        result,
        {
            "final wealth": lambda row: money(row.final_wealth, result.initial_wealth),
            "gross exposure": lambda row: f"{row.gross_exposure:.2f}",
            "net exposure": lambda row: f"{row.net_exposure:z.2f}",
            "turnover a year": lambda row: f"{row.annual_turnover:.2f}",
            "costs a year": lambda row: f"{row.annual_cost:.2%}",
        },
    )


def risk_table(result: BacktestTables) -> Table:
    return _table(
        result,
        {
            "max drawdown": lambda row: f"{row.max_drawdown:.1%}",
            "expected shortfall": lambda row: _number(row.expected_shortfall, "z.2%"),
            "beta": lambda row: _number(row.beta, "z.2f"),
            "tracking error": lambda row: _number(row.tracking_error, ".1%"),
        },
    )


def _percent_table(table: pd.DataFrame, labels: list[str], form: str) -> Table:
    rows = [
        [label, *(_number(value, form) for value in row)] for label, row in zip(labels, table.to_numpy(), strict=True)
    ]
    return [table.index.name, *table.columns], rows


def _years_table(result: BacktestTables) -> Table:
    """The first and last year are marked if they lack more days than holidays explain."""
    dates, years = result.wealth.index, list(result.years.index)
    days = pd.Series(gaps_in_days(dates)).groupby(dates.year[1:]).sum()
    labels = [
        f"{year}{' (part)' if days[year] < 0.95 * 365 and year in (years[0], years[-1]) else ''}" for year in years
    ]
    return _percent_table(result.years, labels, "z.1%")


def verdict(summary: pd.DataFrame) -> str:
    """Say who won, and where the interval of a difference leaves out zero."""
    lead, sharpes = summary.index[0], summary.loc[~summary["ruined"], "annual_sharpe"].dropna()
    if sharpes.empty:
        return "No strategy both took a risk and survived, so none has a Sharpe ratio to rank."
    best = sharpes.index[sharpes > sharpes.max() - 1e-9]
    sentences = [f"Highest Sharpe ratio: {listed(best)}."]
    if summary.at[lead, "ruined"]:
        return f"{sentences[0]} {lead} was ruined."
    # Cash has no Sharpe ratio: to beat it is to have a positive one.
    bounds = summary.loc[~summary["ruined"], ["difference_low", "difference_high"]].set_axis(["low", "high"], axis=1)
    bounds.loc[CASH] = summary.loc[lead, ["sharpe_low", "sharpe_high"]].to_numpy(dtype=float)
    groups = {
        "is ahead of": bounds["low"] > 0,
        "is behind": bounds["high"] < 0,
        "cannot be told from": (bounds["low"] <= 0) & (bounds["high"] >= 0),
    }
    if parts := [f"{words} {listed(bounds.index[chosen])}" for words, chosen in groups.items() if chosen.any()]:
        sentences.append(f"At the 95% level, {lead} {'; it '.join(parts)}.")
    return " ".join(sentences)


_LEGEND = (
    "Return, volatility and Sharpe ratio are per year and net of costs. A dash marks what is undefined, such as the "
    "Sharpe ratio of a strategy that takes no risk."
)
_RISK_LEGEND = (
    "Expected shortfall is the mean loss on the worst 5% of rows. Beta is how much a strategy moves with the "
    "reference, and tracking error the volatility of their difference."
)


def wrapped(text: str) -> str:
    return textwrap.fill(text, 110, break_on_hyphens=False)


def terminal_text(result: BacktestTables) -> str:
    tables = [terminal_table(*table(result)) for table in (returns_table, risk_table, trading_table)]
    return "\n\n".join(
        [wrapped(_opening(result)), *tables, wrapped(f"{_LEGEND} {_RISK_LEGEND}"), wrapped(verdict(result.summary))]
    )


def _horizons_table(result: BacktestTables) -> Table:
    rows = []
    for (start, end), horizon in result.horizons.groupby(["start", "end"]):
        if start < end:
            marks = [" ✓" if is_met else "" for is_met in horizon["target_met"].fillna(False)]
            returns = [
                f"{mark} {value:z.1%}".strip() if wealth > 0 else "-"
                for value, wealth, mark in zip(horizon["return"], horizon["start_wealth"], marks, strict=True)
            ]
            unfinished = " (unfinished)" if horizon["target_met"].isna().all() else ""
            rows.append([f"{start:%Y-%m-%d} to {end:%Y-%m-%d}{unfinished}", *returns])
    return ["horizon", *result.summary.index], rows


def page(result: BacktestTables) -> Page:
    report = Page(f"Backtest of {result.history.source}")
    report.paragraph(_opening(result))
    report.paragraph(verdict(result.summary))
    report.table(*returns_table(result))
    report.paragraph(
        f"{_LEGEND} Intervals come from a paired block bootstrap. They do not allow for having tried several settings."
    )
    if cautions := [*result.history.warnings, *result.warnings]:
        report.heading("Warnings")
        for line in cautions:
            report.paragraph(line)
    report.heading("The strategies")
    for name, line in result.descriptions.items():
        report.paragraph(f"{name}: {line}")
    report.heading("Wealth, risk and trading")
    report.table(*risk_table(result))
    report.paragraph(_RISK_LEGEND)
    report.table(*trading_table(result))
    report.paragraph(
        "Exposure is the mean sum of the weights: gross of their sizes, net with their signs. "
        "Turnover and costs are shares of wealth, with purchases and sales both counted."
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the page's text has the names in full
        report.figure(plots.paths_figure(result), "Wealth, drawdown, exposure, turnover and costs of each strategy")
        report.figure(plots.weights_figure(result), f"The weights of {result.summary.index[0]}")
    report.heading("Return in each year")
    report.table(*_years_table(result))
    report.heading("What each asset contributed")
    report.paragraph("An asset's weight times its return, on average per year. A column adds up to the mean return.")
    report.table(*_percent_table(result.contributions, list(result.contributions.index), "z.2%"))
    report.heading("Return in each horizon")
    report.paragraph("A tick marks a target that was met. The target is for the mean return, and is no promise.")
    report.table(*_horizons_table(result))
    report.heading("The prices")
    for line in result.history.summary(with_warnings=False).splitlines():
        report.paragraph(line.strip())
    return report
