"""What happens after a round of collecting: a plan on the fitted model, and at the end of a call checks."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.fitted import checks
from ito_agents.core.transitions import Parameters
from ito_agents.families.planned import holding, is_constant
from ito_agents.models.fitted.diagnosis import doubt
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.rollout import simulate
from ito_agents.planning.climb import Planner
from ito_agents.planning.survey import surveyed
from ito_agents.planning.variance import with_variance

_TRIES = 2  # at the last plan. A climb from random weights fails now and then, and no later round would mend it.
PLAN_FAILURES = (FloatingPointError, np.linalg.LinAlgError)


class Outcome(NamedTuple):
    parameters: Parameters
    notes: tuple[str, ...]


def plan(model: FittedModel, last: Parameters, stages: int, rng: np.random.Generator) -> Outcome:
    coarse, visits = surveyed(model, last)
    planner = Planner(coarse, visits, last, rng)
    parameters = with_variance(model, planner.run(stages), visits)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(parameters)):
        raise FloatingPointError("the networks overflow on the fitted diffusion")
    return Outcome(parameters, planner.notes)


def _contenders(model: FittedModel, last: Parameters, stages: int, rng: np.random.Generator) -> Iterator[Outcome]:
    """New plans, and then the policy that played the `last` round."""
    failures = []
    for _ in range(_TRIES):
        try:
            yield plan(model, last, stages, rng)
        except PLAN_FAILURES as error:
            failures.append(error)
    if len(failures) == _TRIES:
        raise failures[-1]
    if not is_constant(last.policy):
        yield Outcome(last, ())


def last_plan(model: FittedModel, last: Parameters, stages: int, rng: np.random.Generator) -> Outcome:
    """The policy that ends a call, which is the best on the model, with a note for each check that it fails."""
    tried = []
    for outcome in _contenders(model, last, stages, rng):
        own = simulate(model, outcome.parameters)
        tried.append((gain := checks.gain_of(model, outcome.parameters, own), outcome, own))
        if gain.note is None:
            break
    else:
        gain, outcome, own = max(tried, key=lambda each: each[0].mean)
    planned = outcome.parameters
    if gain.mean < 0:
        outcome = outcome._replace(parameters=planned._replace(policy=holding(planned.policy, gain.constant)))
    failed = (doubt(model, planned), None if gain.mean < 0 else checks.leaving_note(model, planned, own), gain.note)
    return outcome._replace(notes=(*outcome.notes, *filter(None, failed)))
