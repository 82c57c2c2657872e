"""The labels of pandas' series and frames, read without importing pandas. Entries are matched by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Labels = tuple[Any, ...]


def axis_labels(value: Any) -> list[Labels]:
    """The labels along each axis. Anything but a series or a frame has none."""
    return [tuple(axis) for axis in value.axes] if hasattr(value, "iloc") else []


def _is_numbering(labels: Labels) -> bool:
    return set(labels) == set(range(len(labels)))


def _order(name: str, labels: Labels, wanted: Labels) -> list[int]:
    if labels == wanted or (_is_numbering(labels) and not _is_numbering(wanted)):
        return list(range(len(labels)))
    position = {label: index for index, label in enumerate(labels)}
    if position.keys() != set(wanted) or not len(position) == len(labels) == len(wanted):
        raise ValueError(
            f"{name} is labelled {list(labels)!r:.200}, which does not match {list(wanted)!r:.200}. "
            "Use the same labels, each once, or pass .to_numpy() to go by position."
        )
    return [position[label] for label in wanted]


def match_labels(given: Mapping[str, Any], axes: Mapping[str, tuple[int, ...]]) -> tuple[dict[str, Any], Labels | None]:
    """Put the `axes` of each argument, which all run over the same things, in the order of the first labelled one.

    Returns the arguments and those labels. Labels that only number the entries yield to names.
    """
    found = [
        (name, axis, labels)
        for name, chosen in axes.items()
        for axis, labels in enumerate(axis_labels(given[name]))
        if axis in chosen
    ]
    matched = dict(given)
    wanted = min((labels for _, _, labels in found), key=_is_numbering, default=None)
    for name, axis, labels in found:
        assert wanted is not None
        matched[name] = matched[name].take(_order(name, labels, wanted), axis=axis)
    return matched, wanted


def in_order(name: str, value: Any, wanted: Labels | None) -> Any:
    """`value` with its last axis in the order of `wanted`, if both have labels."""
    if wanted is None or not (labels := axis_labels(value)):
        return value
    return np.asarray(value)[..., _order(name, labels[-1], wanted)]
