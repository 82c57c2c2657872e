"""The table of agents: what each is, what it can do, and when it is chosen. A new agent is one row."""

from collections.abc import Callable, Mapping
from typing import Any

from ito_agents import (
    EMV,
    ErgodicActorCritic,
    FittedActorCritic,
    NewtonActorCritic,
    OfflineActorCritic,
    OnlineActorCritic,
    QLearning,
)
from ito_agents.core.task import read_task, unmet_need
from ito_agents.models.fitted.model import unfit_reason
from ito_lab.agents.kinds import AgentKind, Ours, PaperWithNetworks, Sb3, paper_agent
from ito_lab.agents.timing import is_timed
from ito_lab.problems import Problem
from ito_wrappers import ContinuousTime

_PAPER_OFFLINE_STEPS = 20_000 * 128 * 252
_PAPER_ERGODIC_STEPS = 100_000_000
_GYM_STEPS, _NETWORK_STEPS = 300_000, 10_000_000
_MOST_QUICK_ACTIONS = 12  # a Newton run's time grows with about the fourth power of their number
_PAPER_CLASSES: dict[str, Any] = {
    "offline": OfflineActorCritic,
    "online": OnlineActorCritic,
    "ergodic": ErgodicActorCritic,
}


def _uses_network(settings: Mapping[str, Any]) -> bool:
    families = (settings.get(role) for role in ("policy", "critic"))
    return any((family.get("name") if isinstance(family, Mapping) else family) == "network" for family in families)


def _newton_applies(problem: Problem) -> bool:
    """It needs a small Gaussian family and a positive temperature."""
    regularizer = problem.metadata.get("regularizer") or {}
    has_entropy = regularizer.get("name") in ("entropy", "sampled") and regularizer.get("temperature", 0) != 0
    return problem.has_paper_families and has_entropy


def _is_told_moments(agent: Any) -> bool:
    return isinstance(policy := agent.settings["policy"], Mapping) and "second_moments" in policy


def _newton_steps(agent: Any) -> int:
    """The error grows with the square of the number of actions. Steps beyond the replay's limit add little."""
    task = agent.task
    share = min(max(1.0, task.action_size**2 / (128 if _is_told_moments(agent) else 8)), 12.5)
    share *= 4 if task.target is not None and task.state_size > 1 else 1  # a factor's slopes need more
    return round(512 * share) * task.horizon_steps if task.horizon_steps else round(500 * share / task.dt)


def _newton_advice(agent: Any) -> list[str]:
    if agent.task.action_size <= _MOST_QUICK_ACTIONS * (2 if _is_told_moments(agent) else 1):
        return []
    return [
        f"With {agent.task.action_size} actions or assets, each of Newton's solves can take many minutes. "
        "Choose fewer (--assets), or use --agent offline. `itogym backtest` is quick on many assets."
    ]


def _paper_steps(one_action: int, several_actions: int | None = None) -> Callable[[Any], int]:
    def steps(agent: Any) -> int:
        if agent.engine == "gym":
            return _GYM_STEPS
        if _uses_network(agent.settings):
            return _NETWORK_STEPS
        return one_action if agent.task.action_size == 1 else several_actions or one_action

    return steps


def _paper_row(name: str, **fields: Any) -> AgentKind:
    return Ours(
        name=name,
        agent_class=_PAPER_CLASSES[name],
        is_compared=lambda problem: paper_agent(problem.metadata) == name and _newton_applies(problem),
        **fields,
    )


def _suits_others(problem: Problem) -> bool:
    """Whether it asks for nothing that only the fitted agent takes."""
    return is_timed(problem) and unmet_need(read_task(problem.env), ()) is None


def _fitted_applies(problem: Problem) -> bool:
    return unfit_reason(read_task(problem.env if is_timed(problem) else ContinuousTime(problem.env, 1.0))) is None


# The order is that of reports, and that in which rows are asked whether they are the default.
_ROWS = (
    Ours(
        name="newton",
        summary="the root of the paper's conditions, for a small family",
        agent_class=NewtonActorCritic,
        colour="#1f5fbf",
        takes_logs=True,
        steps=_newton_steps,
        is_default=_newton_applies,
        is_compared=_newton_applies,
        advice=_newton_advice,
    ),
    Ours(
        name="fitted",
        summary="an actor-critic on a diffusion that is fitted to the transitions",
        agent_class=FittedActorCritic,
        colour="#0b2e6b",
        takes_logs=True,
        suits_log=lambda task: unfit_reason(task) is None,
        is_default=_fitted_applies,
        is_compared=lambda problem: is_timed(problem) and _fitted_applies(problem),
        in_suite=True,
    ),
    Ours(
        name="q-learning",
        summary="model-free, with networks and replay",
        agent_class=QLearning,
        colour="#5aa02c",
        takes_logs=True,
        suits_log=lambda task: True,
        steps=lambda agent: round(50_000 * agent.settings["time_scale"] / agent.task.dt),
        is_default=lambda problem: _suits_others(problem) or not is_timed(problem),
        is_compared=lambda problem: _suits_others(problem) and not _fitted_applies(problem),
        in_suite=True,
    ),
    _paper_row(
        "offline",
        summary="the paper's algorithm that updates after each batch of episodes",
        colour="#7b4fb5",
        objectives=("episodic", "discounted"),
        steps=_paper_steps(_PAPER_OFFLINE_STEPS, _PAPER_OFFLINE_STEPS // 10),
    ),
    _paper_row(
        "online",
        summary="the paper's algorithm that updates at every step",
        colour="#17a2c4",
        objectives=("episodic", "discounted"),
        steps=_paper_steps(5_040_000),
    ),
    _paper_row(
        "ergodic",
        summary="the paper's algorithm for the long-run average",
        colour="#7b4fb5",
        objectives=("ergodic",),
        steps=_paper_steps(_PAPER_ERGODIC_STEPS),
    ),
    Ours(
        name="emv",
        summary="Wang and Zhou's algorithm for the portfolio",
        agent_class=EMV,
        colour="#666666",
        objectives=("episodic",),
        steps=_paper_steps(_PAPER_OFFLINE_STEPS, _PAPER_OFFLINE_STEPS // 10),
    ),
    PaperWithNetworks(
        name="network",
        summary="the paper's algorithm for the task, with networks",
        classes=_PAPER_CLASSES,
        colour="#1b9e77",
        steps=_paper_steps(_NETWORK_STEPS),
        is_compared=_suits_others,
        in_suite=True,
    ),
    Sb3(
        name="ppo",
        summary="PPO",
        colour="#e6550d",
        is_default=lambda problem: True,
        steps=lambda agent: 100_000,
        is_compared=lambda problem: True,
        in_suite=True,
    ),
    Sb3(
        name="ppo-linear",
        summary="PPO with a linear policy",
        variant_of="ppo",
        fixed={"net_arch": {"pi": [], "vf": [64, 64]}},
        colour="#d9a400",
        steps=lambda agent: 100_000,
        is_compared=lambda problem: True,
    ),
    Sb3(
        name="a2c",
        summary="A2C",
        colour="#8c564b",
        steps=lambda agent: 100_000,
        is_compared=lambda problem: not problem.has_continuous_actions,
    ),
    Sb3(
        name="sac",
        summary="SAC",
        colour="#c51b3a",
        steps=lambda agent: 20_000,
        is_compared=lambda problem: problem.has_continuous_actions,
        in_suite=True,
    ),
    Sb3(name="td3", summary="TD3", colour="#e377c2", steps=lambda agent: 20_000),
)
KINDS: dict[str, AgentKind] = {kind.name: kind for kind in _ROWS}
