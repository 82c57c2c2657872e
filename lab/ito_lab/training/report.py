"""What `train` and `evaluate` print."""

import warnings
from pathlib import Path
from typing import Any

from ito_lab.files import json_text
from ito_lab.problems import Evaluation, Problem
from ito_lab.training.folder import TrainingRun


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


def show(result: dict[str, Any], run: TrainingRun, problem: Problem, evaluation: Evaluation, as_json: bool) -> None:
    for warning in evaluation.warnings:
        warnings.warn(warning, stacklevel=1)
    if as_json:
        print(json_text(result), end="")
        return
    print(f"{run.env}, agent {run.agent}, seed {run.seed}: {result['steps']:,} steps on the {result['engine']} engine")
    if run.split is not None and "history" in problem.metadata:
        first, split, last = run.split.dates
        print(f"Trained on {first} to {split}, and tested on {split} to {last}. A history has no known optimum.")
    print(f"\n{problem.summary(evaluation)}")
