"""The agent: rounds of collecting and solving."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np

from ito_agents.algorithms.actor_critic import ActorCritic
from ito_agents.algorithms.newton import findings, stored
from ito_agents.algorithms.newton.behaviour import STAND_IN, Widened, stand_in
from ito_agents.algorithms.newton.conditions import flatten, unflatten
from ito_agents.algorithms.newton.diagnosis import misfit_scores
from ito_agents.algorithms.newton.outcomes import Outcome
from ito_agents.algorithms.newton.problem import Problem
from ito_agents.algorithms.newton.rounds import STEPS_PER_UNKNOWN, Rounds, State, first_round_steps, replays_history
from ito_agents.algorithms.newton.settings import NewtonSettings, build_method, count_unknowns
from ito_agents.base.agent import Agent
from ito_agents.base.algorithm import Arrays, Clock, Setup
from ito_agents.base.settings import default_families
from ito_agents.core.checks import check_count
from ito_agents.core.precision import in_float64
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.core.trees import named_leaves, parts_like
from ito_agents.experience.coverage import SAMPLE_ROWS, departure_note
from ito_agents.experience.limits import check_batch
from ito_agents.experience.log import new_rows
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import Replay
from ito_agents.experience.requests import Request, Steps, WholeEpisodes
from ito_agents.experience.trials import Trials
from ito_agents.families import Family

_STRETCH = 2048  # steps of a continuing task from one callback to the next


class Newton(ActorCritic, NewtonSettings):
    """Who acts changes only at the ends of rounds, which no budget moves. The solve that finishes a call is for the
    user alone, so stopping and continuing changes nothing that is played."""

    takes_logs: ClassVar = True
    divergence_remedy: ClassVar = (
        "The state overflowed before a policy could be learnt. End episodes sooner (truncate_after), lower dt, or "
        "start from a stable policy with set_parameters."
    )

    @classmethod
    def default_settings(cls, setup: Setup, given: Mapping[str, Any]) -> dict[str, Any]:
        task = setup.task
        is_constrained = task.target is not None and task.horizon is not None and task.time_index is not None
        defaults = default_families(task, ("constrained", "constrained") if is_constrained else ("affine", "quadratic"))
        if task.temperature > 0:  # the best variance is proportional to the temperature, in any units
            defaults["policy"] = {"name": defaults["policy"], "initial_variance": 10 * task.temperature}
        widest = {"widest_exploration": 1.0} if "policy" in given else {}
        return {**defaults, **widest, "initial_multiplier": task.target}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("replay_limit", self.replay_limit, STEPS_PER_UNKNOWN * count_unknowns(self.rounds.method))
        check_batch(self.batch_size, self.task.horizon_steps or 1)

    @cached_property
    def rounds(self) -> Rounds:
        method = build_method(self.task, self)
        widened = Widened(method.policy, self.exploration, self.widest_exploration, replays_history(self.task))
        return Rounds(method, widened, self.action_weights)

    @property
    def families(self) -> tuple[Family, Family]:
        return self.rounds.method.policy, self.rounds.method.critic

    def first_state(self, rng: np.random.Generator) -> State:
        task, parameters = self.task, self.first_parameters(rng)
        round_end = first_round_steps(self.rounds.method, self.replay_limit)
        found = findings.Findings.none_yet(task, len(flatten(task, parameters)), round_end)
        experience = stored.Experience(Replay(task, self.replay_limit), Behaviour(self.rounds.widened, parameters))
        return State(parameters, found, experience, initial=parameters)

    def behaviour(self, state: State) -> Behaviour:
        return state.experience.acting

    def collect(self, state: State, clock: Clock) -> Request:
        if self.task.objective == "episodic":
            return WholeEpisodes(self.batch_size, self.episode_steps)
        return Steps(int(np.clip(state.findings.round_end - clock.steps, 1, _STRETCH)), may_be_fewer=True)

    def update(self, state: State, batch: Transitions, clock: Clock) -> State:
        return self.rounds.with_rows(state, batch, state.experience.acting)

    def recover(self, state: State, error: FloatingPointError, clock: Clock) -> State:
        if self.task.objective != "episodic" or (earlier := self.rounds.without_round(state)) is None:
            raise error
        return earlier

    def practise(self, state: State, clock: Clock) -> State | None:
        return self.rounds.solved(state, clock, ends_round=True) if clock.steps >= state.findings.round_end else None

    def finish(self, state: State, clock: Clock, trials: Trials | None) -> State:
        if state.findings.solved_at >= clock.steps:
            return state
        return self.rounds.solved(state, clock, ends_round=bool(clock.steps >= state.findings.round_end))

    def unseen(self, state: State, log: Transitions) -> Transitions:
        return new_rows(self.task, log, state.experience.replay)

    def learn_from(self, state: State, rows: Transitions, clock: Clock) -> Iterator[State]:
        if len(rows.time):
            state = self.rounds.with_rows(state, rows, stand_in(self.task, rows))
        if state.findings.solved_at < clock.steps:
            yield self.rounds.solved(state, clock, ends_round=True)

    def with_parameters(self, state: State, parameters: Parameters, parts: set[str], clock: Clock) -> State:
        return self.rounds.acting_by(state._replace(parameters=parameters), jax.tree.map(np.array, parameters))

    def failure(self, state: State, clock: Clock) -> str | None:
        return state.findings.failure

    def notes(self, state: State, clock: Clock) -> list[str]:
        task, replay, notes = self.task, state.experience.replay, state.findings.notes(self.task)
        has_log = any(behaviour.policy == STAND_IN for behaviour in replay.labels)
        # Under a constraint or on a history the agent's own exploration does not follow its policy, by design.
        if not state.findings.converged or ((task.target is not None or replays_history(task)) and not has_log):
            return notes
        departure = departure_note(task, replay.spread(SAMPLE_ROWS), self.learnt(state).mean_actions(task))
        return [*notes, *filter(None, [departure])]

    def to_arrays(self, state: State) -> Arrays:
        own = named_leaves({"parameters": state.parameters, "extra": state.findings})
        return {**own, **stored.as_arrays(self.task, state.experience)}

    def from_arrays(self, arrays: Arrays, first: State, clock: Clock) -> State:
        own = jax.tree.map(np.array, parts_like({"parameters": first.parameters, "extra": first.findings}, arrays))
        experience = stored.from_arrays(self.task, arrays, self.rounds.acting_by(first, own["parameters"]).experience)
        return State(own["parameters"], own["extra"], experience, first.initial)

    @classmethod
    def upgrade(cls, version: int, settings: dict[str, Any], arrays: Arrays) -> None:
        if version == 1:
            findings.upgrade(arrays, "extra.")


class NewtonActorCritic(Agent):
    """Solves the paper's conditions on replayed transitions by Newton's method. docs/newton.md has the method.

    It needs a small Gaussian policy, the entropy regularizer and a positive temperature. It learns from an
    environment (`learn`), from logs of any policy (`learn_from`), or from both.

    Args:
        env: An environment, or a `Task` for an agent that learns from logs alone.
        seed: The seed of all randomness. The default is a new one.
        engine: "auto", "compiled" or "gym".
        policy: A family's name, or one of your own. The default is the paper's on its tasks, "constrained" under
            another constraint, and else "affine".
        critic: The same for the critic. The default elsewhere is "quadratic".
        temperature: Replaces the task's.
        exploration: The multiple of the policy's standard deviation that it acts with.
        widest_exploration: The most that it acts with, as a multiple of the first standard deviation.
        replay_limit: How many of the latest transitions are kept.
        action_weights: Whether a transition's weight may depend on its action.
        batch_size: How many episodes are played at a time.
        episode_steps: The step at which episodes are cut, if not at their end.
        initial_multiplier: Under a constraint, the first multiplier. The default is the target.
    """

    algorithm_type = Newton
    algorithm: Newton

    @property
    def outcome(self) -> str:
        """How the latest solve ended: "root", "unsolved" before the first, or a failure that docs/newton.md lists."""
        return self.state.findings.outcome.value

    @property
    def standard_errors(self) -> Parameters | None:
        """Standard errors in the form of `parameters`, without the multiplier's; a 95% interval is 1.96 of them.

        None if the latest solve failed, or if windows of a history may share their data.
        """
        task, found = self.task, self.state.findings
        if found.outcome is not Outcome.ROOT or float(found.solved_at) < self.num_timesteps:
            return None
        if task.history_steps and not (
            task.ordered_episodes and self.state.experience.replay.size <= task.history_steps
        ):
            return None
        errors = unflatten(task, self.parameters, np.sqrt(np.maximum(np.diag(found.covariance), 0)))
        of_average = errors.average_reward if task.objective == "ergodic" else None
        return errors._replace(average_reward=of_average, multiplier=None)

    @in_float64
    def diagnose(self) -> dict[str, float]:
        """Test whether the families contain the exact optimum. This does not tell how good the policy is.

        A score beyond about 4 proves a misfit, but any misfit gets there with enough steps, however harmless. A low
        score may only mean too few steps. `notes` and `standard_errors` say how uncertain the policy is.

        Returns:
            The correlation of delta with a sine and a cosine of each entry of the state and the action, in standard
            errors. Overlapping windows of a history inflate these scores.
        """
        found, replay = self.state.findings, self.state.experience.replay
        if not replay.size:
            raise ValueError("There is nothing to diagnose yet. Call learn first.")
        problem = Problem(self.algorithm.rounds.method, replay, bool(found.efficient), np.asarray(found.focus))
        return misfit_scores(problem, flatten(self.task, self.parameters))
