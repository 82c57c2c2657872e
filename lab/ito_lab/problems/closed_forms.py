"""What the problems with a closed form share."""

import math
from typing import Any

import numpy as np

from ito_envs.purity import obstacle


def is_unchanged(env: Any, kind: type) -> bool:
    """Whether the closed forms of `kind` describe `env`."""
    return obstacle(env) is None and type(env.unwrapped) is kind and not env.metadata.get("irregular_steps")


def log_variances(covariance: np.ndarray) -> Any:
    """As the Gaussian families hold them: each entry's variance given the earlier entries."""
    return 2 * np.log(np.diag(np.linalg.cholesky(covariance))) if covariance.any() else []


def power_of_two(ratio: float) -> float:
    """The nearest one, so that a small change of a parameter leaves a preset as it is."""
    return 2.0 ** round(math.log2(ratio)) if 0 < ratio < math.inf else 1.0
