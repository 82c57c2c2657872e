"""Finding the best policy of a fitted diffusion: stages of compiled updates, with changes of units between them."""

import math

import jax
import numpy as np

from ito_agents.algorithms.fitted import frames, updates
from ito_agents.algorithms.fitted.dynamics import Model
from ito_agents.algorithms.fitted.networks import QUICK_STATES, FittedCritic, FittedPolicy
from ito_agents.algorithms.fitted.regulator import regulator
from ito_agents.algorithms.fitted.runaways import core, has_run_away, held
from ito_agents.algorithms.fitted.simulation import Starts, Visits, mean_policy, simulate
from ito_agents.algorithms.fitted.symmetry import symmetry_of
from ito_agents.algorithms.fitted.updates import ITERATIONS, PATHS, WINDOW, Draws, Goal, Learner, Plan, Witnesses
from ito_agents.core.task import Task, Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.families.positions import positions, typical_spread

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
    "The target is out of reach: on the fitted model the policy can hardly move the constrained mean. The agent limits "
    "its multiplier, so it meets the target only by luck. Learn for more steps, or expect less."
)


def _as(dtype: type, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf if np.asarray(leaf).dtype.kind == "i" else np.asarray(leaf, dtype), tree)


def _goal(task: Task, model: Model, multiplier: float, recent: Visits, is_tilted: bool, is_unstable: bool) -> Goal:
    dynamics, outputs = model.dynamics, model.dynamics.coefficients_at(*recent)[2]
    lasting = task.horizon or (
        1 / task.discount_rate if task.discount_rate else _LONGEST * WINDOW * dynamics.step_length
    )
    lumps = np.abs(updates.final_reward(task, outputs, recent.state, multiplier)) + np.abs(outputs.exit_reward)
    margin = np.ptp(recent.state, axis=0) / 4
    low = np.maximum(dynamics.state_low, recent.state.min(axis=0) - margin)
    high = np.minimum(dynamics.state_high, recent.state.max(axis=0) + margin)
    # Other paths go on even at the model's edge: a critic that never sees where they end up feeds on its own hopes.
    is_boxed = is_unstable & (low < high)  # a state that never moves is never outside
    return Goal(
        multiplier=multiplier,
        centres=float(model.fit.exit_odds is None and not is_tilted),
        most_value=4 * (np.abs(outputs.reward).max() * lasting + lumps.max()),
        low=np.where(is_boxed, low, -np.inf),
        high=np.where(is_boxed, high, np.inf),
    )


