"""What an agent has learnt, and the actions and values that follow from it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import check_rows
from ito_agents.core.distributions import SquashedGaussian
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array, Point, Task
from ito_agents.core.transitions import Parameters, over_points
from ito_agents.core.trees import as_numpy
from ito_agents.equations.rules import sample_actions
from ito_agents.families import Family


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


class Learnt(NamedTuple):
    """A `policy` and a `critic`, which are families, and their `parameters`."""

    policy: Family
    critic: Family
    parameters: Parameters

    def mean_actions(self, task: Task) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the mean action of `task`'s policy, as a function of flat observations."""
        return lambda rows: np.asarray(_evaluate(task, self.policy, "mode", self.parameters, rows, None))


class Predictor:
    """What an agent and a planned policy share."""

    task: Task
    _prediction_rng: np.random.Generator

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

    def _at(self, what: str, observation: Any) -> tuple[np.ndarray, bool]:
        policy, critic, parameters = self._learnt
        rows, is_single = check_rows("observation", observation, self.task.observation_shape or ())
        noise = self._prediction_rng.standard_normal((len(rows), self.task.action_size)) if what == "sample" else None
        result = np.array(_evaluate(self.task, critic if what == "value" else policy, what, parameters, rows, noise))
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
        actions, is_single = self._at("mode" if deterministic else "sample", observation)
        actions = self.task.for_env(actions)
        return actions[0] if is_single else actions, None

    @in_float64
    def mean_action(self, observation: Any) -> np.ndarray:
        """Returns the policy's mean before any clipping, flat, at `observation`: one, or a batch."""
        actions, is_single = self._at("mode", observation)
        return actions[0] if is_single else actions

    @in_float64
    def entropy(self, observation: Any) -> np.ndarray:
        """Returns the policy's entropy before any clipping, in nats, at `observation`: one, or a batch."""
        entropies, is_single = self._at("entropy", observation)
        return entropies[0] if is_single else entropies

    @in_float64
    def value(self, observation: Any) -> np.ndarray:
        """Returns the critic's estimate of the value at `observation`: one, or a batch."""
        values, is_single = self._at("value", observation)
        return values[0] if is_single else values
