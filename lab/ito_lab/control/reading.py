"""A plant's log, with a name for each column that a cost may use."""

import keyword
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ito_lab.control.folder import Logged
from ito_lab.logs.loading import announce, rows_of
from ito_lab.logs.names import bare, words
from ito_lab.logs.options import LogOptions
from ito_lab.logs.transitions import Log, Meaning, transitions_of
from ito_lab.tables.request import Findings, listed

_ROLES = ("state", "input", "set_point", "action")


def is_name(text: str) -> bool:
    return text.isidentifier() and not keyword.iskeyword(text)


def _as_name(header: str) -> str:
    name = "_".join(words(header))
    return name if is_name(name) else f"_{name}"


def _named(headers: dict[str, list[str]], short: dict[str, str], set_points: Sequence[str]) -> dict[str, list[str]]:
    every = [header for role in _ROLES for header in headers[role]]
    chosen: dict[str, str] = {}
    for name, wanted in ({name: name for name in set_points} | short).items():
        among = headers["set_point"] if name in set_points else every
        found = [each for each in among if each == wanted] or [each for each in among if bare(each) == bare(wanted)]
        if len(found) != 1 and name in short:
            raise ValueError(
                f"{name} stands for {wanted!r}, which names no single column that is in use: {listed(every, 20)}. "
                "Correct the name or the header."
            )
        chosen |= dict.fromkeys(found, name)
    names = {
        role: [chosen.get(each, each if is_name(each) else _as_name(each)) for each in headers[role]] for role in _ROLES
    }
    taken = [*names["state"], *names["input"], *names["action"], *set_points]
    if len(set(taken)) < len(taken):
        raise ValueError(f"Two things are called {max(taken, key=taken.count)!r}. Rename one with --name SHORT=HEADER.")
    return names


def read_plant_log(
    path: Path, options: LogOptions, short: dict[str, str], set_points: Sequence[str], meaning: list[str]
) -> tuple[Logged, Log, np.ndarray]:
    """`short` has a header for each short name. Also returns the steps, and the moment at which each begins."""
    chosen = {role: [short.get(name, name) for name in names] for role, names in options.columns.items()}
    chosen |= {"set_point": [short.get(name, name) for name in set_points], "reward": []}
    options, findings = replace(options, columns=chosen), Findings()
    rows, columns = rows_of(path, options, findings)
    log, moments, episodes = transitions_of(rows, Meaning("ergodic", None, None), options, columns.unit, findings)
    headers = {role: columns.names(role) for role in _ROLES}
    if "state" not in chosen and len(headers["state"]) > 1:
        (still,) = np.nonzero(np.ptp(log["observation"], axis=0)[: len(headers["state"])] == 0)
        findings.notes += [f"Left out, since it never varies: {headers['state'][index]!r}." for index in still]
        headers["state"] = np.delete(headers["state"], still).tolist()
        log |= {name: np.delete(log[name], still, axis=1) for name in ("observation", "next_observation")}
    names = _named(headers, short, set_points)
    labels = {"state": "Readings", "input": "Measured inputs", "set_point": "Logged set points", "action": "Actions"}
    announce(path, log, episodes, findings)
    for role in filter(headers.get, _ROLES):
        pairs = zip(names[role], headers[role], strict=True)
        shown = (name if name == header else f"{name} ({header!r})" for name, header in pairs)
        print(f"{labels[role]}: {', '.join(shown)}.", file=sys.stderr)
    return Logged([str(path)], headers, names, meaning, findings.warnings), log, moments
