"""`score`: how good a policy is, against the optimum, a reference policy, or nothing."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.actions import Actions
from ito_envs.objectives import shortfall_terms
from ito_envs.solutions.ledger import standard_error
from ito_envs.solutions.model import Model, Refuted, Unsolvable, innermost, model_of
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.paths import Policy, Predicting, play, walk
from ito_envs.solutions.plain import best_constant, plain_of
from ito_envs.solutions.rare_jumps import rare_kinds, with_jump, without
from ito_envs.solutions.returns import FADED, Patience, Returns, natural_steps, returns_of
from ito_envs.solutions.solution import Solution
from ito_envs.solutions.solving import refute, solve

_EPISODES, _PLAYED_EPISODES, _MOST_EPISODES = 1024, 128, 20_000
_RISKY_EPISODES, _FEWEST_IN_A_TAIL = 16_384, 10  # only the worst few count
_MOST_CLIPPED = 0.002  # of an exploring policy's actions
_LONG = 1.0001e4 * FADED  # steps of a run that is announced
_PAIRED_STEPS = 4_096  # in a longer run, the optimum is not followed beside the policy
_WALKED, _PLAYED = Patience(enough=32_768, most=2**24), Patience(enough=2_048, most=16_384)


@dataclass(frozen=True)
class Score:
    """A policy's score. Each `_error` is a standard error, and a figure that cannot be had is None.

    Attributes:
        kind: "episodic", "discounted" or "ergodic". An ergodic objective is per unit of time.
        against: what `best` is the objective of: "optimum", "reference" or None.
        episodes: the number of paths.
        stable: whether the policy has a finite objective. If not, that is -inf, and the regret and share are inf.
            It is None, and they are NaN, where the simulation could not tell.
        objective: the task's own. Under a constraint it is the Lagrangian at the optimal multiplier. Without an optimum
            the multiplier is the target, or the environment's own where paths go through `env.step`.
            Under a measure of risk it is the mean of the worst `returns`.
        returns: what each path was paid: its sum of rewards, discounted if the task is, or their long-run average.
            Where the optimum is known, `objective` has far less noise than their mean.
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
    stable: bool | None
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
    returns: np.ndarray | None = field(default=None, repr=False, compare=False)


def _as_function(name: str, policy: Any) -> Policy:
    if isinstance(policy, Solution):
        return policy._model.actions.in_env(policy._act)
    if hasattr(policy, "predict"):
        return Predicting(policy)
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


def _remembers(policy: Policy, model: Model) -> bool:
    start = model.observe(0.0, model.starts(np.zeros((2, model.dynamics.noise_size))))
    return isinstance(policy, Predicting) and policy.remembers(start)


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
            return (plain := plain_of(model)) and model.actions.in_env(plain)
        space, inner = getattr(env, "single_action_space", env.action_space), innermost(env)
        same_spaces = space == inner.action_space and env.metadata.get("task") == inner.metadata.get("task")
        if same_spaces and getattr(inner, "plain_policy", None) is not None:
            return inner.plain_policy
        allowed, first = Actions.in_space(space), getattr(space, "start", 0)

        def numbered(policy: Policy) -> Policy:
            return lambda seen: first + allowed.in_env(policy)(seen)

        found = best_constant(lambda: lambda own, *more: play(env, numbered(own), *more), env.metadata, allowed, 4)
        return found and numbered(found)


def _compare(result: Score, own: Returns, best: Returns | None, plain: Returns | None) -> Score:
    """Add the figures that need other policies. Their paths are paired, so differences have little noise."""
    if plain is not None and plain.failure is None:
        result = replace(result, plain=float(plain.values.mean()), plain_error=plain.error)
    if best is None:
        return result
    if best.failure is not None:
        raise ValueError(f"The {result.against} has no finite objective to compare with. {best.failure}")
    regrets = best.values - own.values
    result = replace(result, best=float(best.values.mean()), regret=float(regrets.mean()))
    if result.stable:
        result = replace(result, regret_error=math.hypot(standard_error(regrets), own.doubt, best.doubt))
    if plain is None or plain.failure is not None:
        return _noted(result, "There is no share missed, because no plain policy has a finite objective.")
    gains = best.values - plain.values
    if not gains.mean() > 3 * standard_error(gains) + 10 * (result.solver_error or 0.0):
        return _noted(
            result, f"There is no share missed, because the {result.against} is not clearly above the plain policy."
        )
    share = float(regrets.mean() / gains.mean())
    doubts = own.doubt, share * plain.doubt, (1 - share) * best.doubt
    error = (
        math.hypot(standard_error(regrets - share * gains), *doubts) / float(gains.mean()) if result.stable else None
    )
    return replace(result, share_missed=share, share_missed_error=error)


def _gaps(model: Model | None, constraint: dict[str, Any], returns: Returns) -> np.ndarray:
    last = returns.last if model is None else model.observe(0.0, returns.last)
    return last[:, constraint["state_index"]] - constraint["target"]


