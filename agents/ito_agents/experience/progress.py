"""How far learning has come. It is replaced whole, so an interruption never leaves half an update."""

from typing import Any, NamedTuple

from ito_agents.core.task import Array
from ito_agents.equations.rules import LearnerState


class StreamPosition(NamedTuple):
    """Where a continuing task stands: each copy's state, the steps since its reset, and its generator's state."""

    states: Array
    steps: int
    env_rng: dict[str, Any]


class Progress(NamedTuple):
    """`batches` counts the seeded resets so far. `action_rng` is the state of the exploration's generator."""

    learner: LearnerState
    steps: int
    batches: int
    action_rng: dict[str, Any]
    position: StreamPosition | None = None
    replay: Any = None  # for an agent that keeps its transitions
