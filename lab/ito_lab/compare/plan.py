"""Turning a request for a comparison into a study's settings and runs."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gymnasium.spaces import Box

from ito_agents.core.checks import check_count
from ito_envs import ErgodicLQEnv, MeanVarianceEnv
from ito_lab.agents import BASELINES, make_agent
from ito_lab.compare.entrants import default_names, entrant, full_name, untuned
from ito_lab.environments import make_env
from ito_lab.extras import require_extra
from ito_lab.study import Run
from ito_lab.study.store import stored_settings

FORMAT_VERSION = 1
CHECKPOINTS = 6
MOST_SEEDS = 1000  # seeds from here on are for tuning

Data = dict[str, Any]

_DEFAULT_EPISODES, _DEFAULT_TIME, _DEFAULT_STEPS = 512, 500.0, 50_000


@dataclass(frozen=True)
class Plan:
    """`settings` is what every run in a folder shares. Agents, time steps and seeds may be added later."""

    settings: Data
    runs: list[Run]

    def default_folder(self) -> Path:
        """The same for every request that could share a folder, so that repeating a command resumes it."""
        digest = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:8]
        return Path("runs") / f"compare-{re.sub(r'[^A-Za-z0-9_-]+', '_', self.settings['env'])}-{digest}"

    def check_budget(self, folder: Path) -> None:
        """A folder fixes the simulated time, which the user gives as steps of the smallest time step."""
        if (stored := stored_settings(folder)) is None:
            return
        time = self.settings["time"]
        if stored != self.settings and {**stored, "time": time} == self.settings:
            steps = round(max(run.arguments["steps"] for run in self.runs) * stored["time"] / time)
            raise ValueError(
                f"{folder} holds runs with another budget. Use --steps {steps}, which gives the same simulated time "
                "at your smallest time step, or choose another --out."
            )


def score_of(env: Any) -> str:
    """The figure of the evaluator by which agents are ranked."""
    if isinstance(env.unwrapped, ErgodicLQEnv):
        return "regret"
    if isinstance(env.unwrapped, MeanVarianceEnv):
        return "sharpe"
    return "average_reward" if env.metadata.get("objective") == "ergodic" else "mean_return"


def simulated_time(metadata: Mapping[str, Any], steps: int | None) -> float:
    """The budget in units of time, or in steps where the environment declares no time step."""
    if steps is None and metadata.get("task"):
        return _DEFAULT_EPISODES * metadata["horizon"] if metadata["horizon"] else _DEFAULT_TIME
    steps = _DEFAULT_STEPS if steps is None else check_count("steps", steps)
    return float(f"{steps * (metadata.get('dt') or 1):.12g}")


def plan_comparison(
    env_id: str,
    env_arguments: Mapping[str, Any],
    *,
    agents: Sequence[str] | None = None,
    time_steps: Sequence[float] = (),
    steps: int | None = None,
    seeds: int = 5,
    agent_settings: Mapping[str, Data] | None = None,
) -> Plan:
    """`steps` is the budget at the smallest time step; larger ones get the same simulated time."""
    if check_count("seeds", seeds) > MOST_SEEDS:
        raise ValueError(f"seeds must be at most {MOST_SEEDS}: later seeds were used for tuning.")
    shared = dict(env_arguments)
    if "dt" in shared:
        if time_steps:
            raise ValueError("The time step is given twice. Use --dt, and leave out --env dt=.")
        time_steps = [shared.pop("dt")]
    if not time_steps and score_of(env := make_env(env_id, shared)) in ("regret", "sharpe"):
        time_steps = [env.metadata["dt"]]  # spelt out, so that a later --dt finds these runs
    variants = [{**shared, "dt": dt} for dt in dict.fromkeys(time_steps)] or [shared]
    envs = sorted(((make_env(env_id, each), each) for each in variants), key=lambda pair: -pair[1].get("dt", 0))
    finest = envs[-1][0]
    if time_steps and any(env.metadata.get("dt") != each["dt"] for env, each in envs):
        raise ValueError(f"{env_id} does not show the dt that it is given in its metadata. Leave out --dt.")

    names = default_names(finest.metadata, isinstance(finest.action_space, Box)) if agents is None else agents
    names = list(dict.fromkeys(full_name(name, finest.metadata) for name in names))
    given = {full_name(name, finest.metadata): each for name, each in (agent_settings or {}).items()}
    _check_entrants(names, given)

    time, score = simulated_time(finest.metadata, steps), score_of(finest)
    cells = {}
    for env, arguments in envs:
        dt = env.metadata.get("dt")
        budget = max(1, round(time / (dt or 1)))
        for name in names:
            each = entrant(name, env.metadata, budget, given.get(name))
            if each.agent not in BASELINES or name in given:  # refuse now what would fail after other agents' runs
                make_agent(each.agent, env_id, arguments, seed=0, settings=each.settings)
            cells[name if dt is None else f"{name} dt={dt:.12g}"] = {
                "labels": {"agent": name, "dt": dt, "settings": each.origin, "budget": budget},
                **trial_arguments(env_id, arguments, score, each.agent, each.settings, budget, CHECKPOINTS),
            }
    settings = {"comparison": FORMAT_VERSION, "env": env_id, "env_arguments": shared, "time": time, "score": score}
    runs = [Run(f"{cell} seed={seed}", {**each, "seed": seed}) for seed in range(seeds) for cell, each in cells.items()]
    return Plan(settings, runs)


def trial_arguments(
    env_id: str, env_arguments: Data, score: str, agent: str, settings: Data, steps: int, checkpoints: int
) -> Data:
    """What `run_trial` takes, but for `seed` and the `labels` that it copies into its result."""
    names = ("env", "env_arguments", "score", "agent", "settings", "steps", "checkpoints")
    return dict(zip(names, (env_id, env_arguments, score, agent, settings, steps, checkpoints), strict=True))


def _check_entrants(names: Sequence[str], given: Mapping[str, Data]) -> None:
    if not names:
        raise ValueError("There is no agent to compare. Name some, as in --agents newton,ppo.")
    for name in given:
        if name not in names:
            raise ValueError(f"There are settings for {name}, which is not compared. Add it to --agents.")
    for name in names:
        if untuned(name)[0] in BASELINES:
            require_extra("sb3", f"The agent {name}")
