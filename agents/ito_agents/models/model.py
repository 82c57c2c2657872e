"""What a planner needs to know of a system."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import gymnasium as gym
import jax
import numpy as np

from ito_agents.core.checks import check_count, check_number
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array, Task, Tree
from ito_agents.models.environment import ModelEnv
from ito_agents.models.tracing import check_traceable


class Step(NamedTuple):
    """What one step of a `Model` does.

    Args:
        state: The state that it reaches.
        reward: The amount that it earns: a rate times the step's length, plus any lump sum.
        terminated: Whether the episode ends here. It ends at the horizon in any case.
        dt: The step's length, if that is not the model's own.
        shock: What the noise added to the state and to the reward, as a pair whose means are zero. A plan takes them
            out, to need fewer paths. By default it finds them by a second step under the opposite noise.
    """

    state: Array
    reward: Array
    terminated: Array = False
    dt: Array = None
    shock: tuple[Array, Array] | None = None


class Visits(NamedTuple):
    """Steps of a model, along one axis."""

    time: np.ndarray
    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray

    def at(self, index: Any) -> "Visits":
        return Visits(*(column[index] for column in self))


class Front(NamedTuple):
    """A `filter` that stands before a model, and the `task` that the sensors show."""

    task: Task
    filter: Tree


class Identity:
    """Compiled code is looked up by this, so it is shared only while the `owner` is the very same object."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.owner is self.owner

    def __hash__(self) -> int:
        return id(self.owner)


