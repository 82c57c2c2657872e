"""Turning a request for a comparison into a study's settings and runs."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ito_agents.core.checks import check_count
from ito_lab import user_code
from ito_lab.agents import agent_kind, make_agent
from ito_lab.compare.entrants import Entrant, check_entrants, default_names, entrant, full_name
from ito_lab.compare.staleness import Versions
from ito_lab.environments import short_name
from ito_lab.problems import Problem, open_problem
from ito_lab.provenance import code_version, simulation_version
from ito_lab.study import Run
from ito_lab.study.store import stored_settings

FORMAT_VERSION = 2  # in version 1, action ranges and bounds did not follow the problem's parameters
POINTS, MOST_POINTS = 6, 200  # on a learning curve
MOST_SEEDS = 1000
FIRST_TUNING_SEED = 1000

Data = dict[str, Any]

_DEFAULT_STEPS = 50_000


@dataclass(frozen=True)
class Plan:
    """`settings` is what every run in `folder` shares. Agents, time steps and seeds may be added later."""

    folder: Path
    settings: Data
    runs: list[Run]
    versions: Versions


def seed_range(first: int, count: int) -> range:
    if check_count("seeds", count) > MOST_SEEDS or first < FIRST_TUNING_SEED < first + count:
        raise ValueError(
            f"A comparison takes at most {MOST_SEEDS} seeds, which must not run on into those from "
            f"{FIRST_TUNING_SEED}, which were used for tuning. Lower --seeds."
        )
    return range(first, first + count)


def simulated_time(problem: Problem, steps: int | None) -> float:
    """The budget in units of time, or in steps where the environment declares no time step."""
    if steps is None and problem.default_time:
        return problem.default_time
    steps = _DEFAULT_STEPS if steps is None else check_count("steps", steps)
    return float(f"{steps * (problem.metadata.get('dt') or 1):.12g}")


def trial_arguments(
    env_id: str, env_arguments: Data, score: str, who: Entrant, steps: int, checkpoints: int, labels: Data
) -> Data:
    """What `run_trial` takes, but for `seed`. It copies `labels` into its result."""
    arguments = {
        "comparison": FORMAT_VERSION,
        "labels": labels,
        "env": env_id,
        "env_arguments": env_arguments,
        "score": score,
        "agent": who.agent,
        "settings": who.settings,
        "steps": steps,
        "checkpoints": checkpoints,
    }
    return {**arguments, **_present(agent_file=user_code.fingerprint(who.agent), agent_code=code_version(who.agent))}


def problem_versions(env_id: str, problem: Problem) -> Data:
    return _present(env_code=code_version(env_id, problem.env), simulation=simulation_version(problem.env))


def check_makes(who: Entrant, env_id: str, env_arguments: Data) -> None:
    """Refuse now what would fail after other agents' runs. A baseline takes seconds to import, and suits any task."""
    if not agent_kind(who.agent).is_baseline or who.origin == "given":
        make_agent(who.agent, env_id, env_arguments, seed=0, settings=who.settings)


def _present(**values: Any) -> Data:
    return {key: value for key, value in values.items() if value is not None}


def _default_folder(settings: Data) -> Path:
    """The same for every request that could share a folder, so that repeating a command resumes it."""
    name = short_name(env) if user_code.is_file_name(env := settings["env"]) else re.sub(r"[^A-Za-z0-9_-]+", "_", env)

    def folder(version: int) -> Path:
        digest = hashlib.sha256(json.dumps({**settings, "comparison": version}, sort_keys=True).encode()).hexdigest()
        return Path("runs") / f"compare-{name}-{digest[:8]}"

    return folder(1) if folder(1).exists() else folder(FORMAT_VERSION)


