"""Who takes part in a comparison, and with which settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ito_agents.core.checks import check_choice
from ito_lab import user_code
from ito_lab.agents import AGENTS, KINDS, agent_kind
from ito_lab.agents.kinds import AgentKind, paper_agent
from ito_lab.extras import require_extra
from ito_lab.problems import Problem

UNTUNED = "-default"
PAPER = "paper"
NAMES = (PAPER, *AGENTS)


@dataclass(frozen=True)
class Entrant:
    """`name` labels the rows, `agent` is what `make_agent` takes, and `origin` says where the settings come from."""

    name: str
    agent: str
    settings: dict[str, Any]
    origin: str


def default_names(problem: Problem) -> list[str]:
    return [name for name, kind in KINDS.items() if kind.is_compared(problem)]


def full_name(name: str, metadata: Mapping[str, Any]) -> str:
    """Check a name, and replace `paper` by that of the paper's agent for this task."""
    if user_code.is_file_name(name):
        return name
    base = check_choice("agent", name.removesuffix(UNTUNED), NAMES)
    return name.replace(PAPER, paper_agent(metadata)) if base == PAPER else name


def stored_kind(name: str) -> AgentKind | None:
    """The row of a name that a folder holds. A user's own agent has none, and its file is not run."""
    return KINDS.get(name.removesuffix(UNTUNED))


def report_order(name: str) -> tuple[int, str]:
    """A user's own agents, then ours, then the baselines, each beside its untuned self."""
    kind = stored_kind(name)
    return -1 if kind is None else AGENTS.index(kind.name), name


def check_entrants(names: Sequence[str], given: Mapping[str, Any]) -> None:
    if not names:
        raise ValueError("There is no agent to compare. Name some, as in --agents newton,ppo.")
    for name in given:
        if name not in names:
            raise ValueError(f"There are settings for {name}, which is not compared. Add it to --agents.")
    for name in names:
        if (kind := stored_kind(name)) and kind.is_baseline:
            require_extra("sb3", f"The agent {name}")


def entrant(
    name: str,
    problem: Problem,
    steps: int,
    given: Mapping[str, Any] | None = None,
    *,
    search: str | None = None,
    action_scale: float | None = None,
) -> Entrant:
    """The settings are the tuned ones if the problem has any and the name does not end in `-default`, then `given`.

    `search` names the presets to use. By default they are the problem's own `tuned` ones, or else the suite's.
    """
    kind = agent_kind(name.removesuffix(UNTUNED))
    agent, settings = kind.spelt_out()
    searches = (problem.presets.get(each) for each in ([search] if search else ["tuned", "suite"]))
    found = next((each for each in searches if each and name in each["agents"]), None)
    tuned = None
    if found:
        ratio = found["dt"] / problem.metadata["dt"]
        tuned = problem.scaled(kind.at_time_step(found["agents"][name], ratio, steps), action_scale)
    origin = "given" if given else "default" if tuned is None else "tuned"
    return Entrant(name, agent, {**settings, **(tuned or {}), **(given or {})}, origin)
