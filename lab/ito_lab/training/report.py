"""What `train` and `evaluate` find, print and draw."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ito_lab import user_code
from ito_lab.agents.timing import is_timed
from ito_lab.files import json_text
from ito_lab.problems import Problem
from ito_lab.problems.policies import batch_policy
from ito_lab.rendering import png
from ito_lab.training import logged_policy, plots
from ito_lab.training.folder import TrainingRun

FORMAT_VERSION = 1  # of the result


def load_reference(name: str | None, problem: Problem | None) -> Any:
    """The policy that `--reference` names. It is tried once, so that a fault shows before any learning."""
    if name is None:
        return None
    if problem is None:
        raise ValueError("--reference needs an environment in which both policies can be tried. Name one.")
    reference = user_code.load(name)
    with user_code.blamed_on(name):
        batch_policy(reference, problem.env)(np.array([problem.env.reset(seed=0)[0]]))
    return reference


@dataclass
class Report:
    """The evaluation of a run's agent on `problem`. That is None where a log is all there is."""

    run: TrainingRun
    agent: Any
    problem: Problem | None
    reference: Any
    folder: Path
    untrained: Any = None  # the agent as it began, if that is at hand

    def __post_init__(self) -> None:
        if self.problem is None:
            self.evaluation = logged_policy.no_evaluation()
        else:
            untrained = self.untrained or self.run.new_agent()
            self.evaluation = self.problem.evaluate(self.agent, untrained=untrained, reference=self.reference)

    def result(self) -> dict[str, Any]:
        run, agent = self.run, self.agent
        return {
            "env": run.env,
            "agent": run.agent,
            "seed": run.seed,
            "steps": agent.num_timesteps,
            "engine": agent.engine,
            **self.evaluation.figures,
            **({} if run.log is None else {"log": run.log.sources, "policy": logged_policy.described(run, agent)}),
            "multiplier": agent.multiplier,
            **self._own_estimate(),
            "evaluation": self.evaluation.method,
            "warnings": [*(run.log.warnings if run.log else ()), *run.edits, *agent.notes, *self.evaluation.warnings],
            "folder": self.folder,
        }

    def _own_estimate(self) -> dict[str, Any]:
        """Not on an ordinary environment, whose results are in its own return. The estimate is discounted."""
        interval = getattr(self.agent, "objective_interval", None)
        is_ordinary = self.problem is not None and not is_timed(self.problem)
        if interval is None or is_ordinary or not np.isfinite(interval).all():
            return {}
        return {"estimated_objective": self.agent.objective, "estimated_interval": list(interval)}

    def result_text(self) -> str:
        return json_text({"format_version": FORMAT_VERSION, **self.result()})

    def pictures(self) -> dict[str, bytes]:
        figures = {}
        if self.problem is not None:
            figures["parameters.png"] = plots.parameter_figure(self.agent.history, self.problem.optimal_parameters())
            figures |= self.problem.plots(self.agent, self.evaluation, self.reference)
        if self.run.log is not None:
            figures["log.png"] = logged_policy.figure(self.run, self.agent)
        return {name: png(figure) for name, figure in figures.items()}

    def _heading(self) -> str:
        run, steps = self.run, self.agent.num_timesteps
        sources = [f"{run.logged_steps:,} steps from {', '.join(run.log.sources)}"] if run.log else []
        if steps > run.logged_steps or not sources:
            sources.append(f"{steps - run.logged_steps:,} steps on the {self.agent.engine} engine")
        return f"{run.env or 'A log'}, agent {run.agent}, seed {run.seed}: {' and '.join(sources)}"

    def show(self, as_json: bool) -> None:
        for warning in self.evaluation.warnings:
            warnings.warn(warning, stacklevel=1)
        if as_json:
            print(json_text(self.result()), end="")
            return
        print(self._heading())
        if own := self._own_estimate():
            objective, (low, high) = own.values()
            print(
                f"The agent estimates its objective at {objective:.4g}, with a 95% interval of {low:.4g} to {high:.4g}."
            )
        if self.problem is None:
            print(f"\n{logged_policy.summary(self.run, self.agent, self.folder)}")
            return
        if self.run.split is not None and "history" in self.problem.metadata:
            first, split, last = self.run.split.dates
            print(f"Trained on {first} to {split}, and tested on {split} to {last}. A history has no known optimum.")
        print(self.problem.summary(self.evaluation))
