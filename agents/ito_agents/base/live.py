"""Agents that a live system can drive, one transition at a time."""

from typing import Any

import numpy as np

from ito_agents.base import loop
from ito_agents.base.agent import Agent
from ito_agents.core.checks import check_count, check_number, check_rows
from ito_agents.core.precision import in_float64
from ito_agents.core.task import ergodic_termination
from ito_agents.core.transitions import Transitions


class LiveAgent(Agent):
    """An agent whose algorithm updates after every step."""

    _drawn: np.ndarray | None = None  # what `predict` last drew, before clipping

    def _at(self, what: str, observation: Any, state: Any = None, episode_start: Any = None) -> tuple[Any, Any, bool]:
        result, state, is_single = super()._at(what, observation, state, episode_start)
        if what == "sample":
            self._drawn = result
        return result, state, is_single

    def _one(self, name: str, value: Any, shape: tuple[int, ...] | None) -> np.ndarray:
        rows, _ = check_rows(name, value, shape or ())
        if len(rows) != 1:
            raise ValueError(f"update takes one transition, but the {name} holds {len(rows)}. Call it for each.")
        return rows

    def _action_row(self, action: Any) -> np.ndarray:
        task = self.task
        if task.first_choice is None:
            row = self._one("action", action, task.action_shape)
            # The score of a clipped action is biased, so go back to the draw that it came from.
            if self._drawn is not None and np.array_equal(task.for_env(self._drawn).ravel(), row.ravel()):
                return self._drawn
            return row
        index = check_count("The action", self._one("action", action, ()).item(), task.first_choice) - task.first_choice
        if index >= task.action_size:
            raise ValueError(f"The action must be below {task.first_choice + task.action_size}, not {action!r}.")
        return np.eye(task.action_size)[[index]]

    @in_float64
    def update(
        self,
        observation: Any,
        action: Any,
        reward: float,
        next_observation: Any,
        terminated: bool = False,
        truncated: bool = False,
        *,
        dt: float | None = None,
    ) -> None:
        """Learn from one transition of a live system.

        Args:
            observation: Where the step began.
            action: A draw from the current policy, as `predict(observation)` gives.
            reward: The amount earned in the step: the rate times its length. Under a constraint, the terminal reward
                must use `agent.multiplier`.
            next_observation: Where the step ended.
            terminated: Whether nothing follows, so that the next value is zero.
            truncated: Whether the episode was cut short here.
            dt: How long the step lasted. By default it is the task's `dt`.
        """
        self._refuse_while_learning("call update")
        task, ended = self.task, bool(terminated or truncated)
        if terminated and task.objective == "ergodic":
            raise ergodic_termination()
        dt = task.dt if dt is None else check_number("dt", self._one("dt", dt, ()).item(), above=0)
        driven, earlier = self._progress.driven
        overtime = earlier + (dt - task.dt)
        before, after = (
            task.split(self._one(name, value, task.observation_shape), np.array([elapsed]))
            for name, value, elapsed in (
                ("observation", observation, driven * task.dt + earlier),
                ("next_observation", next_observation, (driven + 1) * task.dt + overtime),
            )
        )
        rewards = np.array([check_number("reward", self._one("reward", reward, ()).item())])
        row = Transitions(
            time=before[0],
            state=before[1],
            action=self._action_row(action),
            reward=rewards,
            next_time=after[0],
            next_state=after[1],
            dt=np.array([dt]),
            terminated=np.array([bool(terminated)]),
            ended=np.array([ended]),
            valid=np.array([True]),
        )
        progress = loop.with_rows(task, self._progress, row)._replace(
            steps=self.num_timesteps + 1, position=None, driven=(0, 0.0) if ended else (driven + 1, overtime)
        )
        batch = Transitions(*(column[None] for column in row))
        state = self.algorithm.update(progress.state, batch, loop.clock_at(progress, self._seeds))
        self._accept(progress._replace(state=state))
