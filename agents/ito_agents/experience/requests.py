"""What an algorithm may ask the runner to collect next."""

from typing import NamedTuple


class WholeEpisodes(NamedTuple):
    """A batch of shape `(steps, count)`, with one episode in each column. Rows after its end are not `valid`.

    Args:
        count: The number of episodes.
        steps: The step at which episodes are cut. By default that is their horizon or time limit, or else where the
            discount has fallen to exp(-5).
    """

    count: int  # type: ignore[assignment]
    steps: int | None = None


class Steps(NamedTuple):
    """The next steps of every copy, as a batch of shape `(steps, copies)`. Episodes run on from batch to batch.

    Under a constraint, the environment pays as if the multiplier were the target.

    Args:
        count: The transitions of all copies together.
        may_be_fewer: Whether the batch may end early, where the budget does or a callback is due.
        memory: The time in which the noise of the actions forgets. At zero it is new at every step.
    """

    count: int  # type: ignore[assignment]
    may_be_fewer: bool = False
    memory: float = 0.0


FARTHEST = 20.0  # spreads of a state


class Excursion(NamedTuple):
    """Steps for finding out how a system moves, under one behaviour and through the environment's own `step`.

    The noise has a part that is new at every step and a part that lasts. A copy whose state runs away is restarted.
    Under a constraint, the environment pays as if the multiplier were the target.

    Args:
        count: The most transitions in this batch.
        since: The step at which the excursion began, with a seeded reset. A new one begins when this changes.
        memory: The time in which the lasting noise forgets.
        bold_share: For how long pushes search for a distant reward, as a share of the steps before `since`.
        boldest: For each entry of the action, the largest push in units of the noise.
        farthest: A push ends once the state is so many of its usual spreads away.
    """

    count: int  # type: ignore[assignment]
    since: int
    memory: float
    bold_share: float = 0.0
    boldest: tuple[float, ...] = (1.0,)
    farthest: float = FARTHEST


Request = WholeEpisodes | Steps | Excursion
