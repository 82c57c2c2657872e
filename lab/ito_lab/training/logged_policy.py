"""What can be said of a policy that was learnt from a log, with no environment to try it in."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ito_agents.core.trees import named_numbers
from ito_lab.console import command_line
from ito_lab.problems.measures import Evaluation, yardsticks
from ito_lab.rendering import new_figure, plot_text, terminal_table
from ito_lab.training.folder import TrainingRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_DOTS, _POINTS = 4, 2000, 50


def no_evaluation() -> Evaluation:
    return Evaluation(yardsticks(None, None), "none, since a log does not show what other actions would have earned")


def entry_names(run: TrainingRun, agent: Any) -> tuple[list[str], list[str]]:
    """Of the observation's entries and of the action's."""
    assert run.log is not None
    entries = list(run.log.states)
    if agent.task.time_index is not None:
        entries.insert(agent.task.time_index, "time")
    return entries, run.log.actions


def _actions(agent: Any, observations: np.ndarray) -> np.ndarray:
    shaped = observations.reshape(-1, *agent.task.observation_shape)
    return np.reshape(agent.predict(shaped, deterministic=True)[0], (len(observations), -1))


def described(run: TrainingRun, agent: Any) -> dict[str, Any]:
    """The mean action at the log's mean observation, and its slope over one standard deviation to either side."""
    observations, (entries, actions) = run.transitions["observation"], entry_names(run, agent)
    centre, spread = observations.mean(axis=0), observations.std(axis=0)
    rise = _actions(agent, centre + np.diag(spread)) - _actions(agent, centre - np.diag(spread))
    slopes = rise / (2 * np.where(spread > 0, spread, np.nan))[:, None]
    at_centre = _actions(agent, centre[None])[0]
    found = {"entries": entries, "actions": actions, "centre": centre, "action": at_centre, "slopes": slopes}
    if (errors := getattr(agent, "standard_errors", None)) is not None:
        found |= {"parameters": named_numbers(agent.parameters.policy), "standard_errors": named_numbers(errors.policy)}
    return found


def summary(run: TrainingRun, agent: Any, folder: Path) -> str:
    policy = described(run, agent)
    rows = [["at the log's mean", None, *policy["action"].tolist()]]
    for name, mean, slopes in zip(policy["entries"], policy["centre"].tolist(), policy["slopes"].tolist(), strict=True):
        rows.append([f"slope in {name}", mean, *slopes])
    parts = [terminal_table(["the mean action", "mean in the log", *policy["actions"]], rows)]
    if "parameters" in policy:
        rows = [[name, value, policy["standard_errors"][name]] for name, value in policy["parameters"].items()]
        parts.append(terminal_table(["the policy's parameters", "learnt", "standard error"], rows))
    how = command_line("itogym", "evaluate", folder, "problem.py:make")
    return "\n\n".join([*parts, f"A log does not show what this policy earns. To score it, name an environment: {how}"])


def figure(run: TrainingRun, agent: Any) -> "Figure":
    """The logged actions, and the learnt one along each entry of the observation while the others are at their mean."""
    observations, logged = run.transitions["observation"], run.transitions["action"]
    entries, actions = (names[:_MOST_PANELS] for names in entry_names(run, agent))
    shown = slice(None, None, len(observations) // _MOST_DOTS + 1)
    result = new_figure(1.5 + 3.5 * len(entries), 1 + 2.8 * len(actions))
    panels = result.subplots(len(actions), len(entries), squeeze=False, sharex="col", sharey="row")
    for column, entry in enumerate(entries):
        line = np.tile(observations.mean(axis=0), (_POINTS, 1))
        line[:, column] = np.linspace(observations[:, column].min(), observations[:, column].max(), _POINTS)
        learnt = _actions(agent, line)
        for row, action in enumerate(actions):
            axes = panels[row, column]
            axes.plot(observations[shown, column], logged[shown, row], ".", color="0.7", markersize=3, label="logged")
            axes.plot(line[:, column], learnt[:, row], color="C0", linewidth=2, label="learnt")
            axes.set(xlabel=plot_text(entry), ylabel=plot_text(action))
            axes.label_outer()
    panels[0, 0].legend()
    result.suptitle("The learnt mean action among the logged ones")
    return result
