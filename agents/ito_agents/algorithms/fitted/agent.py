"""The agent: rounds of collecting, each followed by a fit and a plan."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.fitted import rounds
from ito_agents.algorithms.fitted.coefficients import FittedModel
from ito_agents.algorithms.fitted.exploration import Exploration, Explorer, first_exploration, next_exploration
from ito_agents.algorithms.fitted.fitting import FEWEST_ENDINGS, fit_diffusion
from ito_agents.algorithms.fitted.networks import FittedCritic, FittedPolicy, is_constant
from ito_agents.algorithms.fitted.updates import ITERATIONS
from ito_agents.algorithms.tried import TriedAgent, TriedSettings, keeping
from ito_agents.base import storage
from ito_agents.base.settings import Count, Positive
from ito_agents.core.task import Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import named_leaves
from ito_agents.equations.rules import LearnerState, Tally, new_state
from ito_agents.experience.connection import Connection
from ito_agents.experience.log import new_rows, read_log
from ito_agents.experience.progress import Progress
from ito_agents.experience.replay import Replay

MOST_STATES = MOST_ACTIONS = 12
_MOST_WIDTH, _MOST_ROWS, _MOST_UPDATES = 256, 2_000_000, 1_000_000
_FIRST_ROUND = 400  # steps
_GROWTH = 2.5  # of the steps, from one round's end to the next
_ROUND_SHARE = 0.2  # of `updates`, after a round that is not the last of a call
_STRETCH = 4096  # steps between two chances to stop
_MOST_OVERFLOWS = 8
_UNPLANNED = "The policy is from the middle of a run, and has not had its full plan. Call learn(0) to make that plan."


@dataclass(frozen=True, kw_only=True)
class FittedSettings(TriedSettings):
    exploration: Positive = 1.0
    updates: Count = 1000
    width: Count = 32
    replay_limit: Count = 500_000


class Memory(NamedTuple):
    """All but the reported parameters. The rounds go by `exploration`, which the plan that closes a call leaves alone,
    so stopping and continuing changes nothing."""

    replay: Replay
    exploration: Exploration
    round_end: int
    reset_at: int  # the step of the last seeded reset
    closed_at: int  # the step of the last plan that closed a call
    notes: tuple[str, ...]
    failure: str | None


def unfit_reason(task: Task) -> str | None:
    """Why `FittedActorCritic` cannot take a task, or None."""
    if task.is_discrete:
        return "FittedActorCritic needs continuous actions."
    if task.state_size > MOST_STATES or task.action_size > MOST_ACTIONS:
        return (
            f"FittedActorCritic takes at most {MOST_STATES} states and {MOST_ACTIONS} actions, and this task has "
            f"{task.state_size} and {task.action_size}."
        )
    return None if task.state_size else "FittedActorCritic needs a state besides the time."


class FittedActorCritic(TriedAgent):
    """Fits a diffusion to the transitions that it has seen, and runs an actor-critic on that diffusion.

    It is told nothing of the solution's form, and needs no tuning. It takes up to 12 states and 12 continuous
    actions. `notes` says where the fit or the policy is in doubt, and `model` shows the fit.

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

    _objectives = ("episodic", "discounted", "ergodic")
    _settings_type = FittedSettings
    _options: FittedSettings
    _divergence_remedy = "Give the environment tighter action bounds or a smaller dt, or lower `exploration`."

    def _build(self) -> None:
        options = self._options
        if reason := unfit_reason(self.task):
            raise ValueError(f"{reason} Use QLearning (--agent q-learning).")
        for name, least, most in (
            ("width", 1, _MOST_WIDTH),
            ("replay_limit", _FIRST_ROUND, _MOST_ROWS),
            ("updates", ITERATIONS, _MOST_UPDATES),
        ):
            if not least <= getattr(options, name) <= most:
                raise ValueError(f"{name} must be from {least:,} to {most:,}, not {getattr(options, name):,}.")
        if self._connection is not None:
            if self._engine_choice == "compiled":
                raise ValueError("FittedActorCritic collects through the environment's own step. Leave out engine.")
            reason = "this agent always uses the environment's own step"
            self._connection = dataclasses.replace(self._connection, engine="gym", reason=reason)
        self._policy, self._critic = FittedPolicy(options.width), FittedCritic(options.width)

    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState:
        return new_state(parameters, ())

    def _with_memory(self, progress: Progress) -> Progress:
        if progress.replay is not None:
            return progress
        copies, episode = self._copies, self.task.horizon_steps or 0
        first = max(_FIRST_ROUND, 50 * copies, math.ceil((FEWEST_ENDINGS + 1) / copies) * copies * episode)
        exploration = first_exploration(self.task, self.parameters)
        return progress._replace(replay=Memory(Replay(self._options.replay_limit), exploration, first, 0, 0, (), None))

    def set_parameters(self, **parts: Tree) -> None:
        """Replace parts of the parameters. The policy then plays the current round, and the next plan replaces it.

        Args:
            **parts: Any of `policy`, `critic`, `average_reward` and `multiplier`, in the form of `parameters`.
        """
        super().set_parameters(**parts)
        progress = self._with_memory(self._progress)
        exploration = progress.replay.exploration._replace(parameters=self.parameters)
        self._progress = _remembering(progress, exploration=exploration, reset_at=progress.steps)

    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        progress, explorer, overflows = self._with_memory(self._resumed()), None, 0
        while progress.steps < until:
            if progress.steps >= progress.replay.round_end:
                progress, explorer = keeping(self._planned(progress, closes=False)), None
                yield progress
            try:
                if explorer is None:
                    progress, explorer = self._explorer(connection, progress)
                steps = progress.steps
                end = min(until, progress.replay.round_end, steps - steps % _STRETCH + _STRETCH)
                batch = explorer.collect(connection.next_stop(steps, end) - steps)
            except FloatingPointError:
                if (overflows := overflows + 1) > _MOST_OVERFLOWS:
                    raise
                gentler = progress.replay.exploration._replace(spread=progress.replay.exploration.spread / 4)
                progress, explorer = _remembering(progress, exploration=gentler, reset_at=progress.steps), None
                continue
            learner = progress.learner._replace(tally=progress.learner.tally.plus(Tally.of(self.task, batch)))
            progress = progress._replace(learner=learner, steps=progress.steps + int(batch.valid.sum()))
            progress = _remembering(progress, replay=progress.replay.replay.add(batch))
            yield progress

    def _closed(self, progress: Progress, env: Connection | None) -> Progress:
        if progress.replay is None:
            return progress
        if progress.steps > progress.replay.closed_at:
            progress = self._planned(progress, closes=True)
        return progress if progress.replay.failure else super()._closed(progress, env)

    def _explorer(self, connection: Connection, progress: Progress) -> tuple[Progress, Explorer]:
        """One that stands where the last call stopped. A pure simulator gets there by playing the round again."""
        memory = progress.replay
        played = progress.steps - memory.reset_at if connection.has_protocol else 0
        if not played:
            progress = _remembering(progress._replace(batches=progress.batches + 1), reset_at=progress.steps)
        episode = progress.replay.reset_at // (self.task.horizon_steps or 1)
        seed = self._seeds.env(progress.batches - 1)
        explorer = Explorer(connection, self.task, memory.exploration, self._options.exploration, seed, episode)
        if played:
            explorer.collect(played)
            if connection.listener is not None:
                connection.listener.forget_steps()
        return progress, explorer

    def _planned(self, progress: Progress, closes: bool, explores: bool = False) -> Progress:
        """After a plan that `closes` a call, only the reported parameters change, unless it `explores` too."""
        task, memory, steps = self.task, progress.replay, progress.steps
        rows, updates = memory.replay.rows(), self._options.updates
        if closes:
            progress = _remembering(progress, closed_at=steps)
        if explores or not closes:
            round_end = steps + min(round((_GROWTH - 1) * max(steps, _FIRST_ROUND)), memory.replay.limit)
            progress = _remembering(progress, round_end=round_end, reset_at=steps)
        if shortage := rounds.shortage(task, rows):
            note = f"The agent has learnt nothing yet: {shortage}. Give it more transitions."
            return _remembering(progress, notes=(note,), failure=note)
        rng, parameters = np.random.default_rng([self.seed, steps]), memory.exploration.parameters
        plan, share = (rounds.last_plan, 1) if closes else (rounds.plan, _ROUND_SHARE)
        try:
            with np.errstate(all="ignore"):  # a model may overflow far from its data, and the planner allows for it
                outcome = plan(task, rows, parameters, math.ceil(share * updates / ITERATIONS), rng)
                parameters, notes, failure = outcome.parameters, outcome.notes, None
                if explores or not closes:
                    following = next_exploration(task, memory.exploration.spread, outcome.model, parameters, rows)
                    progress = _remembering(progress, exploration=following)
                    parameters = parameters if closes else following.parameters
        except rounds.PLAN_FAILURES as error:
            parameters = memory.exploration.parameters
            held = "has learnt nothing yet" if is_constant(parameters.policy) else "keeps its policy from before"
            notes = (f"The agent {held}: its plan failed, because {error}. Give it more transitions.",)
            failure = notes[0] if is_constant(parameters.policy) else None
        learner = progress.learner._replace(parameters=jax.device_put(parameters))
        return _remembering(progress._replace(learner=learner), notes=notes, failure=failure)

    def _learn_from(self, log: Mapping[str, Any]) -> Iterator[Progress]:
        progress, rows = self._with_memory(self._resumed()), read_log(self.task, log, self.task.target)
        if not len((rows := new_rows(self.task, rows, progress.replay.replay)).time):
            return
        replay = progress.replay.replay.add(rows, label=object())  # a block of its own, by which it is known again
        learner = progress.learner._replace(tally=progress.learner.tally.plus(Tally.of(self.task, rows)))
        progress = _remembering(
            progress._replace(learner=learner, steps=progress.steps + len(rows.time)), replay=replay
        )
        yield keeping(self._planned(progress, closes=True, explores=True))

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        if (memory := self._progress.replay) is None:
            return []
        return [*super().notes, *memory.notes, *([_UNPLANNED] if self.num_timesteps > memory.closed_at else [])]

    @property
    def failure(self) -> str | None:
        """Why the agent has no policy although it has seen transitions, or None."""
        return None if self._progress.replay is None else self._progress.replay.failure

    @property
    def model(self) -> FittedModel:
        """The diffusion that fits the transitions so far. Each use fits it anew, so keep it in a variable."""
        if self._progress.replay is None or not self._progress.replay.replay.size:
            raise ValueError("There is no model yet. Call learn or learn_from first.")
        rows = self._progress.replay.replay.rows()
        return FittedModel(self.task, fit_diffusion(self.task, rows), rows)

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        if (memory := self._progress.replay) is None:
            return super()._extra_arrays()
        plain = {name: value for name, value in memory._asdict().items() if name not in ("replay", "exploration")}
        return {
            **super()._extra_arrays(),
            "rounds": np.frombuffer(json.dumps(plain).encode(), np.uint8),
            **{f"replay.{name}": array for name, array in memory.replay.arrays().items()},
            **{f"exploration.{name}": array for name, array in named_leaves(memory.exploration).items()},
        }

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:
        super()._restore_extra(arrays)
        if "rounds" in arrays:
            plain, blank = json.loads(arrays["rounds"].tobytes()), first_exploration(self.task, self.parameters)
            exploration = jax.tree.map(np.array, storage.filled_like(blank, storage.group(arrays, "exploration.")))
            labels = [object() for _ in arrays.get("replay.block_sizes", ())]
            replay = Replay.from_arrays(storage.group(arrays, "replay."), self._options.replay_limit, labels)
            self._progress = self._progress._replace(replay=Memory(replay, exploration, **plain))


def _remembering(progress: Progress, **changes: Any) -> Progress:
    return progress._replace(replay=progress.replay._replace(**changes))
