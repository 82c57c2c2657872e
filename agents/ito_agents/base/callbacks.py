"""All that watches one call of `learn`: callbacks, the progress bar and the reports."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tqdm.auto import tqdm

from ito_agents.base.logger import Logger
from ito_agents.base.sb3 import SB3Callbacks, is_sb3_callback
from ito_agents.core.checks import check_count
from ito_agents.core.precision import as_caller
from ito_agents.experience.connection import Connection
from ito_agents.experience.progress import Progress

Callback = Callable[[Any], bool | None] | Any  # a function of the agent, or one of Stable-Baselines3's

_REPORTS = 50  # in one call, unless it has a log_interval
_ROLLOUT_KEYS = {
    "episode_reward": "ep_rew_mean",
    "reward_rate": "reward_rate",
    "running_reward_rate": "running_reward_rate",
    "terminal_mean": "terminal_mean",
}


def record_history(agent: Any) -> None:
    """Hand the last row of the agent's history to its logger, under SB3's names where it has one."""
    for name, column in agent.history.items():
        if name in _ROLLOUT_KEYS and len(column):
            agent.logger.record(f"rollout/{_ROLLOUT_KEYS[name]}", float(column[-1]))
        elif name != "steps" and len(column):
            agent.logger.record(f"train/{name}", float(column[-1]), exclude="stdout" if "." in name else None)
    agent.logger.record("time/total_timesteps", agent.num_timesteps, exclude="tensorboard")


class Watchers:
    """`total` is the number of steps to come, if it is known. The other arguments are those of `learn`."""

    def __init__(
        self,
        agent: Any,
        callback: Callback | Sequence[Callback] | None,
        progress_bar: bool,
        total: int | None = None,
        log_interval: int | None = None,
        tb_log_name: str | None = None,
        is_new_run: bool = False,
    ) -> None:
        given = [callback] if callable(callback) or not isinstance(callback, Sequence | None) else list(callback or [])
        self._functions = [each for each in given if not is_sb3_callback(each)]
        if unusable := [each for each in self._functions if not callable(each)]:
            raise ValueError(f"A callback must be a function of the agent or a BaseCallback, not {unusable[0]!r:.80}.")
        if classes := [each for each in given if isinstance(each, type) and is_sb3_callback(each)]:
            raise ValueError(f"The callback is the class {classes[0].__name__}. Pass an instance of it.")
        others = list(filter(is_sb3_callback, given))
        self._sb3 = SB3Callbacks(others, agent, getattr(agent.env, "num_envs", 1)) if others else None
        self._agent, self._total, self._progress_bar = agent, total, progress_bar
        self._log_interval = None if log_interval is None else check_count("log_interval", log_interval)
        self._name, self._is_new_run = tb_log_name or type(agent).__name__, is_new_run
        self._reports = agent.verbose or agent.tensorboard_log is not None or not isinstance(agent.logger, Logger)
        self._first_step = self._reported_step = agent.num_timesteps
        self._stretches, self._started = 0, time.perf_counter()
        # Then the next stretch may start before they have seen this one.
        self.only_read = all(getattr(each, "only_reads", False) for each in given)

    def adapted(self, connection: Connection, may_change_engine: bool) -> Connection:
        return connection if self._sb3 is None else self._sb3.adapted(connection, may_change_engine)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        agent = self._agent
        with contextlib.ExitStack() as stack:
            if isinstance(agent.logger, Logger):
                agent.logger.open(agent.verbose > 0, agent.tensorboard_log, self._name, self._is_new_run)
                stack.callback(agent.logger.close)
            bar = tqdm(total=self._total, unit="step", unit_scale=True, disable=not self._progress_bar)
            self._bar = stack.enter_context(bar)
            if self._sb3 is not None:
                as_caller(self._sb3.start)(
                    total_timesteps=self._first_step + (self._total or 0), tb_log_name=self._name
                )
            yield
            if self._reports and self._reported_step < self._agent.num_timesteps:
                self._report()
            if self._sb3 is not None:
                as_caller(self._sb3.end)()

    def before_update(self, steps: int) -> None:
        if self._sb3 is not None:
            as_caller(self._sb3.before_update)(steps)

    def after_update(self) -> bool:
        """Returns whether learning goes on."""
        steps = self._agent.num_timesteps
        self._bar.update(min(steps - self._first_step, self._total or steps) - self._bar.n)
        goes_on = self._sb3 is None or as_caller(self._sb3.after_update)(steps)
        goes_on = False not in self._call_functions() and goes_on
        self._stretches += 1
        if self._reports and self._is_report_due(steps):
            self._report()
        return goes_on

    def after_closing(self, is_seen: bool = False) -> None:
        """Show the final policy to those that have missed it. It `is_seen` if `after_update` came after it."""
        if self._sb3 is not None:
            as_caller(self._sb3.last_turns)(is_seen)
        if not is_seen:
            self._call_functions()

    def _call_functions(self) -> list[Any]:
        return [as_caller(each)(self._agent) for each in self._functions]

    def _is_report_due(self, steps: int) -> bool:
        if self._log_interval is not None:
            return self._stretches % self._log_interval == 0
        return (steps - self._reported_step) * _REPORTS >= (self._total or 0)

    def _report(self) -> None:
        agent, seconds = self._agent, time.perf_counter() - self._started
        self._reported_step = agent.num_timesteps
        agent.logger.record("time/fps", round((agent.num_timesteps - self._first_step) / seconds))
        agent.logger.record("time/time_elapsed", round(seconds), exclude="tensorboard")
        agent.dump_logs()


def one_ahead(stretches: Iterator[Progress]) -> Iterator[Progress]:
    """Start each stretch before handing out the last, so that NumPy draws noise while JAX computes."""
    waiting = next(stretches, None)
    while waiting is not None:
        following = next(stretches, None)
        yield waiting
        waiting = following
