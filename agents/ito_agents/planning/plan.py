"""`plan`: the best policy of a model, or of an environment's own equations."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm.auto import tqdm

from ito_agents.core.checks import DivergenceError, check_count, check_number
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Parameters
from ito_agents.families.planned import blank_parameters, whole_value
from ito_agents.models.known import Repaid, SimulatorModel
from ito_agents.models.model import Model
from ito_agents.models.rollout import natural_steps
from ito_agents.models.tracing import check_traceable
from ito_agents.networks.filtering import with_filter
from ito_agents.planning.climb import MANY_STATES, is_sparse, whole_window
from ito_agents.planning.contest import ends_only_by_exits, mean_and_error, objectives, steadier
from ito_agents.planning.duality import upper_bound
from ito_agents.planning.search import Found, best_policy
from ito_agents.policies.planned import PlannedPolicy

MOST_STATES = MOST_ACTIONS = 100
_MOST_BUDGET = 1000
_STAGES, _STAGES_OF_SPARSE, _STAGES_OF_MANY, _WIDTH = 80, 40, 48, 32
_DISCOUNT_TIMES, _MOST_STEPS, _STEPS_IN_ALL = 7, 2048, 1024  # of the fresh paths
_FOR_STOPS, _FOR_TAILS, _PRECISION = 64, 8, 5e-4  # times as many at most, until the error is this share
_LONG_RUN = 384  # of a plan's own steps, which is some 25 time scales


def _model_of(given: Any) -> Model:
    if isinstance(given, Model):
        return copy.copy(given)  # its attributes may have changed since it was last compiled
    env = gym.make(given) if isinstance(given, str) else given
    if not isinstance(env, gym.Env):
        raise ValueError(f"plan takes an instance of a Model, or a single environment, not {given!r:.80}.")
    return SimulatorModel(env)


def _check_size(task: Task) -> None:
    if task.state_size > MOST_STATES or task.action_size > MOST_ACTIONS:
        raise ValueError(
            f"plan takes at most {MOST_STATES} states and {MOST_ACTIONS} actions, and this problem has "
            f"{task.state_size} and {task.action_size}. Leave some out, or learn with QLearning."
        )


def _usual_stages(model: Model) -> float:
    """With many states, or the many paths of a stop or a risk, each stage costs more and learns from more."""
    task, window = model.task, whole_window(model)
    if task.state_size <= MANY_STATES:
        return _STAGES_OF_SPARSE if is_sparse(task) and window else _STAGES
    return _STAGES_OF_MANY * (0.5 if task.can_stop and window else min(1.0, 30 / (window or 1)))


def on_fresh_paths(model: Model, found: Found, seed: int) -> tuple[float, float]:
    """In the model's shortest steps, unless so many would be needed that the paths would take minutes."""
    task, parameters = model.task, found.parameters
    lasting = 2 / task.discount_rate if task.discount_rate else _LONG_RUN * found.step_length
    model = model.merged(1 if task.horizon else math.ceil(lasting / task.dt / _MOST_STEPS))
    steps = natural_steps(model, _DISCOUNT_TIMES, _MOST_STEPS) * (8 if ends_only_by_exits(task) else 1)
    rounds = math.ceil(_STEPS_IN_ALL / max(model.task.horizon_steps or steps, 64 + model.task.state_size * 4))
    most = rounds * (
        _FOR_STOPS if task.can_stop and task.horizon else _FOR_TAILS if is_sparse(task) or task.has_multiplier else 1
    )
    played: list[np.ndarray] = []
    while True:
        played += [
            objectives(model, parameters, steps, [seed, 0, len(played) + each], found.has_rare_jumps)
            for each in range(rounds)
        ]
        objective, error = mean_and_error(steadier(played))
        if len(played) >= most or error <= _PRECISION * abs(objective):
            return objective, error


def _anchored(model: Model, parameters: Parameters, objective: float) -> Parameters:
    """A critic learns differences better than its level, so the measured `objective` sets its steady reward rate."""
    task, critic = model.task, parameters.critic

    def with_rate(rate: float) -> Parameters:
        return parameters._replace(critic={**critic, "frame": {**critic["frame"], "rate": np.asarray(rate)}})

    if not (task.horizon or task.discount_rate) or not critic["frame"]["rate"] or not math.isfinite(objective):
        return parameters
    seen = model.observed(model.starts(np.random.default_rng(0), 4096))
    times, rate = np.full(len(seen), model.start_time), float(critic["frame"]["rate"])
    now, doubled = (
        whole_value(task, with_rate(each).critic, times, seen, parameters.multiplier).mean()
        for each in (rate, 2 * rate)
    )
    return with_rate(rate * (1 + (objective - now) / (doubled - now))) if doubled != now else parameters


@in_float64
def plan(
    model: Model | gym.Env[Any, Any] | str,
    *,
    reward_rate: Callable[[Array, Array], Array] | None = None,
    seed: int | None = None,
    budget: float = 1.0,
    previous: Any = None,
    progress_bar: bool = False,
) -> PlannedPolicy:
    """Find the best policy of a system whose equations are known. No environment is stepped.

    Args:
        model: A `Model`, such as `fit_model` returns. Or an environment that is built on a `Diffusion`, or its id.
            It may have up to 100 states and 100 actions.
        reward_rate: A function of one observation and one action, in `jax.numpy`. It replaces the model's whole reward.
        seed: A whole number. None draws one.
        budget: Multiplies the work, up to 1,000. More buys accuracy.
        previous: An earlier plan's policy for the same states and actions. It competes with the new ones.
        progress_bar: Whether to show one.

    Returns:
        The best policy that was found, with its objective on fresh paths of the model.

    Raises:
        DivergenceError: If the model overflows under every policy that was tried.
    """
    seed = int(np.random.default_rng().integers(2**32)) if seed is None else check_count("seed", seed, 0)
    if check_number("budget", budget, above=0) > _MOST_BUDGET:
        raise ValueError(f"budget multiplies the usual work, and may be at most {_MOST_BUDGET:,}, not {budget:,}.")
    model = _model_of(model) if reward_rate is None else Repaid(_model_of(model), reward_rate)
    _check_size(task := model.task)
    shown, own = model.front or (task, None)
    if previous is not None and not (isinstance(previous, PlannedPolicy) and previous.sees_as(shown, own)):
        raise ValueError("previous must be a plan with the same observations, filter, actions and horizon.")
    check_traceable(model)
    earlier = None if previous is None else with_filter(previous.parameters, None)
    rng, stages = np.random.default_rng(seed), max(4, round(budget * _usual_stages(model)))
    with np.errstate(all="ignore"), tqdm(total=stages, unit="stage", disable=not progress_bar) as bar:

        def tick() -> None:
            bar.update(bar.n < stages)  # a climb that starts again takes further stages

        try:
            found = best_policy(model, blank_parameters(task, _WIDTH, rng), earlier, stages, rng, tick)
        except FloatingPointError as cause:
            raise DivergenceError(f"The plan failed: {cause}. Check the equations, or use a smaller dt.") from None
        objective, error = on_fresh_paths(model, found, seed)
        bound = upper_bound(model, found.parameters, budget, seed)
    notes = [*found.notes, *filter(None, [found.advice])]
    if objective == -math.inf:
        notes.append("On fresh paths the model overflows under this policy. Tighten the action bounds, or lower dt.")
    for note in notes:
        warnings.warn(note, stacklevel=3)
    parameters = with_filter(_anchored(model, found.parameters, objective), own)
    return PlannedPolicy(shown, parameters, objective, error, found.objectives, notes, seed, bound)