def _noted(result: Score, note: str | None) -> Score:
    return replace(result, note=" ".join(filter(None, (result.note, note))) or None)


def _announce(steps: float) -> None:
    if steps > _LONG:
        warnings.warn(
            f"Scoring may follow its paths for about {steps:,.0f} steps, which takes minutes for each million. "
            "A larger dt would be quicker.",
            stacklevel=2,
        )


def _risk_of(env: Any) -> dict[str, Any] | None:
    """A wrapper that pays for a risk leaves it as `paid_risk`. Its payments hang on its past, so they are not used."""
    return env.metadata.get("risk") or env.metadata.get("paid_risk")


def _returns(
    env: Any, model: Model | None, solution: Solution | None, paths: int, seed: int, policy: Policy, is_own: bool = True
) -> Returns:
    policy = policy if model is None else model.actions.in_vectors(policy)
    if risk := _risk_of(env):
        ticks = play(env, policy, paths, seed) if model is None else walk(model, policy, paths, seed)
        found = returns_of(ticks, env.metadata)
        if found.failure:
            return found
        totals = found.values if env.metadata.get("risk") else found.last[:, -1]
        return replace(found, values=shortfall_terms(totals, risk["level"]), outcomes=totals)
    if model is None:
        is_discounted = env.metadata["discount_rate"] > 0
        patience = replace(_PLAYED, most=_WALKED.most) if is_discounted else _PLAYED
        with suppress(Unsolvable):
            patience = replace(patience, may_mix=not model_of(innermost(env)).changes_with_time)
        return returns_of(play(env, policy, paths, seed), env.metadata, patience=patience)

    # A yardstick that would take minutes to settle is left out.
    most = _WALKED.most if is_own or model.discount < 1 else 8 * _WALKED.enough

    def foresee() -> Returns:
        sketch = returns_of(walk(model, policy, paths, seed, pace=Pace(0.01)), model.metadata)
        _announce(0 if sketch.failure or sketch.steps > most else sketch.steps)
        return sketch

    rare = rare_kinds(model, policy)
    ticks = walk(model, policy, paths, seed, rig=partial(without, model, rare) if rare else None)
    may_mix = natural_steps(model.metadata) > _LONG and not model.changes_with_time
    patience = replace(_WALKED, most=most, foresee=foresee if model.discount == 1 else None, may_mix=may_mix)

    def with_rare_jumps(found: Returns) -> Returns:
        for kind in rare:
            found = found if found.failure else with_jump(found, model, solution, policy, rare, kind, seed)
        return found

    if solution is None:
        return with_rare_jumps(returns_of(ticks, model.metadata, patience=patience))
    try:
        found = solution._shortfalls(ticks, patience)
        found = with_rare_jumps(replace(found, values=found.values + solution._claim[0]))
        if found.failure is None and found.values.mean() - 5 * found.error > solution.objective + solution.error:
            raise Refuted(
                f"A policy earns {found.values.mean():.6g}, and the solver's best was {solution.objective:.6g}"
            )
    except Refuted as how:
        refute(env, policy, how)
        raise
    return found


def score(
    env: Any,
    policy: Any,
    *,
    reference: Any = None,
    episodes: int | None = None,
    seed: int = 0,
    temperature: float = 0.0,
) -> Score:
    """Measure a policy's objective, regret and share missed, with standard errors.

    Where `solve` finds the optimum, this sums the optimum's advantage along the policy's paths, which has far less
    noise than its rewards. Otherwise it sums the rewards. Every policy meets the same noise. A policy that beats the
    optimum makes the solver look again, or withdraw it.

    Args:
        env: an environment with itogym's metadata. It is left as it is.
        policy: a function from observations `(rows, size)` to actions `(rows, m)`, or an object with an agent's
            `predict`, whose memory is carried along each path. Actions are clipped to the bounds.
        reference: a policy to compare with where there is no optimum.
        episodes: the number of paths, up to 20,000. The default is 1,024, or 16,384 under a measure of risk. It is
            128 where they must go through `env.step`. A risk always gets enough for ten to lie in its tail.
        seed: chooses the noise.
        temperature: above 0, the policy draws its actions, earns the bonus for their entropy, and is measured against
            the exploratory optimum. It needs `predict` and `entropy`, as agents have.

    Returns:
        A `Score`. A policy that diverges gives one with `stable=False`, and raises nothing.
    """
    played = [_as_function("policy", policy), *([] if reference is None else [_as_function("reference", reference)])]
    model = _model_or_none(env)
    if model is not None and not temperature and any(_remembers(each, model) for each in played):
        model = None  # the quicker ways ask a policy about states out of turn
    usual = _PLAYED_EPISODES if model is None else _RISKY_EPISODES if env.metadata.get("risk") else _EPISODES
    paths = usual if episodes is None else checks.count("episodes", episodes)
    if not 2 <= paths <= _MOST_EPISODES:
        raise ValueError(f"episodes must be from 2 to {_MOST_EPISODES:,}, not {paths:,}. For more, average over seeds.")
    if risk := _risk_of(env):
        paths = max(paths, round(_FEWEST_IN_A_TAIL / (1 - risk["level"])))
    if not env.metadata["horizon"] and env.metadata["discount_rate"]:
        _announce(natural_steps(env.metadata))
    if checks.non_negative("temperature", temperature):
        if reference is not None:
            raise ValueError(
                "With a temperature, a policy is measured against the exploratory optimum. Drop reference."
            )
        return _while_exploring(env, policy, temperature, paths, seed)
    while True:
        with suppress(Refuted):  # the optimum has been replaced or withdrawn by then
            return _score(env, model, policy, reference, paths, seed)


