"""Reading price histories as vendors and spreadsheets save them."""

from ito_lab.prices.history import PriceHistory
from ito_lab.prices.loading import load_prices

__all__ = ["PriceHistory", "load_prices"]
