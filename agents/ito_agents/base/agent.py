"""What all agents share: the learning loop, predictions, and saving."""

import dataclasses
import functools
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from ito_agents.base import storage
from ito_agents.base.history import History
from ito_agents.base.settings import as_data, merged
from ito_agents.core.checks import DivergenceError, check_count, check_number, check_rows
from ito_agents.core.task import Array, Task, Tree, read_task
from ito_agents.core.transitions import Parameters, over_points
from ito_agents.core.trees import named_leaves
from ito_agents.equations.rules import LearnerState, optimizer_is_swamped, sample_actions
from ito_agents.experience.connection import Connection, connect
from ito_agents.experience.progress import Progress, StreamPosition
from ito_agents.experience.seeds import Seeds, generator_at
from ito_agents.experience.stepwise import can_resume
from ito_agents.families import Family

Callback = Callable[[Any], bool | None]
Function = TypeVar("Function", bound=Callable[..., Any])

_AGENT_FOR = {
    "episodic": "OfflineActorCritic or OnlineActorCritic (--agent offline or online)",
    "discounted": "OnlineActorCritic or OfflineActorCritic (--agent online or offline)",
    "ergodic": "ErgodicActorCritic (--agent ergodic)",
}


def in_float64(function: Function) -> Function:
    """Compute in float64 without touching JAX's global setting."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(True):
            return function(*arguments, **keywords)

    return cast(Function, wrapped)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(task: Task, family: Family, what: str, parameters: Parameters, rows: Array, noise: Array) -> Array:
    time, states = task.split(rows, jnp.zeros(1))
    if what == "sample":
        return sample_actions(task, family, parameters, time, states, noise)

    def at(point: Any) -> Array:
        if what == "value":
            return family.apply(parameters.critic, point)
        return getattr(family.apply(parameters.policy, point), what)()

    return over_points(at, task, time, states, parameters.multiplier)


class Agent(ABC):
    """The face of every agent. `env` is an `Env`, a `VectorEnv`, or a `Task` for an agent without an environment."""

    _objectives: ClassVar[tuple[str, ...]]
    _policy: Family
    _critic: Family

    @in_float64
    def __init__(self, /, env: Any, *, seed: int | None = None, engine: str = "auto", **settings: Any) -> None:
        self.task = env if isinstance(env, Task) else read_task(env)
        name, objective = type(self).__name__, self.task.objective
        if objective not in self._objectives:
            raise ValueError(f"{name} cannot learn a task whose objective is {objective}. Use {_AGENT_FOR[objective]}.")
        self.seed = int(np.random.default_rng().integers(2**32)) if seed is None else check_count("seed", seed, 0)
        self._seeds = Seeds(self.seed)
        self._connection = None if isinstance(env, Task) else connect(env, self.task, engine)
        self.settings: Mapping[str, Any] = merged(name, self._default_settings(settings), settings)
        self._build()
        rng = self._seeds.initialisation()
        multiplier = self.settings["initial_multiplier"]
        parameters = Parameters(
            policy=self._policy.init(self.task, rng),
            critic=self._critic.init(self.task, rng),
            average_reward=0.0,
            multiplier=(self.task.target or 0.0)
            if multiplier is None
            else check_number("initial_multiplier", multiplier),
        )
        parameters = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), parameters)
        learner = jax.device_put(self._initial_state(parameters, self._copies))
        self._progress = Progress(learner, 0, 0, dict(self._seeds.actions().bit_generator.state))
        self._prediction_rng = self._seeds.predictions()
        self._history = History(self.task)

    @abstractmethod
    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every setting that the agent takes, with its default on this task."""

    @abstractmethod
    def _build(self) -> None:
        """Check the settings, and set `_policy`, `_critic` and whatever `_run` needs."""

    @abstractmethod
    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState: ...

    @abstractmethod
    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        """Learn until `until` steps are done in all, yielding wherever it is safe to stop."""

    @property
    def _copies(self) -> int:
        return 1 if self._connection is None else self._connection.copies

    @property
    def env(self) -> Any:
        return None if self._connection is None else self._connection.env

    @property
    def engine(self) -> str | None:
        """Which engine runs: "compiled" or "gym". `engine_reason` says why."""
        return None if self._connection is None else self._connection.engine

    @property
    def engine_reason(self) -> str | None:
        return None if self._connection is None else self._connection.reason

    @property
    def num_timesteps(self) -> int:
        return self._progress.steps

    @property
    def parameters(self) -> Parameters:
        """A NumPy copy of `critic`, `policy`, `average_reward` and `multiplier`."""
        return jax.tree.map(np.array, self._progress.learner.parameters)

    @property
    def multiplier(self) -> float | None:
        return None if self.task.target is None else float(self._progress.learner.parameters.multiplier)

    @property
    def history(self) -> dict[str, np.ndarray]:
        """Columns of the learning curve, ready for `pandas.DataFrame`. Rows are at least 1% of the steps apart."""
        return self._history.columns(self._progress)

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        return []

    @in_float64
    def set_parameters(self, **parts: Tree) -> None:
        """Replace any of `critic`, `policy`, `average_reward` and `multiplier` by values of the same shapes."""
        old = self._progress.learner.parameters
        given = merged("set_parameters", old._asdict(), parts)
        for name, part in given.items():  # so that a list may stand for an array
            structure: Any = jax.tree.structure(getattr(old, name))
            try:
                given[name] = structure.unflatten([np.array(leaf, float) for leaf in structure.flatten_up_to(part)])
            except (TypeError, ValueError):
                raise ValueError(f"{name} must have the form of agent.parameters.{name}: {structure}.") from None
        parameters = storage.filled_like(old, named_leaves(Parameters(**given)))
        self._progress = self._progress._replace(learner=self._progress.learner._replace(parameters=parameters))

    @in_float64
    def learn(
        self, total_timesteps: int, callback: Callback | Sequence[Callback] | None = None, progress_bar: bool = False
    ) -> Self:
        """Learn from `total_timesteps` more steps, rounded up to whole batches. A second call continues.

        `callback(agent)` runs after every stretch of batches or steps, and stops learning by returning False.
        After Ctrl-C or a `DivergenceError` the agent stands at its last good update.
        """
        total = check_count("total_timesteps", total_timesteps, 0)
        if self._connection is None:
            raise ValueError("This agent has no environment to learn from. Pass one: load(path, env=env).")
        callbacks = [callback] if callable(callback) else list(callback or [])
        start = self.num_timesteps
        stretches = self._run(self._connection, start + total)
        if self.engine == "compiled" and not callbacks:
            stretches = _one_ahead(stretches)
        with tqdm(total=total, unit="step", unit_scale=True, disable=not progress_bar) as bar:
            try:
                for progress in stretches:
                    self._accept(progress)
                    bar.update(min(progress.steps - start, total) - bar.n)
                    if False in [each(self) for each in callbacks]:
                        break
            except FloatingPointError as error:
                raise error if isinstance(error, DivergenceError) else self._divergence(str(error)) from None
        if self.task.target is not None:
            self.env.reset(options={"multiplier": self.multiplier})
        for note in self.notes:
            warnings.warn(note, stacklevel=3)
        return self

    def _accept(self, progress: Progress) -> None:
        leaves = jax.tree.leaves((progress.learner.parameters, progress.learner.tally.reward))
        if not np.isfinite(np.concatenate([np.asarray(leaf).ravel() for leaf in leaves])).all():
            raise self._divergence("the parameters or the rewards are no longer finite")
        if optimizer_is_swamped(progress.learner):
            raise self._divergence("the gradients have exploded")
        self._progress = progress
        self._history.record(progress)

    def _divergence(self, cause: str) -> DivergenceError:
        return DivergenceError(
            f"Learning diverged after step {self.num_timesteps:,}: {cause.rstrip('.')}. The agent keeps its parameters "
            "from that step. Try a smaller learning_rate or dt, and check that the system is stable at the start."
        )

    def _warn_of_restart(self, connection: Connection) -> None:
        if self._progress.batches and not can_resume(connection, self._progress):
            warnings.warn(
                "This environment cannot be put back where it was, so it restarts from a reset.", stacklevel=4
            )

    def _at(self, family: Family, what: str, observation: Any) -> tuple[np.ndarray, bool]:
        rows, is_single = check_rows("observation", observation, self.task.observation_shape or ())
        noise = self._prediction_rng.standard_normal((len(rows), self.task.action_size)) if what == "sample" else None
        result = np.array(_evaluate(self.task, family, what, self._progress.learner.parameters, rows, noise))
        if not np.isfinite(result).all():
            raise FloatingPointError("The agent's output overflows at this observation. Is it in the training's units?")
        return result, is_single

    @in_float64
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, None]:
        """The action for one observation or a batch, as in Stable-Baselines3. `deterministic` gives the mean action."""
        actions, is_single = self._at(self._policy, "mode" if deterministic else "sample", observation)
        actions = self.task.for_env(actions)
        return actions[0] if is_single else actions, None

    @in_float64
    def mean_action(self, observation: Any) -> np.ndarray:
        """The policy's mean before any clipping, flat, for one observation or a batch."""
        actions, is_single = self._at(self._policy, "mode", observation)
        return actions[0] if is_single else actions

    @in_float64
    def value(self, observation: Any) -> np.ndarray:
        """The critic at one observation or a batch."""
        values, is_single = self._at(self._critic, "value", observation)
        return values[0] if is_single else values

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        return {}

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Take back what `_extra_arrays` gave."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to predict and to learn further, atomically. Your own parts are not stored."""
        progress, settings, own = self._progress, {}, []
        for name, value in self.settings.items():
            try:
                settings[name] = as_data(value)
            except TypeError:
                own.append(name)
        arrays = {f"learner.{name}": leaf for name, leaf in named_leaves(progress.learner).items()}
        arrays.update({f"extra.{name}": array for name, array in self._extra_arrays().items()})
        arrays["history"] = np.array([list(row.values()) for row in self._history.rows])
        position = progress.position
        header = {
            "agent": next(kind.__name__ for kind in type(self).__mro__ if kind.__module__.startswith("ito_agents")),
            "task": as_data(dataclasses.asdict(self.task)),
            "seed": self.seed,
            "settings": settings,
            "own_parts": own,
            "steps": progress.steps,
            "batches": progress.batches,
            "copies": self._saved_copies(),
            "action_rng": progress.action_rng,
            "prediction_rng": self._prediction_rng.bit_generator.state,
            "position": position and [np.asarray(position.states).tolist(), position.steps, position.env_rng],
            "history_columns": list(self._history.rows[0]) if self._history.rows else [],
        }
        storage.write_archive(path, header, arrays)

    def _saved_copies(self) -> int:
        """How many copies the learner's state has room for."""
        return 1

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        learner = storage.filled_like(
            self._initial_state(self.parameters, header["copies"]), storage.group(arrays, "learner.")
        )
        position = header["position"] and StreamPosition(np.array(header["position"][0]), *header["position"][1:])
        self._progress = Progress(learner, header["steps"], header["batches"], header["action_rng"], position)
        self._prediction_rng = generator_at(header["prediction_rng"])
        self._history.rows = [
            dict(zip(header["history_columns"], row, strict=True)) for row in arrays["history"].tolist()
        ]
        self._restore_extra(storage.group(arrays, "extra."))


def _one_ahead(stretches: Iterator[Progress]) -> Iterator[Progress]:
    """Start each stretch before handing out the last, so that NumPy draws noise while JAX computes."""
    waiting = next(stretches, None)
    while waiting is not None:
        following = next(stretches, None)
        yield waiting
        waiting = following
