"""Climbing the gradient of short paths: stages of compiled updates, with changes of units between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.families.planned import QUICK_STATES, blank_parameters, width_of
from ito_agents.models.model import Model, Visits
from ito_agents.models.rollout import in_double, mirrored_noise, probe, simulate
from ito_agents.networks.descent import Learner
from ito_agents.networks.positions import is_control, positions, seen_size
from ito_agents.networks.scaling import typical_spread
from ito_agents.planning import frames, updates
from ito_agents.planning.multiplier import lagrangian_constant, next_multiplier
from ito_agents.planning.regulator import regulator
from ito_agents.planning.runaways import core, has_run_away, held, is_lost
from ito_agents.planning.survey import Survey, drawn, is_calm, paced, shake_of, span_of, with_landings
from ito_agents.planning.symmetry import Symmetry, queue_stretch, sample_of
from ito_agents.planning.updates import ITERATIONS, Draws, Goal, Plan, Witnesses

_WINDOW, _PATHS = 24, 64  # steps after which the critic stands in for the rest; paths, in mirrored pairs
# With more states the critic is poor, so a window is a whole episode if it can be.
MANY_STATES, _LONGEST_WINDOW = 12, 64
_STARTS = 4096
_RISKY_PATHS, _STEPS_FOR_STOPS = 256, 3072  # in an update
_FARTHEST_ACTION = 1e15  # stands for a bound that is not there
_POLICY_RATE, _CRITIC_RATE = 0.005, 0.005
_POLISH = 0.6  # of the policy's rate
_WIDE_POLISH, _WIDE_CRITIC = 1.2, 0.3  # of the rates, where a wide critic stands in for the end of a path
_HESITATION = 0.9  # the chance that a stop is put off by a step, at first
_FORGETTING = 0.03  # per step, at first
_MYOPIA, _ROAMING_MYOPIA = 0.1, 0.25  # the share of what follows a step for which the critic stands in, at first
_ROAMING = 0.7  # the share of a global climb that starts everywhere
_SHAKE = 0.2  # of the spread of the near actions, in the paths that show where a policy goes
_BLUR = 0.1  # of a state's spread
_FIRST_ITERATIONS = 12  # after which the critic gets its first units
_RESTART = 0.4  # the chance that a path starts afresh after a window. It is halved where the critic forgets.
_FROM_THE_START, _FROM_NEAR = 0.15, 0.1  # shares of the fresh paths. The rest begin where the policy goes.
_FROM_LANDINGS = 0.05  # of the rest, where jumps land far from those
_REVISIT = 6  # stages between two looks at where that is
_LONGEST = 50  # windows: how long a reward can last, where nothing else limits it
_DAMPING = 0.6  # of a correction of the critic, whose network moves meanwhile
_SETTLED = 0.6  # the share of the stages after which the units stay put


def _goal(model: Model, start: Parameters, recent: Visits, is_tilted: bool, is_unstable: bool) -> tuple[Goal, float]:
    """Also returns a typical reward rate."""
    task, sample = model.task, sample_of(model, recent)
    moved = probe(model, start, *sample[:3], mirrored_noise(model, np.random.default_rng(0), len(sample.time)))
    goes_on, length = np.nan_to_num(moved.kept) > 0, float(model.step_length)
    rates = np.nan_to_num((moved.earned - moved.lump) / moved.length)[goes_on] if goes_on.any() else np.zeros(1)
    lumps = np.nan_to_num(moved.lump / np.where(goes_on, np.maximum(moved.exits, 1e-300), 1.0))
    lasting = task.horizon or (1 / task.discount_rate if task.discount_rate else _LONGEST * _WINDOW * length)
    margin = np.ptp(recent.state, axis=0) / 4
    low = np.maximum(model.trusted_states[0], recent.state.min(axis=0) - margin)
    high = np.minimum(model.trusted_states[1], recent.state.max(axis=0) + margin)
    # Other paths go on even at the model's edge: a critic that never sees where they end up feeds on its own hopes.
    is_boxed = is_unstable & (low < high)  # a state that never moves is never outside
    has_exits = moved.exits.any() or (task.objective == "episodic" and task.horizon is None)
    goal = Goal(
        multiplier=float(start.multiplier),
        centres=float(not (has_exits or is_tilted)),
        most_value=4 * (np.abs(rates).max() * lasting + np.abs(lumps).max()),
        low=np.where(is_boxed, low, -np.inf),
        high=np.where(is_boxed, high, np.inf),
    )
    return goal, float(np.median(rates))


def is_sparse(task: Task) -> bool:
    """Whether a path tells about a single moment, or only if it is among the worst. A plan then needs more of them."""
    return task.can_stop or task.risk_level is not None


def _paths(task: Task, window: int) -> int:
    if task.risk_level is not None:
        return _RISKY_PATHS
    return int(np.clip(2 ** round(math.log2(_STEPS_FOR_STOPS / window)), _PATHS, 512)) if task.can_stop else _PATHS


def whole_window(model: Model) -> int | None:
    """The steps to the horizon, where a window spans them all."""
    steps = math.ceil((model.task.horizon or 0) / float(model.step_length) - 1e-6)
    return (
        steps
        if (model.task.state_size > MANY_STATES or is_sparse(model.task)) and 0 < steps <= _LONGEST_WINDOW
        else None
    )


@dataclass(frozen=True)
class Ground:
    """What all climbs on one model share. `blank` gives the networks' form and the first multiplier."""

    survey: Survey
    symmetry: Symmetry
    blank: Parameters
    rng: np.random.Generator
    tick: Callable[[], object]

    @cached_property
    def starts(self) -> np.ndarray:
        return self.survey.model.starts(self.rng, _STARTS)

    @cached_property
    def _runs_away(self) -> bool:
        return any(has_run_away(self.survey.model, each) for each in (self.survey.near, self.survey.far))

    @cached_property
    def _holding(self) -> tuple[Parameters, Visits] | None:
        """The regulator, if there is one that holds the state, and the states at which it does."""
        model, near = self.survey.model, core(self.survey.near)
        # Its gain follows from the states' units, and those of the core may be far smaller than what it must hold.
        tried = (
            regulator(model, self.blank_in(seen), self.starts, self._runs_away, self.symmetry.stretch == 1)
            for seen in (near, self.survey.near)
        )
        found = list(filter(None, tried))
        if not found:
            return None
        policy = max(found, key=lambda each: simulate(model, each).total.mean())
        visits = held(model, policy, _SHAKE * typical_spread(near.action))
        return policy, visits if len(visits.time) else near

    @property
    def regulator(self) -> Parameters | None:
        return self._holding[0] if self._holding else None

    @cached_property
    def is_unstable(self) -> bool:
        model, survey = self.survey.model, self.survey
        if self._runs_away:
            return True
        return bool(self._holding and is_lost(model, simulate(model, self.blank_in(survey.near))).mean() > 0.5)

    @cached_property
    def core(self) -> Visits:
        """The near visits. On an unstable system, they are those from which a policy can hold it."""
        if not self.is_unstable:
            return self.survey.near
        return self._holding[1] if self._holding else core(self.survey.near)

    @cached_property
    def has_rare_jumps(self) -> bool:
        """Whether jumps land where no path has been."""
        return len(with_landings(self.survey.model, self.blank, self.core, _FROM_LANDINGS).time) > len(self.core.time)

    def blank_in(self, visits: Visits) -> Parameters:
        """A constant policy and a critic of zero, in the units of `visits`."""
        model, multiplier = self.survey.model, float(self.blank.multiplier)
        blank = blank_parameters(model.task, width_of(self.blank.policy["net"]), self.rng)
        position = positions(model.task, visits.time, model.observed(visits.state), multiplier)
        view = frames.view_of(position, self.symmetry.stretch)
        low, high = np.clip(model.trusted_actions, -_FARTHEST_ACTION, _FARTHEST_ACTION)
        view |= {} if self.symmetry.lever is None else {"lever": self.symmetry.lever}
        blank.critic["frame"].update(view, spread=view["spread"] * queue_stretch(model))
        offset = np.where(is_control(model.task), np.median(visits.action, axis=0), 0.5)
        scale = np.where(is_control(model.task), typical_spread(visits.action), 1.0)
        blank.policy["frame"].update(view, offset=offset, scale=scale, low=low, high=high)
        return blank._replace(multiplier=np.float64(multiplier))


