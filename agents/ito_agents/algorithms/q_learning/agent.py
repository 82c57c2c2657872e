"""The agent: stretches of collecting, each followed by the updates that its time has earned."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ito_agents.algorithms.q_learning.family_rule import FamilyRule
from ito_agents.algorithms.q_learning.memory import Memory
from ito_agents.algorithms.q_learning.network_rule import SHY_UPDATES, NetworkRule
from ito_agents.algorithms.q_learning.networks import PolicyNetwork, ValueNetwork
from ito_agents.algorithms.q_learning.rule import UPDATES, Draw, Learning, Rule, updated
from ito_agents.algorithms.q_learning.settings import MOST_NUMBERS, QSettings, default_settings
from ito_agents.algorithms.tried import TriedAgent, keeping
from ito_agents.base.settings import build_family
from ito_agents.core.precision import as_caller, in_float64
from ito_agents.core.task import Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions, row_width
from ito_agents.equations.rules import LearnerState, Tally, new_state
from ito_agents.experience.connection import Connection
from ito_agents.experience.coverage import SAMPLE_ROWS, departure_note
from ito_agents.experience.log import new_rows, read_log
from ito_agents.experience.persistent import PersistentStream
from ito_agents.experience.progress import Progress
from ito_agents.experience.ring import Ring
from ito_agents.experience.seeds import bulk_normals
from ito_agents.experience.sources import Behaviour
from ito_agents.families import Family
from ito_agents.families.networks import NetworkCritic, NetworkPolicy

_LEAST_LOG_UPDATES = 10_000
_LEAST_REFRAMING = 0.02  # the share of the way to fresh units that the networks' go, before each call of `updated`
_MOST_BATCH = 8192
_MOST_UPDATES_PER_STEP = 1000
_ROUGH_MULTIPLIER = (
    "Under a constraint, the multiplier follows the slope of the value, which networks learn only roughly. The policy "
    "may miss the target by far. Evaluate it, or use FittedActorCritic or the small families (policy='mean-variance')."
)
_STILL_SHY = (
    f"The policy has had fewer than {SHY_UPDATES:,} updates, and is still held near the middle action. Learn for "
    "more steps, or raise `update_rate`."
)
_LONGEST_WINDOW = 1000  # steps
_LONGEST_STRETCH = 8192  # steps between two chances to stop


@dataclass(frozen=True)
class _AtOwnMultiplier:
    """Acts by the agent's multiplier, while the environment pays as if that were the target."""

    family: Family

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return {"policy": self.family.init(task, rng), "multiplier": 0.0}

    def apply(self, params: Tree, point: Point) -> Any:
        return self.family.apply(params["policy"], dataclasses.replace(point, multiplier=params["multiplier"]))


def _rule_for(task: Task, options: QSettings) -> Rule:
    policy, critic = build_family("policy", options.policy), build_family("critic", options.critic)
    if isinstance(policy, NetworkPolicy) and isinstance(critic, NetworkCritic):
        families = PolicyNetwork(policy.hidden, math.sqrt(policy.initial_variance)), ValueNetwork(critic.hidden)
        following = min(1.0, 1 / (options.update_rate * options.target_lag))
        window = max(1, round(options.time_scale / task.dt))
        return NetworkRule(task, *families, options.exploration, options.learning_rate, window, following)
    if isinstance(policy, NetworkPolicy) or isinstance(critic, NetworkCritic):
        raise ValueError("QLearning takes networks for both the policy and the critic, or for neither.")
    if task.temperature == 0:
        raise ValueError(
            "With small families, q is the temperature times the policy's log density, so the temperature must be "
            "above zero. Pass temperature=0.1, or leave out policy and critic to use networks."
        )
    return FamilyRule(task, policy, critic, options.exploration, options.learning_rate, options.time_scale)


