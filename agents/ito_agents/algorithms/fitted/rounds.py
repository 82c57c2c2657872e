"""The plan that ends a call of `learn`, and what is known of its worth before and after a trial."""

import math
from typing import NamedTuple

import numpy as np

from ito_agents.algorithms.fitted import checks
from ito_agents.algorithms.fitted.reality import Estimate, Promise, checked
from ito_agents.core.transitions import Parameters
from ito_agents.experience.trials import Wave
from ito_agents.families.planned import is_constant
from ito_agents.models.fitted.diagnosis import memory_note
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.rollout import simulate
from ito_agents.planning.plan import on_fresh_paths
from ito_agents.planning.search import best_policy


class Verdict(NamedTuple):
    """`doubt` is a note that only a trial can lift. Until then `estimate` is the model's own."""

    promise: Promise
    estimate: Estimate
    doubt: str | None


def last_plan(
    model: FittedModel, blank: Parameters, last: Parameters, stages: int, rng: np.random.Generator
) -> tuple[Parameters, tuple[str, ...], Verdict]:
    """The policy that played the `last` round competes too."""
    found = best_policy(model, blank, last, stages, rng)
    planned, own = found.parameters, simulate(model, found.parameters)
    objective, error = on_fresh_paths(model, found, int(rng.integers(2**32)))
    gain, gain_error, fit_error = checks.gain_on(model, planned, own)
    note: str | None
    if is_constant(planned.policy):
        note, doubt = checks.constant_note(planned, found.objectives), None
    else:
        note, doubt = checks.gain_note(gain, gain_error), checks.leaving_note(model, planned, own)
    verdict = Verdict(
        Promise(objective, error, fit_error, gain), Estimate.of(objective, math.hypot(error, fit_error)), doubt
    )
    return planned, (*found.notes, *filter(None, [memory_note(model), note])), verdict


def after_trial(model: FittedModel, parameters: Parameters, verdict: Verdict, waves: list[Wave]) -> Verdict:
    estimate, fault = checked(model, parameters, verdict.promise, waves)
    note = fault and (
        f"The fitted model's promise does not hold: the latest plan was to reach an objective of "
        f"{verdict.promise.objective:.4g}, and its trial on the environment gave {estimate.value:.4g} +- "
        f"{estimate.error:.2g}. It seems that {fault}. "
        + (verdict.doubt or "Learn for more steps, which will show the model those states.")
    )
    return Verdict(verdict.promise, estimate, note)
