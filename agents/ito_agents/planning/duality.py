"""An upper bound on what any rule for stopping earns (Rogers; Haugh and Kogan).

No rule beats one that sees the whole path, even if that one is charged a martingale. The nearer the martingale is to
that of the true value, the less its foresight is worth. Here it is the critic's, whose means are sampled anew.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.families import planned
from ito_agents.models.model import Model
from ito_agents.models.rollout import in_double, in_single, located
from ito_agents.planning.contest import mean_and_error

_PATHS, _MOST_STEPS = 512, 4096
_SAMPLES, _PAIRS = 8e6, (4, 1024)  # of next states, in all with few states; the fewest and most at one state
_FADED = 1e-4  # of the discount, from where the critic stands in for the rest
_REACH = 6  # spreads, beyond which the critic is held level
_MARGIN = 3  # standard errors


@partial(quick_jit, static_argnums=(0, 1))
def _step(task: Task, pairs: int, model: Model, critic: Tree, paths: Any, key: Array) -> Any:
    """`paths` hold the time, the state, the discount, the sum so far, and the best stop yet.

    The last two are pairs: with the martingale, and without, which is the tighter where the critic is poor.
    """

    def stopping(time: Array, state: Array) -> Array:
        return model.step(time, state, jnp.ones(1), jnp.zeros(model.noise_size)).reward

    def going_on(time: Array, state: Array, noise: Array) -> Any:
        step = model.step(time, state, jnp.zeros(1), noise)
        length = model.step_length if step.dt is None else step.dt
        centre, reach = critic["frame"]["centre"], _REACH * critic["frame"]["spread"]
        position = located(model, 0.0, time + length, step.state).clip(centre - reach, centre + reach)
        later = planned.value(task, critic, position)
        kept = jnp.where(step.terminated, 0.0, jnp.exp(-task.discount_rate * length))
        later = jnp.where(kept > 0, kept * jnp.maximum(later, stopping(time + length, step.state)), 0.0)
        return time + length, step.state, kept, step.reward, later

    def one(row: Any) -> Any:
        (time, state, weight, total, best), own = row
        noise = jax.random.normal(own, (1 + pairs, model.noise_size), jnp.float32).astype(float)
        times, states, kept, rewards, later = jax.vmap(partial(going_on, time, state))(jnp.vstack([noise, -noise[1:]]))
        best = jnp.maximum(best, total + weight * stopping(time, state))
        total = total + weight * jnp.array([(rewards + later)[1:].mean() - later[0], rewards[0]])
        now = (times[0], states[0], weight * kept[0], total, best)
        return jax.tree.map(partial(jnp.where, weight > 0), now, row[0]), jnp.where(weight > 0, weight * later[0], 0.0)

    return jax.lax.map(one, (paths, jax.random.split(key, _PATHS)), batch_size=max(1, 256 // pairs))


def upper_bound(model: Model, parameters: Parameters, budget: float, seed: int) -> float | None:
    """None unless stopping is the only decision and the objective a plain mean, or if paths last too long."""
    task, rng = model.task, np.random.default_rng([seed, 1])
    if not task.can_stop or task.action_size > 1 or task.has_multiplier:
        return None
    steps = task.horizon_steps or min(-math.log(_FADED) / (task.discount_rate or 1e-30) / task.dt, _MOST_STEPS)
    pairs = int(np.clip(budget * _SAMPLES / (1 + task.state_size / 10) / (2 * _PATHS * steps), *_PAIRS))
    zeros, pair = np.zeros(_PATHS), np.zeros((_PATHS, 2))
    paths = (zeros + model.start_time, model.starts(rng, _PATHS), zeros + 1, pair, pair - np.inf)
    inputs = (task, pairs, in_double(model), in_single(parameters.critic))
    for _ in range(max(_MOST_STEPS, 4 * (task.horizon_steps or 0))):
        paths, rest = jax.device_get(_step(*inputs, paths, jax.random.key(rng.integers(2**31))))
        if paths[2].mean() < (_FADED if task.horizon is None else 1e-300):
            found = map(mean_and_error, np.maximum(paths[4], paths[3] + rest[:, None]).T)
            return min((mean + _MARGIN * error for mean, error in found if math.isfinite(mean)), default=None)
    return None