def _while_exploring(env: Any, policy: Any, temperature: float, paths: int, seed: int) -> Score:
    if getattr(policy, "has_memory", False):
        raise ValueError("The exploratory optimum is for policies without a memory. Leave out temperature.")
    if not (hasattr(policy, "predict") and hasattr(policy, "entropy")):
        raise TypeError(
            f"With a temperature, policy needs predict(observations), which draws actions, and entropy(observations), "
            f"as our agents have. It is {policy!r:.80}."
        )
    solution = solve(env, temperature=temperature)
    model, clipped = solution._model, []

    def terms(count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        clipped.append(np.mean((actions <= model.low) | (actions >= model.high)) * (model.actions.choices is None))
        entropies = policy.entropy(model.observe(count * model.dt, states))
        return solution._advantages(count, states, actions) + temperature * model.dt * entropies

    draw = model.actions.in_vectors(lambda observations: policy.predict(observations, deterministic=False)[0])
    with np.errstate(all="ignore"):
        try:
            own = solution._shortfalls(walk(model, draw, paths, seed), _WALKED, terms)
        except Refuted as how:
            raise Unsolvable(f"{how}, so the exploratory optimum is not known.") from None
        if clipped and np.mean(clipped) > _MOST_CLIPPED:
            raise ValueError(
                f"{np.mean(clipped):.1%} of the policy's actions are clipped to a bound, so they lack the entropy "
                "that it states. Use a policy that stays within the bounds, such as policy='network', or widen them."
            )
        own = replace(own, values=own.values + solution._claim[0])
        result = replace(_figures(env, model, own, "optimum", None), solver_error=solution.error)
        best = replace(own, values=np.full(paths, solution.objective), doubt=0.0, failure=None)
        return replace(_compare(result, own, best, None), note=own.failure)


def _figures(env: Any, model: Model | None, own: Returns, against: str | None, optimum: Returns | None) -> Score:
    """Those of the policy alone. The `optimum`'s mean gap is zero, so its gaps on the same paths are pure noise."""
    stable = True if own.failure is None else False if own.is_unstable else None
    result = Score(env.metadata["objective"], against, len(own.values), stable, float(own.values.mean()))
    if not stable:
        return result
    result = replace(result, objective_error=own.error, returns=own.values if own.outcomes is None else own.outcomes)
    if not (constraint := env.metadata.get("constraint")):
        return result
    gaps = _gaps(model, constraint, own)
    if optimum is not None:
        noise = _gaps(model, constraint, optimum)
        gaps = gaps - noise * np.clip(np.cov(gaps, noise)[0, 1] / (noise.var(ddof=1) or 1.0), 0, 1)
    return replace(result, constraint_gap=float(gaps.mean()), constraint_gap_error=standard_error(gaps))


def _score(env: Any, model: Model | None, policy: Any, reference: Any, paths: int, seed: int) -> Score:
    act, solution, note = _as_function("policy", policy), None, None
    try:
        solution = solve(env)
    except Unsolvable as reason:
        note = str(reason)
    run = partial(_returns, env, model, solution, paths, seed)

    def remembered(name: str, each: Policy | None) -> Returns | None:
        memory, key = {} if model is None else model.memory, (name, paths, seed)
        if each is not None and key not in memory:
            memory[key] = run(each, is_own=False)
        return memory.get(key)

    with np.errstate(all="ignore"):
        own, best, against = run(act), None, None
        if solution is not None:
            against = "optimum"
            if policy is solution:
                best = own
            elif model is not None and (model.metadata["constraint"] or own.steps <= _PAIRED_STEPS):
                best = remembered("optimum", _as_function("optimum", solution))
            else:
                best = replace(own, values=np.full(len(own.values), solution.objective), doubt=0.0, failure=None)
        elif reference is not None:
            best, against = run(_as_function("reference", reference)), "reference"
        # Through `env.step` the search for a constant action is slow, so there it must be needed.
        plain = remembered("plain", plain_policy(env)) if model is not None or best is not None else None
        result = _figures(env, model, own, against, best if solution else None)
        result = replace(result, note=note, solver_error=solution.error if solution else None)
        return _compare(_noted(result, own.failure), own, best, plain)
