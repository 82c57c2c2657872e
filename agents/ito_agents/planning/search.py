"""No single climb is trusted: several ways of finding a policy compete, and the best is polished."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import is_like
from ito_agents.families.planned import QUICK_STATES, holding, is_constant
from ito_agents.models.model import Model
from ito_agents.models.rollout import simulate
from ito_agents.networks.positions import is_control, middle_action, positions, resting_action
from ito_agents.networks.scaling import typical_spread
from ito_agents.planning.climb import Climb, Ground
from ito_agents.planning.constant import best_constant, best_rush
from ito_agents.planning.contest import Contest, mean_and_error, merit
from ito_agents.planning.frames import taught
from ito_agents.planning.multiplier import next_multiplier, threshold
from ito_agents.planning.settling import settled
from ito_agents.planning.survey import drawn, is_calm, surveyed, visits_around
from ito_agents.planning.symmetry import lever_of, symmetry_of
from ito_agents.planning.variance import with_variance

_LOCAL, _GLOBAL = 0.15, 0.25  # of the stages. The rest polish.
_FEW_ACTIONS = 2  # with more, bold random actions hardly ever combine well
_CHECKS, _SETBACK, _SHORTER = 3, 0.25, 0.35  # in the first half of a polish; a share of the gain; of its steps
_TRIES = 2  # of the distant climb
_FOR_SETTLING = 0.005  # of the gain, which it may cost
_FOR_A_VARIANCE = 200  # times the usual size of an action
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
    lever = lever_of(survey.model, blank, survey.near, survey.far)
    if model.task.target is not None and lever is None:
        # A variance lies in rare, far paths. A plan that never saw those would double its stakes until it wins.
        survey = surveyed(model, blank, rng, _FOR_A_VARIANCE)
    if model.task.risk_level is not None:
        blank = blank._replace(multiplier=threshold(survey.model, holding(blank, middle_action(model.task)), 4))
    return Ground(survey, symmetry_of(survey.model, blank, survey.far, lever), blank, rng, tick)


def _local(ground: Ground, stages: int) -> Climb:
    """A climb from the states near the start. On an unstable system it begins with the regulator."""
    holds = ground.regulator
    start = holds if holds and ground.is_unstable else ground.blank_in(ground.core)
    return Climb(ground, start, ground.core).run(stages)


def _around(ground: Ground, action: np.ndarray) -> Climb:
    visits = visits_around(ground.survey, ground.blank, action, ground.rng)
    return Climb(ground, ground.blank_in(visits), visits)


def _rushing(ground: Ground, local: Climb) -> Climb:
    """A climb from the policy that imitates the best rush. A critic alone may never learn what lies at its end."""
    model, rng = ground.survey.model, ground.rng
    known = simulate(model, local.parameters)
    paths = best_rush(model, ground.blank, ground.survey.far.action, known.state[known.weight > 0], rng)
    visits = drawn(paths, np.where(is_calm(model, paths), paths.weight, 0.0), rng)
    start = ground.blank_in(visits)
    frame = start.policy["frame"]
    frame["scale"] = np.where(
        is_control(model.task),
        np.maximum(abs(visits.action - resting_action(model.task)).mean(axis=0), typical_spread(ground.core.action)),
        1.0,
    )
    seen = positions(model.task, visits.time, model.observed(visits.state), start.multiplier)
    policy = taught(model.task, start.policy, seen, visits.action, np.ones(len(seen)), rng)
    return Climb(ground, start._replace(policy=policy), visits)


def _holds(climb: Climb, contest: Contest, floor: float) -> bool:
    mean, error = mean_and_error(contest.of(climb.parameters))
    return mean > -math.inf and mean + 2 * error >= floor


def _no_worse(climb: Climb, stages: int) -> Climb:
    """A climb that falls off the narrow hill where it began starts again with shorter steps."""
    contest = Contest(climb.model, climb.parameters.multiplier, 0, False)
    floor = mean_and_error(contest.of(climb.parameters))[0]
    for _ in range(_TRIES):
        if _holds(tried := copy.copy(climb).run(stages), contest, floor):
            return tried
        climb.stride *= _SHORTER
    return climb


def _climbs(ground: Ground, stages: int) -> tuple[dict[str, Climb], int]:
    """Also returns how many of the `stages` are left."""
    task, far = ground.survey.model.task, ground.survey.far
    short, long = (math.ceil(share * stages) for share in (_LOCAL, _GLOBAL))
    climbs, stages, controls = {"local": _local(ground, short)}, stages - short, is_control(task).sum()
    if task.action_size == task.can_stop:  # a rule for stopping alone has no poor local optimum
        return climbs, stages
    if controls <= _FEW_ACTIONS or task.state_size <= QUICK_STATES or ground.is_unstable:
        climbs["global"], stages = Climb(ground, ground.blank_in(far), far).run(long, roams=True), stages - long
    # Without feedback an unstable system is lost, and a variance or a tail cannot be judged without noise.
    if controls and not (ground.is_unstable or task.has_multiplier):
        climbs["distant"], stages = _no_worse(_rushing(ground, climbs["local"]), short), stages - short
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


def _half_polished(climb: Climb, stages: int, contest: Contest, floor: float) -> Climb:
    """Steps that suit a wide hill throw a policy off a narrow one. Those that take it below `floor` are shortened."""
    pieces = min(_CHECKS, stages)
    for piece, own in enumerate(np.array_split(np.arange(stages), pieces)):
        tried = copy.copy(climb).run(len(own), part=(piece / pieces / 2, (piece + 1) / pieces / 2))
        if _holds(tried, contest, floor):
            climb = tried
        else:
            climb.stride *= _SHORTER
    return climb


def quick_policy(
    model: Model, blank: Parameters, previous: Parameters, stages: int, rng: np.random.Generator, goes_on: bool
) -> Parameters:
    """One climb, for a policy that only has to lead to useful data. It may go on from the `previous` policy, and
    must beat it."""
    ground = _ground(model, blank, rng, lambda: None)
    if goes_on and is_like(previous, blank):
        climb = Climb(ground, previous, ground.core).run(stages, part=(0.0, 1.0))
    else:
        climb = _local(ground, stages)
    contest = Contest(climb.model, climb.parameters.multiplier, int(rng.integers(2**32)), False)
    rivals = [climb.parameters, *[previous] * (not is_constant(previous.policy))]
    winner = max(rivals, key=lambda each: merit(model.task, contest.of(each)))
    return with_variance(model, winner, ground.survey.near)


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
    means = {name: merit(model.task, contest.of(each)) for name, each in rivals.items()}
    leader = max(means, key=means.__getitem__)
    if leader in constants:
        climb = _around(ground, constants[leader])
    elif leader == "regulator" or (leader == "previous" and is_like(previous, blank)):
        climb = Climb(ground, rivals[leader], ground.core)
    else:
        climb = climbs[max(climbs, key=means.__getitem__)]
    polish = max(2, left)
    plain = max(means[name] for name in constants)
    floor = means[leader] - _SETBACK * (means[leader] - plain) if leader not in constants else -math.inf
    climb = _half_polished(climb, polish // 2, contest, floor)
    halfway = climb.parameters
    rivals = {"polished": climb.run(polish - polish // 2, part=(0.5, 1.0)).parameters, "halfway": halfway, **rivals}

    contest = Contest(climb.model, climb.parameters.multiplier, int(rng.integers(2**32)), ground.has_rare_jumps)
    played = {name: contest.of(each) for name, each in rivals.items()}
    means = {name: merit(model.task, each) for name, each in played.items()}
    if model.must_settle and (leader := max(means, key=means.__getitem__)) not in constants:
        rivals["settled"] = settled(climb.model, rivals[leader], stages, rng)
        means["settled"] = merit(model.task, contest.of(rivals["settled"]))
        if means["settled"] > means[leader] - _FOR_SETTLING * (means[leader] - max(map(means.__getitem__, constants))):
            means = {name: means[name] for name in ("settled", *constants)}  # the others may not come to rest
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
