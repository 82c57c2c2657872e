"""Algorithms 2, 3 and 5: update at every step, in constant memory."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ito_agents.algorithms.gradient_agent import GradientAgent
from ito_agents.algorithms.gradient_settings import GradientSettings, default_settings, lists_settings
from ito_agents.core.checks import check_count, check_number, check_rows
from ito_agents.core.precision import in_float64
from ito_agents.core.task import ergodic_termination
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.equations.rules import LearnerState
from ito_agents.experience import stepwise
from ito_agents.experience.connection import Connection, can_resume
from ito_agents.experience.progress import Progress
from ito_agents.families import Family


class _StepwiseAgent(GradientAgent):
    _is_online = True
    _settings_type = GradientSettings
    _driven_steps = 0  # steps that `update` has seen of the current episode
    _overtime = 0.0  # how much longer those lasted than as many steps of the task's dt
    _drawn: np.ndarray | None = None  # what `predict` last drew, before clipping

    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return default_settings(self.task, True, self._copies, given)

    def _build(self) -> None:
        super()._build()
        self._check_work(self._copies)

    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState:
        state = self._rule.init(parameters)
        return state._replace(memory=self._rule.blank_memory(state, copies))

    def _saved_copies(self) -> int:
        return next((len(leaf) for leaf in jax.tree.leaves(self._progress.learner.memory)), 1)

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        return {"driven_steps": np.array(self._driven_steps), "overtime": np.array(self._overtime)}

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:
        self._driven_steps, self._overtime = int(arrays["driven_steps"]), float(arrays.get("overtime", 0.0))

    def _without_traces(self, copies: int) -> Progress:
        learner = self._progress.learner
        return self._progress._replace(learner=learner._replace(memory=self._rule.blank_memory(learner, copies)))

    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        keeps_traces = can_resume(connection, self._progress) and self._saved_copies() == connection.copies
        progress = self._progress if keeps_traces else self._without_traces(connection.copies)
        if self.task.objective != "episodic":
            self._warn_of_restart(connection)
        yield from stepwise.run_steps(self._rule, connection, self._seeds, progress, until)

    def _at(self, family: Family, what: str, observation: Any) -> tuple[np.ndarray, bool]:
        result, is_single = super()._at(family, what, observation)
        if what == "sample":
            self._drawn = result
        return result, is_single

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
        overtime = self._overtime + (dt - task.dt)
        before, after = (
            task.split(self._one(name, value, task.observation_shape), np.array([elapsed]))
            for name, value, elapsed in (
                ("observation", observation, self._driven_steps * task.dt + self._overtime),
                ("next_observation", next_observation, (self._driven_steps + 1) * task.dt + overtime),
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
        progress = self._progress if self._saved_copies() == 1 else self._without_traces(1)
        learner = stepwise.learn_from_step(self._rule, progress.learner, row)
        if ended and task.objective == "episodic":
            learner = stepwise.finish_batch(self._rule, learner)
        self._accept(progress._replace(learner=learner, steps=progress.steps + 1, position=None))
        self._driven_steps, self._overtime = (0, 0.0) if ended else (self._driven_steps + 1, overtime)


@lists_settings
class OnlineActorCritic(_StepwiseAgent):
    """The paper's Algorithm 2; with the mean-variance families and a constraint, Algorithm 5.

    It updates at every step, along the mean over the copies of a vector environment. The defaults of its settings
    depend on the task, and are the paper's on the paper's tasks.

    Args:
        env: An episodic or discounted task, in any form that `Agent` takes.
    """

    _objectives = ("episodic", "discounted")


@lists_settings
class ErgodicActorCritic(_StepwiseAgent):
    """The paper's Algorithm 3, which maximises the long-run average reward and also learns that average.

    It updates at every step, along the mean over the copies of a vector environment. The defaults of its settings
    depend on the task, and are the paper's on the paper's tasks.

    Args:
        env: An ergodic task, in any form that `Agent` takes.
    """

    _objectives = ("ergodic",)