class Planner:
    """Finds the best policy of `model`, from the states of `rows`.

    It starts from a constant policy, and takes only the width and the multiplier from `last`. An earlier policy was
    shaped by the errors of an earlier model, and gradient steps are slow to undo that.
    """

    def __init__(self, task: Task, model: Model, last: Parameters, rows: Transitions, rng: np.random.Generator) -> None:
        self._task, self._model, self._rng = task, model, rng
        self._width, self._first_multiplier = len(last.policy["net"]["output"]) - 1, float(last.multiplier)
        self.notes: tuple[str, ...] = ()
        self._first, later = Starts.of_episodes(rows), slice(len(rows.time) // 2, None)
        recent = Visits(rows.time[later], rows.state[later], rows.action[later])
        self._least_scale = typical_spread(recent.action) / 8
        self._symmetry = symmetry_of(task, model.dynamics, rows, recent)
        holding = self._holding(recent) if has_run_away(task, rows) else None
        start, recent = holding or (self._blank(recent), recent)
        self._recent, self._is_unstable = Starts(recent.time, recent.state), bool(holding)
        self._goal = _goal(task, model, self._first_multiplier, recent, bool(self._symmetry.tilt.any()), bool(holding))
        self._plan = Plan(Learner.of(start.policy), Learner.of(start.critic), start.average_reward)

    def _blank(self, visits: Visits) -> Parameters:
        """A constant policy and a critic of zero, in the units of `visits`."""
        task, dynamics, multiplier = self._task, self._model.dynamics, self._first_multiplier
        policy, critic = (family(self._width).init(task, self._rng) for family in (FittedPolicy, FittedCritic))
        view = frames.view_of(positions(task, visits.time, visits.state, multiplier), self._symmetry.stretch)
        critic["frame"].update(view)
        policy["frame"].update(
            view,
            offset=np.median(visits.action, axis=0),
            scale=typical_spread(visits.action),
            low=dynamics.action_low,
            high=dynamics.action_high,
        )
        return Parameters(critic, policy, np.median(dynamics.coefficients_at(*visits)[2].reward), multiplier)

    def _holding(self, recent: Visits) -> tuple[Parameters, Visits] | None:
        """On an unstable system: a policy that holds the state, and the states from which it does. Else None."""
        task, model, near = self._task, self._model, core(recent)
        blank = self._blank(near)
        if (policy := regulator(task, model.dynamics, self._first, blank.policy, self._first_multiplier)) is None:
            return None
        visits = held(task, model, blank._replace(policy=policy), self._first, near)
        visits = visits if len(visits.time) else near
        return self._blank(visits)._replace(policy=policy), visits

    def _draws(self, policy_rates: np.ndarray, critic_rates: np.ndarray) -> Draws:
        rng, shape = self._rng, (ITERATIONS, PATHS // 2)
        first, recent = self._first.draw(rng, *shape), self._recent.draw(rng, *shape)
        # Adam moves all weights of a last layer at once, so a larger layer moves its output further. The critic must
        # be gentler still: in many dimensions, the policy finds and chases whatever it gets wrong.
        crowd = _MANY_STATES_SHARE if self._task.state_size > QUICK_STATES else 1.0
        gentleness = min(1, 32 / self._width) * crowd
        is_first = rng.random(shape) < _FROM_THE_START
        return Draws(
            time=np.where(is_first, first.time, recent.time),
            state=np.where(is_first[..., None], first.state, recent.state),
            persistence=rng.random(shape) / (1 - _RESTART),
            noise=self._model.draw_noise(rng, ITERATIONS, WINDOW + 1, PATHS),
            witness=rng.integers(WINDOW, size=(ITERATIONS, PATHS)),
            policy_rate=policy_rates * gentleness,
            critic_rate=critic_rates * gentleness * crowd,
            myopia=_MYOPIA
            * (policy_rates / _POLICY_RATE) ** 2,  # it leans on the critic, so it fades before the steps do
        )

    def _stage(self, count: int, policy_rates: np.ndarray, critic_rates: np.ndarray) -> Witnesses:
        inputs = (self._model.dynamics, self._goal, self._plan, self._draws(policy_rates, critic_rates))
        with jax.enable_x64(False):
            self._plan, witnesses = _as(np.float64, updates.improve(self._task, *_as(np.float32, inputs), count))
        seen = Witnesses(*(column[:count].reshape(-1, *column.shape[2:]) for column in witnesses))
        counts = np.isfinite(seen.target + seen.error) & (seen.weight > 1e-9)
        if counts.sum() < PATHS // 4:
            raise FloatingPointError("the fitted diffusion overflows, or ends every episode at once")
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

    def _meet_target(self, paths: int) -> bool:
        """One Newton step on the multiplier. Returns whether the target is within reach."""
        task, multiplier = self._task, float(self._goal.multiplier)
        assert task.target is not None
        index = task.target_state_index
        width = abs(task.target - self._first.state[:, index].mean()) or self._recent.state[:, index].std()

        def mean_at(multiplier: float) -> float:
            act = mean_policy(task, self.parameters._replace(multiplier=multiplier))
            episodes = simulate(task, self._model, act, multiplier, self._first, paths)
            return float(np.mean(episodes.state[-1, :, index] - episodes.shocks[:, index]))  # the noise has mean zero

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
                is_in_reach = self._meet_target(4096 if stage == stages else 256)
                self.notes = () if is_in_reach or stage < stages else (_OUT_OF_REACH,)
        return self.parameters

    @property
    def parameters(self) -> Parameters:
        task, goal, plan = self._task, self._goal, self._plan
        level = 0.0 if task.target is None else (goal.multiplier - task.target) ** 2
        frame = {**plan.critic.params["frame"], "level": level, "rate": goal.centres * plan.average_reward}
        critic = {**plan.critic.params, "frame": frame}
        return _as(np.float64, Parameters(critic, plan.policy.params, plan.average_reward, goal.multiplier))
