"""What `QLearning` keeps of its transitions, and how that is stored."""

from typing import NamedTuple

import numpy as np

from ito_agents.core.transitions import Transitions
from ito_agents.core.trees import group, prefixed
from ito_agents.experience.replay import Replay, take
from ito_agents.experience.runaways import calm_steps, is_wild

_SAMPLE, _FEWEST_CALM = 256, 16  # rows
_CALM = 1.5  # times the longest step early in an episode
_MOST_WILD = 0.1  # of the latest transitions


class Memory(NamedTuple):
    replay: Replay
    earned: float  # updates that are due, which is negative during the warm-up
    calm: np.ndarray  # each state's longest step early in an episode
    start: np.ndarray  # the state in which the latest episodes began
    logged: tuple[tuple[int, int], ...]  # the first row and the length of each log

    @staticmethod
    def blank(replay: Replay, owed: float) -> "Memory":
        zeros = np.zeros(replay.task.state_size)
        return Memory(replay, -owed, zeros, zeros, ())

    def with_rows(self, rows: Transitions, update_rate: float, time_scale: float) -> "Memory":
        is_first = rows.time <= (0 if self.replay.total else rows.time.min())
        return self._replace(
            replay=self.replay.add(rows),
            earned=self.earned + update_rate * float(rows.dt.sum()),
            calm=np.maximum(self.calm, calm_steps(rows, time_scale)),
            start=rows.state[is_first][-1] if is_first.any() else self.start,
        )

    def recent_and_calm(self, rng: np.random.Generator) -> Transitions:
        """A sample of the later rows, without those that ran away: in their units, all the rest would look alike."""
        rows = self.replay.sample(rng, _SAMPLE, latest=0.5)
        is_calm = (np.abs(rows.next_state - rows.state) <= _CALM * self.calm).all(axis=1)
        has_run_away = is_wild(rows, self.calm).mean() > _MOST_WILD
        return take(rows, is_calm) if has_run_away and is_calm.sum() >= _FEWEST_CALM else rows

    def runaway_note(self) -> str | None:
        share = is_wild(self.replay.rows(self.replay.total - max(1, self.replay.size // 10)), self.calm).mean()
        if share <= _MOST_WILD:
            return None
        return (
            f"The state still runs away: {share:.0%} of the latest steps are many times as long as any early in an "
            "episode. The policy may be unstable. Learn for more steps, or end episodes once the state is lost."
        )

    @property
    def ends_with_log(self) -> bool:
        return bool(self.logged) and sum(self.logged[-1]) == self.replay.total

    def logs(self) -> Replay:
        """The logs that are still kept whole, each as a block."""
        logs = Replay(self.replay.task, self.replay.limit)
        for first, length in self.logged:
            if first >= self.replay.total - self.replay.size:
                logs = logs.add(self.replay.rows(first, first + length), label=object())
        return logs

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            **prefixed("replay.", self.replay.rows()._asdict()),
            **{name: np.asarray(getattr(self, name)) for name in ("earned", "calm", "start", "logged")},
            "count": np.array(self.replay.total),
        }

    def restored(self, arrays: dict[str, np.ndarray]) -> "Memory":
        """What `arrays()` described, under this memory's limit."""
        return Memory(
            replay=self.replay.restored(group(arrays, "replay."), int(arrays["count"])),
            earned=float(arrays["earned"]),
            calm=arrays["calm"].reshape(self.calm.shape),
            start=arrays["start"].reshape(self.start.shape),
            logged=tuple((int(first), int(length)) for first, length in arrays["logged"]),
        )
