"""Finding a log's header, and what each of its columns holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ito_lab.tables.grid import Grid
from ito_lab.tables.numerals import looks_like_number
from ito_lab.tables.request import Findings, listed
from ito_lab.tables.words import key

_STATE = r"(state|observation|obs)\w*|[xs]\d*"
# Matched against a header without its case, punctuation and unit.
_PATTERNS = {
    "time": r"t|time(s|stamp|sec|seconds|ms)?|date|datetime|elapsed(time)?",
    "episode": r"(episode|ep|trajectory|traj|path|run|trial)(id|no|nr|number|index)?",
    "reward": r"r|(reward|cost)s?(rate)?",
    "action": r"(action|control)\w*|(act|a|u)\d*",
    "terminated": r"terminated|terminal|done",
    "truncated": r"truncated|timeout",
    "dt": r"dt",
    "next_state": rf"next(?!time|action)\w+|({_STATE})next",
    "state": _STATE,
    "counter": r"|index|id|row|step|unnamed\d*",
}
_OPTION_OF = {
    "time": "--time-column",
    "state": "--state-columns",
    "action": "--action-columns",
    "reward": "--reward-column",
    "episode": "--episode-column",
}
_SEVERAL = ("state", "action", "next_state", "counter")
_NEEDED = ("time", "action", "reward", "state")

Chosen = Mapping[str, Sequence[str]]  # the headers that the user gave, by role


@dataclass(frozen=True)
class Columns:
    header_row: int
    unit: str  # what the user calls a row
    header: list[str]
    positions: dict[str, list[int]]  # by role; empty where the log has no such column

    def names(self, role: str) -> list[str]:
        return [self.header[position] for position in self.positions[role]]


def bare(header: str) -> str:
    """'Time (s)' is 'time', but 'x[0]' is 'x0'."""
    return key(re.sub(r"(?<=\w) ?[(\[](?!\d+[)\]]).*[)\]]$", "", header))


def _role(header: str) -> str | None:
    return next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, bare(header))), None)


def _position(name: str, header: list[str], role: str) -> int:
    for spelling in (str, key, bare):
        matches = [position for position, text in enumerate(header) if spelling(text) == spelling(name)]
        if len(matches) == 1:
            return matches[0]
    raise ValueError(
        f"The log has no single column {name!r}. Set {_OPTION_OF[role]} from: {listed(filter(None, header), 20)}."
    )


def _header_row(head: list[list[str]], chosen: Chosen) -> int:
    """The row that names the most roles. Titles may stand above it."""
    given = {bare(name): role for role, names in chosen.items() for name in names}

    def roles(row: list[str]) -> tuple[int, int]:
        found = {given.get(bare(text)) or _role(text) for text in row}
        return len(found & set(_NEEDED)), min(sum(map(bool, row)), len(_NEEDED))

    return max(range(len(head)), key=lambda index: roles(head[index]))


def _next_states(header: list[str], positions: dict[str, list[int]]) -> list[int]:
    """The columns of the next state, in the order of the state's."""
    by_name = {bare(header[each]).removeprefix("next").removesuffix("next"): each for each in positions["next_state"]}
    states = [bare(header[position]) for position in positions["state"]]
    if by_name and (lacking := [name for name in states if name not in by_name]):
        raise ValueError(f"The log has columns for the next state, but no next_{lacking[0]}. Add it, or remove them.")
    return [by_name[name] for name in states] if by_name else []


def find_columns(grid: Grid, chosen: Chosen, findings: Findings) -> Columns:
    """Go by the headers in `chosen`, and otherwise by the usual names. Failing those, what is left is the state."""
    if grid.cells.size == 0:
        raise ValueError("The log is empty. Save it again.")
    row = _header_row(grid.head(), chosen)
    header = grid.row(row)
    positions: dict[str, list[int]] = {role: [] for role in _PATTERNS}
    positions |= {role: [_position(name, header, role) for name in names] for role, names in chosen.items()}
    taken = [position for each in positions.values() for position in each]
    if len(set(taken)) < len(taken):
        raise ValueError(f"The column {header[max(taken, key=taken.count)]!r} is named twice. Give it one role.")
    unknown: list[int] = []
    for position, text in enumerate(header):
        if position not in taken:
            role = _role(text)
            (unknown if role is None or role in chosen else positions[role]).append(position)
    below = grid.head()[row + 1 :]
    unknown = [position for position in unknown if any(looks_like_number(cells[position]) for cells in below)]
    if not positions["state"]:
        positions["state"] = unknown
    elif unknown and "state" not in chosen:
        findings.warnings.append(
            f"These columns of the log are not used: {listed(header[position] for position in unknown)}. "
            "If one is part of the state, list the whole state with --state-columns."
        )
    for role in _NEEDED:
        if not positions[role]:
            raise ValueError(
                f"No column of the log is named as its {role}. Its header seems to be {grid.place(row)}: "
                f"{listed(filter(None, header), 20)}. Name the column with {_OPTION_OF[role]}, or add a header."
            )
    for role, found in positions.items():
        if len(found) > 1 and role not in _SEVERAL:
            remedy = f"Choose one with {_OPTION_OF[role]}." if role in _OPTION_OF else "Remove all but one."
            raise ValueError(f"Several columns could be the log's {role}: {listed(header[p] for p in found)}. {remedy}")
    return Columns(row, grid.unit, header, positions | {"next_state": _next_states(header, positions)})
