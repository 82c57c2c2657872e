"""The agent: rounds of collecting, each followed by a fit and a plan."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.fitted.exploration import (
    Exploration,
    behaviour_of,
    excursion,
    first_exploration,
    next_exploration,
)
from ito_agents.algorithms.fitted.reality import Estimate, Promise, plain_estimate, played
from ito_agents.algorithms.fitted.rounds import Verdict, after_trial, last_plan
from ito_agents.algorithms.tried import Kept, Tried, keeping, resumed
from ito_agents.base.agent import Agent
from ito_agents.base.algorithm import Arrays, Clock
from ito_agents.base.settings import Count, Positive
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.core.trees import group, json_array, named_leaves, prefixed
from ito_agents.experience.log import new_rows
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import Replay
from ito_agents.experience.requests import Excursion
from ito_agents.experience.trials import Trials
from ito_agents.families import Family
from ito_agents.families.planned import FittedCritic, FittedPolicy, blank_parameters, is_constant, stored_parameters
from ito_agents.models.fitted.choosing import MOST_ROWS, fitted_model, model_behind
from ito_agents.models.fitted.fitting import FEWEST_ENDINGS
from ito_agents.models.fitted.model import FittedModel, shortage, unfit_reason
from ito_agents.models.fitted.relevance import pays_more_far_away
from ito_agents.networks.filtering import with_filter
from ito_agents.planning.search import best_policy, quick_policy
from ito_agents.planning.updates import ITERATIONS

_MOST_WIDTH, _MOST_UPDATES = 256, 1_000_000
_FIRST_ROUND = 400  # steps
_GROWTH = 2.5  # of the steps, from one round's end to the next
_ROUND_SHARE, _LAST_SHARE = 0.2, 1.25  # of `updates`: after a round, and for all the rivals at the end of a call
_CONTESTED_FROM, _CONTEST_SHARE = 5000, 0.4  # steps, after which one round's plan has all rivals; of `updates`
_FILTERED_FROM, _FILTER_FIXED_FROM = 2000, 20_000  # steps, between which rounds look for a filter
_STRETCH = 4096  # steps between two chances to stop
_MOST_OVERFLOWS = 8
_UNPLANNED = "The policy is from the middle of a run, and has not had its full plan. Call learn(0) to make that plan."


class State(NamedTuple):
    """The rounds go by `exploration`, which the plan that finishes a call leaves alone. So stopping and continuing
    changes nothing."""

    parameters: Parameters
    kept: Kept
    replay: Replay
    exploration: Exploration
    round_end: int
    reset_at: int = 0  # the step of the last seeded reset
    closed_at: int = 0  # the step of the last plan that finished a call
    notes: tuple[str, ...] = ()
    failure: str | None = None
    overflows: int = 0  # in this round
    verdict: Verdict | None = None  # on the reported policy


_PLAIN = State._fields[State._fields.index("round_end") :]


def _filter_of(parameters: Parameters) -> Tree | None:
    return jax.device_get(parameters.policy.get("filter"))


class FitAndPlan(Tried):
    takes_logs: ClassVar = True
    abilities: ClassVar = ("stopping", "expected shortfall")
    divergence_remedy: ClassVar = "Give the environment tighter action bounds or a smaller dt, or lower `exploration`."

    exploration: Positive = 1.0
    updates: Count = 1000
    width: Count = 32
    replay_limit: Count = 500_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if reason := unfit_reason(self.task):
            raise ValueError(f"{reason} Use QLearning (--agent q-learning).")
        for name, least, most in (
            ("width", 1, _MOST_WIDTH),
            ("replay_limit", _FIRST_ROUND, MOST_ROWS),
            ("updates", ITERATIONS, _MOST_UPDATES),
        ):
            if not least <= getattr(self, name) <= most:
                raise ValueError(f"{name} must be from {least:,} to {most:,}, not {getattr(self, name):,}.")

    @property
    def families(self) -> tuple[Family, Family]:
        return FittedPolicy(self.width), FittedCritic(self.width)

    def first_state(self, rng: np.random.Generator) -> State:
        task, parameters = self.task, self.first_parameters(rng)
        replay, exploration = Replay(task, self.replay_limit), first_exploration(task, parameters)
        return State(parameters, Kept({0: parameters}, 0), replay, exploration, round_end=0)

    def _round_end(self, state: State) -> int:
        """The first round is as long as the copies that play it need."""
        copies, episode = self.setup.copies, self.task.horizon_steps or 0
        first = max(_FIRST_ROUND, 50 * copies, math.ceil((FEWEST_ENDINGS + 1) / copies) * copies * episode)
        return state.round_end or first

    def behaviour(self, state: State) -> Behaviour:
        return behaviour_of(self.task, self.families[0], state.exploration, self.exploration)

    def collect(self, state: State, clock: Clock) -> Excursion:
        count = min(self._round_end(state) - clock.steps, _STRETCH - clock.steps % _STRETCH)
        return excursion(self.task, state.exploration, max(count, 1), state.reset_at)

    def update(self, state: State, batch: Transitions, clock: Clock) -> State:
        carried_out = self.task.clip(batch.action)
        carried_out = carried_out if np.dtype(self.task.action_dtype).kind == "f" else np.rint(carried_out)
        return resumed(state)._replace(replay=state.replay.add(batch._replace(action=carried_out)), verdict=None)

    def recover(self, state: State, error: FloatingPointError, clock: Clock) -> State:
        if state.overflows >= _MOST_OVERFLOWS:
            raise error
        gentler = state.exploration._replace(spread=state.exploration.spread / 4)
        return state._replace(exploration=gentler, reset_at=clock.steps, overflows=state.overflows + 1)

    def practise(self, state: State, clock: Clock) -> State | None:
        if clock.steps < self._round_end(state):
            return None
        return keeping(self._planned(resumed(state), clock, closes=False)[0], clock.steps)

    def finish(self, state: State, clock: Clock, trials: Trials | None) -> State:
        model = None
        if clock.steps > state.closed_at and state.replay.size:
            state, model = self._planned(state, clock, closes=True)
        if state.failure:
            return state
        if trials is None or state.verdict is None or not self.is_untried(state, clock):
            return super().finish(state, clock, trials)
        own, again = itertools.tee(self.trial_of(state.parameters, state, trials))
        with np.errstate(all="ignore"):
            model = model or model_behind(_filter_of(state.parameters), self.task, state.replay.rows())
            waves = played(own, self.trial_episodes, clock.steps)
            verdict = after_trial(model, jax.device_get(state.parameters), state.verdict, waves)
        # The model chose this policy over the earlier ones. If it is wrong, the environment must choose.
        tried = self.tried(state, clock, trials, again, against_all=verdict.doubt is not None)
        if tried.kept.withheld is not None:
            fresh = trials._replace(seed=trials.seed + 1)  # the episodes that chose the policy would flatter it
            waves = played(self.trial_of(tried.parameters, state, fresh), self.trial_episodes, clock.steps)
            verdict = verdict._replace(estimate=plain_estimate(waves))
        return tried._replace(verdict=verdict)

    def _planned(
        self, state: State, clock: Clock, closes: bool, explores: bool = False
    ) -> tuple[State, FittedModel | None]:
        """After a plan that `closes` a call, only the reported parameters change, unless it `explores` too."""
        task, steps, rows, last = self.task, clock.steps, state.replay.rows(), state.exploration
        had_contest = state.reset_at >= _CONTESTED_FROM
        if closes:
            state = state._replace(closed_at=steps)
        if explores or not closes:
            round_end = steps + min(round((_GROWTH - 1) * max(steps, _FIRST_ROUND)), self.replay_limit)
            state = state._replace(round_end=round_end, reset_at=steps, overflows=0)
        if lack := shortage(task, rows):
            note = f"The agent has learnt nothing yet: {lack}. Give it more transitions."
            return state._replace(notes=(note,), failure=note), None
        rng, stages, failure, model, verdict = clock.rng(), self.updates / ITERATIONS, None, None, None
        notes: tuple[str, ...] = ()
        try:
            with np.errstate(all="ignore"):  # a model may overflow far from its data, and the planner allows for it
                before = _filter_of(last.parameters)
                looks = (closes or steps >= _FILTERED_FROM) and (before is None or steps < _FILTER_FIXED_FROM)
                model, is_comparable = fitted_model(task, rows, before, looks)
                blank = blank_parameters(model.task, self.width, rng)._replace(multiplier=last.parameters.multiplier)
                own = model.front and model.front.filter
                previous = with_filter(last.parameters, None) if is_comparable else blank
                is_settled = had_contest and not (is_constant(previous.policy) or pays_more_far_away(model.rows))
                if closes:
                    parameters, notes, verdict = last_plan(model, blank, previous, math.ceil(_LAST_SHARE * stages), rng)
                elif steps >= _CONTESTED_FROM and not is_settled:
                    share = math.ceil(_CONTEST_SHARE * stages)
                    parameters = best_policy(model, blank, previous, share, rng).parameters
                else:
                    share = math.ceil(_ROUND_SHARE * stages)
                    parameters = quick_policy(model, blank, previous, share, rng, goes_on=is_settled)
                if explores or not closes:
                    following = next_exploration(model, last.spread, parameters)
                    following = following._replace(parameters=with_filter(following.parameters, own))
                    state = state._replace(exploration=following)
                    parameters = parameters if closes else following.parameters
                parameters = with_filter(parameters, own)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            parameters, verdict = last.parameters, None
            held = "has learnt nothing yet" if is_constant(parameters.policy) else "keeps its policy from before"
            notes = (f"The agent {held}: its plan failed, because {error}. Give it more transitions.",)
            failure = notes[0] if is_constant(parameters.policy) else None
        return state._replace(
            parameters=jax.device_put(parameters), notes=notes, failure=failure, verdict=verdict
        ), model

    def unseen(self, state: State, log: Transitions) -> Transitions:
        return new_rows(self.task, log, state.replay)

    def learn_from(self, state: State, rows: Transitions, clock: Clock) -> Iterator[State]:
        if len(rows.time):
            replay = state.replay.add(rows, label=object())  # a block of its own, by which it is known again
            state = self._planned(resumed(state)._replace(replay=replay), clock, closes=True, explores=True)[0]
            yield keeping(state, clock.steps)

    def with_parameters(self, state: State, parameters: Parameters, parts: set[str], clock: Clock) -> State:
        """The policy then plays the current round, and the next plan replaces it."""
        exploration = state.exploration._replace(parameters=jax.tree.map(np.array, parameters))
        state = super().with_parameters(state, parameters, parts, clock)
        return state._replace(exploration=exploration, reset_at=clock.steps, verdict=None)

    def failure(self, state: State, clock: Clock) -> str | None:
        return state.failure

    def notes(self, state: State, clock: Clock) -> list[str]:
        last = _UNPLANNED if clock.steps > state.closed_at else state.verdict and state.verdict.doubt
        return [*super().notes(state, clock), *state.notes, *([last] if isinstance(last, str) else [])]

    def to_arrays(self, state: State) -> Arrays:
        return {
            **named_leaves({"parameters": state.parameters, "exploration": state.exploration}),
            **state.kept.arrays(),
            **prefixed("replay.", state.replay.arrays()),
            "rounds": json_array({name: getattr(state, name) for name in _PLAIN}),
        }

    def from_arrays(self, arrays: Arrays, first: State, clock: Clock) -> State:
        def stored(prefix: str) -> Parameters:
            return stored_parameters(self.task, group(arrays, prefix))

        state = first._replace(parameters=stored("parameters."), kept=first.kept.restored(arrays, stored))
        if "rounds" not in arrays:  # version 2 stored none before the first step
            return state
        spread, memory = arrays["exploration.spread"].reshape(self.task.action_size), arrays["exploration.memory"]
        plain = json.loads(arrays["rounds"].tobytes())
        if verdict := plain.get("verdict"):
            plain["verdict"] = Verdict(
                Promise(*map(float, verdict[0])), Estimate(*map(float, verdict[1])), *verdict[2:]
            )
        return state._replace(
            exploration=Exploration(stored("exploration.parameters."), spread.astype(float), memory.reshape(())),
            replay=first.replay.restored(group(arrays, "replay.")),
            **plain,
        )

    @classmethod
    def upgrade(cls, version: int, settings: dict[str, Any], arrays: Arrays) -> None:
        """Version 2 rounded the corner at an action's bound."""
        for name in [name for name in arrays if name.endswith("policy.frame.low") and version <= 2]:
            arrays[name.removesuffix("low") + "rounding"] = np.array(0.15)


