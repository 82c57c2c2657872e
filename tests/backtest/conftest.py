import numpy as np
import pandas as pd
import pytest

from ito_lab.backtest import BacktestSettings, backtest


def _simulate(rows, names=("A", "B"), *, seed=0, periods=12, mu=0.15, sigma=0.2, correlation=0.5):
    """Geometric Brownian prices, on month ends or on weekdays."""
    rng = np.random.default_rng(seed)
    common, own = rng.standard_normal((rows, 1)), rng.standard_normal((rows, len(names)))
    noise = correlation**0.5 * common + (1 - correlation) ** 0.5 * own
    steps = (mu - sigma**2 / 2) / periods + sigma / periods**0.5 * noise
    dates = pd.date_range("1700-01-31", periods=rows, freq="ME" if periods == 12 else "B", name="date")
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates, list(names))


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture(scope="session")
def prices():
    """Five years to learn on and two and a half to trade. The names are not in alphabetical order."""
    return _simulate(91, ["B", "A"]).set_axis(pd.date_range("2010-01-31", periods=91, freq="ME", name="date"))


@pytest.fixture(scope="session")
def settings():
    """Tests that keep the window, the budget and two assets share one compilation."""
    return BacktestSettings(window=5, agent_settings={"newton": {"steps": 6000}})


@pytest.fixture(scope="session")
def result(prices, settings):
    return backtest(prices, settings, wealth=1000)
