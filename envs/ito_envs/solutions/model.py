"""What the solvers know of an environment: its pure start and step, its bounds and its objective."""

import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ito_envs.actions import Actions
from ito_envs.diffusion import Params
from ito_envs.dynamics import START, Dynamics, Step
from ito_envs.env import DiffusionEnv
from ito_envs.probing import check_many_copies
from ito_envs.problems import DoubleWellEnv
from ito_envs.purity import WATCHERS, layers, obstacle
from ito_envs.simulator import NormalNoise

_REMEMBERED = 8
_models: dict[Any, "Model"] = {}


class Unsolvable(ValueError):
    """The environment's optimum cannot be computed. The message gives the reason."""


class Hopeless(Unsolvable):
    """A refusal that no other method would change."""


class Refuted(Exception):
    """A policy has shown that a solution is wrong. The message says how."""


@dataclass(frozen=True, eq=False)
class Model:
    """A control problem on its own time grid. Every method takes a batch, with one row per state.

    `steps` is the number of steps to the horizon, or None. `start` is a typical first state.
    A sum of independent copies has the model of one in `coordinate`. `memory` keeps what was costly to find.
    """

    dynamics: Dynamics
    params: Params
    start: np.ndarray
    actions: Actions
    steps: int | None
    metadata: dict[str, Any]
    stated_plain: Callable[[np.ndarray], np.ndarray] | None
    coordinate: "Model | None" = None
    memory: dict[Any, Any] = field(default_factory=dict)

    @property
    def dt(self) -> float:
        return self.metadata["dt"]

    @property
    def discount(self) -> float:
        """The factor per step."""
        return math.exp(-self.metadata["discount_rate"] * self.dt)

    @property
    def ergodic(self) -> bool:
        return self.metadata["objective"] == "ergodic"

    @property
    def low(self) -> np.ndarray:
        return self.actions.low

    @property
    def high(self) -> np.ndarray:
        return self.actions.high

    @property
    def rest(self) -> np.ndarray:
        return self.actions.rest

    @property
    def controls(self) -> int:
        """The entries of an action that a search must tune."""
        return 0 if self.actions.choices is not None else len(self.low) - self.actions.stops

    @cached_property
    def on_dates(self) -> "Model":
        """With the exit watched only at the ends of steps. Far from it this is the same problem, and quicker."""
        return replace(self, dynamics=replace(self.dynamics, watches_path=False), memory={})

    @cached_property
    def endless(self) -> "Model":
        """With steps that do not stop at the horizon, for a solver that holds the terminal reward as a value."""
        return replace(self, dynamics=replace(self.dynamics, horizon=None), memory={})

    @cached_property
    def changes_with_time(self) -> bool:
        rng = np.random.default_rng(0)
        noise = rng.standard_normal((64, self.dynamics.noise_size))
        states = self.starts(noise) + rng.standard_normal((64, len(self.start))) * 10 ** rng.uniform(-4, 1, (64, 1))
        actions = np.clip(rng.standard_normal((64, len(self.low))), self.low, self.high)
        counts = (0, *np.geomspace(1, 1e7, 64).round().tolist())
        with np.errstate(all="ignore"):
            first, *later = (self.step(count * self.dt, states, actions, noise) for count in counts)
        return not all(
            np.array_equal(getattr(step, name), getattr(first, name), equal_nan=True)
            for step in later
            for name in ("state", "reward", "terminated")
        )

    def with_multiplier(self, multiplier: float) -> "Model":
        return replace(self, params={**self.params, "multiplier": multiplier})

    def merged(self, span: int) -> "Model":
        """The same diffusion in steps that are `span` times as long."""
        if span == 1:
            return self
        dt, steps = self.dt * span, self.steps and self.steps // span
        return replace(
            self, params={**self.params, "dt": dt}, metadata={**self.metadata, "dt": dt}, steps=steps, memory={}
        )

    def starts(self, noise: np.ndarray) -> np.ndarray:
        return np.array(np.broadcast_to(self.dynamics.start(self.params, noise), (len(noise), len(self.start))))

    def step(self, time: Any, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> Step:
        return self.dynamics.step(self.params, time, states, actions, noise)

    def branches(
        self, count: int, states: np.ndarray, actions: np.ndarray, noise: np.ndarray
    ) -> list[tuple[Any, Step]]:
        """Step number `count` with each combination of the jumps, and the probability of each."""
        return self.dynamics.branches(self.params, count * self.dt, states, actions, noise)

    def landings(self, states: np.ndarray, actions: np.ndarray) -> list[np.ndarray]:
        """For each kind of jump, where it takes these states, however rare it is."""
        dynamics, found = self.on_dates.dynamics, []
        noise = np.random.default_rng(0).standard_normal((len(states), dynamics.smooth_noise_size))
        for fired in np.eye(len(dynamics.jumps), dtype=bool).tolist():
            times = {0.0, (self.steps or 0) // 2 * self.dt}
            branches = (dynamics.branches_with(fired, self.params, time, states, actions, noise)[0] for time in times)
            rows = ((step, (p > 0) & np.logical_not(step.terminated)) for p, step in branches)
            found.append(np.vstack([step.state[live & np.isfinite(step.state.sum(axis=1))] for step, live in rows]))
        return [each for each in found if len(each)]

    def ended(self, counts: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Whether these lie at the horizon or beyond an exit."""
        exited = self.dynamics.exit is not None and self.dynamics.exit(self.params, counts * self.dt, states)
        return (counts == self.steps) | exited

    def observe(self, time: Any, states: np.ndarray) -> np.ndarray:
        return np.array(self.dynamics.observe(self.params, time, states))

    def locate(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of steps taken, which is 0 where there is no horizon, and the states."""
        time, states = self.dynamics.locate(self.params, observations)
        counts = np.broadcast_to(np.rint(np.asarray(time) / self.dt), len(observations))
        return counts.astype(int), np.asarray(states)


def innermost(env: Any) -> Any:
    """The single environment inside all wrappers and vectors."""
    if not hasattr(env, "unwrapped"):
        raise TypeError(f"env must be a Gymnasium environment, not {env!r:.80}. Make one with gymnasium.make.")
    return list(layers(env))[-1]


def _with_coordinate(model: Model) -> Model:
    one = replace(
        model,
        dynamics=replace(model.dynamics, state_size=1, brownian_size=1),
        params={**model.params, START: model.start[:1]},
        start=model.start[:1],
        actions=Actions(model.low[:1], model.high[:1]),
        memory={},
    )
    return replace(model, coordinate=one)


def _read(env: Any) -> Model:
    inner = innermost(env)
    if not isinstance(inner, DiffusionEnv):
        raise Unsolvable(f"{type(inner).__name__} is not built on an ito_envs.Diffusion, so its dynamics are unknown.")
    simulator, names = inner.simulator, ("dt", "horizon", "discount_rate", "objective", "constraint", "risk")
    if not isinstance(simulator.draw_noise, NormalNoise):
        raise Unsolvable("The noise, such as a price history, has no known law, and so there is no optimum.")
    if reason := obstacle(env, WATCHERS):
        raise Unsolvable(
            f"{reason[0].upper()}{reason[1:]}. Solve the environment inside it, or put the change into the Diffusion."
        )
    steps = simulator.horizon_steps
    if steps and any(vars(layer).get("_max_episode_steps", steps) < steps for layer in layers(env)):
        raise Unsolvable("A TimeLimit cuts the episodes short of their horizon. Remove it, or shorten the horizon.")
    model = Model(
        dynamics=simulator.dynamics,
        params=dict(simulator.params),
        start=np.asarray(simulator.dynamics.start(simulator.params, np.zeros(simulator.dynamics.noise_size))),
        actions=simulator.actions
        if simulator.actions.choices is not None
        else replace(Actions.in_space(inner.action_space), stops=simulator.actions.stops),
        steps=simulator.horizon_steps,
        metadata={name: inner.metadata.get(name) for name in names},
        stated_plain=inner.plain_policy,
    )
    if type(inner) is DoubleWellEnv and len(model.low) > 1 and len(set(model.low)) == len(set(model.high)) == 1:
        model = _with_coordinate(model)
    if model.metadata["constraint"]:  # training moves the multiplier, which is no part of the problem
        model = model.with_multiplier(model.metadata["constraint"]["target"])
    return model


def _numbers(model: Model) -> bytes:
    return pickle.dumps(
        [pickle.dumps(each) for each in (*model.params.values(), model.low, model.high, str(model.metadata))]
    )


def _some_steps(model: Model) -> bytes:
    """They tell if a function has changed through a variable that is not in `params`."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((16, model.dynamics.noise_size))
    states = model.starts(noise) + rng.standard_normal((16, len(model.start)))
    actions = np.clip(rng.standard_normal((16, len(model.low))), model.low, model.high)
    with np.errstate(all="ignore"):
        steps = [model.step(count * model.dt, states, actions, noise) for count in (0, (model.steps or 1) - 1)]
    return b"".join(np.asarray(part).tobytes() for step in steps for part in step)


def model_of(env: Any) -> Model:
    """Raises `Unsolvable` unless the pure step is all that `env` does. An unchanged `env` gets the same model."""
    model = _read(env)
    if any(_numbers(_read(each)) != _numbers(model) for each in getattr(env.unwrapped, "envs", ())):
        raise Unsolvable("The copies in this vector environment differ. Solve each one by itself.")
    try:
        check_many_copies(innermost(env).simulator, model.rest)
    except ValueError as error:
        raise Unsolvable(str(error)) from None
    key = (innermost(env), model.dynamics, id(model.stated_plain), _numbers(model), _some_steps(model))
    _models[key] = _models.pop(key, model)
    if len(_models) > _REMEMBERED:
        del _models[next(iter(_models))]
    return _models[key]
