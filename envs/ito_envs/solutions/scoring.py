"""`score`: how good a policy is, against the optimum, a reference policy, or nothing."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.solutions.model import Model, Unsolvable, innermost, model_of
from ito_envs.solutions.paths import Policy, play, walk
from ito_envs.solutions.plain import best_constant, plain_of
from ito_envs.solutions.returns import Returns, returns_of, standard_error
from ito_envs.solutions.solution import Solution
from ito_envs.solutions.solving import solve

_EPISODES, _PLAYED_EPISODES, _MOST_EPISODES = 1024, 128, 20_000


@dataclass(frozen=True)
class Score:
    """A policy's score. Each `_error` is a standard error, and a figure that cannot be had is None.

    Attributes:
        kind: "episodic", "discounted" or "ergodic". An ergodic objective is per unit of time.
        against: what `best` is the objective of: "optimum", "reference" or None.
        episodes: the number of paths.
        stable: whether the policy has a finite objective. If not, that is -inf, and the regret and share are inf.
        objective: the task's own. Under a constraint it is the Lagrangian at the optimal multiplier. Without an optimum
            the multiplier is the target, or the environment's own where paths go through `env.step`.
        best: the objective of the optimum or of the reference.
        plain: the objective of the plain policy.
        regret: `best - objective`.
        share_missed: `regret / (best - plain)`, where `best` is clearly above `plain`.
        objective_error, plain_error, regret_error, share_missed_error, constraint_gap_error: the standard errors.
        solver_error: the optimum's own bound on its error, which the standard errors leave out.
        constraint_gap: the mean of the constrained variable at the horizon, less its target.
        note: why there is no optimum, no finite objective or no share.
    """

    kind: str
    against: str | None
    episodes: int
    stable: bool
    objective: float
    objective_error: float | None = None
    best: float | None = None
    plain: float | None = None
    plain_error: float | None = None
    regret: float | None = None
    regret_error: float | None = None
    share_missed: float | None = None
    share_missed_error: float | None = None
    solver_error: float | None = None
    constraint_gap: float | None = None
    constraint_gap_error: float | None = None
    note: str | None = None


def _as_function(name: str, policy: Any) -> Policy:
    if isinstance(policy, Solution):
        return policy._act
    if hasattr(policy, "predict"):
        return lambda observations: policy.predict(observations, deterministic=True)[0]
    if not callable(policy):
        raise TypeError(f"{name} must be a function of a batch of observations, or have predict. It is {policy!r:.80}.")
    return policy


def _model_or_none(env: Any) -> Model | None:
    with suppress(Unsolvable):
        return model_of(env)
    missing = [name for name in ("dt", "horizon", "discount_rate", "objective") if name not in env.metadata]
    if missing:
        raise ValueError(
            f"env.metadata lacks {', '.join(missing)}. Wrap the environment in ito_wrappers.ContinuousTime."
        )
    return None


def plain_policy(env: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """The policy that the share missed is measured from: the one that `env` states, or else the best constant action.

    Args:
        env: an environment with itogym's metadata. The best constant action is found by simulating it.

    Returns:
        A function from a batch of observations to a batch of actions, or None if no constant action has a finite
        objective.
    """
    model = _model_or_none(env)
    with np.errstate(all="ignore"):
        if model is not None:
            return plain_of(model)
        space, inner = getattr(env, "single_action_space", env.action_space), innermost(env)
        same_spaces = space == inner.action_space and env.metadata.get("task") == inner.metadata.get("task")
        if same_spaces and getattr(inner, "plain_policy", None) is not None:
            return inner.plain_policy
        return best_constant(partial(play, env), env.metadata, space.low.astype(float), space.high.astype(float), 4)


def _compare(result: Score, own: Returns, best: Returns | None, plain: Returns | None) -> Score:
    """Add the figures that need other policies. Their paths are paired, so differences have little noise."""
    if plain is not None and plain.failure is None:
        result = replace(result, plain=float(plain.values.mean()), plain_error=standard_error(plain.values))
    if best is None:
        return result
    if best.failure is not None:
        raise ValueError(f"The {result.against} has no finite objective to compare with. {best.failure}")
    regrets = best.values - own.values
    result = replace(result, best=float(best.values.mean()), regret=float(regrets.mean()))
    if result.stable:
        result = replace(result, regret_error=standard_error(regrets))
    if plain is None or plain.failure is not None:
        return _noted(result, "There is no share missed, because no plain policy has a finite objective.")
    gains = best.values - plain.values
    if not gains.mean() > 3 * standard_error(gains) + 2 * (result.solver_error or 0.0):
        return _noted(
            result, f"There is no share missed, because the {result.against} is no better than the plain policy."
        )
    share = float(regrets.mean() / gains.mean())
    error = standard_error(regrets - share * gains) / float(gains.mean()) if result.stable else None
    return replace(result, share_missed=share, share_missed_error=error)


def _gaps(model: Model | None, constraint: dict[str, Any], returns: Returns) -> np.ndarray:
    last = returns.last if model is None else model.observe(0.0, returns.last)
    return last[:, constraint["state_index"]] - constraint["target"]


def _noted(result: Score, note: str | None) -> Score:
    return replace(result, note=" ".join(filter(None, (result.note, note))) or None)


def score(env: Any, policy: Any, *, reference: Any = None, episodes: int | None = None, seed: int = 0) -> Score:
    """Measure a policy's objective, regret and share missed, with standard errors.

    Where `solve` finds the optimum, this sums the optimum's advantage along the policy's paths, which has far less
    noise than its rewards. Otherwise it sums the rewards. Every policy meets the same noise.

    Args:
        env: an environment with itogym's metadata. It is left as it is.
        policy: a function from observations `(rows, size)` to actions `(rows, m)`, or an object with an agent's
            `predict`. Actions are clipped to the bounds.
        reference: a policy to compare with where there is no optimum.
        episodes: the number of paths, up to 20,000. The default is 1,024, or 128 where they must go through
            `env.step`.
        seed: chooses the noise.

    Returns:
        A `Score`. A policy that diverges gives one with `stable=False`, and raises nothing.
    """
    act, model = _as_function("policy", policy), _model_or_none(env)
    paths = (
        (_PLAYED_EPISODES if model is None else _EPISODES) if episodes is None else checks.count("episodes", episodes)
    )
    if not 2 <= paths <= _MOST_EPISODES:
        raise ValueError(f"episodes must be from 2 to {_MOST_EPISODES:,}, not {paths:,}. For more, average over seeds.")
    solution, note = None, None
    try:
        solution = solve(env)
    except Unsolvable as reason:
        note = str(reason)

    def run(each: Policy) -> Returns:
        if solution is None:
            ticks = play(env, each, paths, seed) if model is None else walk(model, each, paths, seed)
            return returns_of(ticks, env.metadata)
        shortfalls = solution._shortfalls(each, paths, seed)
        return replace(shortfalls, values=shortfalls.values + solution._claim[0])

    def remembered(name: str, each: Policy | None) -> Returns | None:
        memory, key = {} if model is None else model.memory, (name, paths, seed)
        if each is not None and key not in memory:
            memory[key] = run(each)
        return memory.get(key)

    with np.errstate(all="ignore"):
        own, best, against = run(act), None, None
        if solution is not None:
            best, against = remembered("optimum", solution._act), "optimum"
        elif reference is not None:
            best, against = run(_as_function("reference", reference)), "reference"
        # Through `env.step` the search for a constant action is slow, so there it must be needed.
        plain = remembered("plain", plain_policy(env)) if model is not None or best is not None else None
        result = Score(env.metadata["objective"], against, len(own.values), own.failure is None, -math.inf, note=note)
        if solution is not None:
            result = replace(result, solver_error=solution.error)
        if result.stable:
            result = replace(result, objective=float(own.values.mean()), objective_error=standard_error(own.values))
        constraint = env.metadata.get("constraint")
        if constraint and result.stable:
            gaps = _gaps(model, constraint, own)
            if solution is not None and best is not None:  # the optimum's mean gap is zero, so its gaps are pure noise
                noise = _gaps(model, constraint, best)
                gaps = gaps - noise * np.clip(np.cov(gaps, noise)[0, 1] / (noise.var(ddof=1) or 1.0), 0, 1)
            result = replace(result, constraint_gap=float(gaps.mean()), constraint_gap_error=standard_error(gaps))
        return _compare(_noted(result, own.failure), own, best, plain)