class FittedActorCritic(Agent):
    """Fits a diffusion to the transitions that it has seen, and runs an actor-critic on that diffusion.

    It is told nothing of the solution's form, and needs no tuning. It takes up to 30 states and 12 continuous
    actions. Where the readings are noisy or incomplete, it learns a filter too, and its policy has a memory.
    `notes` says where the fit or the policy is in doubt, and `model` shows the fit.

    Args:
        env: An environment, as for any `Agent`, or a `Task` to learn from a log alone.
        seed: A whole number. None draws one.
        exploration: Multiplies the noise that is added to the actions while learning. The default is 1.
        updates: How often the policy is updated on the fitted diffusion at the end of a call. The default is 1,000.
        width: Of the networks' two hidden layers. The default is 32.
        replay_limit: How many of the latest transitions are kept, fitted and saved. The default is 500,000.
        trial_episodes: `learn` ends by trying the policy against the first, in steps beyond its budget. A policy that
            does not clearly lose in so many episodes passes. The default is 24, and 0 leaves the trial out.
        engine: "auto" or "gym". This agent always uses the environment's own `step`.
    """

    algorithm_type = FitAndPlan

    @property
    def objective(self) -> float | None:
        """An estimate of what the mean action earns, or None before a call has ended with a plan.

        It rests on the trial on the environment. Without one, as after a log, it is the model's `promise`.
        """
        return self.state.verdict and self.state.verdict.estimate.value

    @property
    def objective_error(self) -> float | None:
        """The standard error of `objective`."""
        return self.state.verdict and self.state.verdict.estimate.error

    @property
    def objective_interval(self) -> tuple[float, float] | None:
        """The bounds between which the true objective lies in about 95 runs of 100."""
        estimate = self.state.verdict and self.state.verdict.estimate
        return estimate and (estimate.value - estimate.margin, estimate.value + estimate.margin)

    @property
    def promise(self) -> float | None:
        """What the latest plan earns on the fitted model."""
        return self.state.verdict and self.state.verdict.promise.objective

    @property
    @in_float64
    def model(self) -> FittedModel:
        """The diffusion that fits the transitions so far. Each use fits it anew, so keep it in a variable."""
        if not self.state.replay.size:
            raise ValueError("There is no model yet. Call learn or learn_from first.")
        return model_behind(_filter_of(self.state.parameters), self.task, self.state.replay.rows())
