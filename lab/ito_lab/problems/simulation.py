"""Evaluating a policy on any environment: by the solver's score, or by playing episodes where that cannot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ito_envs import solutions
from ito_envs.objectives import shortfall_terms
from ito_envs.purity import WATCHERS, obstacle
from ito_envs.solutions.episodes import play_episodes
from ito_lab.problems.measures import Evaluation, Figures, finite, standard_error, yardsticks
from ito_lab.problems.policies import Policy

_EPISODES = 128
_MOST_SCORED_EPISODES = 20_000


@dataclass(frozen=True)
class Request:
    """What to evaluate, and how. With `brief`, figures that take a simulation of their own are left out."""

    agent: Any
    policy: Policy
    reference: Policy | None
    exact: bool | None
    episodes: int | None
    seed: int
    brief: bool


def is_scorable(env: Any, episodes: int | None) -> bool:
    """Whether `solutions.score` takes this: flat boxes, our metadata, and a number of episodes within its limits."""
    spaces = (env.observation_space, env.action_space) if obstacle(env, WATCHERS) else ()  # ours all do
    return (
        all(isinstance(space, Box) and len(space.shape) == 1 for space in spaces)
        and env.metadata.keys() >= {"dt", "horizon", "discount_rate", "objective"}
        and 2 <= (episodes or 2) <= _MOST_SCORED_EPISODES
    )


def by_solver(env: Any, request: Request) -> Evaluation:
    score = solutions.score(
        env, request.policy, reference=request.reference, episodes=request.episodes, seed=request.seed
    )
    figures: Figures = {name: finite(getattr(score, name, None)) for name in yardsticks(None, None)}
    figures |= {"plain_objective": finite(score.plain), "solver_error": score.solver_error}
    figures["reference_objective" if score.against == "reference" else "optimal_objective"] = score.best
    if score.constraint_gap is not None:
        figures |= {"constraint_gap": score.constraint_gap, "constraint_gap_error": score.constraint_gap_error}

    result = Evaluation(
        figures, f"{score.episodes:,} simulated paths", is_settled=score.stable is not None, returns=score.returns
    )
    if score.against == "optimum":
        result.method += f", beside the optimum by {solutions.solve(env).method}"
        if request.reference is not None:
            result.warnings.append("The optimum is known, so the reference policy is not used.")
    if score.note and not score.stable:
        result.warnings.append(score.note)
    elif score.note:
        result.method += f". {score.note}"
    return result


def by_episodes(metadata: dict[str, Any], new_env: Callable[[], Any], request: Request) -> Evaluation:
    episodes = request.episodes or _EPISODES

    def outcomes(policy: Policy) -> np.ndarray:
        played = play_episodes(new_env, policy, episodes, request.seed)
        return played.returns / played.times if metadata.get("objective") == "ergodic" else played.discounted

    def objectives(found: np.ndarray) -> np.ndarray:
        return shortfall_terms(found, metadata["risk"]["level"]) if metadata.get("risk") else found

    own = objectives(returns := outcomes(request.policy))
    figures = yardsticks(own.mean(), standard_error(own))
    if request.reference is not None:
        others = objectives(outcomes(request.reference))
        figures |= {"regret": float((others - own).mean()), "regret_error": standard_error(others - own)}
        figures["reference_objective"] = float(others.mean())
    return Evaluation(
        figures, f"{episodes:,} episodes{'' if metadata.get('discount_rate') else ', undiscounted'}", returns=returns
    )
