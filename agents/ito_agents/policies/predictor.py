"""What an agent has learnt, and the actions and values that follow from it."""

import functools
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import check_rows
from ito_agents.core.distributions import SquashedGaussian
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, over_points
from ito_agents.core.trees import as_numpy
from ito_agents.equations.rules import sample_actions
from ito_agents.families import Family
from ito_agents.families.planned import filter_in
from ito_agents.networks import filtering

_FORGETFUL = 50  # calls in a row without a state, which are then no longer starts of episodes


def _entropy(distribution: Any) -> Array:
    """A squashed Gaussian has no closed form, so what squashing takes from each entry is found by quadrature."""
    if not isinstance(distribution, SquashedGaussian):
        return distribution.entropy()
    (nodes, weights), base = np.polynomial.hermite_e.hermegauss(21), distribution.base
    drawn = (base.mean + nodes[:, None] * jnp.sqrt(jnp.diag(base.covariance()))) / distribution.radius
    return base.entropy() - 2 * jnp.sum(weights @ (jnp.logaddexp(drawn, -drawn) - np.log(2))) / weights.sum()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(task: Task, family: Family, what: str, parameters: Parameters, rows: Array, noise: Array) -> Array:
    """`what` is the critic's "value", or the policy's "mode", "sample" or "entropy"."""
    time, states = task.split(rows, jnp.zeros(1))
    if what == "sample":
        return sample_actions(task, family, parameters, time, states, noise)

    if what == "entropy":
        return over_points(
            lambda point: _entropy(family.apply(parameters.policy, point)), task, time, states, parameters.multiplier
        )

    def at(point: Point) -> Array:
        if what == "value":
            return family.apply(parameters.critic, point)
        return family.apply(parameters.policy, point).mode()

    return over_points(at, task, time, states, parameters.multiplier)


@functools.partial(jax.jit, static_argnums=0)
def _through_filter(task: Task, own: Tree, rows: Array, memory: Array, is_start: Array) -> tuple[Array, Array, Array]:
    """The observations behind the filter, its belief, and the states that it has read."""
    time, states = task.split(rows, None)
    seen = filtering.seen(own, believed := filtering.belief(own, memory, states, is_start), states)
    return seen if task.time_index is None else jnp.insert(seen, task.time_index, time, axis=1), believed, states


def _chosen(
    task: Task, learnt: "Learnt", what: str, rows: Array, memory: Array, is_start: Array, noise: Array = None
) -> tuple[Array, Array]:
    """Also returns the next memory, if there is a filter and `what` is an action."""
    family, own = learnt.critic if what == "value" else learnt.policy, learnt.filter
    if own is None:
        return _evaluate(task, family, what, learnt.parameters, rows, noise), None
    rows, believed, states = _through_filter(task, own, rows, memory, is_start)
    result = _evaluate(filtering.task_behind(task, own), family, what, learnt.parameters, rows, noise)
    carried_out = task.clip(result) if what == "sample" else result  # a plan's mean action is within the bounds
    return result, filtering.remembered(own, believed, states, carried_out) if result.ndim == 2 else None


def _memory(own: Tree, count: int, state: Any, episode_start: Any) -> tuple[np.ndarray, np.ndarray]:
    size = filtering.memory_size(own)
    if state is None:
        return np.zeros((count, size)), np.ones((count, 1), dtype=bool)
    memory, starts = check_rows("state", state, (size,))[0], np.ravel(False if episode_start is None else episode_start)
    if len(memory) != count or len(starts) not in (1, count):
        raise ValueError(
            f"There are {count} observations, {len(memory)} states and {len(starts)} flags in episode_start. Pass the "
            "state that the last call returned, or None to start anew."
        )
    return memory, np.broadcast_to(starts.astype(bool)[:, None], (count, 1))


class Learnt(NamedTuple):
    """A `policy` and a `critic`, which are families, and their `parameters`."""

    policy: Family
    critic: Family
    parameters: Parameters

    @property
    def filter(self) -> Tree | None:
        """What gives the policy a memory, if it has one."""
        return filter_in(self.policy, self.parameters)

    def mean_actions(self, task: Task) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the mean action of `task`'s policy, as a function of flat observations."""
        return lambda rows: np.asarray(_evaluate(task, self.policy, "mode", self.parameters, rows, None))


