"""The problems beyond the paper's two, a file each. `gym.make("Merton-v0")` builds a `MertonEnv`."""

from ito_envs.problems.american_option import AmericanOptionEnv
from ito_envs.problems.balance import BalanceEnv
from ito_envs.problems.dividends import DividendsEnv
from ito_envs.problems.double_well import DoubleWellEnv
from ito_envs.problems.escape import EscapeEnv
from ito_envs.problems.execution import ExecutionEnv
from ito_envs.problems.harvest import HarvestEnv
from ito_envs.problems.hedging import HedgingEnv
from ito_envs.problems.kim_omberg import KimOmbergEnv
from ito_envs.problems.market_making import MarketMakingEnv
from ito_envs.problems.merton import MertonEnv
from ito_envs.problems.swing_up import SwingUpEnv

__all__ = [
    "AmericanOptionEnv",
    "BalanceEnv",
    "DividendsEnv",
    "DoubleWellEnv",
    "EscapeEnv",
    "ExecutionEnv",
    "HarvestEnv",
    "HedgingEnv",
    "KimOmbergEnv",
    "MarketMakingEnv",
    "MertonEnv",
    "SwingUpEnv",
]
