"""From a data frame of prices to a backtest, and to today's trades. The prices are made up."""

import numpy as np
import pandas as pd

from ito_lab.backtest import allocate, backtest

dates = pd.date_range("1995-01-31", "2024-12-31", freq="ME")
drift, volatility = np.array([0.12, 0.05]), np.array([0.16, 0.05])
noise = np.random.default_rng(0).standard_normal((len(dates), 2))
steps = (drift - volatility**2 / 2) / 12 + volatility / 12**0.5 * noise
prices = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates, ["Stocks", "Bonds"])  # or the path of your file

result = backtest(prices, agents=["anchored"], reference={"Stocks": 0.6, "Bonds": 0.4}, long_only=True)
print(result, end="\n\n")  # result.save("my-backtest") writes the tables and report.html

print(allocate(prices, result.settings, holdings={"Stocks": 20, "cash": 30_000}, whole_units=True))
