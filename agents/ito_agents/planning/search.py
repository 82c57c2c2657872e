"""No single climb is trusted: several ways of finding a policy compete, and the best is polished."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import is_like
from ito_agents.families.planned import QUICK_STATES, holding, is_constant
from ito_agents.models.model import Model
from ito_agents.networks.positions import is_control, middle_action, resting_action
from ito_agents.planning.climb import Climb, Ground
from ito_agents.planning.constant import best_constant, best_destination
from ito_agents.planning.contest import Contest, mean_and_error
from ito_agents.planning.multiplier import next_multiplier, threshold
from ito_agents.planning.survey import surveyed, visits_around
from ito_agents.planning.symmetry import symmetry_of
from ito_agents.planning.variance import with_variance

_LOCAL, _GLOBAL = 0.2, 0.3  # of the stages. The rest polish.
_FEW_ACTIONS = 2  # with more, bold random actions hardly ever combine well
_STILL_GAINING = 0.03  # of the gain over a constant action, in the second half of the polish
_MORE_BUDGET = "The policy was still improving: the last part of the plan brought {:.1%} of its gain. Raise the budget."
_OUT_OF_REACH = (
    "The target is out of reach: on the model the policy can hardly move the constrained mean. The plan limits "
    "its multiplier, so it meets the target only by luck."
)


class Found(NamedTuple):
    """`objectives` has each rival's on common random numbers, and `parameters` are the winner's."""

    parameters: Parameters
    objectives: dict[str, float]
    step_length: float  # of the contest
    has_rare_jumps: bool
    notes: tuple[str, ...]
    advice: str | None = None  # on the budget


def _ground(model: Model, blank: Parameters, rng: np.random.Generator, tick: Callable[[], object]) -> Ground:
    survey = surveyed(model, blank, rng)
    if model.task.risk_level is not None:
        blank = blank._replace(multiplier=threshold(survey.model, holding(blank, middle_action(model.task)), 4))
    return Ground(survey, symmetry_of(survey.model, blank, survey.far), blank, rng, tick)


def _local(ground: Ground, stages: int) -> Climb:
    """A climb from the states near the start. On an unstable system it begins with the regulator."""
    holds = ground.regulator
    start = holds if holds and ground.is_unstable else ground.blank_in(ground.core)
    return Climb(ground, start, ground.core).run(stages)


def _around(ground: Ground, action: np.ndarray) -> Climb:
    visits = visits_around(ground.survey, ground.blank, action, ground.rng)
    return Climb(ground, ground.blank_in(visits), visits)


def _climbs(ground: Ground, stages: int) -> tuple[dict[str, Climb], int]:
    """Also returns how many of the `stages` are left."""
    model, far = ground.survey.model, ground.survey.far
    short, long = (math.ceil(share * stages) for share in (_LOCAL, _GLOBAL))
    climbs, stages = {"local": _local(ground, short)}, stages - short
    if model.task.action_size == model.task.can_stop:  # a rule for stopping alone has no poor local optimum
        return climbs, stages
    if (controls := is_control(model.task).sum()) <= _FEW_ACTIONS or model.task.state_size <= QUICK_STATES:
        climbs["global"], stages = Climb(ground, ground.blank_in(far), far).run(long, roams=True), stages - long
    if controls > _FEW_ACTIONS:
        destination = best_destination(model, ground.blank, far.action, ground.rng)
        climbs["distant"], stages = _around(ground, destination).run(short), stages - short
    return climbs, stages


def _constants(ground: Ground, previous: Parameters | None) -> dict[str, np.ndarray]:
    model = ground.survey.model
    if model.task.is_discrete:
        return {f"choice {index}": each for index, each in enumerate(np.eye(model.task.action_size))}
    found = best_constant(model, ground.blank, ground.survey.far.action, ground.rng)
    held = [previous.policy["frame"]["low"]] if previous is not None and is_constant(previous.policy) else []
    held += [np.append(found[:-1], 1.0)] * model.task.can_stop
    actions = np.clip([resting_action(model.task), middle_action(model.task), found, *held], *model.trusted_actions)
    return {f"constant {each.round(4).tolist()}"[:60]: each for each in np.unique(actions, axis=0)}


def quick_policy(model: Model, blank: Parameters, stages: int, rng: np.random.Generator) -> Parameters:
    """One local climb, for a policy that only has to lead to useful data."""
    ground = _ground(model, blank, rng, lambda: None)
    return with_variance(model, _local(ground, stages).parameters, ground.survey.near)


def best_policy(
    model: Model,
    blank: Parameters,
    previous: Parameters | None,
    stages: int,
    rng: np.random.Generator,
    tick: Callable[[], object] = lambda: None,
) -> Found:
    """`blank` gives the networks' form and the first multiplier. `tick` is called after each of the `stages`."""
    ground = _ground(model, blank, rng, tick)
    climbs, left = _climbs(ground, stages)
    rivals = {name: each.parameters for name, each in climbs.items()}
    if previous is not None and not is_constant(previous.policy):
        rivals["previous"] = previous
    learnt = [*rivals, "polished", "halfway"]
    if ground.regulator is not None:
        rivals["regulator"] = ground.regulator
    constants = _constants(ground, previous)
    rivals |= {name: holding(blank, action) for name, action in constants.items()}
    contest = Contest(
        min((each.model for each in climbs.values()), key=lambda each: float(each.step_length)),
        rivals["local"].multiplier,
        int(rng.integers(2**32)),
        ground.has_rare_jumps,
    )
    means = {name: mean_and_error(contest.of(each))[0] for name, each in rivals.items()}
    leader = max(means, key=means.__getitem__)
    if leader in constants:
        climb = _around(ground, constants[leader])
    elif leader == "regulator" or (leader == "previous" and is_like(previous, blank)):
        climb = Climb(ground, rivals[leader], ground.core)
    else:
        climb = climbs[max(climbs, key=means.__getitem__)]
    polish = max(2, left)
    halfway = climb.run(polish // 2, part=(0.0, 0.5)).parameters
    rivals = {"polished": climb.run(polish - polish // 2, part=(0.5, 1.0)).parameters, "halfway": halfway, **rivals}

    contest = Contest(climb.model, climb.parameters.multiplier, int(rng.integers(2**32)), ground.has_rare_jumps)
    played = {name: contest.of(each) for name, each in rivals.items()}
    means = {name: mean_and_error(each)[0] for name, each in played.items()}
    winner = max(means, key=means.__getitem__)
    if means[winner] == -math.inf:
        raise FloatingPointError("the model overflows under every policy that was found")
    gain = means[winner] - max(mean for name, mean in means.items() if name in constants)
    late, error = mean_and_error(played["polished"] - played["halfway"])
    advice = (
        _MORE_BUDGET.format(late / gain)
        if winner == "polished" and gain > 0 and late - 2 * error > _STILL_GAINING * gain
        else None
    )
    parameters = rivals[winner]._replace(multiplier=np.float64(contest.multiplier))
    if winner not in learnt:  # it has no critic of its own
        parameters = climb.parameters._replace(policy=parameters.policy)
    if model.task.has_multiplier:  # the winner's own, in the shortest steps
        parameters = parameters._replace(multiplier=np.float64(next_multiplier(model, parameters, 16)[0]))
    notes = () if climb.is_in_reach else (_OUT_OF_REACH,)
    return Found(
        with_variance(model, parameters, ground.survey.near),
        means,
        float(climb.model.step_length),
        ground.has_rare_jumps,
        notes,
        advice,
    )