class Model(ABC):
    """A system that can be simulated and planned on. Define `start` and `step`, as pure functions of JAX arrays.

    Each method sees one path. All randomness comes from `noise`, a vector of standard normal numbers.

    Args:
        dt: The length of a step.
        action_low: The lower bound of each entry of an action. It may be `-math.inf`.
        action_high: The upper bound, likewise.
        noise_size: How many random numbers a start or a step takes.
        horizon: The time at which every episode has ended, if there is one. The observation then begins with the time.
        discount_rate: The discount per unit of time.
        objective: By default "episodic" with a horizon, "discounted" with a discount, and otherwise "ergodic".

    Attributes:
        task: The spaces and the objective, as a `Task`.
        visited: States and actions that are known to matter, such as those of the data. By default a plan looks for
            them itself.
        front: The filter before a fitted model, if it has one. Its `task` is then that behind the filter.
        has_smooth_reward: True promises that the reward has no step in the state, which saves a plan some time.
        must_settle: True has a plan refine where its paths come to rest. It needs a discount, and no jumps or exits.
    """

    visited: Visits | None = None
    front: Front | None = None
    start_time = 0.0
    has_smooth_reward = False
    must_settle = False

    def __init__(
        self,
        *,
        dt: float,
        action_low: float | Sequence[float],
        action_high: float | Sequence[float],
        noise_size: int = 1,
        horizon: float | None = None,
        discount_rate: float = 0.0,
        objective: str | None = None,
    ) -> None:
        low, high = (np.atleast_1d(np.asarray(bound, dtype=float)) for bound in (action_low, action_high))
        if low.ndim != 1 or low.shape != high.shape or not (low <= high).all():
            raise ValueError("action_low and action_high need one entry for each action, and low may not pass high.")
        steps = check_number("horizon", horizon or dt) / check_number("dt", dt, above=0)
        if not math.isclose(steps, round(steps), rel_tol=1e-6):
            raise ValueError(f"The horizon is {steps:.6g} steps of dt. Make that a whole number.")
        self.noise_size = check_count("noise_size", noise_size)
        self._given: dict[str, Any] = {
            "dt": dt,
            "action_size": len(low),
            "action_low": low,
            "action_high": high,
            "horizon": horizon,
            "time_index": None if horizon is None else 0,
            "discount_rate": discount_rate,
            "objective": objective or ("episodic" if horizon else "discounted" if discount_rate else "ergodic"),
        }

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[Any, Any]:
        """Returns the arrays that compiled code takes as inputs, and all else. By default everything is compiled in."""
        return (), Identity(self)

    @classmethod
    def tree_unflatten(cls, others: Any, arrays: Any) -> Self:
        """Returns the model that `tree_flatten` parted into `arrays` and `others`."""
        return others.owner

    @cached_property
    @in_float64
    def task(self) -> Task:
        if not hasattr(self, "_given"):
            raise ValueError(f"{type(self).__name__}.__init__ must call super().__init__(dt=..., action_low=..., ...).")
        seen = jax.numpy.asarray(self.observe(jax.numpy.asarray(self.start(jax.numpy.zeros(self.noise_size)))))
        if seen.ndim != 1:
            raise ValueError(
                f"start and observe must return a vector, such as jnp.array([0.0]), not shape {seen.shape}."
            )
        size = len(seen) + (self._given["horizon"] is not None)
        return Task(observation_size=size, temperature=0.0, regularizer="none", **self._given)

    @abstractmethod
    def start(self, noise: Array) -> Array:
        """Returns the first state of an episode, a vector. It may depend on `noise`."""

    @abstractmethod
    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Step:
        """Returns the `Step` from `state` at `time`, under an `action` within its bounds and this `noise`."""

    def observe(self, state: Array) -> Array:
        """Returns what a policy sees of `state`, apart from the time. By default that is all of it."""
        return state

    def final_reward(self, state: Array) -> Array:
        """Returns what reaching the horizon in `state` pays. By default that is nothing."""
        return 0.0

    def branches(self, time: Array, state: Array, action: Array, noise: Array) -> Sequence[tuple[Array, Step]]:
        """Returns the ways in which `step` may go from `time`, `state`, `action` and `noise`, each after its chance.

        The gradient of a path misses how the chance of a jump depends on the state and the action. So list the step
        without a jump first, and then each jump. Together they must have the law of `step`, which is the default.
        """
        return [(1.0, self.step(time, state, action, noise))]

    @property
    def step_length(self) -> Array:
        """The usual length of a step. It is the task's `dt`, unless this model takes several of those at once."""
        return self.task.dt

    def merged(self, steps: int) -> "Model":
        """Returns the same system with up to so many `steps` taken at once. By default none are."""
        return self

    @property
    def trusted_actions(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest actions for which the model holds. By default they are the bounds."""
        return np.array(self.task.action_low), np.array(self.task.action_high)

    @property
    def trusted_states(self) -> tuple[Array, Array]:
        """The lowest and the highest states for which it holds. By default it holds for all."""
        return -np.inf, np.inf

    def variant(self, rng: np.random.Generator) -> "Model":
        """Returns another model that the data allow, drawn by `rng`. One that is known exactly returns itself."""
        return self

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Returns `count` first states, drawn by `rng`."""
        return np.array(jax.vmap(self.start)(rng.standard_normal((count, self.noise_size))), dtype=float)

    def observed(self, states: np.ndarray) -> np.ndarray:
        """Returns what `observe` makes of each row of `states`."""
        return states if type(self).observe is Model.observe else np.asarray(jax.vmap(self.observe)(states))

    def as_env(self, *, truncate_after: float | None = None) -> gym.Env[np.ndarray, np.ndarray]:
        """Returns a Gymnasium environment that simulates this model, and cuts episodes at the time `truncate_after`."""
        check_traceable(self)
        return ModelEnv(self, truncate_after)


class Parameterised(Model):
    """Compiled code takes the attribute that `_arrays` names as its input. Copies with the same `_key` share it."""

    _arrays: ClassVar[str]
    _key: Identity

    def tree_flatten(self) -> tuple[Any, Any]:
        return (getattr(self, self._arrays),), self._key

    @classmethod
    def tree_unflatten(cls, others: Any, arrays: Any) -> Self:
        model = copy.copy(others.owner)
        setattr(model, cls._arrays, *arrays)
        return model