def _settings_in(folder: Path, settings: Data, finest_steps: int) -> Data:
    """A folder of version 1 goes on by its own rules, so that its rows stay comparable."""
    if (stored := stored_settings(folder)) is None:
        return settings
    if stored.get("comparison") == 1:
        settings = {**settings, "comparison": 1, "score": stored.get("score")}
    if stored != settings and {**stored, "time": settings["time"]} == settings:
        steps = round(finest_steps * stored["time"] / settings["time"])
        raise ValueError(
            f"{folder} holds runs with another budget. Use --steps {steps}, which gives the same simulated time "
            "at your smallest time step, or choose another --out."
        )
    return settings


def _variants(env_id: str, shared: Data, time_steps: Sequence[float]) -> list[tuple[Problem, Data]]:
    """The problem at each time step with its arguments, the finest last."""
    if not time_steps:
        problem = open_problem(env_id, shared)
        if problem.own_id is None:
            return [(problem, shared)]
        time_steps = [problem.metadata["dt"]]  # spelt out, so that a later --dt finds these runs
    variants = [{**shared, "dt": dt} for dt in sorted(set(time_steps), reverse=True)]
    problems = [(open_problem(env_id, each), each) for each in variants]
    if any(problem.metadata.get("dt") != each["dt"] for problem, each in problems):
        raise ValueError(f"{env_id} does not show the dt that it is given in its metadata. Leave out --dt.")
    return problems


def plan_comparison(
    env_id: str,
    env_arguments: Mapping[str, Any],
    *,
    agents: Sequence[str] | None = None,
    time_steps: Sequence[float] = (),
    steps: int | None = None,
    seeds: range = range(5),
    points: int = POINTS,
    agent_settings: Mapping[str, Data] | None = None,
    reference: str | None = None,
    folder: Path | None = None,
) -> Plan:
    """`steps` is the budget at the smallest time step; larger ones get the same simulated time."""
    if check_count("points", points) > MOST_POINTS:
        raise ValueError(f"A curve has at most {MOST_POINTS} points, since each takes an evaluation. Lower --points.")
    shared = dict(env_arguments)
    if "dt" in shared:
        if time_steps:
            raise ValueError("The time step is given twice. Use --dt, and leave out --env dt=.")
        time_steps = [shared.pop("dt")]
    variants = _variants(env_id, shared, time_steps)
    finest, _ = variants[-1]
    names = default_names(finest) if agents is None else agents
    names = list(dict.fromkeys(full_name(name, finest.metadata) for name in names))
    given = {full_name(name, finest.metadata): each for name, each in (agent_settings or {}).items()}
    check_entrants(names, given)
    if reference is not None:
        user_code.load(reference)

    time = simulated_time(finest, steps)
    files = _present(
        env_file=user_code.fingerprint(env_id), reference=reference, reference_file=user_code.fingerprint(reference)
    )
    settings: Data = {"comparison": FORMAT_VERSION, "env": env_id, "env_arguments": shared, "time": time}
    settings |= {"score": finest.score, **files}
    folder = folder or _default_folder(settings)
    settings = _settings_in(folder, settings, max(1, round(time / (finest.metadata.get("dt") or 1))))
    is_first_version = settings["comparison"] == 1

    files |= problem_versions(env_id, finest) | _present(reference_code=code_version(reference))
    cells = {}
    for problem, arguments in variants:
        dt = problem.metadata.get("dt")
        budget = max(1, round(time / (dt or 1)))
        for name in names:
            who = entrant(name, problem, budget, given.get(name), action_scale=1.0 if is_first_version else None)
            check_makes(who, env_id, arguments)
            labels = {"agent": name, "dt": dt, "settings": who.origin, "budget": budget}
            cell = trial_arguments(env_id, arguments, settings["score"], who, budget, points, labels) | files
            if is_first_version:
                del cell["comparison"]
            cells[name if dt is None else f"{name} dt={dt:.12g}"] = cell
    runs = [Run(f"{cell} seed={seed}", {**each, "seed": seed}) for seed in seeds for cell, each in cells.items()]
    return Plan(folder, settings, runs, Versions(runs))
