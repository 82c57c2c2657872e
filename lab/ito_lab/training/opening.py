"""Opening a run folder, which may be damaged, or a stranger's. Nothing that it names is run on its word alone."""

import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ito_agents import Task
from ito_lab import user_code
from ito_lab.console import command_line
from ito_lab.environments import stored_id, with_first_bounds
from ito_lab.files import read_versioned_json
from ito_lab.provenance import code_version, simulation_version
from ito_lab.training.folder import (
    CONTROLLER,
    FORMAT_VERSION,
    LOG,
    MOMENTS,
    PRICES,
    SETTINGS,
    LogRecord,
    PriceSplit,
    TrainingRun,
)

Rule = tuple[str, Callable[[Any], bool]]  # what a value must be, and the test for it

_UNKNOWN = "unknown"
_CODE = {
    "env": "The file of {run.env}",
    "env_code": "A module or a file that {run.env} uses",
    "simulation": "The way in which itogym simulates {run.env}",
    "agent": "The file of {run.agent}",
    "agent_code": "A module or a file that {run.agent} uses",
}
_ADVICE = "Name one that `itogym train` wrote."


def _count(least: int) -> Rule:
    return f"a whole number of at least {least}", lambda value: type(value) is int and least <= value < 2**63


def _or_null(rule: Rule) -> Rule:
    return f"{rule[0]}, or null", lambda value: value is None or rule[1](value)


_TEXT: Rule = "text", lambda value: isinstance(value, str) and value != ""
_TEXTS: Rule = "a list of texts", lambda value: isinstance(value, list) and all(isinstance(v, str) for v in value)
_OBJECT: Rule = "an object, such as {}", lambda value: isinstance(value, dict)
_RUN = {
    "env": _or_null(_TEXT),
    "env_arguments": _OBJECT,
    "agent": _TEXT,
    "settings": _OBJECT,
    "seed": _count(0),
    "steps": _count(1),
    "split": _or_null(_OBJECT),
    "log": _or_null(_OBJECT),
    "fingerprints": _OBJECT,
    "edits": _TEXTS,
}
_SPLIT = {
    "source": _TEXT,
    "assets": _TEXTS,
    "training_rows": _count(2),
    "dates": ("a list of three dates", lambda value: _TEXTS[1](value) and len(value) == 3),
}
_LOG = {**dict.fromkeys(("sources", "states", "actions", "warnings", "options"), _TEXTS), "task": _or_null(_OBJECT)}


def _checked(stored: Mapping[str, Any], rules: Mapping[str, Rule], path: Path, within: str = "") -> dict[str, Any]:
    for key, (wanted, holds) in rules.items():
        if key not in stored or not holds(stored[key]):
            found = f"{stored[key]!r:.60}" if key in stored else "missing"
            raise ValueError(f'{path} is damaged: "{within}{key}" must be {wanted}, and is {found}. Correct it.')
    return {key: stored[key] for key in rules}


def _read_data(run: TrainingRun, folder: Path) -> None:
    name = LOG if run.split is None else PRICES
    try:
        if run.split is not None:
            run.prices = np.atleast_1d(np.load(folder / PRICES, allow_pickle=False).astype(float))
        elif run.log is not None:
            with np.load(folder / LOG, allow_pickle=False) as archive:
                run.transitions = {"reward": archive["reward"], **archive}
            run.moments = run.transitions.pop(MOMENTS, np.full(run.logged_steps, np.nan))
    except (ValueError, TypeError, KeyError, AttributeError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"{folder / name} is damaged or missing ({error}). Restore it from a copy.") from None


def settings_path(folder: Path) -> Path:
    if (folder / CONTROLLER).is_file():
        raise ValueError(
            f"{folder} holds a controller, whose report is its result.json. To try it in a simulator, open its "
            "agent.npz with ito_agents.load, and pass that to ito_envs.solutions.score."
        )
    if not (folder / SETTINGS).is_file():
        raise ValueError(f"{folder} is not a run folder: it has no {SETTINGS}. {_ADVICE}")
    return folder / SETTINGS


