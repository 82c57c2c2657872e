"""One run of a comparison: an agent learns from one seed, and is evaluated along the way."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from ito_envs import ErgodicLQEnv
from ito_lab.agents import BASELINES, make_agent
from ito_lab.compare.stand_in import discount_regret
from ito_lab.environments import make_env
from ito_lab.evaluation import evaluate

Data = dict[str, Any]

_PATHS_ALONG_THE_WAY = 128  # the last evaluation has the evaluator's full number


class Stopwatch:
    """Adds up wall and processor time over the stretches for which it runs."""

    def __init__(self) -> None:
        self.seconds = self.cpu_seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - wall
            self.cpu_seconds += time.process_time() - cpu


def timed_agent(
    name: str, env_id: str, env_arguments: Data, seed: int, settings: Data, *, recompile: bool = True
) -> tuple[Any, Stopwatch]:
    """A new agent and its clock, on which imports do not count, and compilation does even if it was done before."""
    make_agent(name, env_id, env_arguments, seed=seed, settings=settings)
    if recompile:
        jax.clear_caches()
    clock = Stopwatch()
    with clock.running():
        return make_agent(name, env_id, env_arguments, seed=seed, settings=settings), clock


def checkpoints(steps: int, count: int) -> list[int]:
    """Each has twice the steps of the one before, up to the budget."""
    return [math.ceil(steps / 2**halvings) for halvings in reversed(range(count))]


def run_trial(arguments: Data) -> Data:
    """`curve` has a point for each checkpoint that was reached. `failure` says why there is no final score."""
    env_id, env_arguments, score = arguments["env"], arguments["env_arguments"], arguments["score"]
    marks = checkpoints(arguments["steps"], arguments["checkpoints"])
    curve: list[Data] = []
    result = {**arguments["labels"], "seed": arguments["seed"], "curve": curve, "figures": {}, "warnings": []}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those of a half-trained agent; the final ones are stored with the result
        agent, clock = timed_agent(
            arguments["agent"],
            env_id,
            env_arguments,
            arguments["seed"],
            arguments["settings"],
            recompile=len(marks) > 1,
        )
        env = make_env(env_id, env_arguments).unwrapped
        is_simulated_at_once = score in ("regret", "sharpe")
        try:
            for mark in marks:
                if mark > agent.num_timesteps:  # whole batches may have carried the agent past this one
                    with clock.running():
                        agent.learn(mark - agent.num_timesteps)
                    few = is_simulated_at_once and agent.num_timesteps < marks[-1]
                    evaluation = evaluate(agent, env_id, env_arguments, episodes=_PATHS_ALONG_THE_WAY if few else None)
                curve.append({"steps": agent.num_timesteps, **vars(clock), "score": evaluation.figures[score]})
        except FloatingPointError as error:
            return {**result, "failure": str(error)}
    if arguments["agent"] in BASELINES and isinstance(env, ErgodicLQEnv):
        evaluation.figures["discount_regret"] = discount_regret(env, agent.settings["discount_rate"])
    failure = None if evaluation.figures[score] is not None else " ".join(evaluation.warnings)
    notes = [*agent.notes, *([] if failure else evaluation.warnings)]
    return {**result, "figures": evaluation.figures, "warnings": notes, "failure": failure}
