"""The `itogym` command and what it is built from: runs, studies, baselines, prices and backtests."""
