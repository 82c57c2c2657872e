"""The runner: it gives an `Algorithm` its settings, an environment, callbacks, a history and a file."""

import copy
import dataclasses
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ito_agents.base import agent_file, loop
from ito_agents.base.algorithm import Algorithm, Clock, Setup, all_defaults
from ito_agents.base.callbacks import Callback, Watchers, one_ahead, record_history
from ito_agents.base.environments import FromVecEnv, as_gymnasium
from ito_agents.base.history import History
from ito_agents.base.logger import Logger
from ito_agents.base.settings import merged
from ito_agents.core.checks import DivergenceError, check_count
from ito_agents.core.precision import as_caller, in_float64
from ito_agents.core.task import Task, Tree, at_temperature, check_objective, on_data_of, read_task
from ito_agents.core.transitions import Parameters, Tally
from ito_agents.core.trees import as_numpy, filled_like, group, named_leaves, on_host, shaped_like
from ito_agents.experience.connection import Connection, connect
from ito_agents.experience.log import read_log
from ito_agents.experience.progress import Progress
from ito_agents.experience.seeds import Seeds, generator_at
from ito_agents.experience.trials import Trials
from ito_agents.policies import storage
from ito_agents.policies.predictor import Learnt, Predictor

_STEPS_TO_FIND_A_CAUSE = 3_000


def _checked_algorithm(kind: Any) -> type[Algorithm]:
    if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
        raise ValueError(
            f"algorithm must be a subclass of ito_agents.Algorithm, not {kind!r:.80}. Pass your class itself, as in "
            "Agent(env, algorithm=Yours), or build one of the built-in agents."
        )
    if inspect.isabstract(kind):
        raise ValueError(f"{kind.__name__} must define {' and '.join(sorted(kind.__abstractmethods__))}.")
    return kind


def _setup(task: Task, connection: Connection | None) -> Setup:
    return (
        Setup(task) if connection is None else Setup(task, connection.copies, connection.last_step, connection.engine)
    )


