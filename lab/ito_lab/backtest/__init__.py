"""Walk-forward backtests on a price history, and the allocation that they lead to today."""

from ito_lab.backtest.allocation import Allocation, allocate
from ito_lab.backtest.result import BacktestResult
from ito_lab.backtest.settings import BacktestSettings
from ito_lab.backtest.walk import backtest

__all__ = ["Allocation", "BacktestResult", "BacktestSettings", "allocate", "backtest"]
