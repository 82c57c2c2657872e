"""Which engine an environment allows, and the protocol that the compiled one needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import jax
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from ito_agents.core.checks import check_choice
from ito_agents.core.task import Array, Task, Tree


class Simulator(Protocol):
    """What an environment offers as `env.simulator`, beside a method `move_to(state, count)`. `params` is opaque."""

    transition: Callable[[Tree, Array, Array, Array, Array], tuple[Array, Array]]
    terminal_reward: Callable[[Tree, Array], Array]
    with_multiplier: Callable[[Tree, Array], Tree]
    draw_noise: Callable[[np.random.Generator, int, int, int], np.ndarray]
    params: Tree
    initial_state: np.ndarray
    horizon_steps: int | None
    truncation_steps: int | None


class Dynamics(NamedTuple):
    """The part of a simulator that is compiled in. Equal ones share compiled code."""

    transition: Callable[..., Any]
    terminal_reward: Callable[..., Any]
    with_multiplier: Callable[..., Any]
    horizon_steps: int | None
    last_step: int | None


@dataclass(frozen=True)
class Connection:
    """An environment as the engines use it. `last_step` is the latest step at which its episodes are known to end."""

    env: Any
    copies: int
    last_step: int | None
    has_protocol: bool
    engine: str
    reason: str
    longest_stretch: int | None = None  # transitions between two yields of a run, where a callback asks for that

    @property
    def simulator(self) -> Simulator:
        return self.env.unwrapped.simulator

    @property
    def dynamics(self) -> Dynamics:
        simulator = self.simulator
        functions = (simulator.transition, simulator.terminal_reward, simulator.with_multiplier)
        return Dynamics(*functions, simulator.horizon_steps, self.last_step)


def _layers(env: Any) -> list[Any]:
    return [env, *_layers(env.env)] if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else [env]


def _obstacle(env: Any) -> str | None:
    """Why the simulator would not do what `step` and `reset` do."""
    *wrappers, core = layers = _layers(env)
    if not (hasattr(core, "simulator") and hasattr(core, "move_to")):
        return f"{type(core).__name__} offers no pure transition"
    for wrapper in wrappers:
        if type(wrapper) not in (OrderEnforcing, PassiveEnvChecker, TimeLimit):
            return f"the wrapper {type(wrapper).__name__} may change what a step does"
    owner = next(cls for cls in type(core).__mro__ if "move_to" in vars(cls))
    for name in ("step", "reset"):
        if any(name in vars(layer) for layer in layers) or getattr(type(core), name) is not getattr(owner, name):
            return f"{type(core).__name__} overrides {name}"
    return None


def _tracing_obstacle(simulator: Simulator, task: Task) -> str | None:
    def step(params: Tree, time: Array, state: Array, action: Array, noise: Array) -> Any:
        return simulator.transition(params, time, state, action, noise), simulator.terminal_reward(params, state)

    noise = simulator.draw_noise(np.random.default_rng(0), 0, 1, 1)[0, 0]
    try:
        jax.eval_shape(step, simulator.params, 0.0, simulator.initial_state, np.zeros(task.action_size), noise)
    except (TypeError, IndexError, AttributeError) as error:
        return f"JAX cannot trace the transition ({type(error).__name__}); write it with ito_envs.array_namespace"
    return None


def connect(env: Any, task: Task, engine: str) -> Connection:
    check_choice("engine", engine, ("auto", "gym", "compiled"))
    layers = _layers(env)
    limits = [task.horizon_steps, *(layer._max_episode_steps for layer in layers if isinstance(layer, TimeLimit))]
    for core in (layers[-1], *getattr(layers[-1], "envs", [])[:1]):
        limits.append(getattr(core.spec, "max_episode_steps", None) if core is not env.unwrapped else None)
        limits.append(getattr(getattr(core.unwrapped, "simulator", None), "truncation_steps", None))
    separate = isinstance(layers[-1], gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
    if task.ordered_episodes and separate and env.num_envs > 1:
        raise ValueError(
            "With windows='sequential', separate copies would all play the same windows. "
            "Use one environment, or gym.make_vec without vectorization_mode."
        )
    obstacle = _obstacle(env)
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
        last_step=min((limit for limit in limits if limit), default=None),
        has_protocol=has_protocol,
        engine="gym" if obstacle else "compiled",
        reason=obstacle or "the environment offers its pure transition",
    )
