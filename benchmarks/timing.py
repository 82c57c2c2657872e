"""Timing that holds on a busy machine: processor time of all threads, with the contenders taking turns."""

import statistics
import time
from collections.abc import Callable

Work = Callable[[], int]  # does some steps, and returns how many


def compare(first: Work, second: Work, rounds: int) -> tuple[float, float, float]:
    """The median seconds per step of each, and the median ratio of first to second. One untimed round compiles."""

    def seconds_per_step(work: Work) -> float:
        started = time.process_time()
        steps = work()
        return (time.process_time() - started) / steps

    first(), second()
    pairs = [(seconds_per_step(first), seconds_per_step(second)) for _ in range(rounds)]
    firsts, seconds = zip(*pairs, strict=True)
    return statistics.median(firsts), statistics.median(seconds), statistics.median(a / b for a, b in pairs)
