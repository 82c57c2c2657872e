"""The same problem in steps of half the length, to see how much its optimum owes to `dt`."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ito_envs.diffusion import EulerMaruyama
from ito_envs.solutions.model import Unsolvable, innermost, model_of
from ito_envs.solutions.solution import Solution
from ito_envs.solutions.solving import solve


def solve_at_half_dt(env: Any) -> Solution:
    """Find the optimum that the environment would have with steps of half its `dt`.

    Unless an exit is watched on dates, the optimum in continuous time lies about as far again from `solve(env)`'s.

    Args:
        env: as for `solve`. It is left as it is.

    Returns:
        A `Solution`.

    Raises:
        Unsolvable: as `solve` does, and for an exact step that does not depend on `params["dt"]`.
    """
    model, finer = model_of(env), copy.copy(innermost(env))
    simulator, dt = finer.simulator, model.dt / 2
    params = {**simulator.params, "dt": dt}
    if not isinstance(model.dynamics.transition, EulerMaruyama):
        actions = np.clip(model.rest + 0.1, model.low, model.high)
        step = (0.0, model.start, actions, np.ones(model.dynamics.brownian_size))
        if np.array_equal(*(np.append(*simulator.transition(each, *step)) for each in (simulator.params, params))):
            raise Unsolvable("The exact step does not depend on params['dt'], so it has no shorter form.")
    finer.simulator = replace(simulator, params=params, horizon_steps=model.steps and 2 * model.steps)
    finer.metadata = {**finer.metadata, "dt": dt}
    return solve(finer)
