"""One run of a comparison: an agent learns from one seed, and is evaluated along the way."""

import contextlib
import functools
import json
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ito_envs.solutions.episodes import play_episodes
from ito_lab import user_code
from ito_lab.agents import agent_kind, make_agent
from ito_lab.baselines.settings import problem_defaults
from ito_lab.environments import with_first_bounds
from ito_lab.problems import Evaluation, Problem, open_problem
from ito_lab.problems.general import FEW_EPISODES
from ito_lab.problems.measures import EVALUATION_SEED
from ito_lab.problems.policies import batch_policy

Data = dict[str, Any]

_HALVINGS = 5  # of the budget, to a curve's first point
_RETURN_EPISODES = 20
_KEPT_RETURNS = 512  # the means of so many groups of the sorted paths


class Stopwatch:
    """Adds up wall and processor time over the stretches for which it runs."""

    def __init__(self) -> None:
        self.seconds = self.cpu_seconds = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - wall
            self.cpu_seconds += time.process_time() - cpu


def timed_agent(name: str, env_id: str, env_arguments: Data, seed: int, settings: Data) -> tuple[Any, Any, Stopwatch]:
    """Two equal new agents, and the second one's clock. Imports do not count on it, and compilation always does."""
    twin = make_agent(name, env_id, env_arguments, seed=seed, settings=settings)
    jax.clear_caches()
    clock = Stopwatch()
    with clock.running():
        return twin, make_agent(name, env_id, env_arguments, seed=seed, settings=settings), clock


def checkpoints(steps: int, count: int) -> list[int]:
    """They are evenly spaced on a logarithmic axis, and the last is the budget."""
    return [math.ceil(steps / 2 ** (_HALVINGS * left / max(count - 1, 1))) for left in reversed(range(count))]


@functools.lru_cache(maxsize=16)
def _problem(env_id: str, env_arguments: str, *_versions: str | None) -> Problem:
    """A worker solves each problem once, however many runs it has on it."""
    return open_problem(env_id, json.loads(env_arguments))


def _env_arguments(arguments: Data) -> Data:
    """In a folder of version 1, bounds stay as they were."""
    given = arguments["env_arguments"]
    return given if "comparison" in arguments else with_first_bounds(arguments["env"], given)


def problem_of(arguments: Data) -> Problem:
    env_id, env_arguments = arguments["env"], _env_arguments(arguments)
    return _problem(env_id, json.dumps(env_arguments), arguments.get("env_file"), arguments.get("env_code"))


def _other_score(score: str, problem: Problem, agent: Any, evaluation: Evaluation) -> float | None:
    """The objective under another name. But a comparison of version 1 goes on ranking by the undiscounted return."""
    if score != "mean_return" or not problem.metadata.get("dt") or evaluation.figures["objective"] is None:
        return evaluation.figures["objective"]
    played = play_episodes(problem.new_env, batch_policy(agent, problem.env), _RETURN_EPISODES, EVALUATION_SEED)
    return float(played.returns.mean())


def _own_interval(agent: Any) -> list[float] | None:
    """Where the agent itself believes its objective to lie."""
    interval = getattr(agent, "objective_interval", None)
    return list(interval) if interval and np.isfinite(interval).all() else None


def run_trial(arguments: Data) -> Data:
    """`curve` has a point for each checkpoint that was reached. `failure` says why there is no final score."""
    env_id, env_arguments, score = arguments["env"], _env_arguments(arguments), arguments["score"]
    kind, settings = agent_kind(arguments["agent"]), arguments["settings"]
    is_first_version = "comparison" not in arguments  # in such a folder, action ranges stay as they were
    problem = problem_of(arguments)
    if kind.is_baseline:  # from the problem that is solved already, so that no solving counts as the agent's time
        settings = {**problem_defaults(kind.name, problem, follows=not is_first_version), **settings}
    reference = user_code.load(arguments["reference"]) if "reference" in arguments else None
    evaluate = functools.partial(problem.evaluate, reference=reference, brief=True)
    marks = checkpoints(arguments["steps"], arguments["checkpoints"])
    curve: list[Data] = []
    result = {**arguments["labels"], "seed": arguments["seed"], "curve": curve, "figures": {}, "warnings": []}
    result["points"] = len(marks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those of a half-trained agent; the final ones are stored with the result
        untrained, agent, clock = timed_agent(kind.name, env_id, env_arguments, arguments["seed"], settings)
        try:
            for mark in marks:
                if mark > agent.num_timesteps:  # whole batches may have carried the agent past this one
                    with clock.running():
                        agent.learn(mark - agent.num_timesteps)
                    is_last = mark == marks[-1] or agent.num_timesteps >= marks[-1]
                    few = FEW_EPISODES if problem.metadata.get("dt") else None
                    episodes = arguments.get("episodes") if is_last else few
                    evaluation = evaluate(agent, untrained=untrained if is_last else None, episodes=episodes)
                    if score not in evaluation.figures:
                        evaluation.figures[score] = _other_score(score, problem, agent, evaluation)
                scores = {"score": evaluation.figures[score], "share_missed": evaluation.figures["share_missed"]}
                curve.append({"steps": agent.num_timesteps, **vars(clock), **scores})
        except FloatingPointError as error:
            return {**result, "failure": str(error)}
    result |= {"own_warnings": len(agent.notes), "own_interval": _own_interval(agent)}
    if failure := getattr(agent, "failure", None):
        curve[-1].update(score=None, share_missed=None)
        return {**result, "failure": failure}
    if evaluation.figures[score] is None:
        failure = " ".join(evaluation.warnings) or evaluation.method
        return {**result, "figures": evaluation.figures, "warnings": list(agent.notes), "failure": failure}
    if kind.is_baseline:
        evaluation.figures |= problem.stand_in_figures(agent.settings["discount_rate"])
    if len(marks) > 1:  # a report with learning curves also draws the policies
        with contextlib.suppress(FloatingPointError):
            result["policy"] = problem.curves(agent, reference, middle_only=True)
        if (returns := evaluation.returns) is not None:
            groups = np.array_split(np.sort(returns), min(len(returns), _KEPT_RETURNS))
            result["returns"] = [float(each.mean()) for each in groups]
            result["risk_level"] = (problem.metadata.get("risk") or {}).get("level")
    return {**result, "figures": evaluation.figures, "warnings": [*agent.notes, *evaluation.warnings], "failure": None}
