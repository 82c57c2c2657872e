"""Whether a policy that was planned on a fitted model deserves belief."""

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.experience.coverage import departure_note, observations_of
from ito_agents.families import planned
from ito_agents.models.fitted.diagnosis import guessed_share
from ito_agents.models.fitted.model import FittedModel
from ito_agents.models.model import Model
from ito_agents.models.rollout import Paths, natural_steps
from ito_agents.networks.positions import resting_action
from ito_agents.networks.scaling import typical_spread
from ito_agents.planning.contest import objectives

_ALL_BUT_CONSTANT = 0.25  # the spread of a policy's actions, against their size
VARIANTS, _PROBES = 6, 512
_MOST_OUTSIDE = 0.05
_MORE = "Learn for more steps, unless a constant action is best."


def leaving_note(model: FittedModel, parameters: Parameters, episodes: Paths) -> str | None:
    """Whether the policy's `episodes` on the model take actions, or lead to states, that no transition has tried."""
    task, visited = model.task, model.visited
    rows = model.rows._replace(time=visited.time, state=visited.state, next_state=visited.next_state)

    def mean_action(observations: np.ndarray) -> np.ndarray:
        return planned.mean_action(task, parameters, *task.split(observations, np.zeros(len(observations))))

    weights = episodes.weight.ravel() / episodes.weight.sum()
    drawn = np.unravel_index(np.random.default_rng(0).choice(len(weights), _PROBES, p=weights), episodes.weight.shape)
    probes = episodes.visits(drawn)
    if note := departure_note(task, rows, mean_action, observations_of(task, probes)):
        return note
    seen = np.vstack([rows.state, rows.next_state])
    margin = 0.05 * np.ptp(seen, axis=0) + 1e-6 * typical_spread(seen)
    is_outside = (episodes.state < seen.min(axis=0) - margin) | (episodes.state > seen.max(axis=0) + margin)
    shares = np.average(is_outside, axis=(0, 1), weights=episodes.weight)
    if shares.max() > _MOST_OUTSIDE:
        where = f"state {shares.argmax()} spends {shares.max():.0%} of its time beyond all recorded values"
    elif (share := guessed_share(model, probes)) > _MOST_OUTSIDE:
        where = f"it spends {share:.0%} of its time at combinations of states and actions unlike any recorded"
    else:
        return None
    return (
        f"The learnt policy leaves the data: on the fitted model, {where}, where the model is a guess. "
        "The policy may be unstable. Collect more."
    )


def constant_note(parameters: Parameters, rivals: dict[str, float]) -> str:
    """`rivals` has the objectives in the contest that the constant action won."""
    lead = max(rivals.values()) - max(mean for name, mean in rivals.items() if not name.startswith("constant"))
    action = ", ".join(f"{each:.4g}" for each in parameters.policy["frame"]["low"])
    return (
        f"The agent hands over the constant action [{action}]: on the "
        f"fitted model, its best plan earns {lead:.3g} less. {_MORE}"
    )


def gain_on(model: Model, parameters: Parameters, own: Paths) -> tuple[float, float, float]:
    """What the policy that played `own` gains over a constant action. Then what the errors of the fit make of that,
    and of its objective, as standard errors."""
    task = model.task
    usual, rest = np.average(own.action, axis=(0, 1), weights=own.weight), resting_action(task)
    variance = np.average((own.action - usual) ** 2, axis=(0, 1), weights=own.weight)
    # A policy that is all but constant cannot be asked to beat itself.
    plain = [rest] if (variance < (_ALL_BUT_CONSTANT * (usual - rest)) ** 2).all() else [usual, rest]

    def objective(model: Model, played: Parameters) -> float:
        return float(objectives(model, played, natural_steps(model), 0, has_rare_jumps=False)[0].mean())

    constants = (planned.holding(parameters, np.clip(each, *model.trusted_actions)) for each in plain)
    theirs, rival = max(((objective(model, each), each) for each in constants), key=lambda pair: pair[0])
    rng = np.random.default_rng(0)
    variants = (model.variant(rng) for _ in range(VARIANTS))
    ours, others = np.array([(objective(each, parameters), objective(each, rival)) for each in variants]).T
    return objective(model, parameters) - theirs, float(np.std(ours - others, ddof=1)), float(ours.std(ddof=1))


def gain_note(gain: float, error: float) -> str | None:
    if gain > 2 * error:
        return None
    return (
        "The data do not show that the learnt policy beats a constant action: on the fitted model it gains "
        f"{gain:.3g}, with a standard error of {error:.2g}. {_MORE}"
    )