def read_run(folder: Path) -> TrainingRun:
    """The run as it is stored, to look at. Only `open_run` gives one whose agent and environment may be made."""
    path = settings_path(folder)
    stored = read_versioned_json(path, FORMAT_VERSION)
    if "env" not in stored:
        raise ValueError(f"{folder} is not a run folder: it names no environment. {_ADVICE}")
    is_version_1 = stored["format_version"] == 1
    if is_version_1:
        stored |= {"log": None, "fingerprints": {}}
    if stored["format_version"] < 3:
        stored["edits"] = []
    fields = _checked(stored, _RUN, path)
    if stored["format_version"] < 3:  # it did not note what the user's files import
        fields["fingerprints"] |= {"env_code": _UNKNOWN, "agent_code": _UNKNOWN}
    if fields["split"] is not None:
        fields["split"] = PriceSplit(**_checked(fields["split"], _SPLIT, path, "split."))
    if fields["log"] is not None:
        fields["log"] = LogRecord(**_checked(fields["log"], _LOG, path, "log."))
    run = TrainingRun(**fields)
    if run.log is not None and run.log.task is not None:
        try:
            Task(**run.log.task)
        except (TypeError, ValueError) as error:
            raise ValueError(f'{path} is damaged: "log.task" is no task ({error}). Correct it.') from None
    else:
        _checked(stored, {"env": _TEXT}, path)
    if is_version_1:
        run.env_arguments = with_first_bounds(stored["env"], run.env_arguments)
    _read_data(run, folder)
    return run


def is_same_request(asked: TrainingRun, stored: TrainingRun) -> bool:
    """Whether the command that started `stored` is given again, on the same data."""
    if _changes(stored.fingerprints, asked.fingerprints):
        return False
    asked = replace(asked, fingerprints=stored.fingerprints)
    as_version_1 = replace(asked, env_arguments=with_first_bounds(asked.env or "", asked.env_arguments))
    data = [
        (asked.prices, stored.prices),
        *((rows, stored.transitions.get(k)) for k, rows in asked.transitions.items()),
    ]
    return stored in (asked, as_version_1) and all(np.array_equal(*pair) for pair in data)  # type: ignore[arg-type]


def fingerprints(run: TrainingRun) -> dict[str, str]:
    """This runs the user's files, to see what they read."""
    found = {role: user_code.fingerprint(getattr(run, role)) for role in ("env", "agent")}
    if run.env is not None:
        env = run.problem.env
        found |= {"env_code": code_version(run.env_id, env), "simulation": simulation_version(env)}
    if user_code.is_file_name(run.agent):
        user_code.load(run.agent)
        found["agent_code"] = code_version(run.agent)
    return {key: digest for key, digest in found.items() if digest}


def _changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [key for key in _CODE if before.get(key) not in (now.get(key), _UNKNOWN)]


def naming_options(run: TrainingRun) -> list[str]:
    """The words that a command needs if it is to run this run's files."""
    env = [run.env] if user_code.is_file_name(run.env) else []
    return [*map(str, env), *(["--agent", run.agent] if user_code.is_file_name(run.agent) else [])]


def _renamed(stored: str, named: str | None, what: str, folder: Path) -> str:
    """A user's file may have moved. Anything else must be what it was."""
    if named not in (None, stored) and not (user_code.is_file_name(stored) and user_code.is_file_name(named)):
        raise ValueError(f"The {what} of {folder} is {stored}, not {named}, and a run keeps its own. Leave that out.")
    return named or stored


def open_run(folder: Path, command: list[str], env: str | None, agent: str | None) -> TrainingRun:
    """Read a run for `command`, in which the user named `env` and `agent`, or did not.

    A run that was made from a user's file opens only if the command names that file too.
    """
    run = read_run(folder)
    run.agent = _renamed(run.agent, agent, "agent", folder)
    env_id: str | None = ""
    if run.env is not None:
        run.env = _renamed(run.env, env, "environment", folder)
        env_id = env or stored_id(run.env, folder)
    if env_id is None or (agent is None and user_code.is_file_name(run.agent)):
        module = [run.env] if env_id is None and not user_code.is_file_name(run.env) else []
        raise ValueError(
            f"{folder} needs the code in {run.env if env_id is None else run.agent!r}, and a folder cannot have code "
            f"run by itself. If you trust it, name it: {command_line(*command, folder, *module, *naming_options(run))}"
        )
    run.env_id = env_id
    for edit in run.edits:
        warnings.warn(edit, stacklevel=1)
    for key in _changes(run.fingerprints, now := fingerprints(run)):
        code = _CODE[key].format(run=run)
        warnings.warn(f"{code} has changed since {folder} was trained.", stacklevel=1)
        edit = f"{code} has changed since the run began, so the agent learnt from an earlier version, at least in part."
        run.edits = list(dict.fromkeys([*run.edits, edit]))
    run.fingerprints = now
    return run
