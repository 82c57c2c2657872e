"""The last step for a controller that must come to rest in exactly the right place.

A climb's gradient is noisy, and leans on a critic and on rounded bounds. Those errors are small beside a transient, but
not beside an offset. So the last layer then follows the exact gradient of fixed, long paths, by a quasi-Newton method.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.families import planned
from ito_agents.models.model import Model
from ito_agents.models.rollout import PATHS, in_double, in_single, located, moves, natural_steps, onward, simulate

_DISCOUNT_TIMES, _MOST_STEPS = 1.5, 160
_STATES, _CHECK_EVERY = 8192, 6
_RIDGE, _FIRST_STEP = 1e-4, 0.03  # of the features' mean square; of an action's scale


def _with_output(policy: Tree, output: Array) -> Tree:
    return {**policy, "net": {**policy["net"], "output": output}}


@partial(quick_jit, static_argnums=0)
def _cost_and_slope(task: Task, model: Model, policy: Tree, start: Any, noise: Array) -> tuple[Array, Array]:
    def step(own: Tree, now: Any, noise: Array) -> Any:
        time, state, weight = now
        moved = moves(model, 0.0, time, state, planned.action(task, own, located(model, 0.0, time, state)), noise)
        return (*onward(time, state, moved), weight * moved.kept), (weight * moved.earned).mean()

    def cost(output: Array) -> Array:
        return -jax.lax.scan(partial(step, _with_output(policy, output)), start, noise)[1].sum()

    return jax.value_and_grad(cost)(policy["net"]["output"])


def _paths(model: Model, parameters: Parameters, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Their starts and their noise. Half of them begin where others have come to rest."""
    steps = natural_steps(model, _DISCOUNT_TIMES, _MOST_STEPS)
    rests = [simulate(model, parameters, steps, rng.integers(2**32)).state[-1, : PATHS // 2] for _ in range(2)]
    states = np.vstack([*rests, model.starts(rng, PATHS)])
    start = np.full(len(states), float(model.start_time)), states, np.ones(len(states))
    return start, rng.standard_normal((steps, len(states), model.noise_size + 1))


def _whitening(model: Model, policy: Tree, rng: np.random.Generator) -> np.ndarray:
    """On far more states than the paths start from, so that a short step is short wherever the policy may act."""
    position = located(model, 0.0, np.full(_STATES, float(model.start_time)), model.starts(rng, _STATES))
    features = planned.features(
        model.task, policy["net"], planned.policy_inputs(model.task, policy, np.array(position))
    )
    sizes, axes = np.linalg.eigh(features.T @ features / len(features))
    return _FIRST_STEP * axes / np.sqrt(sizes + _RIDGE * sizes.mean())


def settled(model: Model, parameters: Parameters, iterations: int, rng: np.random.Generator) -> Parameters:
    """Other paths choose where to stop, since late steps may fit these alone."""
    policy, first = parameters.policy, parameters.policy["net"]["output"]
    whitening, own, others = _whitening(model, policy, rng), *(_paths(model, parameters, rng) for _ in range(2))

    def moved_by(change: np.ndarray) -> Tree:
        return _with_output(policy, first + whitening @ change.reshape(first.shape))

    def cost_and_slope(change: np.ndarray, paths: Any) -> tuple[float, np.ndarray]:
        cost, slope = _cost_and_slope(model.task, in_double(model), in_single(moved_by(change)), *paths)
        return float(np.nan_to_num(cost, nan=np.inf)), (whitening.T @ np.asarray(slope, float)).ravel()

    steps, options = [np.zeros(first.size)], {"maxfun": iterations, "maxcor": 50, "ftol": 0, "gtol": 0}
    minimize(cost_and_slope, steps[0], (own,), "L-BFGS-B", jac=True, callback=steps.append, options=options)
    best = min(steps[::-_CHECK_EVERY], key=lambda change: cost_and_slope(change, others)[0])
    return parameters._replace(policy=moved_by(best))
