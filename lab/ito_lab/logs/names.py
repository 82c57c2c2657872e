"""What a log's headers say. Words count only whole: `concentrate` is no rate, and `obstacle` no observation."""

import re

from ito_lab.tables.words import key

_STATE = r"(states?|observations?|obs)( .*)?|[xs]( \d+)*"
_FLAG = r"(is ?|ep |episode |env )?({})( flags?)?"
# Matched against a header's words, with a space between them.
_PATTERNS = {
    "time": r"t|(times?|time ?stamps?|time ?(s|sec|seconds|ms)|date|date ?time|elapsed( ?time)?|x value)( \d+)?",
    "episode": r"(episode|ep|trajectory|traj|path|run|trial)s?( ?(ids?|no|nr|number|index|idx))?",
    "reward": r"r|(reward|cost)s?( ?rate)?",
    "terminated": _FLAG.format("terminated|terminals?|terminations?"),
    "truncated": _FLAG.format("(time ?limit )?(truncated|truncations?|time ?outs?)"),
    "done": _FLAG.format("dones?|is ?last|(ep|episode) end(s|ed)?"),
    "first": r"is ?first|episode starts?",
    "dt": r"dt",
    "next_state": rf"next (?!time|action|reward).+|next({_STATE})|({_STATE}) ?next",
    "action": r"(actions?|controls?)( .*)?|(acts?|a|u)( \d+)*",
    "state": _STATE,
    "counter": r"|index|sample|frame|id|row|(time ?)?steps?|unnamed( \d+)?",
}
NAMED_ROLES = ("input", "set_point")  # no header has these by itself. Their columns follow the state's.
ROLES = (*_PATTERNS, *NAMED_ROLES)
_COSTS = {"cost", "costs", "costrate"}
_TURN_A_COST = {"neg", "negative", "minus", "less", "net", "after", "reward", "profit", "gain", "saving", "savings"}
_MAY_BE_COSTS = {"loss", "losses", "penalty", "penalties", "error", "errors", "regret", "expense", "expenses"}
MAY_MARK_ENDS = {"reset", "end", "done", "term", "trunc", "final", "last"}


def words(header: str) -> list[str]:
    """'Time (s)' has the one word 'time', 'totalCost' has two, and so has 'x[0]'."""
    header = re.sub(r"(?<=\w) ?[(\[](?!\d+[)\]]).*[)\]]$", "", header)
    return [key(word) for word in re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))]


def bare(header: str) -> str:
    return "".join(words(header))


def role_of(header: str) -> str | None:
    spellings = (" ".join(words(header)), bare(header))
    return next((role for role in _PATTERNS if any(re.fullmatch(_PATTERNS[role], each) for each in spellings)), None)


def is_rate(header: str) -> bool:
    found = words(header)
    return found[:2] == ["rate", "of"] or re.fullmatch(r"((reward|cost)s?)?rates?", "".join(found[-1:])) is not None


def is_per_time(header: str) -> bool:
    """As `cost_per_hour` or `reward [1/s]`. That unit need not be the one in which the log counts time."""
    unit = r"(s|sec|second|min|minute|h|hr|hour|d|day|week|month|yr|year)s?"
    return re.search(rf"(\bper |/ ?){unit}\b", header.lower().replace("_", " ")) is not None


def is_cost(header: str, has_positive_values: bool) -> bool:
    """Refuses a name that leaves the sign open."""
    found = set(words(header))
    if found & _COSTS and not found & _TURN_A_COST:
        return True
    if "cost" in bare(header) or (found & _MAY_BE_COSTS and has_positive_values):
        raise ValueError(
            f"The name {header!r} does not say whether more is better. "
            "Give --reward-kind cost to minimise it, or --reward-kind gain to maximise it."
        )
    return False
