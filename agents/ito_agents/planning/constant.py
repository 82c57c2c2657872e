"""The best constant action, by the cross-entropy method. It needs no gradient, so it can find a distant reward."""

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.families.planned import holding
from ito_agents.models.model import Model
from ito_agents.models.rollout import PATHS, simulate

_ROUNDS, _ELITE = 6, PATHS // 8


def best_constant(model: Model, blank: Parameters, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each path holds its own action. The first are as widely spread as the rows of `actions`."""
    still = holding(blank, 0 * actions[0])
    for _ in range(_ROUNDS):
        noise = rng.standard_normal((PATHS, actions.shape[1]))
        tried = np.clip(actions.mean(axis=0) + 1.2 * actions.std(axis=0) * noise, *model.trusted_actions)
        paths = simulate(model, still, shake=lambda _, shape, held=tried: np.broadcast_to(held, shape))  # type: ignore[misc]
        actions = tried[np.argsort(-np.nan_to_num(paths.total, nan=-np.inf))[:_ELITE]]
    return actions.mean(axis=0)
