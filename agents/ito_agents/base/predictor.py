"""What an agent has learnt, and the actions and values that follow from it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.base import storage
from ito_agents.base.settings import merged
from ito_agents.core.checks import check_rows
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, over_points
from ito_agents.core.trees import named_leaves, shaped_like
from ito_agents.equations.rules import sample_actions
from ito_agents.experience.progress import Progress
from ito_agents.families import Family


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(task: Task, family: Family, what: str, parameters: Parameters, rows: Array, noise: Array) -> Array:
    """`what` is the critic's "value", or the policy's "mode" or "sample"."""
    time, states = task.split(rows, jnp.zeros(1))
    if what == "sample":
        return sample_actions(task, family, parameters, time, states, noise)

    def at(point: Point) -> Array:
        if what == "value":
            return family.apply(parameters.critic, point)
        return family.apply(parameters.policy, point).mode()

    return over_points(at, task, time, states, parameters.multiplier)


class Predictor:
    """The half of `Agent` that needs no environment."""

    task: Task
    _policy: Family
    _critic: Family
    _progress: Progress
    _prediction_rng: np.random.Generator
    _is_learning = False

    def _refuse_while_learning(self, change: str) -> None:
        """A callback runs after its stretch was computed, and the next builds on that, so a change would be lost."""
        if self._is_learning:
            raise ValueError(
                f"A callback cannot {change} while the agent is learning. Return False from it to stop, make the "
                "change, and call learn again, which continues."
            )

    @property
    def parameters(self) -> Parameters:
        """A NumPy copy of `critic`, `policy`, `average_reward` and `multiplier`."""
        return jax.tree.map(np.array, self._progress.learner.parameters)

    @property
    def multiplier(self) -> float | None:
        """The constraint's Lagrange multiplier, or None if the task has no constraint."""
        return None if self.task.target is None else float(self._progress.learner.parameters.multiplier)

    @in_float64
    def set_parameters(self, **parts: Tree) -> None:
        """Replace some of what the agent has learnt.

        Args:
            **parts: Any of `critic`, `policy`, `average_reward` and `multiplier`, shaped as in `parameters`.
        """
        self._refuse_while_learning("call set_parameters")
        old = self._progress.learner.parameters
        given = merged("set_parameters", old._asdict(), parts)
        new = Parameters(**{name: shaped_like(name, getattr(old, name), part) for name, part in given.items()})
        learner = self._progress.learner._replace(parameters=storage.filled_like(old, named_leaves(new)))
        self._progress = self._progress._replace(learner=learner)

    def _at(self, family: Family, what: str, observation: Any) -> tuple[np.ndarray, bool]:
        rows, is_single = check_rows("observation", observation, self.task.observation_shape or ())
        noise = self._prediction_rng.standard_normal((len(rows), self.task.action_size)) if what == "sample" else None
        result = np.array(_evaluate(self.task, family, what, self._progress.learner.parameters, rows, noise))
        if not np.isfinite(result).all():
            raise FloatingPointError("The agent's output overflows at this observation. Is it in the training's units?")
        return result, is_single

    @in_float64
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, None]:
        """Choose an action, as an agent of Stable-Baselines3 does.

        Args:
            observation: One observation, or a batch of them.
            state: Ignored: no policy here has a memory.
            episode_start: Ignored too.
            deterministic: Whether to take the policy's mean action instead of drawing one.

        Returns:
            A member of the action space, or one for each observation; and None.
        """
        actions, is_single = self._at(self._policy, "mode" if deterministic else "sample", observation)
        actions = self.task.for_env(actions)
        return actions[0] if is_single else actions, None

    @in_float64
    def mean_action(self, observation: Any) -> np.ndarray:
        """Returns the policy's mean before any clipping, flat, at `observation`: one, or a batch."""
        actions, is_single = self._at(self._policy, "mode", observation)
        return actions[0] if is_single else actions

    @in_float64
    def value(self, observation: Any) -> np.ndarray:
        """Returns the critic's estimate of the value at `observation`: one, or a batch."""
        values, is_single = self._at(self._critic, "value", observation)
        return values[0] if is_single else values
