"""Agents by their command-line names. `table.py` says what each is; nothing else in the lab asks for a name."""

from collections.abc import Mapping
from typing import Any

from ito_agents import Task
from ito_agents.core.checks import check_choice
from ito_lab import user_code
from ito_lab.agents.kinds import AgentKind
from ito_lab.agents.own import OwnKind
from ito_lab.agents.table import KINDS
from ito_lab.problems import Problem, open_problem

AGENTS = tuple(KINDS)
BASELINES = tuple(name for name, kind in KINDS.items() if kind.is_baseline)


def agent_kind(name: str) -> AgentKind:
    """The row of the table for a name, or one for a class of the user's own, named as `file.py:Class`."""
    if user_code.is_file_name(name):
        return OwnKind(name=name, summary="an agent of your own")
    return KINDS[check_choice("agent", name, AGENTS)]


def default_agent(problem: Problem, settings: Mapping[str, Any]) -> str:
    """The first row of the table that offers itself for this problem. No setting changes that."""
    chosen = next(kind for kind in KINDS.values() if kind.is_default(problem))
    objective = problem.metadata.get("objective")
    for setting in (each for each in settings if not chosen.takes(each)):
        if able := [name for name, kind in KINDS.items() if kind.takes(setting) and objective in kind.objectives]:
            raise ValueError(
                f"The default agent for this problem, {chosen.name}, has no setting {setting!r}. "
                f"Choose one that has: --agent {' or '.join(able)}."
            )
    return chosen.name


def default_steps(name: str, agent: Any) -> int:
    """The paper's budget for the paper's agents, and elsewhere one that takes well under a few minutes."""
    return agent_kind(name).steps(agent)


def _checked(settings: Mapping[str, Any]) -> dict[str, Any]:
    if "seed" in settings:
        raise ValueError("The seed is no setting of an agent. Use --seed.")
    return dict(settings)


def agent_for(name: str, problem: Problem, *, seed: int, settings: Mapping[str, Any]) -> Any:
    """Besides an agent's own settings, ours take `engine`, and `copies` to learn on a vector environment."""
    return agent_kind(name).make(problem, seed, _checked(settings))


def make_agent(
    name: str, env_id: str, env_arguments: Mapping[str, Any], *, seed: int, settings: Mapping[str, Any]
) -> Any:
    return agent_for(name, open_problem(env_id, dict(env_arguments)), seed=seed, settings=settings)


def check_takes_logs(name: str) -> None:
    if not agent_kind(name).takes_logs:
        able = [each for each, kind in KINDS.items() if kind.takes_logs]
        raise ValueError(
            f"{name} learns only from actions that it chose itself, so it cannot learn from a log. "
            f"Use --agent {' or '.join(able)}."
        )


def default_log_agent(task: Task) -> str:
    """The first row of the table that offers itself for a log of this task."""
    return next(name for name, kind in KINDS.items() if kind.suits_log(task))


def make_log_agent(name: str, task: Task, *, seed: int, settings: Mapping[str, Any]) -> Any:
    """An agent without an environment, ready for `learn_from`."""
    check_takes_logs(name)
    return agent_kind(name).make_for_task(task, seed, _checked(settings))
