"""`solve`: choose between the closed forms and the grid."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.linear_quadratic import ErgodicLQEnv
from ito_envs.mean_variance import MeanVarianceEnv
from ito_envs.problems import KimOmbergEnv, MarketMakingEnv, MertonEnv
from ito_envs.solutions.bounds import within_bounds
from ito_envs.solutions.coordinates import CoordinateSolution
from ito_envs.solutions.exploring import GaussianExploration
from ito_envs.solutions.factor import FactorSolution
from ito_envs.solutions.grid.solver import solve_on_grid
from ito_envs.solutions.grid.visits import visit
from ito_envs.solutions.investment import KimOmbergSolution, MertonSolution
from ito_envs.solutions.linear_quadratic import quadratic_problem
from ito_envs.solutions.market_making import MarketMakingSolution
from ito_envs.solutions.mean_variance import MeanVarianceSolution
from ito_envs.solutions.model import Hopeless, Model, Refuted, Unsolvable, innermost, model_of
from ito_envs.solutions.paths import Policy
from ito_envs.solutions.quadratic import QuadraticSolution, recognise
from ito_envs.solutions.solution import Solution

_FORMULAS: dict[type, Callable[[Model], Solution]] = {
    MertonEnv: MertonSolution,
    KimOmbergEnv: KimOmbergSolution,
    MarketMakingEnv: MarketMakingSolution,
}


def _check_kind(model: Model) -> None:
    dynamics = model.dynamics
    if model.metadata["risk"]:
        raise Unsolvable("The solver does not take a measure of risk.")
    if dynamics.irregular:
        raise Unsolvable("The steps vary in length, so there is no time grid to solve. Solve it with regular steps.")
    if dynamics.observation is not None and dynamics.state_of is None:
        raise Unsolvable("The observation may hide part of the state. If it does not, give the Diffusion a state_of.")
    if model.steps is None and model.changes_with_time:
        raise Unsolvable("The problem changes with time, but has no horizon. Give it one, or make time a state.")


def _closed_form(model: Model, env: Any) -> Solution | None:
    """Only the class itself gets its formula, since a subclass may have changed anything."""
    if type(env) in _FORMULAS:
        return _FORMULAS[type(env)](model)
    if type(env) is MeanVarianceEnv:
        return FactorSolution(model) if env.has_factor else MeanVarianceSolution(model, env)
    if type(env) is ErgodicLQEnv:
        return QuadraticSolution(model, lambda _: quadratic_problem(env), 0 * model.start, np.ones_like(model.start))
    return None if model.metadata["constraint"] else recognise(model)


def _solve(model: Model, env: Any, hint: np.ndarray | None) -> Solution:
    _check_kind(model)
    if model.coordinate is not None:
        return CoordinateSolution(model, _solve(model.coordinate, env, None if hint is None else hint.reshape(-1, 1)))
    preface = ""
    try:
        solution = _closed_form(model, env) if hint is None else None
        if solution is not None:
            return within_bounds(solution)
    except Hopeless:
        raise
    except Refuted:
        pass
    except Unsolvable as reason:
        preface = f"{reason} "
    try:
        return solve_on_grid(model, hint)
    except Unsolvable as reason:
        raise Unsolvable(f"{preface}{reason}") from None


def _explore(model: Model, env: Any, temperature: float) -> Solution:
    _check_kind(model)
    if model.actions.stops:
        raise Unsolvable("A stop takes no time, so it earns no bonus for exploring. Leave out the temperature.")
    with suppress(Unsolvable, Refuted):
        if (optimum := _closed_form(model, env)) is not None:
            return GaussianExploration(within_bounds(optimum), temperature)
    return solve_on_grid(model, temperature=temperature)


def _remember(model: Model, env: Any, hint: np.ndarray | None = None, temperature: float = 0.0) -> None:
    try:
        with np.errstate(all="ignore"):
            found = _explore(model, innermost(env), temperature) if temperature else _solve(model, innermost(env), hint)
    except Unsolvable as reason:
        found = str(reason)  # type: ignore[assignment]
    model.memory[temperature or "solution"] = found


def refute(env: Any, policy: Policy, how: Refuted) -> None:
    """`policy` has shown the remembered optimum to be wrong. Look again where it goes, once."""
    model = model_of(env)
    is_second = "refuted" in model.memory
    model.memory.clear()
    model.memory["refuted"] = True
    if not is_second:
        _remember(model, env, visit(model, policy)[0])
    if is_second or isinstance(model.memory["solution"], str):
        model.memory["solution"] = (
            f"{how}, so the optimum is not known. Tighter bounds on the actions, or a start near the states that this "
            "policy visits, would help the solver."
        )


def solve(env: Any, *, temperature: float = 0.0) -> Solution:
    """Find the optimum of an environment on its own time grid: by a closed form if one holds, and else on a grid.

    A grid takes up to two state variables besides time, and two actions. The result is remembered for the
    last few environments, so asking again is free.

    Args:
        env: an environment built on a `Diffusion`. It may be a vector environment, or have wrappers that leave the
            problem alone. It is neither reset nor stepped.
        temperature: above 0, the optimum is the exploratory one, which is also paid so much per unit of time for the
            entropy of its actions. The environment's own temperature is not used.

    Returns:
        A `Solution`, with `predict`, `value`, `advantage`, `objective` and `error`. With a temperature it is an
        `Exploration`.

    Raises:
        Unsolvable: a `ValueError` that says why there is no optimum, or why it cannot be computed.
    """
    model = model_of(env)
    if (key := checks.non_negative("temperature", temperature) or "solution") not in model.memory:
        _remember(model, env, temperature=temperature)
    if isinstance(model.memory[key], str):
        raise Unsolvable(model.memory[key])
    return model.memory[key]
