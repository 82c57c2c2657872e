"""The agent: rounds of collecting and solving."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.gradient_settings import distribution_type
from ito_agents.algorithms.newton.conditions import flatten, unflatten
from ito_agents.algorithms.newton.diagnosis import misfit_scores
from ito_agents.algorithms.newton.multiplier import best_multiplier
from ito_agents.algorithms.newton.replay import Replay, Round, Widened, recorded_rows, row_width, unpack
from ito_agents.algorithms.newton.search import find_root
from ito_agents.algorithms.newton.solver import Problem
from ito_agents.algorithms.offline import episode_steps
from ito_agents.base import storage
from ito_agents.base.agent import Agent, in_float64
from ito_agents.base.settings import build_family, default_families, family_name
from ito_agents.core.checks import check_count, check_number
from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import named_leaves
from ito_agents.equations.directions import Method
from ito_agents.equations.regularizers import sampled_entropy
from ito_agents.equations.rules import LearnerState, Tally, new_state
from ito_agents.experience.connection import Connection
from ito_agents.experience.limits import check_batch
from ito_agents.experience.progress import Progress
from ito_agents.experience.sources import Behaviour, Episodes, Stream

MOST_UNKNOWNS = 600
_FIRST_EPISODES = 16
_FIRST_TIME = 50.0
_FIRST_STEPS_PER_UNKNOWN = 100
_STRETCH = 2048  # steps of a continuing task per compiled call
_USE_INSTEAD = "Use OfflineActorCritic, OnlineActorCritic or ErgodicActorCritic (--agent offline, online or ergodic)."


class NewtonExtra(NamedTuple):
    """The state of the rounds, and what the latest solve found."""

    round_end: Array
    round_focus: Array
    focus: Array
    solved_at: Array
    covariance: Array
    converged: Array
    efficient: Array
    out_of_reach: Array


class NewtonActorCritic(Agent):
    """Solves the paper's conditions on replayed transitions by Newton's method. docs/newton.md has the method.

    It needs a small Gaussian policy, the entropy regularizer and a positive temperature.
    """

    _objectives = ("episodic", "discounted", "ergodic")

    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        defaults = default_families(self.task, otherwise=("affine", "quadratic"))
        if self.task.temperature > 0:  # the best variance is proportional to the temperature, in any units
            defaults["policy"] = {"name": defaults["policy"], "initial_variance": 10 * self.task.temperature}
        return {
            **defaults,
            "exploration": 3.0,
            "widest_exploration": 1.0 if "policy" in given else 3.0,
            "replay_limit": 2_000_000,
            "action_weights": True,
            "batch_size": 4,
            "episode_steps": None,
            "initial_multiplier": self.task.target,
        }

    def _build(self) -> None:
        task, settings = self.task, self.settings
        if task.temperature == 0 or task.regularizer not in ("entropy", "sampled"):
            raise ValueError(
                f"NewtonActorCritic needs the entropy regularizer and a positive temperature. {_USE_INSTEAD}"
            )
        unsuitable = ValueError(f"NewtonActorCritic needs a small Gaussian policy, and no network. {_USE_INSTEAD}")
        if task.is_discrete or "network" in (family_name(settings["policy"]), family_name(settings["critic"])):
            raise unsuitable
        self._policy, self._critic = (build_family(role, settings[role]) for role in ("policy", "critic"))
        rng = np.random.default_rng(0)
        leaves = jax.tree.leaves([family.init(task, rng) for family in (self._policy, self._critic)])
        if (unknowns := sum(map(np.size, leaves))) > MOST_UNKNOWNS:
            raise ValueError(
                f"The policy and critic have {unknowns:,} parameters, and NewtonActorCritic takes {MOST_UNKNOWNS} "
                f"(32 assets). Choose fewer assets or smaller families. Or: {_USE_INSTEAD}"
            )
        if distribution_type(task, self._policy) is not Gaussian:
            raise unsuitable
        if not isinstance(settings["action_weights"], bool):
            raise ValueError(f"action_weights must be True or False, not {settings['action_weights']!r}.")
        self._method = Method(task, self._policy, self._critic, sampled_entropy)
        factor, most = (check_number(name, settings[name], above=0) for name in ("exploration", "widest_exploration"))
        replays_history = bool(task.history_steps) and not task.ordered_episodes
        self._acting = Widened(self._policy, factor, most, keeps_first_mean=replays_history)
        self._first_steps = _FIRST_STEPS_PER_UNKNOWN * unknowns
        self._replay_limit = check_count("replay_limit", settings["replay_limit"], self._first_steps)
        self._batch_size = check_count("batch_size", settings["batch_size"])
        if settings["episode_steps"] is not None:
            check_count("episode_steps", settings["episode_steps"])
        check_batch(self._batch_size, task.horizon_steps or 1)

    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState:
        task, size = self.task, len(flatten(self.task, parameters))
        # One reward carries the noise of all m actions into each of their m estimates. A root found too early
        # mistakes that noise for gains, and the round that it then plays spoils the replay.
        episodes = max(_FIRST_EPISODES, 8 * task.action_size**2)
        first = episodes * (task.horizon_steps or 1) if task.objective == "episodic" else _FIRST_TIME / task.dt
        zero, focus = np.zeros(()), np.zeros(task.action_size)
        round_end = np.array(float(min(max(round(first), self._first_steps), self._replay_limit)))
        return new_state(
            parameters, NewtonExtra(round_end, focus, focus, zero, np.zeros((size, size)), zero, zero, zero)
        )

    def set_parameters(self, **parts: Tree) -> None:
        super().set_parameters(**parts)
        if self._progress.replay is not None:
            self._progress = self._progress._replace(replay=self._progress.replay.with_round(self.parameters))

    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        """Acting parameters change only at the ends of rounds, which no budget moves. The solve that closes a call
        is for the user alone, so stopping and continuing changes nothing."""
        progress = self._progress
        if progress.replay is None:
            progress = progress._replace(replay=Replay().with_round(self.parameters))
        source = self._source(connection, progress)
        while True:
            learner, round_end = progress.learner, int(progress.learner.extra.round_end)
            if progress.steps >= round_end:
                progress = self._solved(progress)
                extra, next_end = progress.learner.extra, np.array(float(progress.steps + progress.replay.size))
                progress = progress._replace(
                    learner=progress.learner._replace(
                        extra=extra._replace(round_end=next_end, round_focus=extra.focus)
                    ),
                    replay=progress.replay.with_round(progress.learner.parameters),
                )
            elif progress.steps < until:
                acting = progress.replay.rounds[-1].acting
                steps = min(min(until, round_end) - progress.steps, _STRETCH) if isinstance(source, Stream) else 1
                batch = source.collect(Behaviour(self._acting, acting), steps)
                played, rows = source.advanced(progress), recorded_rows(batch)
                if np.isfinite(rows).all():
                    tally, replay = (
                        learner.tally.plus(Tally.of(self.task, batch)),
                        progress.replay.with_rows(rows, self._replay_limit),
                    )
                else:
                    tally, replay = learner.tally, self._without_wild_round(progress.replay)
                learner = learner._replace(parameters=replay.rounds[-1].acting, tally=tally)
                progress = played._replace(learner=learner, replay=replay)
            elif learner.extra.solved_at < progress.steps:
                progress = self._solved(progress)
            else:
                return
            yield progress

    def _without_wild_round(self, replay: Replay) -> Replay:
        """Play on as in the round before the one that overflowed. Only episodes can start afresh."""
        *earlier, last = replay.rounds
        before = earlier[-1].acting if earlier else last.acting
        if self.task.objective != "episodic" or (flatten(self.task, before) == flatten(self.task, last.acting)).all():
            raise FloatingPointError("the state or the reward is no longer finite")
        return Replay(tuple(earlier), replay.size - sum(map(len, last.pieces))).with_round(before)

    def _source(self, connection: Connection, start: Progress) -> Episodes | Stream:
        if self.task.objective != "episodic":
            self._warn_of_restart(connection)
            return Stream(self.task, connection, self._seeds, start)
        steps = episode_steps(self.task, connection, self.settings["episode_steps"])
        return Episodes(self.task, connection, self._seeds, start, self._batch_size, steps)

    def _initial_parameters(self) -> Parameters:
        rng = self._seeds.initialisation()
        policy, critic = (family.init(self.task, rng) for family in (self._policy, self._critic))
        return Parameters(critic, policy, 0.0, 0.0)

    def _solved(self, progress: Progress) -> Progress:
        task, replay, extra = self.task, progress.replay, progress.learner.extra
        parameters = replay.rounds[-1].acting
        problem = Problem(self._method, self._acting, replay, np.asarray(extra.round_focus))
        narrow = task.target is None and not task.history_steps  # the test of fit needs one view of independent rows
        start, initial = (flatten(task, each) for each in (parameters, self._initial_parameters()))
        solution, efficient = find_root(problem, start, initial, self.settings["action_weights"], narrow)
        converged = np.array(float(solution is not None))
        extra = extra._replace(solved_at=np.array(float(progress.steps)), converged=converged, focus=problem.focus)
        if solution is not None:
            parameters, out_of_reach = unflatten(task, parameters, solution.vector), False
            if task.target is not None:
                rows = unpack(task, [piece for played in replay.rounds for piece in played.pieces][-1])
                steps_of_data = min(replay.size, task.history_steps or replay.size)
                episodes = steps_of_data * float(progress.learner.tally.episodes) / progress.steps
                multiplier, out_of_reach = best_multiplier(self._method, parameters.critic, rows.state[0], episodes)
                parameters = parameters._replace(multiplier=np.array(multiplier))
            flags = {"efficient": np.array(float(efficient)), "out_of_reach": np.array(float(out_of_reach))}
            extra = extra._replace(covariance=solution.covariance, **flags)
        return progress._replace(learner=progress.learner._replace(parameters=parameters, extra=extra))

    @property
    def standard_errors(self) -> Parameters | None:
        """Standard errors in the form of `parameters`, without the multiplier's; a 95% interval is 1.96 of them.

        None if the latest solve failed, or if windows of a history may share their data.
        """
        task, extra, replay = self.task, self._progress.learner.extra, self._progress.replay
        if not extra.converged or float(extra.solved_at) < self.num_timesteps:
            return None
        if task.history_steps and not (task.ordered_episodes and replay.size <= task.history_steps):
            return None
        errors = unflatten(task, self.parameters, np.sqrt(np.maximum(np.diag(extra.covariance), 0)))
        of_average = errors.average_reward if task.objective == "ergodic" else None
        return errors._replace(average_reward=of_average, multiplier=None)

    @in_float64
    def diagnose(self) -> dict[str, float]:
        """The correlation of delta with further test functions, in standard errors.

        Beyond about 4, the families do not contain the optimum and replay moves the root: lower `replay_limit`
        or `exploration`, or enrich the families. Overlapping windows of a history inflate the scores.
        """
        if self._progress.replay is None or not self._progress.replay.size:
            raise ValueError("There is nothing to diagnose yet. Call learn first.")
        extra = self._progress.learner.extra
        problem = Problem(self._method, self._acting, self._progress.replay, np.asarray(extra.focus))
        return misfit_scores(self.task, problem, flatten(self.task, self.parameters), bool(extra.efficient))

    @property
    def notes(self) -> list[str]:
        extra, notes = self._progress.learner.extra, []
        if extra.solved_at and not extra.converged:
            notes.append(
                "Newton's method found no root on the latest data, so the agent keeps its earlier parameters. "
                "Learn for more steps, or check that the task has an optimum within the families."
            )
        if extra.out_of_reach:
            notes.append(
                "The target is out of reach: the training data cannot tell the best Sharpe ratio from zero. The agent "
                "limits its leverage, so it meets the target only by luck. Give it a longer history, or expect less."
            )
        return notes

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        rounds = self._progress.replay.rounds if self._progress.replay else ()
        arrays = {}
        for index, (acting, pieces) in enumerate(rounds):
            arrays.update({f"{index}.acting.{name}": leaf for name, leaf in named_leaves(acting).items()})
            arrays[f"{index}.rows"] = np.concatenate([np.zeros((0, row_width(self.task))), *pieces])
        return arrays

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:
        rounds: list[Round] = []
        while (rows := arrays.get(f"{len(rounds)}.rows")) is not None:
            acting = storage.filled_like(self.parameters, storage.group(arrays, f"{len(rounds)}.acting."))
            rounds.append(Round(jax.tree.map(np.array, acting), (rows,) if len(rows) else ()))
        if rounds:
            size = sum(len(rows) for played in rounds for rows in played.pieces)
            self._progress = self._progress._replace(replay=Replay(tuple(rounds), size))
