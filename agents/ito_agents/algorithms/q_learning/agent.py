"""The agent: stretches of collecting, each followed by the updates that its time has earned."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.q_learning.family_rule import FamilyRule
from ito_agents.algorithms.q_learning.memory import Memory
from ito_agents.algorithms.q_learning.network_rule import SHY_UPDATES, NetworkRule
from ito_agents.algorithms.q_learning.networks import PolicyNetwork, ValueNetwork
from ito_agents.algorithms.q_learning.rule import UPDATES, Draw, Learning, Rule, updated
from ito_agents.algorithms.q_learning.settings import MOST_NUMBERS, QSettings, default_settings
from ito_agents.algorithms.tried import Kept, Tried, keeping, resumed
from ito_agents.base.agent import Agent
from ito_agents.base.algorithm import Arrays, Clock, Setup
from ito_agents.base.settings import build_family
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters, Transitions, row_width
from ito_agents.core.trees import filled_like, group, named_leaves, on_host, parts_like
from ito_agents.experience.coverage import SAMPLE_ROWS, departure_note
from ito_agents.experience.log import new_rows
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import Replay
from ito_agents.experience.requests import Steps
from ito_agents.experience.seeds import bulk_normals
from ito_agents.experience.trials import Trials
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


class State(NamedTuple):
    parameters: Parameters
    working: Any
    updates: int
    memory: Memory
    kept: Kept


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


class MartingaleQ(Tried, QSettings):
    """Updates come at fixed numbers of steps, which no budget moves, so stopping and continuing changes nothing."""

    takes_logs: ClassVar = True
    divergence_remedy: ClassVar = "End episodes before the state runs away, or lower `exploration` or `learning_rate`."

    @classmethod
    def default_settings(cls, setup: Setup, given: Mapping[str, Any]) -> dict[str, Any]:
        return default_settings(setup.task, given)

    def __post_init__(self) -> None:
        super().__post_init__()
        task = self.task
        for name, most in (
            ("batch_size", min(_MOST_BATCH, MOST_NUMBERS // (UPDATES * row_width(task)))),
            ("replay_limit", MOST_NUMBERS // row_width(task)),
            ("time_scale", _LONGEST_WINDOW * task.dt),
            ("update_rate", _MOST_UPDATES_PER_STEP / task.dt),
        ):
            if getattr(self, name) > most:
                raise ValueError(f"On this task, {name} may be at most {most:,.10g}, not {getattr(self, name):,}.")
        _rule_for(task, self)

    @cached_property
    def _updates(self) -> Rule:
        return _rule_for(self.task, self)

    @property
    def families(self) -> tuple[Family, Family]:
        return self._updates.policy, self._updates.critic

    @property
    def _stretch(self) -> int:
        """The steps from one chance to update to the next."""
        return min(max(1, round(UPDATES / (self.update_rate * self.task.dt))), _LONGEST_STRETCH)

    def first_state(self, rng: np.random.Generator) -> State:
        parameters, replay = self.first_parameters(rng), Replay(self.task, self.replay_limit, self._updates.window)
        working, memory = self._updates.start(parameters, rng), Memory.blank(replay, self.update_rate * self.warm_up)
        return State(jax.device_put(parameters), jax.device_put(working), 0, memory, Kept({0: parameters}, 0))

    def behaviour(self, state: State) -> Behaviour:
        parameters = resumed(state).parameters
        acting = self._updates.acting(Learning(parameters, state.working))
        return Behaviour(self._updates.explorer, parameters._replace(policy=acting, critic=()))

    def collect(self, state: State, clock: Clock) -> Steps:
        return Steps(self._stretch - clock.steps % self._stretch, may_be_fewer=True, memory=self.exploration_time)

    def update(self, state: State, batch: Transitions, clock: Clock) -> State:
        rows = batch.rows()
        state = resumed(state)._replace(memory=state.memory.with_rows(rows, self.update_rate, self.time_scale))
        is_due = clock.steps // self._stretch > (clock.steps - len(rows.time)) // self._stretch
        while is_due and state.memory.earned >= UPDATES - 1e-6:
            state = self._updated(state, clock)
        return state

    def _updated(self, state: State, clock: Clock) -> State:
        memory, count = state.memory, state.updates
        rng, share = np.random.default_rng([clock.seed, 1, count]), max(1 / (1 + count / UPDATES), _LEAST_REFRAMING)
        learning = self._updates.reframed(Learning(state.parameters, state.working), memory.recent_and_calm(rng), share)
        shape = UPDATES, self.batch_size
        draws = Draw(*memory.replay.draw_windows(rng, shape), bulk_normals(rng, (*shape, self.task.action_size)))
        parameters, working = updated(self._updates, learning, draws, np.float64(count), memory.start)
        state = State(parameters, working, count + UPDATES, memory._replace(earned=memory.earned - UPDATES), state.kept)
        return keeping(state, clock.steps) if (count // UPDATES + 1).bit_count() == 1 else state  # as updates double

    def finish(self, state: State, clock: Clock, trials: Trials | None) -> State:
        return super().finish(state, clock, trials) if state.updates else state

    def unseen(self, state: State, log: Transitions) -> Transitions:
        return new_rows(self.task, log, state.memory.logs())

    def learn_from(self, state: State, rows: Transitions, clock: Clock) -> Iterator[State]:
        state = resumed(state)
        if len(rows.time):  # without any, an interrupted call may still have left updates undone
            logged = (*state.memory.logged, (state.memory.replay.total, len(rows.time)))
            memory = state.memory.with_rows(rows, self.update_rate, self.time_scale)
            earned = max(memory.earned, _LEAST_LOG_UPDATES - state.updates, UPDATES)
            state = state._replace(memory=memory._replace(earned=earned, logged=logged))
        while state.memory.earned >= UPDATES:
            yield (state := self._updated(state, clock))

    def with_parameters(self, state: State, parameters: Parameters, parts: set[str], clock: Clock) -> State:
        working = self._updates.adopting(Learning(jax.tree.map(np.array, parameters), state.working), parts)
        return super().with_parameters(state, parameters, parts, clock)._replace(working=working)

    def failure(self, state: State, clock: Clock) -> str | None:
        if not clock.steps or state.updates:
            return None
        unearned = (UPDATES - state.memory.earned) / (self.update_rate * self.task.dt)
        first = self._stretch * math.ceil((clock.steps + max(unearned - 1e-6, 1)) / self._stretch)
        return f"The agent has learnt nothing yet: its first update is at about step {first:,}. Give it more steps."

    def notes(self, state: State, clock: Clock) -> list[str]:
        task, memory = self.task, state.memory
        if (failure := self.failure(state, clock)) or not memory.replay.size:
            return list(filter(None, [failure]))
        has_networks = isinstance(self._updates, NetworkRule)
        is_rough = has_networks and task.target is not None
        is_shy = has_networks and not task.is_discrete and state.updates < SHY_UPDATES
        found = self._departure_note(state) if memory.ends_with_log else memory.runaway_note()
        own = [found, _ROUGH_MULTIPLIER if is_rough else None, _STILL_SHY if is_shy else None]
        return [*super().notes(state, clock), *filter(None, own)]

    def _departure_note(self, state: State) -> str | None:
        if self.task.is_discrete or not (logs := state.memory.logs()).size:
            return None
        return departure_note(self.task, logs.spread(SAMPLE_ROWS), self.learnt(state).mean_actions(self.task))

    def to_arrays(self, state: State) -> Arrays:
        own = named_leaves({"parameters": state.parameters, "extra": state.working, "updates": state.updates})
        return {**own, **state.kept.arrays(), **(state.memory.arrays() if state.memory.replay.size else {})}

    def from_arrays(self, arrays: Arrays, first: State, clock: Clock) -> State:
        own = parts_like({"parameters": first.parameters, "extra": first.working, "updates": 0}, arrays)
        memory = first.memory.restored(arrays) if "count" in arrays else first.memory
        if not own["updates"]:  # the warm-up may have been changed
            memory = memory._replace(earned=first.memory.earned + self.update_rate * float(clock.tally.time))
        kept = first.kept.restored(arrays, lambda prefix: on_host(filled_like(first.parameters, group(arrays, prefix))))
        return State(own["parameters"], own["extra"], int(own["updates"]), memory, kept)


class QLearning(Agent):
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

    algorithm_type = MartingaleQ
