"""What a researcher writes. `Agent` runs it."""

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import numpy as np

from ito_agents.base.settings import Settings
from ito_agents.core.checks import untraceable
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Tally, Transitions
from ito_agents.core.trees import group, is_key, json_array, leaf_name, named_leaves, prefixed
from ito_agents.equations.rules import Rule
from ito_agents.experience.player import Behaviour
from ito_agents.experience.replay import Replay
from ito_agents.experience.requests import Request, Steps, WholeEpisodes
from ito_agents.experience.trials import Trials
from ito_agents.policies.predictor import Learnt

Arrays = dict[str, np.ndarray]

_KINDS = "/kinds"  # of the leaves, so that each comes back as what it was
_EPISODES, _STEPS = 16, 2048  # in a batch, by default


class Setup(NamedTuple):
    """What an algorithm is told of its problem. Without an environment, only the task is known.

    Attributes:
        task: The spaces and the metadata.
        copies: How many copies of the environment step side by side.
        last_step: The step at which every episode has ended, if there is one.
        engine: "compiled" or "gym".
    """

    task: Task
    copies: int = 1
    last_step: int | None = None
    engine: str | None = None


class Clock(NamedTuple):
    """How far a run has come.

    Attributes:
        steps: The transitions so far, with the batch that `update` is given.
        budget: The number of steps at which the current call of `learn` ends.
        tally: The totals of those steps: their `reward`, their `time`, and the `episodes` that have ended.
        seed: The agent's seed.
    """

    steps: int
    budget: int
    tally: Tally
    seed: int

    @property
    def share(self) -> float:
        """The share of the budget that is spent, from 0 to 1."""
        return min(1.0, self.steps / max(self.budget, 1))

    def rng(self) -> np.random.Generator:
        """Returns a generator that depends on the seed and the steps alone, so that a run can be continued exactly."""
        return np.random.default_rng([self.seed, self.steps])


@dataclass(frozen=True)
class _OwnMethod:
    """An algorithm's `action` or `value`, in the form of a family."""

    algorithm: "Algorithm"
    name: str

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return _without_replays(self.algorithm.first_state(rng))

    def apply(self, params: Tree, point: Point) -> Any:
        try:
            return getattr(self.algorithm, self.name)(params, point)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise untraceable(error) from None


def _kind(leaf: Any) -> str:
    return (
        "key"
        if is_key(leaf)
        else "jax"
        if isinstance(leaf, jax.Array)
        else "numpy"
        if hasattr(leaf, "dtype")
        else "number"
    )


def _as_kind(kind: str, array: np.ndarray) -> Any:
    makers: dict[str, Any] = {
        "key": jax.random.wrap_key_data,
        "jax": jax.device_put,
        "numpy": np.array,
        "number": np.ndarray.item,
    }
    return makers[kind](array)


def _without_replays(state: Tree) -> Tree:
    return jax.tree.map(lambda leaf: None if isinstance(leaf, Replay) else leaf, state)