class Predictor:
    """What an agent and a planned policy share."""

    task: Task
    _prediction_rng: np.random.Generator
    _calls_without_state = 0

    @property
    def _learnt(self) -> Learnt:
        raise NotImplementedError

    @property
    def parameters(self) -> Parameters:
        """A NumPy copy of `critic`, `policy`, `average_reward` and `multiplier`."""
        return jax.tree.map(lambda leaf: np.array(as_numpy(leaf)), self._learnt.parameters)

    @property
    def multiplier(self) -> float | None:
        """The constraint's Lagrange multiplier, or None if the task has no constraint."""
        return None if self.task.target is None else float(self._learnt.parameters.multiplier)

    @property
    def has_memory(self) -> bool:
        """Whether the policy has a filter, so that `predict` needs its `state`."""
        return self._learnt.filter is not None

    def _at(self, what: str, observation: Any, state: Any = None, episode_start: Any = None) -> tuple[Any, Any, bool]:
        task, learnt, memory = self.task, self._learnt, (None, None)
        rows, is_single = check_rows("observation", observation, task.observation_shape or ())
        if (own := learnt.filter) is not None:
            filtering.check_set_points(own, task, task.split(rows, None)[1])
            memory = _memory(own, len(rows), state, episode_start)  # type: ignore[assignment]
        noise = self._prediction_rng.standard_normal((len(rows), task.action_size)) if what == "sample" else None
        result, state = jax.tree.map(np.array, _chosen(task, learnt, what, rows, *memory, noise))
        if not np.isfinite(result).all():
            raise FloatingPointError("The agent's output overflows at this observation. Is it in the training's units?")
        return result, state, is_single

    @in_float64
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Choose an action, as a recurrent agent of Stable-Baselines3 does.

        Args:
            observation: One observation, or a batch of them.
            state: What the last call returned, or None at the start. It ends with the last action. If another was
                carried out, write that there.
            episode_start: For each observation, whether it is an episode's first. Its `state` is then forgotten.
            deterministic: Whether to take the policy's mean action instead of drawing one.

        Returns:
            A member of the action space, or one for each observation. Then the next state, which is None unless the
            policy `has_memory`.
        """
        self._calls_without_state = self._calls_without_state + 1 if state is None else 0
        if self._calls_without_state == _FORGETFUL and self.has_memory:
            warnings.warn(
                "This policy has a memory, and acts poorly without it. Pass the state that the last call returned: "
                "action, state = policy.predict(observation, state).",
                stacklevel=3,
            )
        actions, state, is_single = self._at("mode" if deterministic else "sample", observation, state, episode_start)
        actions = self.task.for_env(actions)
        return (actions[0], None if state is None else state[0]) if is_single else (actions, state)

    @in_float64
    def mean_action(self, observation: Any) -> np.ndarray:
        """Returns the policy's mean before any clipping, flat, at `observation`: one, or a batch."""
        actions, _, is_single = self._at("mode", observation)
        return actions[0] if is_single else actions

    @in_float64
    def entropy(self, observation: Any) -> np.ndarray:
        """Returns the policy's entropy before any clipping, in nats, at `observation`: one, or a batch."""
        entropies, _, is_single = self._at("entropy", observation)
        return entropies[0] if is_single else entropies

    @in_float64
    def value(self, observation: Any) -> np.ndarray:
        """Returns the critic's estimate of the value at `observation`: one, or a batch."""
        values, _, is_single = self._at("value", observation)
        return values[0] if is_single else values

    @in_float64
    def export(
        self,
        path: str | os.PathLike[str],
        observation_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        """Write the mean action as an ONNX file, with its scaling, bounds and filter. It needs the `onnx` extra.

        Args:
            path: The file to write.
            observation_names: What the file calls each entry of the observation. By default they are numbered.
            action_names: The same for the action.
        """
        from ito_agents.policies.export import write_onnx

        mode = functools.partial(_chosen, self.task, self._learnt, "mode")
        write_onnx(path, self.task, mode, self._learnt.filter, observation_names, action_names)
