"""How a solve can end."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np


class Outcome(StrEnum):
    """Agent files store a member's position, so add new ones at the end."""

    UNSOLVED = "unsolved"
    ROOT = "root"
    NO_CONVERGENCE = "no-convergence"
    OVERFLOW = "overflow"
    UNDETERMINED = "undetermined"
    FAR_FROM_DATA = "far-from-data"
    UNSTABLE = "unstable"
    UNEXPLAINED_VALUES = "unexplained-values"


CAUSES = {
    Outcome.NO_CONVERGENCE: "its steps did not settle",
    Outcome.OVERFLOW: "the conditions overflow",
    Outcome.UNDETERMINED: "the data do not determine every parameter",
    Outcome.FAR_FROM_DATA: "the only candidate lies far from the actions tried, on weak evidence",
    Outcome.UNSTABLE: "every policy that it came to lets the state run away",
    Outcome.UNEXPLAINED_VALUES: "the only candidate promises more than the rewards seen can explain",
}


class Solution(NamedTuple):
    """Where a solve ended. `covariance`, of the unknowns `vector`, is there wherever the conditions were met."""

    outcome: Outcome
    vector: np.ndarray
    covariance: np.ndarray | None = None

    @property
    def is_root(self) -> bool:
        return self.outcome is Outcome.ROOT
