"""The plan that ends a call of `learn`, with a note for each check that it fails."""

import numpy as np

from ito_agents.algorithms.fitted import checks
from ito_agents.core.transitions import Parameters
from ito_agents.families.planned import is_constant
from ito_agents.models.fitted.diagnosis import doubt
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.rollout import simulate
from ito_agents.planning.search import best_policy


def last_plan(
    model: FittedModel, blank: Parameters, last: Parameters, stages: int, rng: np.random.Generator
) -> tuple[Parameters, tuple[str, ...]]:
    """The policy that played the `last` round competes too."""
    found = best_policy(model, blank, last, stages, rng)
    planned, own = found.parameters, simulate(model, found.parameters)
    if is_constant(planned.policy):
        failed = [doubt(model, planned), checks.constant_note(planned, found.objectives)]
    else:
        failed = [
            doubt(model, planned),
            checks.leaving_note(model, planned, own),
            checks.gain_note(model, planned, own),
        ]
    return planned, (*found.notes, *filter(None, failed))
