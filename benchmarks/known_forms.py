"""Estimators that are told a problem's equations, and find only its market's numbers. They show what noise alone costs.

Each takes transitions, and returns arguments for `gym.make`. Of the true numbers, they are `told` only the costs, the
limits and the interest rate.
"""

import numpy as np
from scipy.optimize import minimize

from ito_agents.core.transitions import Transitions
from ito_envs.diffusion import Params


def mean_variance(rows: Transitions, told: Params) -> dict[str, float]:
    dt, returns = rows.dt[0], (rows.next_state - rows.state) / rows.action
    mu, sigma = np.log1p(returns.mean()) / dt, np.log1p(returns).std() / dt**0.5
    return {"mu": mu, "sigma": sigma, "interest_rate": 0.0}  # the returns are discounted already


def kim_omberg(rows: Transitions, told: Params) -> dict[str, float]:
    dt, premium, share = rows.dt[0], rows.state[:, 1], rows.action[:, 0]
    growth, change = (rows.next_state - rows.state).T
    slope, level = np.polyfit(premium, change / dt, 1)
    of_premium = change - (level + slope * premium) * dt
    # Wealth's drift has no unknown but the variance, which the scatter alone gives well.
    surplus = (growth - (told["interest_rate"] + share * premium) * dt) / share
    sigma = surplus.std() / dt**0.5
    return {
        "sigma": sigma,
        "reversion": -slope,
        "mean_premium": -level / slope,
        "premium_volatility": of_premium.std() / dt**0.5,
        "correlation": np.corrcoef(surplus + share * sigma**2 * dt / 2, of_premium)[0, 1],
    }


def market_making(rows: Transitions, told: Params) -> dict[str, float]:
    """By the likelihood of the inventory's changes. A step with a fill on each side looks like one with none."""
    dt, inventory, change = rows.dt[0], rows.state[:, 0], (rows.next_state - rows.state)[:, 0]
    has_room = np.column_stack([inventory, -inventory]) < told["max_inventory"] - 0.5

    def surprise(numbers: np.ndarray) -> float:
        bid, ask = (has_room * numbers[0] * np.exp(-numbers[1] * rows.action)).T
        up, down = bid * (1 - ask), ask * (1 - bid)
        return -np.log(np.select([change > 0.5, change < -0.5], [up, down], 1 - up - down)).mean()

    chance, decay = minimize(surprise, [0.5, 1.0], method="Nelder-Mead", bounds=[(0.01, 0.99), (0.01, 10)]).x
    return {"arrival_rate": chance / dt, "fill_decay": decay}


ESTIMATORS = {"MeanVariance-v0": mean_variance, "KimOmberg-v0": kim_omberg, "MarketMaking-v0": market_making}
