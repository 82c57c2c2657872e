"""What all agents share: settings, the environment, the learning loop, and saving."""

import copy
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ito_agents.base import agent_file, storage
from ito_agents.base.callbacks import Callback, Watchers, one_ahead, record_history
from ito_agents.base.environments import FromVecEnv, as_gymnasium
from ito_agents.base.history import History
from ito_agents.base.logger import Logger
from ito_agents.base.predictor import Predictor
from ito_agents.base.settings import Settings, merged
from ito_agents.core.checks import DivergenceError, check_count
from ito_agents.core.precision import as_caller, in_float64
from ito_agents.core.task import Task, at_temperature, check_objective, on_data_of, read_task
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import on_host
from ito_agents.equations.rules import LearnerState
from ito_agents.experience.connection import Connection, can_resume, connect
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds, generator_at

_STEPS_TO_FIND_A_CAUSE = 3_000


class Agent(Predictor, ABC):
    """The base class of every agent, with the methods that all share. Build one of its subclasses.

    Attributes:
        task: The problem as the agent sees it, a `Task`.
        settings: The settings in force, defaults included.
        seed: The seed of all the agent's randomness.
    """

    _objectives: ClassVar[tuple[str, ...]]
    _settings_type: ClassVar[type[Settings]] = Settings
    _divergence_remedy: ClassVar[str] = "Try a smaller dt, and check that the system is stable at the start."

    @in_float64
    def __init__(
        self,
        /,
        env: Any,
        *,
        seed: int | None = None,
        engine: str = "auto",
        verbose: int = 0,
        tensorboard_log: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        """Build an untrained agent.

        Args:
            env: A Gymnasium `Env` or `VectorEnv`, an id, or a `VecEnv` of Stable-Baselines3. A `Task` gives an agent
                without an environment.
            seed: A whole number. None draws one, which `agent.seed` shows.
            engine: "compiled", "gym", or "auto" for the compiled one wherever the environment allows it.
            verbose: 1 prints reports while learning, and 0 does not.
            tensorboard_log: A folder in which to write the reports for TensorBoard.
            temperature: The weight of the entropy bonus. By default it is the environment's.
            initial_multiplier: Under a constraint, the first Lagrange multiplier. By default it is the target.
            **settings: The agent's own keywords, which its class describes. `agent.settings` shows their values.
        """
        env, name = as_gymnasium(env), type(self).__name__
        self.task = at_temperature(env if isinstance(env, Task) else read_task(env), settings.get("temperature"))
        check_objective(name, self.task, self._objectives)
        self.seed = int(np.random.default_rng().integers(2**32)) if seed is None else check_count("seed", seed, 0)
        self.verbose = int(verbose) if isinstance(verbose, bool) else check_count("verbose", verbose, 0)
        self.tensorboard_log = tensorboard_log
        self.logger: Any = Logger()
        self._seeds, self._engine_choice = Seeds(self.seed), engine
        self._connection = None if isinstance(env, Task) else connect(env, self.task, engine)
        defaults = {**self._settings_type.defaults(), **self._default_settings(settings)}
        self.settings: Mapping[str, Any] = merged(name, defaults, settings)
        self._options = self._settings_type.of(self.settings)
        self._build()
        learner = jax.device_put(self._initial_state(self._first_parameters(), self._copies))
        self._progress = Progress(learner, 0, 0, dict(self._seeds.actions().bit_generator.state))
        self._prediction_rng = self._seeds.predictions()
        self._history = History(self.task)

    def _first_parameters(self) -> Parameters:
        rng, multiplier = self._seeds.initialisation(), self._options.initial_multiplier
        parameters = Parameters(
            policy=self._policy.init(self.task, rng),
            critic=self._critic.init(self.task, rng),
            average_reward=0.0,
            multiplier=(self.task.target or 0.0) if multiplier is None else multiplier,
        )
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), parameters)

    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The defaults that depend on the task. `_settings_type` has the others."""
        return {}

    @abstractmethod
    def _build(self) -> None:
        """Set `_policy`, `_critic` and whatever `_run` needs. It runs again when the task or environment changes."""

    @abstractmethod
    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState: ...

    @abstractmethod
    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        """Learn until `until` steps are done in all, yielding wherever it is safe to stop."""

    def _closed(self, progress: Progress, env: Connection | None) -> Progress:
        """`progress` with the best policy that it allows, or itself. This ends every call of `learn`.

        Learning must go on from the result as it would from `progress`. `env` is None if it may not be stepped.
        """
        return progress

    def _learn_from(self, log: Mapping[str, Any]) -> Iterator[Progress]:
        """As `_run`, for an agent that takes a log."""
        raise ValueError(
            f"{type(self).__name__} learns only from actions that its current policy drew, so it cannot learn from a "
            "log. Use FittedActorCritic, QLearning or NewtonActorCritic (--agent fitted, q-learning or newton)."
        )

    @classmethod
    def takes_logs(cls) -> bool:
        """Returns whether `learn_from` works for this kind of agent."""
        return cls._learn_from is not Agent._learn_from or cls.learn_from is not Agent.learn_from

    @property
    def _copies(self) -> int:
        return 1 if self._connection is None else self._connection.copies

    @property
    def env(self) -> Any:
        """The Gymnasium environment that the agent learns from, or None."""
        return None if self._connection is None else self._connection.env

    @property
    def engine(self) -> str | None:
        """Which engine runs: "compiled" or "gym". `engine_reason` says why."""
        return None if self._connection is None else self._connection.engine

    @property
    def engine_reason(self) -> str | None:
        """Why `engine` was chosen."""
        return None if self._connection is None else self._connection.reason

    @property
    def num_timesteps(self) -> int:
        """The transitions learnt from so far, over all copies of the environment."""
        return self._progress.steps

    @property
    def history(self) -> dict[str, np.ndarray]:
        """Columns of the learning curve, ready for `pandas.DataFrame`. Rows are at least 1% of the steps apart."""
        return self._history.columns(self._progress)

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        return []

    @property
    def temperature(self) -> float:
        """The weight of the entropy bonus. A new value holds from the next call of `learn`."""
        return self.task.temperature

    @temperature.setter
    def temperature(self, value: float) -> None:
        task = at_temperature(self.task, value)
        settings = {**self.settings, "temperature": task.temperature}
        if self.settings.get("regularizer") == self.task.regularizer:
            settings["regularizer"] = task.regularizer
        self._rebuild(task=task, settings=settings, _options=self._settings_type.of(settings))

    @in_float64
    def _rebuild(self, **attributes: Any) -> None:
        self._refuse_while_learning("change the temperature or the environment")
        before = dict(vars(self))
        try:
            vars(self).update(attributes)
            self._build()
        except BaseException:
            vars(self).update(before)
            raise

    def get_env(self) -> Any:
        """Returns the environment, as a `VecEnv` if it was given as one, or None."""
        return self.env.vec_env if isinstance(self.env, FromVecEnv) else self.env

    @in_float64
    def set_env(self, env: Any, *, engine: str | None = None) -> None:
        """Learn from another environment from now on.

        Args:
            env: Any that the constructor takes, with the same spaces and metadata. Its coefficients and its number
                of copies may differ. If its action bounds are wider, the agent keeps its own.
            engine: As in the constructor. None keeps the choice made there.
        """
        env, engine = as_gymnasium(env), engine or self._engine_choice
        task = on_data_of(self.task, at_temperature(read_task(env), self._options.temperature))
        self._rebuild(task=task, _connection=connect(env, task, engine), _engine_choice=engine)

    def set_logger(self, logger: Any) -> None:
        """Send reports to `logger`, such as one from `stable_baselines3.common.logger.configure`."""
        self.logger = logger

    def dump_logs(self) -> None:
        """Report the last row of `history` to `logger` now."""
        record_history(self)
        self.logger.dump(self.num_timesteps)

    @in_float64
    def learn(
        self,
        total_timesteps: int,
        callback: Callback | Sequence[Callback] | None = None,
        log_interval: int | None = None,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = False,
        progress_bar: bool = False,
    ) -> Self:
        """Learn from the environment. However the call ends, the agent makes the most of the steps that it took.

        Args:
            total_timesteps: How many more steps to take, rounded up to whole batches. A second call continues.
            callback: A function of the agent, which runs after every stretch of updates and stops learning by
                returning False. Or a callback of Stable-Baselines3, or a list of either kind.
            log_interval: The stretches between two reports. By default there are up to 50 reports.
            tb_log_name: The name of the run's folder in `tensorboard_log`. By default it is the class's.
            reset_num_timesteps: Whether TensorBoard gets a new run. `num_timesteps` counts on in either case.
            progress_bar: Whether to show one.

        Returns:
            The agent itself.
        """
        total = check_count("total_timesteps", total_timesteps, 0)
        if self._connection is None:
            raise ValueError("This agent has no environment to learn from. Call set_env(env) or load(path, env=env).")
        watchers = Watchers(self, callback, progress_bar, total, log_interval, tb_log_name, reset_num_timesteps)
        until = self.num_timesteps + total

        def stretches() -> Iterator[Progress]:
            assert self._connection is not None
            connection = watchers.adapted(self._connection, may_change_engine=self._engine_choice == "auto")
            run = self._run(connection, until)
            return one_ahead(run) if connection.engine == "compiled" and watchers.only_read else run

        self._follow(stretches, watchers, until)
        return self

    @in_float64
    def learn_from(
        self, log: Mapping[str, Any], callback: Callback | Sequence[Callback] | None = None, progress_bar: bool = False
    ) -> Self:
        """Learn from transitions that any policy made. It may be called again with more rows, and mixed with `learn`.

        Args:
            log: Arrays with a row per transition: `observation`, `action`, `reward` and `next_observation`, and
                optionally `dt`, `time`, `terminated`, `truncated` and, under a constraint, `multiplier`.
            callback: As in `learn`.
            progress_bar: Whether to show one.

        Returns:
            The agent itself.

        Raises:
            ValueError: If the log is unfit, or this kind of agent learns only from its own actions.
        """
        self._follow(lambda: self._learn_from(log), Watchers(self, callback, progress_bar))
        return self

    def _follow(self, start: Callable[[], Iterator[Progress]], watchers: Watchers, until: int | None = None) -> None:
        """`until` is the last step of `learn`. A log has none, and needs no closing."""
        self._refuse_while_learning("call learn")
        with watchers.watching():
            try:
                self._is_learning = True
                cause = self._take(start(), watchers, until)
                if until is not None and self._close(is_orderly=cause is None) and cause is None:
                    watchers.after_closing()
            finally:
                self._is_learning = False
            if cause is not None:
                raise cause
        if self.task.target is not None and self.env is not None:
            as_caller(self.env.reset)(options={"multiplier": self.multiplier})
        for note in self.notes:
            warnings.warn(note, stacklevel=4)

    def _take(self, stretches: Iterator[Progress], watchers: Watchers, until: int | None) -> BaseException | None:
        """Accept `stretches` until they end or a callback stops them. Returns what broke them off, if anything."""
        try:
            for progress in stretches:
                self._accept(progress, watchers)
                is_last = until is not None and progress.steps >= until
                has_changed = is_last and self._close(is_orderly=True)
                goes_on = watchers.after_update()
                if has_changed:
                    watchers.after_closing(is_seen=True)
                if is_last or not goes_on:
                    break
        except KeyboardInterrupt as error:
            return error
        except FloatingPointError as error:
            named = error if isinstance(error, ValueError) else self._undefined_step()
            return named or (error if isinstance(error, DivergenceError) else self._divergence(str(error)))
        return None

    def _undefined_step(self) -> Exception | None:
        """Compiled code cannot raise, so a copy of the environment is asked whether it has a better cause to name."""
        if self._connection is None or self._connection.engine != "compiled":
            return None
        core = self._connection.env.unwrapped
        env, is_over = copy.deepcopy(getattr(core, "single_env", core)), True
        try:
            with np.errstate(all="ignore"):
                for step in range(_STEPS_TO_FIND_A_CAUSE):
                    if is_over:
                        observation = env.reset(seed=step)[0]
                    observation, _, *ends, _ = env.step(self.predict(observation)[0])
                    is_over = any(ends)
        except (FloatingPointError, ValueError) as error:
            return error if isinstance(error, ValueError) else None
        return None

    def _close(self, is_orderly: bool) -> bool:
        """Returns whether the parameters changed. After Ctrl-C or an overflow, only a simulator is stepped again."""
        before, env = self._progress, self._connection
        closed = self._closed(before, env if env is not None and (is_orderly or env.has_protocol) else None)
        if closed is not before:
            self._accept(closed)
        return closed.learner.parameters is not before.learner.parameters

    def _check(self, progress: Progress) -> None:
        leaves = jax.tree.leaves((progress.learner.parameters, progress.learner.tally.reward))
        if not np.isfinite(np.concatenate([np.asarray(leaf).ravel() for leaf in leaves])).all():
            raise self._divergence("the parameters or the rewards are no longer finite")

    def _accept(self, progress: Progress, watchers: Watchers | None = None) -> None:
        self._check(progress)
        if watchers is not None:
            watchers.before_update(progress.steps)
        self._progress = progress
        self._history.record(progress)

    def _divergence(self, cause: str) -> DivergenceError:
        return DivergenceError(
            f"Learning diverged after step {self.num_timesteps:,}: {cause.rstrip('.')}. The agent keeps its parameters "
            f"from that step. {self._divergence_remedy}"
        )

    def _warn_of_restart(self, connection: Connection) -> None:
        if self._progress.batches and not can_resume(connection, self._progress):
            warnings.warn(
                "This environment cannot be put back where it was, so it restarts from a reset.", stacklevel=5
            )

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        return {}

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:
        """Take back what `_extra_arrays` gave."""

    def _saved_copies(self) -> int:
        """How many copies the learner's state has room for."""
        return 1

    @classmethod
    def _upgrade(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Turn the contents of a file of version 1 into those of version 2, in place."""

    @classmethod
    def _replace_settings(cls, stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        return {**stored, **given}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to predict and to learn further, atomically. Your own parts are not stored.

        Args:
            path: The file to write. Missing folders are made.
        """
        header, arrays = agent_file.contents(type(self), self.task, self.settings, self._progress, self._history)
        header.update(seed=self.seed, copies=self._saved_copies())
        header["prediction_rng"] = self._prediction_rng.bit_generator.state
        arrays.update({f"extra.{name}": array for name, array in self._extra_arrays().items()})
        storage.write_archive(path, header, arrays)

    @classmethod
    @in_float64
    def load(cls, path: str | os.PathLike[str], env: Any = None, *, engine: str = "auto", **settings: Any) -> Self:
        """Open an agent that `save` wrote. Loading runs no code from the file.

        Args:
            path: The file, with or without the ".zip" that Stable-Baselines3 adds to its names.
            env: Needed only to learn further. See `set_env`.
            engine: As in the constructor.
            **settings: These replace the stored ones. Parts of your own are code and are not stored, so pass them
                again, as in `load(path, policy=MyPolicy())`. `verbose` and `tensorboard_log` go here too.

        Returns:
            The agent, which continues exactly where it was saved.
        """
        if "seed" in settings:
            raise ValueError("A saved agent keeps its seed, so that it continues exactly. Leave out seed=.")
        path = agent_file.found(path)
        header, arrays = storage.read_archive(path)
        with agent_file.reading(path):
            kind = agent_file.class_to_build(header, cls, Agent)
            if header["format_version"] == 1:
                kind._upgrade(header, arrays)
            task, seed, stored = agent_file.description(header, settings)
        agent = kind(task, seed=seed, **kind._replace_settings(stored, settings))
        agent._engine_choice = engine
        if env is not None:
            agent.set_env(env)
        with agent_file.reading(path):
            blank = agent._initial_state(agent.parameters, agent_file.copies(header, arrays))
            if header["format_version"] == 1:
                agent_file.add_step_lengths(header, arrays, blank)
            agent._progress = agent_file.progress(header, arrays, blank)
            agent._prediction_rng = generator_at(header["prediction_rng"])
            agent._history.rows = agent_file.history_rows(header, arrays)
            agent._restore_extra(storage.group(arrays, "extra."))
        return agent

    def __getstate__(self) -> dict[str, Any]:
        """JAX would unpickle its own arrays in single precision."""
        return {name: on_host(value) for name, value in vars(self).items() if name != "_is_learning"}
