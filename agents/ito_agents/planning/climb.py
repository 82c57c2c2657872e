"""Climbing the gradient of short paths: stages of compiled updates, with changes of units between them."""

import math

import jax
import numpy as np

from ito_agents.core.task import Tree
from ito_agents.core.transitions import Parameters
from ito_agents.families.planned import QUICK_STATES, blank_parameters
from ito_agents.models.model import Model, Visits, observed
from ito_agents.models.rollout import mirrored_noise, probe, simulate
from ito_agents.networks.positions import positions
from ito_agents.networks.scaling import typical_spread
from ito_agents.planning import frames, updates
from ito_agents.planning.regulator import regulator
from ito_agents.planning.runaways import core, has_run_away, held
from ito_agents.planning.symmetry import sample_of, symmetry_of
from ito_agents.planning.updates import ITERATIONS, PATHS, WINDOW, Draws, Goal, Learner, Plan, Witnesses

_STARTS = 4096
_FARTHEST_ACTION = 1e15  # stands for a bound that is not there
_POLICY_RATE, _CRITIC_RATE = 0.0025, 0.002
_MYOPIA = 0.1  # the share of what follows a step for which the critic stands in, at first
_MANY_STATES_SHARE = 0.4  # of the policy's rate, and squared of the critic's, where each state has curves of its own
_SURVEY = 12  # iterations after which the critic gets its first units
_RESTART = 0.4  # the chance that a path starts afresh after a window
_FROM_THE_START = 0.3  # the share of fresh paths that begin where episodes do. The rest begin at recent states.
_LONGEST = 50  # windows: how long a reward can last, where nothing else limits it
_DAMPING = 0.6  # of a correction of the critic, whose network moves meanwhile
_SETTLED = 0.6  # the share of the stages after which the units stay put
_COLLAPSE = 10.0  # critic's errors this many times a blank one's show that the policy has lost an unstable state
_LEAST_REACH = 0.05  # the least change of the constrained mean per unit of the multiplier that is believed
_OUT_OF_REACH = (
    "The target is out of reach: on the model the policy can hardly move the constrained mean. The plan limits "
    "its multiplier, so it meets the target only by luck. Learn for more steps, or expect less."
)


def _as(dtype: type, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf if np.asarray(leaf).dtype.kind == "i" else np.asarray(leaf, dtype), tree)


def _goal(model: Model, start: Parameters, recent: Visits, is_tilted: bool, is_unstable: bool) -> tuple[Goal, float]:
    """Also returns a typical reward rate."""
    task, sample = model.task, sample_of(model, recent)
    moved = probe(model, start, *sample[:3], mirrored_noise(model, np.random.default_rng(0), len(sample.time)))
    goes_on, length = np.nan_to_num(moved.kept) > 0, float(model.step_length)
    rates = np.nan_to_num((moved.earned - moved.lump) / moved.length)[goes_on] if goes_on.any() else np.zeros(1)
    lumps = np.nan_to_num(moved.lump / np.where(goes_on, np.maximum(moved.exits, 1e-300), 1.0))
    lasting = task.horizon or (1 / task.discount_rate if task.discount_rate else _LONGEST * WINDOW * length)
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


