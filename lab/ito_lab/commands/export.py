"""`itogym export`."""

import argparse
from pathlib import Path
from typing import Any

import ito_agents
from ito_lab import agents, user_code
from ito_lab.commands.solve import POLICY
from ito_lab.extras import require_extra
from ito_lab.training.folder import AGENT, CONTROLLER, SETTINGS
from ito_lab.training.logged_policy import entry_names
from ito_lab.training.opening import open_run, read_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", type=Path, metavar="RUN", help="a folder of `train` or `solve`, or a saved agent or plan"
    )
    parser.add_argument("file", type=Path, metavar="FILE.onnx", help="the file to write")
    parser.add_argument("env_id", metavar="ENV", nargs="?", help="the run's FILE.py:NAME, if --agent is needed")
    parser.add_argument("--agent", metavar="FILE.py:CLASS", help="the run's agent, if it is in a file of yours")


def _of_training(arguments: argparse.Namespace, folder: Path) -> tuple[Any, Any, Any]:
    run = read_run(folder)
    if not (folder / AGENT).exists():
        raise ValueError(f"{folder} holds no {AGENT} yet. Finish it with: itogym train --resume")
    if user_code.is_file_name(run.agent):
        agent = open_run(folder, ["itogym", "export"], arguments.env_id, arguments.agent).saved_agent(folder / AGENT)
    else:
        agent = None if agents.agent_kind(run.agent).is_baseline else ito_agents.load(folder / AGENT)
    if not hasattr(agent, "export"):
        raise ValueError(
            f"{run.agent} is not one of itogym's own agents. A model of Stable-Baselines3 is exported with torch.onnx."
        )
    return agent, *(entry_names(run, agent) if run.log else (None, None))


def _opened(arguments: argparse.Namespace, source: Path) -> tuple[Any, Any, Any]:
    """The policy, and the names of its observation and action."""
    if (source / CONTROLLER).is_file():
        from ito_lab.control.folder import read_control_run

        run = read_control_run(source)
        return ito_agents.load(source / AGENT), run.observation_names, run.logged.names["action"]
    if (source / SETTINGS).is_file():
        return _of_training(arguments, source)
    if (path := source / POLICY if source.is_dir() else source).is_file():
        return ito_agents.load(path), None, None
    raise ValueError(
        f"{source} holds no agent and no plan. Name a folder that `itogym train` wrote, or a saved policy. An exact "
        "solution is a table, so for a network that can be exported, use ito_agents.plan."
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.file.suffix.lower() != ".onnx":
        raise ValueError(f"The file's name must end in .onnx, unlike {arguments.file}.")
    require_extra("onnx", "Exporting")
    policy, observation, action = _opened(arguments, arguments.source)
    policy.export(arguments.file, observation, action)
    memory = ", state and episode_start" if policy.has_memory else ""
    entries = ", ".join(observation) if observation else f"{policy.task.observation_size} number(s)"
    print(f"Saved {arguments.file}. Its inputs are observation ({entries}){memory}.")
