"""What `train` and `evaluate` print."""

import warnings
from pathlib import Path
from typing import Any

from ito_lab.evaluation import Evaluation
from ito_lab.files import json_text
from ito_lab.rendering import terminal_table
from ito_lab.training.folder import TrainingRun

_ROWS = {
    "sharpe": "Sharpe ratio",
    "mean": "mean terminal wealth",
    "variance": "variance",
    "mean_return": "mean return",
    "average_reward": "average reward",
    "regret": "regret",
}


def result_of(run: TrainingRun, agent: Any, evaluation: Evaluation, folder: Path) -> dict[str, Any]:
    return {
        "env": run.env,
        "agent": run.agent,
        "seed": run.seed,
        "steps": agent.num_timesteps,
        "engine": agent.engine,
        **evaluation.figures,
        "multiplier": agent.multiplier,
        "evaluation": evaluation.method,
        "warnings": [*agent.notes, *evaluation.warnings],
        "folder": folder,
    }


def _best(figures: dict[str, Any], metadata: dict[str, Any], start: float) -> dict[str, Any]:
    best = {"average_reward": figures.get("optimal_average_reward"), "sharpe": figures.get("optimal_sharpe")}
    if best["sharpe"]:
        target = metadata["constraint"]["target"]
        best.update(mean=target, variance=((target - start) / best["sharpe"]) ** 2)
    return {**best, "regret": None if best["average_reward"] is None else 0.0}


def show(result: dict[str, Any], run: TrainingRun, env: Any, evaluation: Evaluation, as_json: bool) -> None:
    for warning in evaluation.warnings:
        warnings.warn(warning, stacklevel=1)
    if as_json:
        print(json_text(result), end="")
        return
    start = float(env.reset(seed=0)[0][-1]) if "sharpe" in result else 0.0
    best = _best(result, env.metadata, start)
    rows = [[label, result[name], best.get(name)] for name, label in _ROWS.items() if name in result]
    header = ["", "learnt", "optimum"]
    if all(row[2] is None for row in rows):
        header, rows = header[:2], [row[:2] for row in rows]
    print(f"{run.env}, agent {run.agent}, seed {run.seed}: {result['steps']:,} steps on the {result['engine']} engine")
    if run.split is not None and "history" in env.metadata:
        first, split, last = run.split.dates
        print(f"Trained on {first} to {split}, and tested on {split} to {last}. A history has no known optimum.")
    if constraint := env.metadata.get("constraint"):
        print(f"Target: a mean terminal wealth of {constraint['target']:g} from {start:g}")
    print(f"\n{terminal_table(header, rows)}\n\nEvaluation of the mean action: {evaluation.method}")
