"""The result of an evaluation, and the statistics that every problem's shares."""

import math
from dataclasses import dataclass, field

import numpy as np

EVALUATION_SEED = 2_718_281_828  # above every seed that an agent gives an environment
YARDSTICKS = ("objective", "regret", "share_missed")

Figures = dict[str, float | None]


@dataclass
class Evaluation:
    """How well a policy's mean action does.

    Attributes:
        figures: Numbers by name. Every problem has `objective`, `regret` and `share_missed`, each with its standard
            error under `<name>_error`, and `optimal_objective` and `plain_objective`. None stands where there is no
            number, and `method` or `warnings` then says why.
        method: How the figures were found, such as "exact".
        warnings: What a user must know before believing the figures.
        terminal_wealth: A sample of it, for the portfolio.
        returns: What each simulated path was paid, where there are such paths.
        is_settled: False if the simulation could not tell the objective, which is then no sign of a poor policy.
    """

    figures: Figures
    method: str
    warnings: list[str] = field(default_factory=list)
    terminal_wealth: np.ndarray | None = None
    is_settled: bool = True
    returns: np.ndarray | None = None


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def standard_error(samples: np.ndarray) -> float | None:
    return finite(samples.std(ddof=1) / math.sqrt(len(samples))) if len(samples) > 1 else None


def yardsticks(
    objective: float | None, error: float | None, best: float | None = None, plain: float | None = None
) -> Figures:
    """The figures that every problem has, where `best` and `plain` are exact.

    regret = best - objective        share_missed = regret / (best - plain)
    """
    objective, plain = finite(objective), finite(plain)
    regret = None if objective is None or best is None else best - objective
    gain = None if best is None or plain is None or best <= plain else best - plain
    return {
        "objective": objective,
        "objective_error": None if objective is None else error,
        "regret": regret,
        "regret_error": None if regret is None else error,
        "share_missed": None if regret is None or gain is None else regret / gain,
        "share_missed_error": None if regret is None or gain is None or error is None else error / gain,
        "optimal_objective": best,
        "plain_objective": plain,
    }


def tail_warnings(samples: np.ndarray, what: str) -> list[str]:
    squares = np.sort((samples - samples.mean()) ** 2)
    if squares[-max(1, len(squares) // 100) :].sum() <= squares.sum() / 2 or squares.mean() < 1e-18:
        return []
    return [f"Heavy tails: 1% of the simulated paths hold over half the variance of {what}, so a sample may mislead."]
