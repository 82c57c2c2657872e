"""The suite: every problem of `ito_envs`, each scored by the share missed, as one study."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ito_agents.core.checks import check_choice
from ito_lab.agents import KINDS
from ito_lab.compare.entrants import check_entrants, entrant, full_name, report_order, stored_kind
from ito_lab.compare.plan import Plan, check_makes, problem_versions, trial_arguments
from ito_lab.compare.results import run_warnings
from ito_lab.compare.staleness import Versions
from ito_lab.compare.statistics import median_interval
from ito_lab.problems import open_problem, suite_ids
from ito_lab.problems.measures import finite
from ito_lab.study import Run, read_study

NAME = "suite"
FORMAT_VERSION = 1
STEPS = 25_000
FLOOR = 0.001  # below this a share missed is within the solver's own error
BEST_BASELINE = "best baseline"

Data = dict[str, Any]

_SCORE = "share_missed"


def problem_id(name: str) -> str:
    """The id of one of the suite's problems, which may be given without its version and in any case."""
    ids = {form.lower(): each for each in suite_ids() for form in (each, each.rpartition("-v")[0])}
    return ids.get(name.lower()) or check_choice("problem", name, suite_ids())


def suite_budgets(steps: int | None, exceptions: Mapping[str, int]) -> dict[str, int]:
    """Each problem's budget, in steps."""
    return dict.fromkeys(suite_ids(), steps or STEPS) | {problem_id(name): each for name, each in exceptions.items()}


def plan_suite(
    budgets: Mapping[str, int],
    *,
    problems: Sequence[str] | None = None,
    agents: Sequence[str] | None = None,
    seeds: range = range(5),
    agent_settings: Mapping[str, Data] | None = None,
    folder: Path | None = None,
) -> Plan:
    """The runs share nothing but the format, so problems, agents, seeds and budgets may all be added later."""
    ids = list(budgets if problems is None else dict.fromkeys(map(problem_id, problems)))
    if not ids:
        raise ValueError("There is no problem to run. Name some, as in --problems Merton-v0,Escape-v0.")
    names = [name for name, kind in KINDS.items() if kind.in_suite] if agents is None else list(dict.fromkeys(agents))
    given = agent_settings or {}
    check_entrants(names, given)
    runs = []
    for env_id in ids:  # a problem's runs stand together, so that a worker solves it once and moves on
        problem, steps = open_problem(env_id, {}), budgets[env_id]
        for name in names:
            who = entrant(full_name(name, problem.metadata), problem, steps, given.get(name), search=NAME)
            try:
                check_makes(who, env_id, {})
            except ValueError as error:
                raise ValueError(f"{name} on {env_id}: {error} --problems chooses the problems.") from None
            labels = {"problem": env_id, "agent": name, "settings": who.origin, "budget": steps}
            arguments = trial_arguments(env_id, {}, _SCORE, who, steps, 1, labels) | problem_versions(env_id, problem)
            runs += [Run(f"{env_id} {name} steps={steps} seed={seed}", {**arguments, "seed": seed}) for seed in seeds]
    # The report covers the stored problems that are not asked for too.
    others = [{"env": each, **problem_versions(each, open_problem(each, {}))} for each in budgets if each not in ids]
    return Plan(folder or Path("runs") / f"compare-{NAME}", {NAME: FORMAT_VERSION}, runs, Versions(runs, others))


def share_of(run: Data) -> float:
    """A failed run ranks below every other."""
    return math.inf if run["failure"] is not None else run["figures"][_SCORE]


def geometric_mean(shares: Sequence[float], cap: float = math.inf) -> float:
    return math.exp(statistics.fmean(math.log(min(max(share, FLOOR), cap)) for share in shares))


@dataclass(frozen=True)
class Suite:
    """The runs of each problem and agent, in the order of the report."""

    seeds: range
    cells: dict[tuple[str, str], list[Data]]

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(problem for problem, _ in self.cells))

    @property
    def agents(self) -> list[str]:
        return sorted({agent for _, agent in self.cells}, key=report_order)

    def budget(self, problem: str) -> int:
        return next(runs[0]["budget"] for (each, _), runs in self.cells.items() if each == problem)

    def medians(self) -> dict[str, dict[str, float]]:
        """The median share missed by agent and problem, and the least of the baselines' where there are several."""
        found: dict[str, dict[str, float]] = {agent: {} for agent in self.agents}
        for (problem, agent), runs in self.cells.items():
            found[agent][problem] = statistics.median(map(share_of, runs))
        baselines = [shares for agent, shares in found.items() if (kind := stored_kind(agent)) and kind.is_baseline]
        if len(baselines) > 1:
            shared = [problem for problem in self.problems if all(problem in shares for shares in baselines)]
            found[BEST_BASELINE] = {problem: min(shares[problem] for shares in baselines) for problem in shared}
        return found

    def geometric_means(self, cap: float = math.inf) -> dict[str, float | None]:
        """None for an agent that lacks one of the problems: a mean over fewer would not compare."""
        return {
            agent: geometric_mean(list(shares.values()), cap) if len(shares) == len(self.problems) else None
            for agent, shares in self.medians().items()
        }

    def rows(self) -> list[Data]:
        return [{"problem": problem, "agent": agent, **_summary(runs)} for (problem, agent), runs in self.cells.items()]

    def warnings(self) -> list[str]:
        return run_warnings({f"{agent} on {problem}": runs for (problem, agent), runs in self.cells.items()})


def _summary(runs: list[Data]) -> Data:
    def median(values: list[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return statistics.median(known) if known else None

    shares, failed = list(map(share_of, runs)), sum(run["failure"] is not None for run in runs)
    return {
        "settings": runs[0]["settings"],
        "steps": runs[0]["budget"],
        "runs": len(runs),
        "failed": failed,
        "warned": sum(bool(run["warnings"]) for run in runs),
        "share_missed": finite(statistics.median(shares)),
        "least_share_missed": finite(min(shares)),
        "most_share_missed": finite(max(shares)),
        "evaluation_error": median([run["figures"].get(f"{_SCORE}_error") for run in runs]),
        "cpu_seconds": median([run["curve"][-1]["cpu_seconds"] for run in runs if run["curve"]]),
        **dict(zip(("share_missed_low", "share_missed_high"), median_interval(shares), strict=True)),
        "share_failed": failed / len(runs),
    }


def read_suite(folder: Path, budgets: Mapping[str, int], seeds: range) -> Suite:
    """Every problem and agent that the folder holds at these budgets and seeds."""
    settings, results = read_study(folder)
    if settings.get(NAME) != FORMAT_VERSION:
        raise ValueError(f"{folder} holds no suite that this release can read. Choose another --out.")
    runs = [run for run in results.values() if run["seed"] in seeds and run["budget"] == budgets.get(run["problem"])]
    order = list(budgets)
    cells: dict[tuple[str, str], list[Data]] = {}
    for run in sorted(runs, key=lambda run: (order.index(run["problem"]), report_order(run["agent"]), run["seed"])):
        cells.setdefault((run["problem"], run["agent"]), []).append(run)
    return Suite(seeds, cells)
