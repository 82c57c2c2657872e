"""`anchored` beside the simple strategies on price files: long only, and otherwise with default settings.

Run: python benchmarks/anchored_markets.py [FILE ...] [--percent FILE ...] [--interest-rate FILE]

`sample:stocks` is always included, which needs the [data] extra. `--percent` is for files of percent returns.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

from ito_lab.backtest import backtest
from ito_lab.prices import load_prices
from ito_lab.rendering import markdown_table

SHOWN = ["anchored", "equal-weight", "minimum-variance", "plug-in"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--percent", nargs="+", default=[])
    parser.add_argument("--interest-rate", default=0.02)
    arguments = parser.parse_args()
    sources = dict.fromkeys(["sample:stocks", *arguments.files]) | dict.fromkeys(arguments.percent, "percent")
    warnings.simplefilter("ignore", UserWarning)
    rows, differences = [], []
    for source, returns in sources.items():
        history = load_prices(source, returns=returns, all_rows=True)
        result = backtest(history, agents=["anchored"], long_only=True, interest_rate=arguments.interest_rate)
        equal, dates = result.summary.loc["equal-weight"], result.wealth.index
        differences.append(equal.sharpe_difference)
        rows.append(
            [
                Path(source).stem,
                f"{dates[0]:%Y} to {dates[-1]:%Y}",
                *(f"{sharpe:.2f}" for sharpe in result.summary.loc[SHOWN, "annual_sharpe"]),
                f"{equal.sharpe_difference:+.3f} [{equal.difference_low:+.2f}, {equal.difference_high:+.2f}]",
                " / ".join(f"{turnover:.2f}" for turnover in result.summary.loc[SHOWN[:2], "annual_turnover"]),
            ]
        )
    print(markdown_table(["Market", "Traded", *SHOWN, "anchored less equal weight [95%]", "Their turnover"], rows))
    print(f"anchored less equal weight: {np.mean(differences):+.3f} on average, and {min(differences):+.3f} at worst")


if __name__ == "__main__":
    main()
