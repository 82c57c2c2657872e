"""Rounds: each plays one behaviour or takes in one log, and ends with a solve on the whole replay."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.newton.behaviour import Widened
from ito_agents.algorithms.newton.belief import share_at_risk
from ito_agents.algorithms.newton.conditions import blank_parameters, flatten, unflatten
from ito_agents.algorithms.newton.findings import Findings, stored_outcome
from ito_agents.algorithms.newton.multiplier import best_multiplier
from ito_agents.algorithms.newton.outcomes import Outcome
from ito_agents.algorithms.newton.problem import Problem
from ito_agents.algorithms.newton.search import find_root
from ito_agents.algorithms.newton.settings import count_unknowns
from ito_agents.algorithms.newton.stored import Experience
from ito_agents.base.algorithm import Clock
from ito_agents.core.task import Point, Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.equations.directions import Method
from ito_agents.experience.player import Behaviour

STEPS_PER_UNKNOWN = 100  # the least that a replay must have room for
_FIRST_EPISODES = 16
_FIRST_TIME = 50.0
_MOST_ACTIONS_IN_ROUNDS = 12


def replays_history(task: Task) -> bool:
    """Whether episodes are random windows of one history, and so share their data."""
    return bool(task.history_steps) and not task.ordered_episodes


def _is_one_round(method: Method) -> bool:
    """On a history the mean that explores stays put, so all that a round can teach the next is how to correlate the
    actions. With very many, or independent ones, that is not worth solves on a part of the budget, which often fail."""
    task = method.task
    if not replays_history(task) or task.action_size == 1:
        return False
    point = Point(task, 0.0, np.zeros(task.state_size), 0.0)
    first = jax.eval_shape(lambda policy: method.policy.apply(policy, point), blank_parameters(method).policy)
    return task.action_size > _MOST_ACTIONS_IN_ROUNDS or first.coupling is None


def first_round_steps(method: Method, replay_limit: int) -> int:
    """One reward carries the noise of all m actions into each of their m estimates. A root found too early mistakes
    that noise for gains, and the round that it then plays spoils the replay."""
    task, unknowns = method.task, count_unknowns(method)
    if _is_one_round(method):
        return replay_limit
    episodes = max(_FIRST_EPISODES, 8 * task.action_size**2)
    steps = episodes * (task.horizon_steps or 1) if task.objective == "episodic" else _FIRST_TIME / task.dt
    return min(max(round(steps), STEPS_PER_UNKNOWN * unknowns), replay_limit)


class State(NamedTuple):
    """`initial` is where a solve starts again if it fails from the parameters that are acting."""

    parameters: Parameters
    findings: Findings
    experience: Experience
    initial: Parameters


@dataclass(frozen=True)
class Rounds:
    """Each method takes a state, and returns the next."""

    method: Method
    widened: Widened
    action_weights: bool

    def acting_by(self, state: State, parameters: Parameters) -> State:
        return state._replace(experience=state.experience._replace(acting=Behaviour(self.widened, parameters)))

    def with_rows(self, state: State, rows: Transitions, behaviour: Behaviour) -> State:
        return state._replace(experience=state.experience._replace(replay=state.experience.replay.add(rows, behaviour)))

    def without_round(self, state: State) -> State | None:
        """Drop the round under way, and play on as in the round before. None if that would change nothing."""
        task, (replay, acting) = self.method.task, state.experience
        replay = replay.without(acting)
        before = [acting, *(behaviour for behaviour in replay.labels if behaviour.policy == self.widened)][-1]
        is_same = (flatten(task, before.parameters) == flatten(task, acting.parameters)).all()
        return None if is_same else state._replace(experience=Experience(replay, before))

    def _with_multiplier(self, state: State, problem: Problem, clock: Clock) -> State:
        size = state.experience.replay.size
        episodes = (
            min(size, self.method.task.history_steps or size) * max(1.0, float(clock.tally.episodes)) / clock.steps
        )
        choice = best_multiplier(self.method, state.parameters, problem, episodes)
        multiplier, out_of_reach, shortfall = (np.array(float(number)) for number in choice)
        return state._replace(
            parameters=state.parameters._replace(multiplier=multiplier),
            findings=state.findings._replace(out_of_reach=out_of_reach, shortfall=shortfall),
        )

    def solved(self, state: State, clock: Clock, ends_round: bool) -> State:
        """Solve on the replay. The parameters change only to a root that is believed."""
        task, (replay, acting) = self.method.task, state.experience
        problem = Problem(self.method, replay, self.action_weights, np.asarray(state.findings.round_focus))
        initial = flatten(task, state.initial)
        solution, problem = find_root(problem, flatten(task, acting.parameters), initial)
        found = unflatten(task, acting.parameters, solution.vector)
        findings = state.findings._replace(
            solved_at=np.array(float(clock.steps)), outcome_index=stored_outcome(solution.outcome)
        )
        if solution.is_root:
            findings = findings._replace(
                converged=np.ones(()),
                focus=problem.focus,
                efficient=np.array(float(problem.efficient)),
                covariance=solution.covariance,
                share_at_risk=np.array(share_at_risk(problem, solution, initial) if task.target is None else 0.0),
            )
            state = state._replace(parameters=found)
        if ends_round:
            findings = findings._replace(round_end=findings.solved_at + replay.size, round_focus=problem.focus)
        state = state._replace(findings=findings)
        if solution.is_root and task.target is not None:
            state = self._with_multiplier(state, problem, clock)
            found = state.parameters
        # Values beyond the rewards seen may be true where no data are yet. Playing their policy settles that.
        is_played = ends_round and solution.outcome in (Outcome.ROOT, Outcome.UNEXPLAINED_VALUES)
        return self.acting_by(state, found) if is_played else state
