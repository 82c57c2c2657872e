"""Which engine an environment allows, and the protocol that the compiled one needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import jax
import numpy as np
from gymnasium.wrappers import TimeLimit

from ito_agents.core.checks import check_choice
from ito_agents.core.task import Array, Task, Tree
from ito_agents.experience.progress import Progress


class Simulator(Protocol):
    """What an environment offers as `env.simulator`, beside `simulator_obstacle`, `state`, `time` and `move_to`.

    `params` is opaque. `dynamics` is hashable, and has the pure functions `start`, `step`, `observe` and `chosen`.
    """

    dynamics: Any
    with_multiplier: Callable[[Tree, Array], Tree]
    draw_noise: Callable[[np.random.Generator, int, int, int], np.ndarray]
    params: Tree
    initial_state: np.ndarray
    horizon_steps: int | None
    truncation_steps: int | None


class World(NamedTuple):
    """The part of a simulator that is compiled in. Equal ones share compiled code."""

    dynamics: Any
    with_multiplier: Callable[..., Any]
    horizon_steps: int | None
    step_limit: int | None

    @property
    def in_lockstep(self) -> bool:
        """Whether copies that start together keep the same time, and end together."""
        return not (self.dynamics.can_exit or self.dynamics.irregular)


class Listener(Protocol):
    def next_stop(self, done: int, until: int) -> int:
        """The number of steps at which it is next due, or `until`."""

    def forget_steps(self) -> None:
        """The steps since the last stretch only led back to where an earlier call stopped."""


@dataclass(frozen=True)
class Connection:
    """An environment as the engines use it.

    Attributes:
        step_limit: the step at which its episodes are truncated, if that is known.
        last_step: the earlier of that and the horizon, counted in steps of the task's dt.
        has_protocol: whether its simulator does what its `step` and `reset` do.
        listener: callbacks that follow single steps, if there are any.
    """

    env: Any
    copies: int
    step_limit: int | None
    last_step: int | None
    has_protocol: bool
    engine: str
    reason: str
    listener: Listener | None = None

    @property
    def simulator(self) -> Simulator:
        return self.env.unwrapped.simulator

    @property
    def world(self) -> World:
        simulator = self.simulator
        return World(simulator.dynamics, simulator.with_multiplier, simulator.horizon_steps, self.step_limit)

    @cached_property
    def seeds_each_wave(self) -> bool:
        """Whether each round of episodes needs a seed of its own, so that its noise can be drawn ahead of time.

        It does where the noise that one round uses up depends on when its episodes end.
        """
        if not self.has_protocol:
            return False
        world = self.world
        if world.horizon_steps is None:
            return not world.in_lockstep or world.dynamics.random_start is not None
        return not world.in_lockstep and self.copies > 1

    def next_stop(self, done: int, until: int) -> int:
        """The number of steps at which learning must yield next, at the latest."""
        return until if self.listener is None else self.listener.next_stop(done, until)


def can_resume(connection: Connection, progress: Progress) -> bool:
    """Whether the environment can be put back where a continuing task stood."""
    position = progress.position
    if position is None or not connection.has_protocol:
        return False
    fits = np.shape(position.states) == (connection.copies, len(connection.simulator.initial_state))
    return fits and bool(np.max(position.steps) < (connection.last_step or np.inf))


def _layers(env: Any) -> list[Any]:
    return [env, *_layers(env.env)] if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else [env]


def simulator_obstacle(env: Any, may_skip_watchers: bool = False) -> str | None:
    """Why the simulator would not do what `step` and `reset` do. Only the environment can say that it would."""
    core = env.unwrapped
    if not hasattr(core, "simulator_obstacle"):
        return f"{type(core).__name__} offers no pure transition"
    return core.simulator_obstacle(env, may_skip_watchers=may_skip_watchers)


def _tracing_obstacle(simulator: Simulator, task: Task) -> str | None:
    def step(params: Tree, time: Array, action: Array, noise: Array) -> Any:
        action = dynamics.chosen(action) if task.is_discrete else action
        moved = dynamics.step(params, time, dynamics.start(params, noise), action, noise)
        return moved, dynamics.observe(params, moved.time, moved.state)

    dynamics = simulator.dynamics
    try:
        jax.eval_shape(step, simulator.params, 0.0, np.zeros(task.action_size), np.zeros(dynamics.noise_size))
    except (TypeError, IndexError, AttributeError) as error:
        return f"JAX cannot trace the transition ({type(error).__name__}); write it with ito_envs.array_namespace"
    return None


def connect(env: Any, task: Task, engine: str) -> Connection:
    check_choice("engine", engine, ("auto", "gym", "compiled"))
    layers = _layers(env)
    limits: list[Any] = [layer._max_episode_steps for layer in layers if isinstance(layer, TimeLimit)]
    for core in (layers[-1], *getattr(layers[-1], "envs", [])[:1]):
        limits.append(getattr(core.spec, "max_episode_steps", None) if core is not env.unwrapped else None)
        limits.append(getattr(getattr(core.unwrapped, "simulator", None), "truncation_steps", None))
    separate = hasattr(layers[-1], "envs") or isinstance(layers[-1], gym.vector.AsyncVectorEnv)
    if task.ordered_episodes and separate and env.num_envs > 1:
        raise ValueError(
            "With windows='sequential', separate copies would all play the same windows. "
            "Use one environment, or gym.make_vec without vectorization_mode."
        )
    obstacle = simulator_obstacle(env)
    has_protocol = obstacle is None
    if engine == "gym":
        obstacle = "it was asked for"
    elif has_protocol:
        obstacle = _tracing_obstacle(env.unwrapped.simulator, task)
    if engine == "compiled" and obstacle:
        raise ValueError(f"The compiled engine cannot run: {obstacle}. Use engine='auto' or 'gym'.")
    return Connection(
        env=env,
        copies=env.num_envs if isinstance(env, gym.vector.VectorEnv) else 1,
        step_limit=min(filter(None, limits), default=None),
        last_step=min(filter(None, (task.horizon_steps, *limits)), default=None),
        has_protocol=has_protocol,
        engine="gym" if obstacle else "compiled",
        reason=obstacle or "the environment offers its pure transition",
    )