class QLearning(TriedAgent):
    """Jia and Zhou's q-learning, with replay. It fits no model, and its settings are per unit of time, not per step.

    It takes any number of states, continuous or discrete actions, all three objectives, and logs.

    Args:
        env: An environment, as for any `Agent`, or a `Task` to learn from a log alone.
        seed: A whole number. None draws one.
        policy: By default `{"name": "network", "hidden": [64, 64]}`. A small family, such as "affine" or
            "mean-variance", or one of your own, selects the published algorithm.
        critic: The same for the value. Its networks' widths also serve for the advantage rate.
        time_scale: The time over which the state changes a little. The next four defaults follow from it. By default
            it is a hundredth of the horizon or of one over the discount rate, kept between 1 and 10 times `dt`.
            Without either it is `dt`.
        update_rate: Updates per unit of time. The default is one per `time_scale`, or a tenth with small families.
        target_lag: The time by which the value in the targets lags. The default is 30 times `time_scale`.
        exploration_time: The time in which the exploration's noise forgets. The default is `time_scale`.
        warm_up: The time before the first update. The default is 400 times `time_scale`.
        exploration: Multiplies the noise in the actions while learning. The default is 1.
        learning_rate: The first step size. The default is 0.001, or 0.03 with small families.
        batch_size: The transitions in one update. The default is 128.
        replay_limit: How many of the latest transitions are kept and saved. The default is 2,000,000, or as many as
            fit 1.6 GB.
        trial_episodes: `learn` ends by trying the policy against the first, in steps beyond its budget. A policy that
            does not clearly lose in so many episodes passes. The default is 24, and 0 leaves the trial out.
    """

    _objectives = ("episodic", "discounted", "ergodic")
    _settings_type = QSettings
    _options: QSettings
    _divergence_remedy = "End episodes before the state runs away, or lower `exploration` or `learning_rate`."

    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return default_settings(self.task, given)

    def _build(self) -> None:
        task, options = self.task, self._options
        for name, most in (
            ("batch_size", min(_MOST_BATCH, MOST_NUMBERS // (UPDATES * row_width(task)))),
            ("replay_limit", MOST_NUMBERS // row_width(task)),
            ("time_scale", _LONGEST_WINDOW * task.dt),
            ("update_rate", _MOST_UPDATES_PER_STEP / task.dt),
        ):
            if getattr(options, name) > most:
                raise ValueError(f"On this task, {name} may be at most {most:,.10g}, not {getattr(options, name):,}.")
        if task.history_steps and self._connection is not None:
            if self._engine_choice == "compiled":
                raise ValueError("QLearning replays recorded data through the environment's step. Leave out engine.")
            self._connection = dataclasses.replace(self._connection, engine="gym", reason="it replays recorded data")
        self._rule = _rule_for(task, options)
        self._policy, self._critic = self._rule.policy, self._rule.critic

    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState:
        return new_state(parameters, self._rule.start(parameters, np.random.default_rng([self.seed, 0])))

    @property
    def _memory(self) -> Memory:
        if self._progress.replay is not None:
            return self._progress.replay
        options = self._options
        ring = Ring.empty(self.task, options.replay_limit, self._rule.window)
        return Memory.blank(ring, options.update_rate * options.warm_up)

    @property
    def _stretch(self) -> int:
        """The steps from one chance to update to the next."""
        return min(max(1, round(UPDATES / (self._options.update_rate * self.task.dt))), _LONGEST_STRETCH)

    @in_float64
    def set_parameters(self, **parts: Tree) -> None:
        super().set_parameters(**parts)
        learner = self._progress.learner
        working = self._rule.adopting(Learning(self.parameters, learner.extra), set(parts))
        self._progress = self._progress._replace(learner=learner._replace(extra=working))

    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        """Updates come at fixed numbers of steps, which no budget moves, so stopping and continuing changes nothing."""
        task, options, progress = self.task, self._options, self._resumed()._replace(replay=self._memory)
        if connection.engine == "gym" and task.horizon is not None:  # its noise is drawn for a whole episode at once
            connection = dataclasses.replace(connection, has_protocol=False)
        self._warn_of_restart(connection)
        if task.target is not None:
            as_caller(connection.env.reset)(options={"multiplier": task.target})
        source = PersistentStream(
            task, connection, self._seeds, progress, options.exploration_time, progress.replay.noise
        )
        stretch = self._stretch
        explorer, paid_for = _AtOwnMultiplier(self._rule.explorer), np.float64(task.target or 0.0)
        while (steps := progress.steps) < until:
            learning = Learning(progress.learner.parameters, progress.learner.extra)
            acting = {"policy": self._rule.acting(learning), "multiplier": learning.parameters.multiplier}
            end = min(connection.next_stop(steps, until), steps - steps % stretch + stretch)
            rows = source.collect(Behaviour(explorer, Parameters((), acting, paid_for, paid_for)), end - steps).rows()
            if not np.isfinite(rows.packed()).all():
                raise FloatingPointError("the states or the rewards are no longer finite")
            progress = self._with_rows(source.advanced(progress), rows, noise=source.last)
            while progress.steps // stretch > steps // stretch and progress.replay.earned >= UPDATES - 1e-6:
                progress = self._updated(progress)
            yield progress

    def _closed(self, progress: Progress, env: Connection | None) -> Progress:
        return super()._closed(progress, env) if progress.learner.updates else progress

    def _with_rows(self, progress: Progress, rows: Transitions, **changes: Any) -> Progress:
        tally = jax.tree.map(np.asarray, progress.learner.tally).plus(Tally.of(self.task, rows))
        memory = progress.replay.with_rows(rows, self._options.update_rate, self._options.time_scale)
        return progress._replace(learner=progress.learner._replace(tally=tally), replay=memory._replace(**changes))

    def _updated(self, progress: Progress) -> Progress:
        learner, memory, count = progress.learner, progress.replay, int(progress.learner.updates)
        rng, learning = np.random.default_rng([self.seed, 1, count]), Learning(learner.parameters, learner.extra)
        share = max(1 / (1 + count / UPDATES), _LEAST_REFRAMING)
        learning = self._rule.reframed(learning, memory.recent_and_calm(rng), share)
        shape = UPDATES, self._options.batch_size
        steps, windows = memory.ring.draw_windows(rng, shape)
        draws = Draw(steps, windows, bulk_normals(rng, (*shape, self.task.action_size)))
        parameters, working = updated(self._rule, learning, draws, np.float64(count), memory.start)
        learner = learner._replace(parameters=parameters, extra=working, updates=np.float64(count + UPDATES))
        progress = progress._replace(learner=learner, replay=memory._replace(earned=memory.earned - UPDATES))
        return keeping(progress) if (count // UPDATES + 1).bit_count() == 1 else progress  # whenever the updates double

    def _learn_from(self, log: Mapping[str, Any]) -> Iterator[Progress]:
        memory = self._memory
        if count := len((rows := new_rows(self.task, read_log(self.task, log), memory.logs())).time):
            progress = self._resumed()._replace(replay=memory, steps=self.num_timesteps + count)
            progress = self._with_rows(progress, rows, logged=(*memory.logged, (memory.ring.total, count)))
            earned = max(progress.replay.earned, _LEAST_LOG_UPDATES - int(progress.learner.updates), UPDATES)
            progress = progress._replace(replay=progress.replay._replace(earned=earned))
        else:  # an interrupted call may have left updates undone
            progress = self._resumed()._replace(replay=memory)
        while progress.replay.earned >= UPDATES:
            yield (progress := self._updated(progress))

    @property
    def failure(self) -> str | None:
        """Why the agent has no policy although it has seen transitions, or None."""
        if not self.num_timesteps or self._progress.learner.updates:
            return None
        unearned = (UPDATES - self._memory.earned) / (self._options.update_rate * self.task.dt)
        first = self._stretch * math.ceil((self.num_timesteps + max(unearned - 1e-6, 1)) / self._stretch)
        return f"The agent has learnt nothing yet: its first update is at about step {first:,}. Give it more steps."

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        task, memory = self.task, self._memory
        if self.failure or not memory.ring.size:
            return list(filter(None, [self.failure]))
        has_networks = isinstance(self._rule, NetworkRule)
        is_rough = has_networks and task.target is not None
        is_shy = has_networks and not task.is_discrete and self._progress.learner.updates < SHY_UPDATES
        found = self._departure_note() if memory.ends_with_log else memory.runaway_note()
        own = [found, _ROUGH_MULTIPLIER if is_rough else None, _STILL_SHY if is_shy else None]
        return [*super().notes, *filter(None, own)]

    def _departure_note(self) -> str | None:
        task, memory = self.task, self._memory
        if task.is_discrete or not (logs := memory.logs()).size:
            return None
        rows, shape = logs.spread(SAMPLE_ROWS), task.observation_shape or ()
        return departure_note(task, rows, lambda flat: self.mean_action(flat.reshape(-1, *shape)))

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        return {**super()._extra_arrays(), **(self._memory.arrays() if self._memory.ring.size else {})}

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:
        super()._restore_extra(arrays)
        if "count" in arrays:
            blank, learner = self._memory, self._progress.learner
            memory = blank.restored(arrays)
            if not learner.updates:  # the warm-up may have been changed
                memory = memory._replace(earned=blank.earned + self._options.update_rate * float(learner.tally.time))
            self._progress = self._progress._replace(replay=memory)
