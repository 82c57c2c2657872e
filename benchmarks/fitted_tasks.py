"""The fitted agent on other libraries' tasks and on problems of decision: the part `fitted-tasks` of `results.py`."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from factor import MARKET
from ito_envs import solutions
from ito_lab.agents import agent_for
from ito_lab.problems import Problem, open_problem


def mean_return(problem: Problem, agent: Any) -> float:
    return problem.evaluate(agent, episodes=20).figures["objective"]


def objective(problem: Problem, agent: Any) -> float:
    return solutions.score(problem.new_env(), agent).objective


def percent_missed(problem: Problem, agent: Any) -> float:
    return 100 * solutions.score(problem.new_env(), agent, episodes=256).share_missed


def percent_of_best_sharpe(problem: Problem, agent: Any) -> float:
    figures = problem.evaluate(agent, episodes=8192).figures
    return 100 * figures["sharpe"] / figures["optimal_sharpe"]


MEASURES = {
    "return": mean_return,
    "objective": objective,
    "% missed": percent_missed,
    "% of the best Sharpe ratio": percent_of_best_sharpe,
}


def reactor() -> gym.Env:
    import pcgym

    return pcgym.make_env(
        {
            "model": "cstr",
            "N": 60,
            "tsim": 25,
            "x0": np.array([0.8, 330, 0.8]),
            "SP": {"Ca": 30 * [0.85] + 30 * [0.9]},
            "r_scale": {"Ca": 1000},
            "a_space": {"low": np.array([295]), "high": np.array([302])},
            "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
        }
    )


@dataclass(frozen=True)
class Task:
    """Without `open`, the task's name is an environment's."""

    steps: int
    measure: str = "return"
    settings: dict[str, Any] = field(default_factory=dict)
    open: Callable[[], Problem] | None = None


TASKS = {
    "Pendulum-v1": Task(5000),
    "InvertedPendulum-v5": Task(10_000),
    "Reacher-v5": Task(10_000),
    "MountainCarContinuous-v0": Task(25_000, settings={"dt": 1}),
    "InvertedDoublePendulum-v5": Task(25_000),
    "pc-gym's reactor": Task(6000, settings={"dt": 25 / 60}, open=lambda: Problem(reactor(), reactor)),
    "AmericanOption-v0": Task(50_000, "% missed"),
    "Dividends-v0": Task(50_000, "% missed"),
    "Hedging-v0": Task(25_000, "objective"),
    "MeanVariance-v0 with a factor": Task(
        100_000, "% of the best Sharpe ratio", open=partial(open_problem, "MeanVariance-v0", MARKET)
    ),
}


def label(name: str) -> str:
    task = TASKS[name]
    return f"{name}, {task.steps:,} steps: {task.measure}"


def one_run(name: str, seed: int) -> dict[str, Any]:
    task = TASKS[name]
    problem, started = task.open() if task.open else open_problem(name, {}), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        agent = agent_for("fitted", problem, seed=seed, settings=task.settings).learn(task.steps)
        seconds = time.process_time() - started
        score = MEASURES[task.measure](problem, agent)
    return {"problem": label(name), "score": score, "cpu_seconds": seconds, "warned": int(bool(agent.notes))}
