"""What happens after a round of collecting: fit, plan, and at the end of a call check."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.fitted import checks
from ito_agents.algorithms.fitted.dynamics import Model, build_model
from ito_agents.algorithms.fitted.fitting import FEWEST_ENDINGS, fit_diffusion
from ito_agents.algorithms.fitted.networks import holding, is_constant
from ito_agents.algorithms.fitted.planner import Planner
from ito_agents.algorithms.fitted.simulation import Starts, action_values, mean_policy, simulate
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.experience.coverage import LEAST_ROWS
from ito_agents.experience.replay import spread_positions, take
from ito_agents.families.positions import typical_spread

_HELD_OUT = 0.1
_TRIES = 2  # at the last plan. A climb from random weights fails now and then, and no later round would mend it.
PLAN_FAILURES = (FloatingPointError, np.linalg.LinAlgError)


class Outcome(NamedTuple):
    parameters: Parameters
    model: Model
    notes: tuple[str, ...]


def shortage(task: Task, rows: Transitions) -> str | None:
    """Why nothing can be planned yet, if so."""
    least = max(LEAST_ROWS, 10 * (task.observation_size + task.action_size))
    if len(rows.time) < least:
        return f"it has {len(rows.time)} transitions, and needs {least}"
    if task.horizon is not None and rows.terminated.any() and rows.terminated.sum() < FEWEST_ENDINGS:
        return f"it has seen only {rows.terminated.sum()} of the {FEWEST_ENDINGS} ends of episodes that it needs"
    if task.horizon is not None and not rows.terminated.any() and rows.next_time.max() < task.horizon - task.dt / 2:
        return "no episode has reached the horizon"
    return None


def _with_variance(task: Task, model: Model, parameters: Parameters, rows: Transitions) -> Parameters:
    """The entropy bonus makes the best variance the temperature over the curvature of the advantage rate."""
    rows = take(rows, spread_positions(len(rows.time), 256))
    chosen, width = mean_policy(task, parameters)(rows.time, rows.state), typical_spread(rows.action)
    middle = np.clip(chosen, model.dynamics.action_low + width / 4, model.dynamics.action_high - width / 4)
    log_variance = []
    for change in np.diag(width / 4):
        below, here, above = (
            action_values(task, model, parameters, rows, middle + side * change)[0] for side in (-1, 0, 1)
        )
        curvature = np.median((2 * here - below - above) / rows.dt) / (change @ change)
        widest = 16 * change @ change
        best = (
            task.temperature / curvature if curvature * widest > task.temperature else widest * bool(task.temperature)
        )
        log_variance.append(np.log(max(best, 1e-24 * widest)))
    frame = {**parameters.policy["frame"], "log_variance": np.array(log_variance)}
    return parameters._replace(policy={**parameters.policy, "frame": frame})


def model_of(task: Task, rows: Transitions) -> Model:
    return build_model(task, fit_diffusion(task, rows), rows)


def plan(
    task: Task,
    rows: Transitions,
    parameters: Parameters,
    stages: int,
    rng: np.random.Generator,
    model: Model | None = None,
) -> Outcome:
    """`model` is that of `rows`, if it is fitted already."""
    model = model or model_of(task, rows)
    planner = Planner(task, model, parameters, rows, rng)
    parameters = _with_variance(task, model, planner.run(stages), rows)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(parameters)):
        raise FloatingPointError("the networks overflow on the fitted diffusion")
    return Outcome(parameters, model, planner.notes)


def _contenders(
    task: Task, rows: Transitions, last: Parameters, stages: int, rng: np.random.Generator, model: Model
) -> Iterator[Outcome]:
    """New plans, and then the policy that played the `last` round."""
    failures = []
    for _ in range(_TRIES):
        try:
            yield plan(task, rows, last, stages, rng, model)
        except PLAN_FAILURES as error:
            failures.append(error)
    if len(failures) == _TRIES:
        raise failures[-1]
    if not is_constant(last.policy):
        yield Outcome(last, model, ())


def last_plan(task: Task, rows: Transitions, parameters: Parameters, stages: int, rng: np.random.Generator) -> Outcome:
    """The policy that ends a call, which is the best on the model, with a note for each check that it fails."""
    model, starts, tried = model_of(task, rows), Starts.of_episodes(rows), []
    for outcome in _contenders(task, rows, parameters, stages, rng, model):
        planned = outcome.parameters
        own = simulate(task, model, mean_policy(task, planned), planned.multiplier, starts, checks.EPISODES)
        tried.append((gain := checks.gain_of(task, model, planned, rows, own), outcome, own))
        if gain.note is None:
            break
    else:
        gain, outcome, own = max(tried, key=lambda each: each[0].mean)
    planned = outcome.parameters
    if gain.mean < 0:
        outcome = outcome._replace(parameters=planned._replace(policy=holding(planned.policy, gain.constant)))
    # The last rows: those that follow a row in the fit would tell it where that row led.
    seen = round((1 - _HELD_OUT) * len(rows.time))
    blind = model_of(task, take(rows, slice(seen)))
    failed = (
        checks.memory_note(task, model, rows)
        or checks.martingale_note(task, blind, planned, take(rows, slice(seen, None))),
        None if gain.mean < 0 else checks.leaving_note(task, model, planned, rows, own),
        gain.note,
    )
    return outcome._replace(notes=(*outcome.notes, *filter(None, failed)))
