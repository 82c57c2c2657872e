"""What the two investment problems share."""

from typing import Any

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace
from ito_envs.diffusion import Params


def check_risk_aversion(value: Any) -> float:
    if checks.positive("risk_aversion", value) == 1:
        raise ValueError("Power utility is undefined at risk_aversion=1. For logarithmic utility, use 1.01.")
    return float(value)


def utility(params: Params, logarithm: Array) -> Array:
    """x^(1 - g) / (1 - g), from log(x)."""
    power = 1 - params["risk_aversion"]
    return array_namespace(logarithm).exp(power * logarithm) / power


def log_growth(params: Params, share: Array, premium: Array) -> Array:
    """The drift of log wealth, with `share` of it kept in a stock that earns `premium` over cash."""
    return params["interest_rate"] + share * premium - (share * params["sigma"]) ** 2 / 2