@dataclass_transform(frozen_default=True, kw_only_default=True)
@dataclass(frozen=True, kw_only=True)
class Algorithm(Settings, ABC):
    """A method of learning. Define `first_state`, `action` and `update`, and run it as `Agent(env, algorithm=Yours)`.

    All that it learns is in its *state*, a tree of finite arrays and numbers that may also hold a `Replay`. Each method
    takes the state and returns the next, and never changes it in place. Annotated attributes of the class, such as
    `clip: float = 0.2`, are its settings.

    Attributes:
        setup: The task, and what else is known of the environment.
        temperature, initial_multiplier: The settings that every agent has, as they were given.
        objectives: Those of "episodic", "discounted" and "ergodic" that it takes. By default it takes all.
        abilities: Those of "stopping" and "expected shortfall" that it takes. By default it takes neither.
        takes_logs: Whether it can learn from transitions that another policy made. By default it cannot.
        divergence_remedy: What a user is told to try when learning diverges.
    """

    setup: Setup = None  # type: ignore[assignment]
    objectives: ClassVar[tuple[str, ...]] = ("episodic", "discounted", "ergodic")
    abilities: ClassVar[tuple[str, ...]] = ()
    takes_logs: ClassVar[bool] = False
    divergence_remedy: ClassVar[str] = (
        "Check what update returns, try smaller steps or a smaller dt, and start from a stable system."
    )

    # By identity, so that any algorithm can be a static argument of `jax.jit`, whatever its settings are.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __post_init__(self) -> None:
        if self.setup is None:
            raise ValueError(
                f"An agent builds its algorithm. Pass the class: Agent(env, algorithm={type(self).__name__})."
            )
        super().__post_init__()

    @property
    def task(self) -> Task:
        """The problem: its spaces and its metadata."""
        return self.setup.task

    @abstractmethod
    def first_state(self, rng: np.random.Generator) -> Tree:
        """Returns the state before any learning. `rng` gives its random numbers."""

    @abstractmethod
    def action(self, state: Tree, point: Point) -> Any:
        """Returns the distribution of the action at one `point`, such as a `Gaussian`.

        JAX compiles this, so it must be pure. In `state`, None stands for each `Replay`.
        """

    @abstractmethod
    def update(self, state: Tree, batch: Transitions, clock: Clock) -> Tree:
        """Returns the `state` after learning from a `batch` that `collect` asked for. `clock` tells the progress."""

    def value(self, state: Tree, point: Point) -> Array:
        """Returns the estimated value at one `point`, from `state` as `action` gets it. `Agent.value` needs this."""
        raise ValueError(f"{type(self).__name__} estimates no value. Give it a method value(state, point).")

    def collect(self, state: Tree, clock: Clock) -> Request:
        """Returns what to collect next, given `state` and `clock`: by default 16 whole episodes, or 2,048 steps."""
        return WholeEpisodes(_EPISODES) if self.task.horizon is not None else Steps(_STEPS)

    def multiplier(self, state: Tree) -> Array:
        """Returns the Lagrange multiplier in `state`, under a constraint. By default it stays at its first value."""
        return np.float64((self.task.target or 0.0) if self.initial_multiplier is None else self.initial_multiplier)

    def learnt(self, state: Tree) -> Learnt:
        """Returns the policy and the critic of `state` that the agent predicts with: `action` and `value`."""
        own = _without_replays(state)
        parameters = Parameters(own, own, np.zeros(()), self.multiplier(state))
        return Learnt(_OwnMethod(self, "action"), _OwnMethod(self, "value"), parameters)

    def behaviour(self, state: Tree) -> Behaviour:
        """Returns the policy of `state` that collects transitions. By default it is the one that is learnt."""
        learnt = self.learnt(state)
        return Behaviour(learnt.policy, learnt.parameters)

    @property
    def rule(self) -> Rule | None:
        """`update` as sums over steps, which the runner compiles into its rollouts. By default there is none."""
        return None

    def practise(self, state: Tree, clock: Clock) -> Tree | None:
        """Returns `state` after work that is due at `clock` before the next batch, or None if there is none."""
        return None

    def recover(self, state: Tree, error: FloatingPointError, clock: Clock) -> Tree:
        """Returns the `state` to go on from after a batch overflowed at `clock`. By default it raises `error`."""
        raise error

    def finish(self, state: Tree, clock: Clock, trials: Trials | None) -> Tree:
        """Returns `state` with the best policy that it allows at `clock`, however a call of `learn` ends.

        `trials` tries policies on the environment, and is None if that may not be stepped.
        """
        return state

    def unseen(self, state: Tree, log: Transitions) -> Transitions:
        """Returns those rows of a `log` that `state` has not learnt from. By default that is all of them."""
        return log

    def learn_from(self, state: Tree, rows: Transitions, clock: Clock) -> Iterator[Tree]:
        """Returns the states through which learning from a log's unseen `rows` passes. They have one axis.

        By default there is one `update` of `state` at `clock`, from the rows as the steps of a single copy.
        """
        yield self.update(state, Transitions(*(column[:, None] for column in rows)), clock)

    def check(self, state: Tree) -> None:
        """Raise `FloatingPointError` if `state` shows that learning has diverged, though it is finite."""

    def report(self, state: Tree) -> dict[str, float]:
        """Returns the numbers of `state` that `history` and the logger show."""
        return {}

    def failure(self, state: Tree, clock: Clock) -> str | None:
        """Returns why `state` holds no policy at `clock` although it has seen transitions, or None."""
        return None

    def notes(self, state: Tree, clock: Clock) -> list[str]:
        """Returns what a user must know about `state` at `clock`."""
        return []

    def with_parameters(self, state: Tree, parameters: Parameters, parts: set[str], clock: Clock) -> Tree:
        """Returns `state` after `set_parameters` has replaced these `parts` of the `parameters`, at `clock`."""
        raise ValueError(f"{type(self).__name__} has no method with_parameters, so its parameters cannot be set.")

    def to_arrays(self, state: Tree) -> Arrays:
        """Returns `state` as the named arrays of its file. The default serves a tree that keeps its keys."""
        plain = _without_replays(state)
        arrays = {**named_leaves(plain), _KINDS: json_array(list(map(_kind, jax.tree.leaves(plain))))}
        for path, leaf in jax.tree.leaves_with_path(state):
            arrays |= prefixed(f"{leaf_name(path)}/", leaf.arrays()) if isinstance(leaf, Replay) else {}
        return arrays

    def from_arrays(self, arrays: Arrays, first: Tree, clock: Clock) -> Tree:
        """Returns the state that `to_arrays` turned into `arrays` at `clock`. `first` is from `first_state`."""
        paths, structure = jax.tree.flatten_with_path(first)
        names, kinds = list(named_leaves(_without_replays(first))), json.loads(arrays[_KINDS].tobytes())
        if len(names) != len(kinds) or any(name not in arrays for name in names):
            raise ValueError(
                f"Its state does not have the keys of {type(self).__name__}.first_state. Name its own class."
            )
        others = (_as_kind(kind, arrays[name]) for name, kind in zip(names, kinds, strict=True))
        return jax.tree.unflatten(
            structure,
            (
                leaf.restored(group(arrays, f"{leaf_name(path)}/")) if isinstance(leaf, Replay) else next(others)
                for path, leaf in paths
            ),
        )

    @classmethod
    def upgrade(cls, version: int, settings: dict[str, Any], arrays: Arrays) -> None:
        """Bring the `settings` and the `arrays` of a file of an older `version` up to date, in place."""

    @classmethod
    def default_settings(cls, setup: Setup, given: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the defaults that depend on the `setup`, or on the settings that were `given`."""
        return {}

    @classmethod
    def changed_settings(cls, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the settings of an agent that was saved with `stored`, and is loaded with `given`."""
        return {**stored, **given}


def all_defaults(kind: type[Algorithm], setup: Setup, given: Mapping[str, Any]) -> dict[str, Any]:
    fields = [each for each in dataclasses.fields(kind) if each.name != "setup"]
    own = {each.name: each.default for each in fields if each.default is not dataclasses.MISSING}
    own |= {each.name: each.default_factory() for each in fields if each.default_factory is not dataclasses.MISSING}
    own |= kind.default_settings(setup, given)
    if lacking := [each.name for each in fields if each.name not in own]:
        raise ValueError(f"{kind.__name__}'s setting {lacking[0]} needs a default, as in `{lacking[0]}: float = 1.0`.")
    if hidden := [name for name in own if name in {"seed", "engine", "verbose", *vars(Algorithm)}]:
        raise ValueError(f"{kind.__name__} cannot have a setting named {hidden[0]!r}, which is taken. Rename it.")
    return own