class Planner:
    """Finds the best policy of `model`, from the later half of `visits`.

    It starts from a constant policy, and takes only the width and the multiplier from `last`. An earlier policy was
    shaped by the errors of an earlier model, and gradient steps are slow to undo that.
    """

    def __init__(self, model: Model, visits: Visits, last: Parameters, rng: np.random.Generator) -> None:
        self._task, self._model, self._rng = model.task, model, rng
        self._width, self._first_multiplier = len(last.policy["net"]["output"]) - 1, float(last.multiplier)
        self.notes: tuple[str, ...] = ()
        self._first, recent = model.starts(rng, _STARTS), visits.at(slice(len(visits.time) // 2, None))
        self._least_scale = typical_spread(recent.action) / 8
        self._symmetry = symmetry_of(model, last, visits)
        holding = self._holding(recent) if has_run_away(model.task, visits) else None
        start, self._recent = holding or (self._blank(recent), recent)
        self._is_unstable = bool(holding)
        self._goal, rate = _goal(model, start, self._recent, bool(self._symmetry.tilt.any()), bool(holding))
        self._plan = Plan(Learner.of(start.policy), Learner.of(start.critic), rate)

    def _blank(self, visits: Visits) -> Parameters:
        """A constant policy and a critic of zero, in the units of `visits`."""
        task, multiplier = self._task, self._first_multiplier
        blank = blank_parameters(task, self._width, self._rng)._replace(multiplier=multiplier)
        position = positions(task, visits.time, observed(self._model, visits.state), multiplier)
        view = frames.view_of(position, self._symmetry.stretch)
        low, high = np.clip(self._model.trusted_actions, -_FARTHEST_ACTION, _FARTHEST_ACTION)
        blank.critic["frame"].update(view)
        blank.policy["frame"].update(
            view, offset=np.median(visits.action, axis=0), scale=typical_spread(visits.action), low=low, high=high
        )
        return blank

    def _holding(self, recent: Visits) -> tuple[Parameters, Visits] | None:
        """On an unstable system: a policy that holds the state, and the states from which it does. Else None."""
        blank = self._blank(near := core(recent))
        if (policy := regulator(self._model, blank, self._first)) is None:
            return None
        visits = held(self._model, blank._replace(policy=policy), near)
        visits = visits if len(visits.time) else near
        return self._blank(visits)._replace(policy=policy), visits

    def _draws(self, policy_rates: np.ndarray, critic_rates: np.ndarray) -> Draws:
        rng, shape = self._rng, (ITERATIONS, PATHS // 2)
        first, recent = (
            rng.choice(self._first, shape),
            self._recent.at(rng.integers(len(self._recent.time), size=shape)),
        )
        # Adam moves all weights of a last layer at once, so a larger layer moves its output further. The critic must
        # be gentler still: in many dimensions, the policy finds and chases whatever it gets wrong.
        crowd = _MANY_STATES_SHARE if self._task.state_size > QUICK_STATES else 1.0
        gentleness = min(1, 32 / self._width) * crowd
        is_first = rng.random(shape) < _FROM_THE_START
        return Draws(
            time=np.where(is_first, self._model.start_time, recent.time),
            state=np.where(is_first[..., None], first, recent.state),
            persistence=rng.random(shape) / (1 - _RESTART),
            noise=mirrored_noise(self._model, rng, ITERATIONS, WINDOW, PATHS),
            witness=rng.integers(WINDOW, size=(ITERATIONS, PATHS)),
            policy_rate=policy_rates * gentleness,
            critic_rate=critic_rates * gentleness * crowd,
            myopia=_MYOPIA
            * (policy_rates / _POLICY_RATE) ** 2,  # it leans on the critic, so it fades before the steps do
        )

    def _stage(self, count: int, policy_rates: np.ndarray, critic_rates: np.ndarray) -> Witnesses:
        inputs = (self._model, self._goal, self._plan, self._draws(policy_rates, critic_rates))
        with jax.enable_x64(False):
            self._plan, witnesses = _as(np.float64, updates.improve(self._task, *_as(np.float32, inputs), count))
        seen = Witnesses(*(column[:count].reshape(-1, *column.shape[2:]) for column in witnesses))
        counts = np.isfinite(seen.target + seen.error) & (seen.weight > 1e-9)
        if counts.sum() < PATHS // 4:
            raise FloatingPointError("the model overflows, or ends every episode at once")
        return Witnesses(*(column[counts] for column in seen))

    def _adapt(self, seen: Witnesses, with_policy: bool, with_critic: bool, share: float = 1.0) -> None:
        """Give the networks fresh units where they need them. A critic that keeps its own is corrected."""
        task, plan, rng, stretch = self._task, self._plan, self._rng, self._symmetry.stretch
        if with_policy and (
            policy := frames.reframed_policy(task, plan.policy.params, seen, self._least_scale, stretch, rng)
        ):
            plan = plan._replace(policy=Learner.of(policy))
        if with_critic and (fresh := frames.reframed_critic(task, plan.critic.params, seen, self._symmetry, rng)):
            critic = Learner.of(fresh)
        else:
            critic = plan.critic._replace(
                params=frames.corrected_critic(task, plan.critic.params, seen, _DAMPING * share)
            )
        self._plan = plan._replace(critic=critic)

    def _meet_target(self, rounds: int) -> bool:
        """One Newton step on the multiplier. Returns whether the target is within reach."""
        task, multiplier = self._task, float(self._goal.multiplier)
        assert task.target is not None
        index = task.target_state_index
        width = abs(task.target - self._first[:, index].mean()) or self._recent.state[:, index].std()

        def mean_at(multiplier: float) -> float:
            played = (
                simulate(self._model, self.parameters._replace(multiplier=multiplier), seed=each)
                for each in range(rounds)
            )
            # The noise has mean zero, so the changes are summed without it.
            changes = [
                np.where(each.weight > 0, (each.move.state - each.state - each.move.shock)[..., index], 0).sum(axis=0)
                + each.state[0, :, index]
                for each in played
            ]
            return float(np.mean(changes))

        here = mean_at(multiplier)
        reach = (mean_at(multiplier + width / 4) - here) / (width / 4)
        step = np.clip((task.target - here) / max(reach, _LEAST_REACH), -2 * width, 2 * width)
        farthest = width / _LEAST_REACH
        multiplier = np.clip(multiplier + step, task.target - farthest, task.target + farthest)
        self._goal = self._goal._replace(multiplier=multiplier)
        return reach > _LEAST_REACH

    def run(self, stages: int) -> Parameters:
        ones, blank_error = np.ones(ITERATIONS), 0.0
        # A blank critic would make the policy short-sighted, so it first learns alone.
        for count in (_SURVEY, *3 * [ITERATIONS]):
            seen = self._stage(count, 0 * ones, _CRITIC_RATE * ones)
            self._adapt(seen, with_policy=False, with_critic=True)
            blank_error = max(blank_error, seen.error.std())
        progress = np.linspace(0, 1, stages * ITERATIONS).reshape(stages, -1)
        rates = 0.01 + 0.99 * np.cos(np.pi / 2 * progress) ** 2
        rates[0] *= np.linspace(0.2, 1, ITERATIONS)
        holding = self._plan
        for stage, rate in enumerate(rates, start=1):
            seen = self._stage(ITERATIONS, _POLICY_RATE * rate, _CRITIC_RATE * np.sqrt(rate))
            if self._is_unstable and seen.error.std() > _COLLAPSE * blank_error:
                # Runaway paths drown all others in the gradient, so no update leads back.
                self._plan = holding
                continue
            may_change = stage <= _SETTLED * stages
            self._adapt(seen, with_policy=may_change, with_critic=may_change, share=math.sqrt(rate[-1]))
            if self._task.target is not None and (stages - stage) % 6 == 0:
                is_in_reach = self._meet_target(16 if stage == stages else 1)
                self.notes = () if is_in_reach or stage < stages else (_OUT_OF_REACH,)
        return self.parameters

    @property
    def parameters(self) -> Parameters:
        task, goal, plan = self._task, self._goal, self._plan
        level = 0.0 if task.target is None else (goal.multiplier - task.target) ** 2
        frame = {**plan.critic.params["frame"], "level": level, "rate": goal.centres * plan.average_reward}
        critic = {**plan.critic.params, "frame": frame}
        return _as(np.float64, Parameters(critic, plan.policy.params, plan.average_reward, goal.multiplier))