class Agent(Predictor):
    """Runs an `Algorithm`, and has the methods that all agents share. Each built-in agent is a subclass.

    Attributes:
        task: The problem as the agent sees it, a `Task`.
        settings: The settings in force, defaults included.
        seed: The seed of all the agent's randomness.
        algorithm: The `Algorithm` that runs.
        algorithm_type: In a subclass, the class of its algorithm.
    """

    algorithm_type: ClassVar[type[Algorithm] | None] = None
    _is_learning = False

    @in_float64
    def __init__(
        self,
        /,
        env: Any,
        *,
        algorithm: type[Algorithm] | None = None,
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
            algorithm: A subclass of `Algorithm`. The built-in agents have their own.
            seed: A whole number. None draws one, which `agent.seed` shows.
            engine: "compiled", "gym", or "auto" for the compiled one wherever the environment allows it.
            verbose: 1 prints reports while learning, and 0 does not.
            tensorboard_log: A folder in which to write the reports for TensorBoard.
            temperature: The weight of the entropy bonus. By default it is the environment's.
            initial_multiplier: Under a constraint, the first Lagrange multiplier. By default it is the target.
            **settings: The agent's own keywords, which its class describes. `agent.settings` shows their values.
        """
        if algorithm is not None and self.algorithm_type is not None:
            raise ValueError(f"{type(self).__name__} has its own algorithm. Write Agent(env, algorithm=...).")
        env, kind = as_gymnasium(env), _checked_algorithm(algorithm or self.algorithm_type)
        self._name = name = (algorithm or type(self)).__name__
        self.task = at_temperature(env if isinstance(env, Task) else read_task(env), settings.get("temperature"))
        check_objective(name, self.task, kind.objectives, kind.abilities)
        self.seed = int(np.random.default_rng().integers(2**32)) if seed is None else check_count("seed", seed, 0)
        self.verbose = int(verbose) if isinstance(verbose, bool) else check_count("verbose", verbose, 0)
        self.tensorboard_log = tensorboard_log
        self.logger: Any = Logger()
        self._seeds, self._engine_choice = Seeds(self.seed), engine
        self._connection = None if isinstance(env, Task) else connect(env, self.task, engine)
        setup = _setup(self.task, self._connection)
        self.settings: Mapping[str, Any] = merged(name, all_defaults(kind, setup, settings), settings)
        self.algorithm = kind(setup=setup, **self.settings)
        state = self.algorithm.first_state(self._seeds.initialisation())
        self._progress = Progress(state, Tally.blank(), 0, 0, dict(self._seeds.actions().bit_generator.state))
        self._prediction_rng, self._history = self._seeds.predictions(), History()
        self._choose_engine()

    def _choose_engine(self) -> None:
        """The Gym engine, if what the algorithm collects needs it."""
        if self._connection is None:
            return
        request = loop.checked_request(self.algorithm, self.state, self._clock)
        if reason := loop.why_not_compiled(self.algorithm, request):
            if self._engine_choice == "compiled":
                raise ValueError(f"{self._name} cannot use the compiled engine: {reason}. Leave out engine.")
            self._connection = dataclasses.replace(self._connection, engine="gym", reason=reason)

    @classmethod
    def takes_logs(cls) -> bool:
        """Returns whether `learn_from` works for this kind of agent."""
        return bool(cls.algorithm_type and cls.algorithm_type.takes_logs) or cls.learn_from is not Agent.learn_from

    @property
    def state(self) -> Tree:
        """All that the algorithm has learnt, in its own form."""
        return self._progress.state

    @property
    def _clock(self) -> Clock:
        return loop.clock_at(self._progress, self._seeds)

    @property
    def _learnt(self) -> Learnt:
        return self.algorithm.learnt(self.state)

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
        return self._history.columns(self.algorithm, self._progress)

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        return in_float64(self.algorithm.notes)(self.state, self._clock)

    @property
    def failure(self) -> str | None:
        """Why the agent has no policy although it has seen transitions, or None."""
        return self.algorithm.failure(self.state, self._clock)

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
        self._rebuild(task=task, settings=settings)

    @in_float64
    def _rebuild(self, **attributes: Any) -> None:
        self._refuse_while_learning("change the temperature or the environment")
        before = dict(vars(self))
        try:
            vars(self).update(attributes)
            self.algorithm = type(self.algorithm)(setup=_setup(self.task, self._connection), **self.settings)
            self._choose_engine()
        except BaseException:
            vars(self).update(before)
            raise

    def _refuse_while_learning(self, change: str) -> None:
        """A callback runs after its stretch was computed, and the next builds on that, so a change would be lost."""
        if self._is_learning:
            raise ValueError(
                f"A callback cannot {change} while the agent is learning. Return False from it to stop, make the "
                "change, and call learn again, which continues."
            )

    @in_float64
    def set_parameters(self, **parts: Tree) -> None:
        """Replace some of what the agent has learnt.

        Args:
            **parts: Any of `critic`, `policy`, `average_reward` and `multiplier`, shaped as in `parameters`.
        """
        self._refuse_while_learning("call set_parameters")
        old = self._learnt.parameters
        given = merged("set_parameters", old._asdict(), parts)
        new = Parameters(**{name: shaped_like(name, getattr(old, name), part) for name, part in given.items()})
        state = self.algorithm.with_parameters(self.state, filled_like(old, named_leaves(new)), set(parts), self._clock)
        self._progress = self._progress._replace(state=state)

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
        task = on_data_of(self.task, at_temperature(read_task(env), self.algorithm.temperature))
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
            run = loop.run(self.algorithm, connection, self._seeds, self._progress, until)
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

    def _learn_from(self, log: Mapping[str, Any]) -> Iterator[Progress]:
        if not self.algorithm.takes_logs:
            raise ValueError(
                f"{self._name} learns only from actions that its current policy drew, so it cannot learn from a "
                "log. Use FittedActorCritic, QLearning or NewtonActorCritic (--agent fitted, q-learning or newton)."
            )
        rows = self.algorithm.unseen(self.state, read_log(self.task, log))
        progress = loop.with_rows(self.task, self._progress, rows)._replace(steps=self.num_timesteps + len(rows.time))
        states = self.algorithm.learn_from(self.state, rows, loop.clock_at(progress, self._seeds))
        return (progress._replace(state=state) for state in states)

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
        before, env, trials = self.state, self._connection, None
        if env is not None and (is_orderly or env.has_protocol):
            trials = Trials(self.task, env, self.num_timesteps, self.seed)
        if (state := self.algorithm.finish(before, self._clock, trials)) is before:
            return False
        self._accept(self._progress._replace(state=state))
        old, new = (jax.tree.leaves(self.algorithm.learnt(each).parameters) for each in (before, state))
        return len(old) != len(new) or not all(map(np.array_equal, map(as_numpy, old), map(as_numpy, new)))

    def _check(self, progress: Progress) -> None:
        leaves = jax.tree.leaves((self.algorithm.learnt(progress.state).parameters, progress.tally.reward))
        if not np.isfinite(np.concatenate([as_numpy(leaf).ravel() for leaf in leaves])).all():
            raise self._divergence("the parameters or the rewards are no longer finite")
        try:
            self.algorithm.check(progress.state)
        except FloatingPointError as error:
            raise self._divergence(str(error)) from None

    def _accept(self, progress: Progress, watchers: Watchers | None = None) -> None:
        self._check(progress)
        if watchers is not None:
            watchers.before_update(progress.steps)
        self._progress = progress
        self._history.record(self.algorithm, progress)

    def _divergence(self, cause: str) -> DivergenceError:
        return DivergenceError(
            f"Learning diverged after step {self.num_timesteps:,}: {cause.rstrip('.')}. The agent keeps its parameters "
            f"from that step. {self.algorithm.divergence_remedy}"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to predict and to learn further, atomically. Your own parts are not stored.

        Args:
            path: The file to write. Missing folders are made.
        """
        own = {} if self.algorithm_type else {"algorithm": type(self.algorithm)}
        state = self.algorithm.to_arrays(self.state)
        header, arrays = agent_file.contents(
            type(self), self.task, {**own, **self.settings}, state, self._progress, self._history
        )
        header.update(seed=self.seed, prediction_rng=self._prediction_rng.bit_generator.state)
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
        path = agent_file.found(path)
        return cls._from_contents(path, *storage.read_archive(path), env, engine, settings)

    @classmethod
    def _from_contents(
        cls, path: Any, header: dict[str, Any], arrays: dict[str, np.ndarray], env: Any, engine: str, settings: Any
    ) -> Self:
        if "seed" in settings:
            raise ValueError("A saved agent keeps its seed, so that it continues exactly. Leave out seed=.")
        with agent_file.reading(path):
            kind = agent_file.class_to_build(header, cls, Agent)
            algorithm = settings.get("algorithm") or kind.algorithm_type
            if algorithm is None:
                raise ValueError("It was saved with an algorithm of your own. Call load(path, algorithm=...).")
            agent_file.upgrade(header, arrays)
            task, seed, stored = agent_file.description(header, {"algorithm": algorithm, **settings})
            state = group(arrays, "state.")
            _checked_algorithm(algorithm).upgrade(header["format_version"], stored, state)
        agent = kind(task, seed=seed, **algorithm.changed_settings(stored, settings))
        agent._engine_choice = engine
        if env is not None:
            agent.set_env(env)
        with agent_file.reading(path):
            agent._progress = agent_file.progress(header, arrays, agent.state)
            agent._progress = agent._progress._replace(
                state=agent.algorithm.from_arrays(state, agent.state, agent._clock)
            )
            agent._prediction_rng = generator_at(header["prediction_rng"])
            agent._history.rows = agent_file.history_rows(header, arrays)
        return agent

    def __getstate__(self) -> dict[str, Any]:
        """JAX would unpickle its own arrays in single precision."""
        return {name: on_host(value) for name, value in vars(self).items() if name != "_is_learning"}