class Climb:
    """Improves the policy of `start` on paths that begin at `visits`, and later where that policy goes."""

    def __init__(self, ground: Ground, start: Parameters, visits: Visits) -> None:
        self._ground, self._rng, self.model, self.is_in_reach = ground, ground.rng, ground.survey.model, True
        self._task, self._action_size = self.model.task, typical_spread(ground.core.action)
        self._plan = Plan(Learner.of(start.policy), Learner.of(ground.blank_in(visits).critic), 0.0)
        self._plan = self._plan._replace(average_reward=self._begin_at(visits, start))
        self._has_critic, self.stride = False, 1.0  # the stride multiplies the policy's rate

    def _begin_at(self, visits: Visits, parameters: Parameters) -> float:
        """Returns a typical reward rate there."""
        self._visits, self._reach = visits, _BLUR * typical_spread(visits.state)
        self._first_landing = len(visits.time)
        if self._ground.has_rare_jumps:
            self._visits = with_landings(self.model, parameters, visits, _FROM_LANDINGS)
        self._goal, rate = _goal(
            self.model, parameters, visits, self._ground.symmetry.scales_values, self._ground.is_unstable
        )
        return rate

    def _revisit(self) -> None:
        parameters, shake = self.parameters, shake_of(_SHAKE * self._action_size)
        paths = simulate(self.model, parameters, seed=self._rng.integers(2**32), shake=shake)
        counts, is_held = is_calm(self.model, paths), ~is_lost(self.model, paths)
        counts = counts & is_held if is_held.any() else counts
        centres = self._goal.centres
        if self.model.visited is None:
            # Where nothing else limits them, a poor policy and long steps would each make the other worse.
            self.model = paced(self.model, paths, counts, 4 if math.isinf(span_of(self._task)) else 100)
        else:  # a good policy keeps far closer than the data do, and needs shorter steps for that
            self.model = paced(self._ground.survey.model, paths, counts)
        self._begin_at(drawn(paths, np.where(counts, paths.weight, 0.0), self._rng), parameters)
        self._goal = self._goal._replace(centres=centres)

    @property
    def _leans_on_wide_critic(self) -> bool:
        return seen_size(self._task) > QUICK_STATES and not whole_window(self.model)

    def _forgetting(self, roams: bool) -> float:
        """A critic that is wide, or that no end or discount holds down, can feed on its own errors off its states.

        A short memory stops that while the policy changes quickly. A roaming climb needs the long view, and so does
        holding a state that would run away.
        """
        is_loose = self._leans_on_wide_critic or self._task.objective == "ergodic"
        return _FORGETTING * (is_loose and not roams and not self._ground.is_unstable)

    def _draws(
        self, policy_rates: np.ndarray, critic_rates: np.ndarray, myopia: np.ndarray, forgetting: np.ndarray
    ) -> Draws:
        rng, ground = self._rng, self._ground
        window, is_whole = whole_window(self.model) or _WINDOW, bool(whole_window(self.model))
        paths = _paths(self._task, window)
        shape = (ITERATIONS, paths // 2)
        rows = [rng.integers(len(each.time), size=shape) for each in (self._visits, ground.core)]
        own, near = self._visits.at(rows[0]), ground.core.at(rows[1])
        choice = rng.random(shape) * (not is_whole)
        is_first, is_near = choice < _FROM_THE_START, choice > 1 - _FROM_NEAR
        gentleness = min(1, 32 / width_of(self._plan.policy.params["net"]))
        return Draws(
            time=np.where(is_first, self.model.start_time, np.where(is_near, near.time, own.time)),
            state=np.where(
                is_first[..., None],
                rng.choice(ground.starts, shape),
                np.where(is_near[..., None], near.state, own.state),
            ),
            is_landing=(rows[0] >= self._first_landing) & ~(is_first | is_near),
            persistence=rng.random(shape) / (1 - _RESTART / (1 + forgetting.any())),
            noise=mirrored_noise(self.model, rng, ITERATIONS, window, paths),
            blur=rng.standard_normal((ITERATIONS, paths, len(self._reach))),
            reach=np.tile(self._reach, (ITERATIONS, 1)),
            witness=rng.integers(window, size=(ITERATIONS, paths)),
            policy_rate=policy_rates * gentleness,
            critic_rate=critic_rates * gentleness * (_WIDE_CRITIC if self._leans_on_wide_critic else 1),
            myopia=myopia * (not is_whole),
            forgetting=forgetting,
            hesitation=(not is_whole) * _HESITATION * np.minimum(3 * policy_rates / _POLICY_RATE, 1),
        )

    def _stage(self, count: int, draws: Draws) -> Witnesses | None:
        """None if nearly every path overflows."""
        model, goal, plan = in_double((self.model, self._goal, self._plan))
        plan = plan._replace(policy=plan.policy.in_single_precision(), critic=plan.critic.in_single_precision())
        plan, witnesses = in_double(updates.improve(self._task, model, goal, plan, draws, count))
        self._plan = plan._replace(policy=plan.policy.with_new_axes(), critic=plan.critic.with_new_axes())
        seen = Witnesses(*(column[:count].reshape(-1, *column.shape[2:]) for column in witnesses))
        counts = np.isfinite(seen.target + seen.error + seen.position.sum(axis=1)) & (seen.weight > 1e-9)
        return Witnesses(*(column[counts] for column in seen)) if counts.sum() >= _PATHS // 4 else None

    def _adapt(self, seen: Witnesses | None, with_policy: bool, with_critic: bool, share: float = 1.0) -> None:
        """Give the networks fresh units where they need them. A critic that keeps its own is corrected."""
        task, plan, rng, symmetry = self._task, self._plan, self._rng, self._ground.symmetry
        if seen is None:
            return
        least = self._action_size / 8
        if with_policy and (
            policy := frames.reframed_policy(
                task, plan.policy.params, seen, least, symmetry.stretch, self._leans_on_wide_critic, rng
            )
        ):
            plan = plan._replace(policy=Learner.of(policy))
        for_critic = symmetry._replace(stretch=symmetry.stretch * queue_stretch(self._ground.survey.model))
        if with_critic and (fresh := frames.reframed_critic(task, plan.critic.params, seen, for_critic, rng)):
            critic = Learner.of(fresh)
        else:
            critic = plan.critic._replace(params=frames.corrected_critic(plan.critic.params, seen, _DAMPING * share))
        self._plan = plan._replace(critic=critic)

    def _teach_critic(self, forgetting: float) -> None:
        """A blank critic would make the policy short-sighted, so it first learns alone."""
        ones, self._has_critic = np.ones(ITERATIONS), True
        for count in (_FIRST_ITERATIONS, *(0 if whole_window(self.model) else 3) * [ITERATIONS]):
            seen = self._stage(count, self._draws(0 * ones, _CRITIC_RATE * ones, 0 * ones, forgetting * ones))
            self._adapt(seen, with_policy=False, with_critic=True)

    def run(self, stages: int, roams: bool = False, part: tuple[float, float] | None = None) -> Self:
        """The steps shrink to nothing. If it `roams`, it keeps its first starts for long.

        A polish is run in parts, each from one share of its schedule to another.
        """
        forgetting = self._forgetting(roams)
        myopia = _ROAMING_MYOPIA if roams else 0.0 if forgetting else _MYOPIA
        if not self._has_critic:
            self._teach_critic(forgetting)
        first, last = part or (0.0, 1.0)
        warming = stages / (1 if self._leans_on_wide_critic else last - first)  # the long steps of those start slowly
        progress = np.linspace(first, last, stages * ITERATIONS).reshape(stages, -1)
        for stage, shares in enumerate(progress):
            rates = (0.01 + 0.99 * np.cos(np.pi / 2 * shares) ** 2) * np.minimum(0.2 + shares * warming, 1)
            roaming = roams and shares[0] < _ROAMING
            if not roaming and (stages - stage) % min(_REVISIT, stages) == 0 and (stage or part):
                self._revisit()
            share = 1 if not part else _WIDE_POLISH if self._leans_on_wide_critic else _POLISH
            policy_rates = self.stride * _POLICY_RATE * rates * share
            draws = self._draws(policy_rates, _CRITIC_RATE * np.sqrt(rates), myopia * rates**2, forgetting * rates)
            seen = self._stage(ITERATIONS, draws)
            may_change = shares[-1] <= (_SETTLED / 2 if part else 0.85 if roams else _SETTLED)
            self._adapt(seen, with_policy=may_change, with_critic=may_change, share=math.sqrt(rates[-1]))
            if self._task.has_multiplier and (self._task.risk_level or (stages - 1 - stage) % _REVISIT == 0):
                multiplier, self.is_in_reach = next_multiplier(
                    self.model, self.parameters, 16 if shares[-1] == 1 else 1
                )
                self._goal = self._goal._replace(multiplier=multiplier)
            self._ground.tick()
        return self

    @property
    def parameters(self) -> Parameters:
        task, goal, plan = self._task, self._goal, self._plan
        level = lagrangian_constant(task, goal.multiplier)
        frame = {**plan.critic.params["frame"], "level": level, "rate": goal.centres * plan.average_reward}
        critic = {**plan.critic.params, "frame": frame}
        return in_double(Parameters(critic, plan.policy.params, plan.average_reward, goal.multiplier))
