"""The agent: rounds of collecting and solving."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ito_agents.algorithms.newton import findings, stored
from ito_agents.algorithms.newton.behaviour import STAND_IN, Widened
from ito_agents.algorithms.newton.conditions import blank_parameters, flatten, unflatten
from ito_agents.algorithms.newton.diagnosis import misfit_scores
from ito_agents.algorithms.newton.outcomes import Outcome
from ito_agents.algorithms.newton.problem import Problem
from ito_agents.algorithms.newton.rounds import STEPS_PER_UNKNOWN, Rounds, first_round_steps, replays_history
from ito_agents.algorithms.newton.settings import NewtonSettings, build_method, count_unknowns
from ito_agents.algorithms.offline import episode_steps
from ito_agents.base.agent import Agent
from ito_agents.base.settings import default_families
from ito_agents.core.checks import check_count
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Tree
from ito_agents.core.transitions import Parameters
from ito_agents.equations.rules import LearnerState, new_state
from ito_agents.experience.connection import Connection
from ito_agents.experience.coverage import SAMPLE_ROWS, departure_note
from ito_agents.experience.limits import check_batch
from ito_agents.experience.log import read_log
from ito_agents.experience.progress import Progress
from ito_agents.experience.replay import Replay
from ito_agents.experience.sources import Behaviour, Episodes, Stream

_STRETCH = 2048  # steps of a continuing task from one callback to the next


class NewtonActorCritic(Agent):
    """Solves the paper's conditions on replayed transitions by Newton's method. docs/newton.md has the method.

    It needs a small Gaussian policy, the entropy regularizer and a positive temperature. It learns from an
    environment (`learn`), from logs of any policy (`learn_from`), or from both.

    Args:
        env: An environment, or a `Task` for an agent that learns from logs alone.
        seed: The seed of all randomness. The default is a new one.
        engine: "auto", "compiled" or "gym".
        policy: A family's name, or one of your own. The default is the paper's on its tasks, and else "affine".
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

    _objectives = ("episodic", "discounted", "ergodic")
    _settings_type = NewtonSettings
    _options: NewtonSettings
    _divergence_remedy = (
        "The state overflowed before a policy could be learnt. End episodes sooner (truncate_after), lower dt, or "
        "start from a stable policy with set_parameters."
    )

    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        defaults = default_families(self.task, otherwise=("affine", "quadratic"))
        if self.task.temperature > 0:  # the best variance is proportional to the temperature, in any units
            defaults["policy"] = {"name": defaults["policy"], "initial_variance": 10 * self.task.temperature}
        widest = {"widest_exploration": 1.0} if "policy" in given else {}
        return {**defaults, **widest, "initial_multiplier": self.task.target}

    def _build(self) -> None:
        task, options = self.task, self._options
        method = build_method(task, options)
        self._policy, self._critic = method.policy, method.critic
        widened = Widened(method.policy, options.exploration, options.widest_exploration, replays_history(task))
        initial = blank_parameters(method, self._seeds.initialisation())
        self._rounds = Rounds(method, widened, initial, options.action_weights)
        check_count("replay_limit", options.replay_limit, STEPS_PER_UNKNOWN * count_unknowns(method))
        check_batch(options.batch_size, task.horizon_steps or 1)

    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState:
        round_end = first_round_steps(self._rounds.method, self._options.replay_limit)
        unknowns = len(flatten(self.task, parameters))
        return new_state(parameters, findings.Findings.none_yet(self.task, unknowns, round_end))

    @property
    def _findings(self) -> findings.Findings:
        return findings.Findings._make(map(np.asarray, self._progress.learner.extra))

    @property
    def _experience(self) -> stored.Experience:
        return self._progress.replay or stored.Experience(
            Replay(self._options.replay_limit), Behaviour(self._rounds.widened, self.parameters)
        )

    def set_parameters(self, **parts: Tree) -> None:
        super().set_parameters(**parts)
        self._progress = self._rounds.acting_by(self._progress._replace(replay=self._experience), self.parameters)

    def _source(self, connection: Connection) -> Episodes | Stream:
        start = (self.task, connection, self._seeds, self._progress)
        if self.task.objective == "episodic":
            steps = episode_steps(self.task, connection, self._options.episode_steps)
            return Episodes(*start, self._options.batch_size, steps)
        self._warn_of_restart(connection)
        return Stream(*start)

    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        """Who acts changes only at the ends of rounds, which no budget moves. The solve that closes a call is for the
        user alone, so stopping and continuing changes nothing that is played."""
        rounds, source = self._rounds, self._source(connection)
        progress = self._progress._replace(replay=self._experience)
        stretch = 1 if isinstance(source, Episodes) else _STRETCH
        while (steps := progress.steps) < until:
            round_end = int(progress.learner.extra.round_end)
            if steps >= round_end:
                progress = rounds.solved(progress, ends_round=True)
            else:
                end = connection.next_stop(steps, min(until, round_end, steps + stretch))
                batch = source.collect(progress.replay.acting, end - steps)
                progress = rounds.with_played(source.advanced(progress), batch.rows())
            yield progress

    def _closed(self, progress: Progress, env: Connection | None) -> Progress:
        found = progress.learner.extra
        if found.solved_at >= progress.steps:
            return progress
        return self._rounds.solved(progress, ends_round=bool(progress.steps >= found.round_end))

    def _learn_from(self, log: Mapping[str, Any]) -> Iterator[Progress]:
        progress = self._rounds.with_logged(self._progress._replace(replay=self._experience), read_log(self.task, log))
        if progress.learner.extra.solved_at < progress.steps:
            yield self._rounds.solved(progress, ends_round=True)

    @property
    def outcome(self) -> str:
        """How the latest solve ended: "root", "unsolved" before the first, or a failure that docs/newton.md lists."""
        return self._findings.outcome.value

    @property
    def failure(self) -> str | None:
        """Why the agent is still untrained if it has solved and never believed a root, and otherwise None."""
        return self._findings.failure

    @property
    def standard_errors(self) -> Parameters | None:
        """Standard errors in the form of `parameters`, without the multiplier's; a 95% interval is 1.96 of them.

        None if the latest solve failed, or if windows of a history may share their data.
        """
        task, found = self.task, self._findings
        if found.outcome is not Outcome.ROOT or float(found.solved_at) < self.num_timesteps:
            return None
        if task.history_steps and not (task.ordered_episodes and self._experience.replay.size <= task.history_steps):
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
        found, replay = self._findings, self._experience.replay
        if not replay.size:
            raise ValueError("There is nothing to diagnose yet. Call learn first.")
        problem = Problem(self._rounds.method, replay, bool(found.efficient), np.asarray(found.focus))
        return misfit_scores(problem, flatten(self.task, self.parameters))

    @property
    def notes(self) -> list[str]:
        return [*self._findings.notes(self.task), *filter(None, [self._departure_note()])]

    def _departure_note(self) -> str | None:
        """Under a constraint or on a history the agent's own exploration does not follow its policy, by design."""
        task, replay = self.task, self._experience.replay
        has_log = any(behaviour.policy == STAND_IN for behaviour in replay.labels)
        explores_apart = task.target is not None or replays_history(task)
        if not self._findings.converged or (explores_apart and not has_log):
            return None
        shape = task.observation_shape or ()
        return departure_note(task, replay.spread(SAMPLE_ROWS), lambda flat: self.mean_action(flat.reshape(-1, *shape)))

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        return stored.as_arrays(self.task, self._progress.replay) if self._progress.replay else {}

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:
        self._progress = self._progress._replace(replay=stored.from_arrays(self.task, arrays, self._experience))

    @classmethod
    def _upgrade(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._upgrade(header, arrays)
        findings.upgrade(arrays, "learner.extra.")
