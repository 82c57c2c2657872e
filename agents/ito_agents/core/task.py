"""All that an agent may know about an environment: its spaces and its metadata."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import check_choice, check_count, check_number

Array = Any  # a NumPy or a JAX array
Tree = Any  # arrays in nested dicts, tuples and lists

_WRAP = "Wrap it: ito_wrappers.ContinuousTime(env, dt=..., discount_rate=...)."
_IF_IT_ENDS = 'If its episodes terminate, put "objective": "episodic" in its metadata, or give it a discount_rate.'
_AGENT_FOR = {
    "episodic": "OfflineActorCritic or OnlineActorCritic (--agent offline or online).",
    "discounted": "OnlineActorCritic or OfflineActorCritic (--agent online or offline).",
    "ergodic": f"ErgodicActorCritic (--agent ergodic). {_IF_IT_ENDS}",
}
_MOST_ENTRIES = 1_000_000  # of an observation or an action


@dataclass(frozen=True)
class Task:
    """A control problem as an agent sees it. Agents build one from their environment.

    Build one yourself for a live system that is no `gym.Env`: `Task(dt=0.01, observation_size=1, action_size=1)`.

    Args:
        dt: The length of a step, or the typical one if they differ.
        observation_size: The number of entries in an observation.
        action_size: The number of entries in an action, or of choices if actions are discrete.
        objective: "episodic", "discounted", or "ergodic" for the long-run average reward.
        horizon: The time at which every episode has ended, if there is one.
        discount_rate: The discount per unit of time.
        temperature: The weight of the entropy bonus.
        regularizer: The form of that bonus: "entropy", "sampled" or "none".
        time_index: The entry of the observation that is the time, if there is one.
        target: The mean that a constraint asks of one entry at the end of an episode.
        target_index: That entry of the observation.
        name: "mean-variance" or "linear-quadratic" chooses the paper's families and settings.
        action_shape: The shape of an action. By default it is flat.
        action_low: The lower bound of each entry of an action, or None.
        action_high: The upper bound, likewise.
        first_choice: For discrete actions, the first of the `action_size` consecutive whole numbers.
        action_dtype: The name of the NumPy type of the actions that `predict` returns.
        observation_shape: The shape of an observation. By default it is flat.
        observation_low: The lower bound of each entry of an observation, or None.
        observation_high: The upper bound, likewise.
        history_steps: If episodes replay recorded data, the number of steps in it.
        ordered_episodes: Whether they replay it in order.
        can_stop: Whether the last entry of an action, above a half, ends the episode at once.
        risk_level: If the objective is an expected shortfall, its level. The last entry of an observation is then
            the reward so far.
    """

    dt: float
    observation_size: int
    action_size: int
    objective: str = "ergodic"
    horizon: float | None = None
    discount_rate: float = 0.0
    temperature: float = 0.1
    regularizer: str = "entropy"
    time_index: int | None = None
    target: float | None = None
    target_index: int | None = None
    name: str | None = None
    action_shape: tuple[int, ...] | None = None
    action_low: tuple[float, ...] | None = None
    action_high: tuple[float, ...] | None = None
    first_choice: int | None = None
    action_dtype: str = "float64"
    observation_shape: tuple[int, ...] | None = None
    observation_low: tuple[float, ...] | None = None
    observation_high: tuple[float, ...] | None = None
    # Which data an environment replays changes no equation, so it must not cause a compilation.
    history_steps: int | None = field(default=None, compare=False)
    ordered_episodes: bool = field(default=False, compare=False)
    can_stop: bool = False
    risk_level: float | None = None

    def __post_init__(self) -> None:
        check_number("dt", self.dt, above=0)
        check_number("discount_rate", self.discount_rate, at_least=0)
        check_number("temperature", self.temperature, at_least=0)
        check_choice("objective", self.objective, ("episodic", "discounted", "ergodic"))
        if self.horizon is not None:
            check_number("horizon", self.horizon, at_least=self.dt)
            if self.objective != "episodic":
                raise ValueError(f"A task with a horizon needs objective='episodic', not {self.objective!r}.")
        for name in ("observation_size", "action_size"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
            if getattr(self, name) > _MOST_ENTRIES:
                raise ValueError(f"{name} is {getattr(self, name):,}, and the limit is {_MOST_ENTRIES:,}.")
        if (self.objective == "discounted") != (self.discount_rate > 0) and self.objective != "episodic":
            raise ValueError("A discounted objective needs a positive discount_rate, and an ergodic one needs zero.")
        if self.target is not None and (self.objective != "episodic" or self.target_index is None):
            raise ValueError("A constraint needs an episodic objective, and the index of the entry that it is on.")
        for name, index in (("time_index", self.time_index), ("the constraint's state_index", self.target_index)):
            if index is not None and not 0 <= index < self.observation_size:
                raise ValueError(f"{name} is {index}, but the observation has {self.observation_size} entries.")
        for kind, size in (("action", self.action_size), ("observation", self.observation_size)):
            shape = getattr(self, f"{kind}_shape")
            object.__setattr__(self, f"{kind}_shape", (size,) if shape is None else tuple(shape))
            for name, default in ((f"{kind}_low", -math.inf), (f"{kind}_high", math.inf)):
                bound = default if getattr(self, name) is None else getattr(self, name)
                object.__setattr__(self, name, tuple(np.broadcast_to(np.array(bound, dtype=float), size).tolist()))

    @property
    def is_discrete(self) -> bool:
        """Whether an action is one of several choices."""
        return self.first_choice is not None

    @property
    def has_multiplier(self) -> bool:
        """Whether the objective has an outer number: a constraint's multiplier, or a shortfall's threshold."""
        return self.target is not None or self.risk_level is not None

    @property
    def state_size(self) -> int:
        """The number of entries in an observation, without the time."""
        return self.observation_size - (self.time_index is not None)

    @property
    def horizon_steps(self) -> int | None:
        """The horizon in steps of `dt`, or None."""
        return None if self.horizon is None else round(self.horizon / self.dt)

    @property
    def target_state_index(self) -> int:
        """Where the constrained entry stands once time is taken out of the observation."""
        assert self.target_index is not None
        return self.target_index - (self.time_index is not None and self.time_index < self.target_index)

    def split(self, observations: Array, elapsed: Array) -> tuple[Array, Array]:
        """Part observations into the time and the state.

        Args:
            observations: Of shape `(..., observation_size)`.
            elapsed: The time to report if the observation holds none.

        Returns:
            The time `(...)` and the state `(..., state_size)`.
        """
        if self.time_index is None:
            return elapsed, observations
        others = [index for index in range(self.observation_size) if index != self.time_index]
        return observations[..., self.time_index], observations[..., np.array(others, dtype=int)]

    def clip(self, actions: Array) -> Array:
        """Returns `actions` as they are carried out, within the bounds. Agents learn from the ones they drew."""
        if self.is_discrete or not np.isfinite(np.array([self.action_low, self.action_high])).any():
            return actions
        return actions.clip(np.array(self.action_low), np.array(self.action_high))

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        """Returns a member of the action space for each row of drawn `actions`."""
        if self.is_discrete:
            return actions.argmax(axis=-1) + self.first_choice
        actions = self.clip(actions) if np.dtype(self.action_dtype).kind == "f" else np.rint(self.clip(actions))
        return actions.astype(self.action_dtype).reshape(len(actions), *self.action_shape or ())

    def differences(self, other: "Task") -> list[str]:
        """Returns a phrase for each field in which `other` differs."""
        names = [entry.name for entry in fields(self) if entry.compare]
        pairs = ((name, getattr(self, name), getattr(other, name)) for name in names)
        return [f"{name} is {theirs!r}, not {ours!r}" for name, ours, theirs in pairs if ours != theirs]


def check_objective(agent: str, task: Task, objectives: tuple[str, ...], abilities: tuple[str, ...] = ()) -> None:
    if need := unmet_need(task, abilities):
        raise ValueError(
            f"{agent} does not take {need}. If the equations are known, use plan (itogym solve). Otherwise use "
            "FittedActorCritic (--agent fitted), or for discrete actions Stable-Baselines3 (--agent ppo)."
        )
    if task.objective not in objectives:
        raise ValueError(
            f"{agent} cannot learn a task whose objective is {task.objective}. Use {_AGENT_FOR[task.objective]}"
        )


def unmet_need(task: Task, abilities: tuple[str, ...]) -> str | None:
    """What `task` asks of an agent beyond its `abilities`, if anything."""
    needs = {"stopping": task.can_stop, "expected shortfall": task.risk_level is not None}
    return next((name for name, is_needed in needs.items() if is_needed and name not in abilities), None)


def ergodic_termination() -> ValueError:
    """The error for a step that terminates an episode of an ergodic task."""
    return ValueError(
        "An episode terminated, but the task has no horizon or discount, so it was taken as ergodic: one that never "
        f"ends, and is judged by its long-run average reward. {_IF_IT_ENDS}"
    )


def at_temperature(task: Task, temperature: float | None) -> Task:
    """`task` with an entropy bonus of this weight. None leaves it as it is."""
    if temperature is None:
        return task
    temperature = check_number("temperature", temperature, at_least=0)
    regularizer = "entropy" if task.regularizer == "none" and temperature else task.regularizer
    return replace(task, temperature=temperature, regularizer=regularizer)


def on_data_of(learnt: Task, offered: Task) -> Task:
    """The task of an agent that has learnt `learnt`, and now gets an environment whose task is `offered`.

    The agent keeps its action bounds where the environment's are wider: a network's actions depend on them.
    """
    bounds: dict[str, Any] = {"action_low": learnt.action_low, "action_high": learnt.action_high}
    if offered.action_size == learnt.action_size:
        corners = np.array(list(bounds.values()))
        if (offered.clip(corners) == corners).all():
            offered = replace(offered, **bounds)
    if offered.temperature == 0 and offered.regularizer == "none":
        offered = replace(offered, regularizer=learnt.regularizer)
    if differences := learnt.differences(offered):
        raise ValueError(
            f"This environment is not the task that the agent learnt: {'; '.join(differences)}. "
            "Pass a matching one, or none if you only want to predict."
        )
    return offered


def read_task(env: Any) -> Task:
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise ValueError(f"env must be a Gymnasium environment, such as gym.make('MeanVariance-v0'), not {env!r:.80}.")
    metadata = env.metadata
    if metadata.get("dt") is None:
        raise ValueError(f"The environment has no 'dt' in its metadata, so its time step is unknown. {_WRAP}")
    is_vector = isinstance(env, gym.vector.VectorEnv)
    observations = env.single_observation_space if is_vector else env.observation_space  # type: ignore[union-attr]
    actions = env.single_action_space if is_vector else env.action_space  # type: ignore[union-attr]
    if not isinstance(observations, gym.spaces.Box):
        raise ValueError(f"Observations must be a Box, not {observations}. Use gymnasium.wrappers.FlattenObservation.")
    action_fields: dict[str, Any]
    if isinstance(actions, gym.spaces.Discrete):
        action_fields = {"action_size": int(actions.n), "first_choice": int(actions.start)}
    elif isinstance(actions, gym.spaces.Box):
        action_fields = {**_box_fields("action", actions), "action_dtype": str(actions.dtype)}
    else:
        raise ValueError(f"Actions must be a Box or Discrete, not {actions}. Use gymnasium.wrappers.TransformAction.")

    horizon, discount_rate = metadata.get("horizon"), metadata.get("discount_rate") or 0.0
    regularizer = metadata.get("regularizer") or {"name": "none", "temperature": 0.0}
    constraint, history = metadata.get("constraint") or {}, metadata.get("history") or {}
    return Task(
        dt=metadata["dt"],
        objective=metadata.get("objective")
        or ("episodic" if horizon else "discounted" if discount_rate else "ergodic"),
        horizon=horizon,
        discount_rate=discount_rate,
        temperature=regularizer.get("temperature", 0.0),
        regularizer=regularizer.get("name", "entropy"),
        time_index=metadata.get("time_index"),
        target=constraint.get("target"),
        target_index=constraint.get("state_index"),
        name=metadata.get("task"),
        history_steps=history.get("steps"),
        ordered_episodes=history.get("windows") == "sequential",
        can_stop=bool(metadata.get("can_stop")),
        risk_level=(metadata.get("risk") or {}).get("level"),
        **_box_fields("observation", observations),
        **action_fields,
    )


def _box_fields(kind: str, box: gym.spaces.Box) -> dict[str, Any]:
    return {
        f"{kind}_size": box.low.size,
        f"{kind}_shape": box.shape,
        f"{kind}_low": box.low.ravel(),
        f"{kind}_high": box.high.ravel(),
    }


@dataclass(frozen=True)
class Point:
    """Where a policy, critic or test function is evaluated.

    Args:
        task: The problem.
        time: One number.
        state: The observation without the time, of shape `(n,)`.
        multiplier: The constraint's Lagrange multiplier.
        last_dt: For a test function, the length of the step that led here. At a start it is the task's `dt`.
    """

    task: Task
    time: Array
    state: Array
    multiplier: Array
    last_dt: Array = None

    @property
    def time_left(self) -> Array:
        """The time until the horizon."""
        if self.task.horizon is None:
            raise ValueError("This task has no horizon, so a point has no time_left. Use point.time.")
        return self.task.horizon - self.time

    @property
    def gap(self) -> Array:
        """The constrained entry of the state less the multiplier: x - w."""
        return self.state[self.task.target_state_index] - self.multiplier

    @property
    def observation(self) -> Array:
        """The state with the time in its place, flat."""
        index = self.task.time_index
        if index is None:
            return self.state
        return jnp.concatenate([self.state[:index], jnp.reshape(self.time, 1), self.state[index:]])
