"""Rounds: each plays one behaviour or takes in one log, and ends with a solve on the whole replay."""

from dataclasses import dataclass

import jax
import numpy as np

from ito_agents.algorithms.newton.behaviour import Widened, stand_in
from ito_agents.algorithms.newton.belief import share_at_risk
from ito_agents.algorithms.newton.conditions import blank_parameters, flatten, unflatten
from ito_agents.algorithms.newton.findings import stored_outcome
from ito_agents.algorithms.newton.multiplier import best_multiplier
from ito_agents.algorithms.newton.outcomes import Outcome
from ito_agents.algorithms.newton.problem import Problem
from ito_agents.algorithms.newton.search import find_root
from ito_agents.algorithms.newton.settings import count_unknowns
from ito_agents.algorithms.newton.stored import Experience
from ito_agents.core.task import Point, Task
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.equations.directions import Method
from ito_agents.equations.rules import Tally
from ito_agents.experience.log import new_rows
from ito_agents.experience.progress import Progress
from ito_agents.experience.sources import Behaviour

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


@dataclass(frozen=True)
class Rounds:
    """Each method takes a `Progress` whose `replay` is an `Experience`, and returns the next."""

    method: Method
    widened: Widened
    initial: Parameters
    action_weights: bool

    def acting_by(self, progress: Progress, parameters: Parameters) -> Progress:
        return progress._replace(replay=progress.replay._replace(acting=Behaviour(self.widened, parameters)))

    def _with_rows(self, progress: Progress, rows: Transitions, behaviour: Behaviour) -> Progress:
        learner, experience = progress.learner, progress.replay
        return progress._replace(
            learner=learner._replace(tally=learner.tally.plus(Tally.of(self.method.task, rows))),
            replay=experience._replace(replay=experience.replay.add(rows, behaviour)),
        )

    def with_played(self, progress: Progress, rows: Transitions) -> Progress:
        """If episodes overflowed, drop their round, and play on as in the round before."""
        task, (replay, acting) = self.method.task, progress.replay
        if all(np.isfinite(column).all() for column in (rows.action, rows.reward, rows.next_state)):
            return self._with_rows(progress, rows, acting)
        replay = replay.without(acting)
        before = [acting, *(behaviour for behaviour in replay.labels if behaviour.policy == self.widened)][-1]
        if task.objective != "episodic" or (flatten(task, before.parameters) == flatten(task, acting.parameters)).all():
            raise FloatingPointError("the state or the reward is no longer finite")
        return progress._replace(replay=Experience(replay, before))

    def with_logged(self, progress: Progress, rows: Transitions) -> Progress:
        task, replay = self.method.task, progress.replay.replay
        rows = new_rows(task, rows, replay)
        if not len(rows.reward):
            return progress
        return self._with_rows(progress, rows, stand_in(task, rows))._replace(steps=progress.steps + len(rows.reward))

    def _with_multiplier(self, progress: Progress, problem: Problem) -> Progress:
        task, learner, replay = self.method.task, progress.learner, progress.replay.replay
        steps_of_data = min(replay.size, task.history_steps or replay.size)
        episodes = steps_of_data * max(1.0, float(learner.tally.episodes)) / progress.steps
        choice = best_multiplier(self.method, learner.parameters, problem, episodes)
        multiplier, out_of_reach, shortfall = (np.array(float(number)) for number in choice)
        parameters = learner.parameters._replace(multiplier=multiplier)
        findings = learner.extra._replace(out_of_reach=out_of_reach, shortfall=shortfall)
        return progress._replace(learner=learner._replace(parameters=parameters, extra=findings))

    def solved(self, progress: Progress, ends_round: bool) -> Progress:
        """Solve on the replay. The learner's parameters change only to a root that is believed."""
        task, learner, (replay, acting) = self.method.task, progress.learner, progress.replay
        problem = Problem(self.method, replay, self.action_weights, np.asarray(learner.extra.round_focus))
        initial = flatten(task, self.initial)
        solution, problem = find_root(problem, flatten(task, acting.parameters), initial)
        found = unflatten(task, acting.parameters, solution.vector)
        findings = learner.extra._replace(
            solved_at=np.array(float(progress.steps)), outcome_index=stored_outcome(solution.outcome)
        )
        if solution.is_root:
            findings = findings._replace(
                converged=np.ones(()),
                focus=problem.focus,
                efficient=np.array(float(problem.efficient)),
                covariance=solution.covariance,
                share_at_risk=np.array(share_at_risk(problem, solution, initial) if task.target is None else 0.0),
            )
            learner = learner._replace(parameters=found)
        if ends_round:
            findings = findings._replace(round_end=findings.solved_at + replay.size, round_focus=problem.focus)
        progress = progress._replace(learner=learner._replace(extra=findings))
        if solution.is_root and task.target is not None:
            progress = self._with_multiplier(progress, problem)
            found = progress.learner.parameters
        # Values beyond the rewards seen may be true where no data are yet. Playing their policy settles that.
        is_played = ends_round and solution.outcome in (Outcome.ROOT, Outcome.UNEXPLAINED_VALUES)
        return self.acting_by(progress, found) if is_played else progress
