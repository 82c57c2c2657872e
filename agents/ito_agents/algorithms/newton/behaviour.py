"""Who acted: the widened policy that explores, or the Gaussian that stands in for a log's unknown one."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.coverage import linear_fit, observations_of
from ito_agents.experience.player import Behaviour
from ito_agents.families import Family, Sampler
from ito_agents.families.classical import AffinePolicy, spread_of

_SHARE_OF_TARGET = 0.01  # the least standard deviation: rounding the terminal reward would hide a far smaller one

STAND_IN = AffinePolicy()


@dataclass(frozen=True)
class Widened:
    """`policy` with `factor` times its standard deviation, up to `most` times the first and to the action space.

    On a good market the best variance grows by many powers of ten over an episode. Acting on that teaches no more.
    The mean is kept within the bounds, so that the actions carried out still vary.

    Under a constraint, the views measure each action against its own noise. Actions that differ little from their
    mean would all look alike there. So the mean stays within a standard deviation of the first, at any temperature.

    `keeps_first_mean` is for episodes that replay one history. A mean that answers to past gains would give the
    same days more weight in every episode, and no number of episodes would average that out.
    """

    policy: Family
    factor: float
    most: float
    keeps_first_mean: bool  # not read from the task, whose history is no part of a compiled function's key

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return self.policy.init(task, rng)

    def apply(self, params: Tree, point: Point) -> Gaussian:
        task, narrow = point.task, self.policy.apply(params, point)
        first = self.policy.apply(jax.tree.map(jnp.asarray, self.init(task, np.random.default_rng(0))), point)
        log_variance = jnp.minimum(
            narrow.log_variances + 2 * math.log(self.factor), first.log_variances + 2 * math.log(self.most)
        )
        if task.target:
            log_variance = jnp.maximum(log_variance, 2 * math.log(_SHARE_OF_TARGET * abs(task.target)))
        log_variance = jnp.minimum(log_variance, 2 * np.log((np.array(task.action_high) - task.action_low) / 4))
        mean = first.mean if self.keeps_first_mean else narrow.mean
        if task.target is not None:
            reach = jnp.exp(log_variance / 2)
            mean = jnp.clip(mean, first.mean - reach, first.mean + reach)
        return Gaussian(task.clip(mean), log_variance, narrow.coupling)

    def in_numpy(self, task: Task, params: Tree, multiplier: Array) -> Sampler | None:
        """An affine policy's variance is the same everywhere, so one point shows it."""
        if type(self.policy) is not AffinePolicy or task.target is not None or self.keeps_first_mean:
            return None
        origin = Point(task, np.zeros(()), np.zeros(task.state_size), multiplier)
        spread = spread_of({**params, "log_variance": np.asarray(self.apply(params, origin).log_variance)})
        slope, intercept = params["slope"].T, params["intercept"]
        low, high = np.array(task.action_low), np.array(task.action_high)
        return lambda seen, noise: np.minimum(np.maximum(seen.dot(slope) + intercept, low), high) + noise.dot(spread)


def stand_in_parameters(task: Task) -> Parameters:
    """Their form. Under a constraint, a log's rewards are kept as a multiplier at the target would pay them."""
    policy = STAND_IN.init(task, np.random.default_rng(0))
    return Parameters(critic=(), policy=policy, average_reward=np.zeros(()), multiplier=np.array(task.target or 0.0))


def stand_in(task: Task, rows: Transitions) -> Behaviour:
    """The affine Gaussian policy that is nearest to a log's actions. Only weights depend on it, and never the root."""
    observations, parameters = observations_of(task, rows), stand_in_parameters(task)
    intercept, slope = linear_fit(observations, rows.action)
    residuals = rows.action - intercept - observations @ slope
    covariance = residuals.T @ residuals / len(residuals)
    root = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-200))  # one log of many may not vary
    fitted = {
        "slope": slope.T,
        "intercept": intercept,
        "log_variance": 2 * np.log(np.diag(root)),
        "coupling": np.linalg.inv(root / np.diag(root))[np.tril_indices(task.action_size, -1)],
    }
    return Behaviour(STAND_IN, parameters._replace(policy={name: fitted[name] for name in parameters.policy}))
