"""How much of a true edge `anchored` captures on simulated markets, and how much it loses where there is none.

Run: python benchmarks/anchored_simulated.py [--markets 200] [--first-seed 0] [--significance 0.15]

Each market has five assets with one common factor, and ten years of prices. The Sharpe ratios are the true ones of
the weights that `allocate` gives, before costs.
"""

import argparse
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ito_lab.backtest import allocate
from ito_lab.prices import PriceHistory
from ito_lab.rendering import markdown_table

ASSETS, YEARS, INTEREST = 5, 10, 0.02
EQUAL = np.full(ASSETS, 1 / ASSETS)


def market(rng: np.random.Generator, noncentrality: float) -> tuple[np.ndarray, np.ndarray]:
    """Mean excess returns and covariances per year. The alphas against equal weight point in a random direction."""
    loadings = rng.uniform(0.1, 0.2, ASSETS)
    covariance = np.outer(loadings, loadings) + np.diag(rng.uniform(0.1, 0.3, ASSETS) ** 2)
    betas = covariance @ EQUAL / (EQUAL @ covariance @ EQUAL)
    alphas = np.linalg.cholesky(covariance) @ rng.standard_normal(ASSETS)
    alphas -= betas * (EQUAL @ alphas)
    alphas *= math.sqrt(noncentrality / YEARS / (alphas @ np.linalg.solve(covariance, alphas)))
    return betas * rng.uniform(0.3, 0.6) * math.sqrt(EQUAL @ covariance @ EQUAL) + alphas, covariance


def history(rng: np.random.Generator, means: np.ndarray, covariance: np.ndarray, periods: int) -> PriceHistory:
    rows = YEARS * periods + 1
    steps = rng.multivariate_normal((means + INTEREST - np.diag(covariance) / 2) / periods, covariance / periods, rows)
    dates = pd.date_range("2000-01-31", periods=rows, freq="ME" if periods == 12 else "D")
    prices = pd.DataFrame(np.exp(steps.cumsum(axis=0)), dates, list("ABCDE"))
    return PriceHistory(prices, periods, is_frequency_given=True)


def gains(seed: int, noncentrality: float, periods: int, **settings: Any) -> tuple[float, float]:
    """What `anchored` adds to equal weight's Sharpe ratio, and what knowing the alphas would add without limits."""
    rng = np.random.default_rng(seed)
    means, covariance = market(rng, noncentrality)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Each row counts")  # the dates are only labels
        found = allocate(history(rng, means, covariance, periods), cost=0, **settings).weights.to_numpy()
    learnt, equal, best = (
        weights @ means / math.sqrt(weights @ covariance @ weights)
        for weights in (found, EQUAL, np.linalg.solve(covariance, means))
    )
    return learnt - equal, best - equal


def mean_and_error(values: np.ndarray, form: str) -> str:
    return f"{values.mean():{form}} ± {values.std(ddof=1) / math.sqrt(len(values)):{form.lstrip('+')}}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--significance", type=float)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.markets)
    own = {} if arguments.significance is None else {"anchored": {"significance": arguments.significance}}
    rows = []
    for name, periods, cap in (("daily", 252, 2.0), ("monthly", 12, 2.0), ("monthly", 12, None)):
        edge, none = (
            np.array([gains(seed, size, periods, max_leverage=cap, agent_settings=own) for seed in seeds])
            for size in (16, 0)
        )
        captured = mean_and_error(edge[:, 0] / edge[:, 1], ".1%")
        rows.append([name, str(cap).lower(), captured, mean_and_error(none[:, 0], "+.3f")])
    print(markdown_table(["Prices", "Cap on leverage", "Share of the edge captured", "Change without an edge"], rows))


if __name__ == "__main__":
    main()
