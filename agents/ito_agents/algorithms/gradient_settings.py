"""The settings of the paper's three agents: their defaults, and the rule that they describe."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from ito_agents.algorithms.optimizers import build_optimizer
from ito_agents.base.settings import (
    Count,
    Flag,
    NonNegative,
    Positive,
    Settings,
    build_family,
    default_families,
    family_name,
    own_part,
)
from ito_agents.core.checks import check_choice, check_output
from ito_agents.core.task import Array, Point, Task
from ito_agents.equations import path_functions as paths
from ito_agents.equations.directions import CRITIC_METHODS, Method
from ito_agents.equations.regularizers import REGULARIZERS, Regularizer
from ito_agents.equations.rules import GradientRule, MultiplierRule, PowerDecay, logarithmic_decay, no_decay
from ito_agents.families import Family

RATES = ("critic_learning_rate", "policy_learning_rate", "average_reward_learning_rate")
SMALLER_STEPS = "Try a smaller learning_rate or dt, and check that the system is stable at the start."


@dataclass(frozen=True, kw_only=True)
class StepSettings(Settings):
    """How long the steps of the parameters and of the multiplier are."""

    learning_rate: NonNegative
    schedule: str | Callable[[Array], Array] = "power"
    decay_exponent: NonNegative = 0.51
    decay_after: Positive = 1.0
    multiplier_learning_rate: NonNegative = 0.05
    multiplier_every: Count = 10


@dataclass(frozen=True, kw_only=True)
class GradientSettings(StepSettings):
    """The parts of the paper's method. Each is a built-in name or the user's own."""

    policy: Any
    critic: Any
    regularizer: Any
    critic_method: str = "orthogonality"
    critic_test: Any = "gradient"
    policy_outer_test: Any
    policy_inner_test: Any = "zero"
    trace_decay: NonNegative = 0.5
    baseline: Any = None
    scale_networks: Flag = True
    optimizer: Any = "adam"
    critic_learning_rate: NonNegative | None = None
    policy_learning_rate: NonNegative | None = None
    average_reward_learning_rate: NonNegative | None = None


_Class = TypeVar("_Class", bound=type)
_SETTINGS_HELP = """
    policy: "mean-variance", "mean-variance-moments", "constrained", "affine", "network", or a family of your own.
        Options go in a dict, as in `{"name": "network", "hidden": [64, 64]}`.
    critic: "mean-variance", "constrained", "quadratic", "network", or a family of your own.
    scale_networks: Whether networks learn in units that are measured from their data. The default is True.
    optimizer: "sgd", "adam", "rmsprop", or an optax optimiser, which brings its own step size.
    learning_rate: The step size of all parts.
    critic_learning_rate, policy_learning_rate, average_reward_learning_rate: The step size of one part.
    schedule: How the step sizes shrink: "power", "log", "constant", or a function of the number of updates.
    decay_after, decay_exponent: "power" is `max(1, clock / decay_after)^-decay_exponent`. The clock counts batches,
        or time where an online task has no horizon.
    multiplier_learning_rate: Under a constraint, the step size of the Lagrange multiplier.
    multiplier_every: The batches between its updates.
    regularizer: The form of the bonus for exploring: "entropy", "sampled", "none", or a function.
    critic_method: "orthogonality", "quadratic-identity", "quadratic-gram", or offline "martingale-loss".
    critic_test: What weighs a step's error in the critic's update: "gradient", "trace", or a function.
    policy_outer_test: The weight of a step in the policy's update: "one", "discount", or a function.
    policy_inner_test: What is added to a step's score in that update: "zero", "trace", or a function.
    trace_decay: The share of a trace that is left after one unit of time. The default is 0.5.
    baseline: What is taken from a step's error in the policy's update: None, "critic", or a function.
"""


def lists_settings(agent: _Class) -> _Class:
    """Continue the `Args` that end a class's docstring with the `GradientSettings`, so that `help` shows them."""
    agent.__doc__ = inspect.cleandoc(agent.__doc__ or "") + _SETTINGS_HELP
    return agent


def _step_defaults(task: Task, online: bool, copies: int, families: set[str | None]) -> dict[str, Any]:
    """The paper's own for its two examples. Elsewhere Adam, which does not care about the scale of rewards."""
    if families == {"mean-variance"} and task.action_size == 1:
        return {"optimizer": "sgd", "learning_rate": 0.1}
    if families == {"affine", "quadratic"} and task.name == "linear-quadratic":
        return {"optimizer": "sgd", "learning_rate": 0.001, "schedule": "log"}
    network = "network" in families
    if not online:
        # A portfolio's gradients are heavy-tailed, and its policy is slow to come back from a long step.
        if network:
            is_portfolio = task.name == "mean-variance"
            decay = {"decay_after": 50.0, "decay_exponent": 1.0} if is_portfolio else {"decay_after": 300.0}
            return {"learning_rate": 0.01, "policy_learning_rate": 0.003, **decay, "batch_size": 32,
                    "multiplier_every": 1, "multiplier_learning_rate": 0.02}  # fmt: skip
        rate = 0.01 if families <= {"mean-variance", "constrained"} else 0.03
        return {"learning_rate": rate, "decay_after": 100.0, "decay_exponent": 0.75}
    # Adam's steps have a fixed length, so more copies, which steady the direction, allow longer ones.
    rate = 0.001 * min(copies, 64) ** 0.5
    updates_per_tick = (task.horizon_steps or 200) if task.objective == "episodic" else 1 / task.dt
    is_quick = network and task.name == "linear-quadratic"  # the optimum is near, and what remains is noise
    # While the average reward lags, every increment has one sign, and a network's level runs away with it.
    tracking = {"average_reward_learning_rate": 10 * rate} if network and not is_quick else {}
    return {
        **(tracking if task.objective == "ergodic" else {}),
        "learning_rate": rate,
        "policy_learning_rate": rate * 0.3,
        "decay_after": (2_000 if is_quick else 20_000) / min(copies, 64) ** 0.5 / updates_per_tick,
        "decay_exponent": 1.0 if is_quick else 0.75,
        "multiplier_learning_rate": 0.02,
    }


def default_settings(task: Task, online: bool, copies: int, given: Mapping[str, Any]) -> dict[str, Any]:
    families = default_families(task, otherwise=("network", "network"))
    names = {family_name(given.get(role, default)) for role, default in families.items()}
    defaults = {
        **families,
        "regularizer": task.regularizer,
        "policy_outer_test": "one" if task.objective != "episodic" and (online or "network" in names) else "discount",
        "initial_multiplier": task.target,
        "multiplier_every": 1 if online else 10,
        **_step_defaults(task, online, copies, names),
    }
    if "learning_rate" in given:
        defaults.update(dict.fromkeys(RATES))
    if not isinstance(given.get("optimizer", ""), str):  # an optax optimiser brings its own step size and schedule
        defaults.update(dict.fromkeys(RATES), learning_rate=1.0, schedule="constant")
    return defaults


def build_schedule(settings: StepSettings) -> Callable[[Array], Array]:
    if callable(settings.schedule):
        return settings.schedule
    power = PowerDecay(settings.decay_exponent, settings.decay_after)
    schedules: dict[str, Any] = {"power": power, "log": logarithmic_decay, "constant": no_decay}
    return schedules[check_choice("schedule", settings.schedule, schedules)]


def build_multiplier_rule(settings: StepSettings) -> MultiplierRule:
    return MultiplierRule(settings.multiplier_learning_rate, settings.multiplier_every)


def _path_function(name: str, value: Any, built_in: Mapping[str, Any]) -> paths.PathFunction | None:
    if isinstance(value, str):
        return built_in[check_choice(name, value, built_in)]
    if callable(value) and not hasattr(value, "apply"):
        return paths.Memoryless(value, with_gradient=name != "policy_outer_test")
    return own_part(name, value)


def _critic_as_baseline(point: Point, value: Array) -> Array:
    return value


@dataclass(frozen=True)
class _OwnBaseline:
    function: Callable[[Point], Array]

    def __call__(self, point: Point, value: Array) -> Array:
        return check_output("baseline", self.function(point))


def _baseline(value: Any) -> Callable[[Point, Array], Array] | None:
    if value is None or callable(value):
        return value and _OwnBaseline(value)
    check_choice("baseline", value, ("critic",))
    return _critic_as_baseline


def distribution_type(task: Task, policy: Family) -> type:
    """What the policy returns, found by tracing it."""
    kinds = []

    def trace(params: Any, state: Array) -> None:
        kinds.append(type(policy.apply(params, Point(task, state.sum(), state, state.sum()))))

    jax.eval_shape(trace, policy.init(task, np.random.default_rng(0)), np.zeros(task.state_size))
    return kinds[0]


def _regularizer(value: Any, task: Task, policy: Family) -> Regularizer:
    if callable(value):
        return value
    name = check_choice("regularizer", "none" if value is None else value, REGULARIZERS)
    if name == "entropy" and not hasattr(distribution_type(task, policy), "entropy"):
        name = "sampled"  # a squashed Gaussian's entropy has no closed form, and -log pi has the same mean
    return REGULARIZERS[name]


def _method(task: Task, online: bool, settings: GradientSettings) -> Method:
    critic_method = check_choice("critic_method", settings.critic_method, CRITIC_METHODS)
    if critic_method == "martingale-loss" and (online or settings.critic_test != "gradient"):
        raise ValueError(
            "The martingale loss needs whole episodes and has no test function. Use it with OfflineActorCritic and "
            "critic_test='gradient', or choose critic_method='orthogonality'."
        )
    decay = settings.trace_decay
    if decay > 1:
        raise ValueError(f"trace_decay is the share of a trace left after one unit of time: at most 1, not {decay:g}.")
    discount = paths.Memoryless(paths.discount, with_gradient=False) if task.discount_rate else None
    xi, eta, zeta = (
        _path_function(name, getattr(settings, name), built_in)
        for name, built_in in (
            ("critic_test", {"gradient": None, "trace": paths.GradientTrace(decay)}),
            ("policy_outer_test", {"one": None, "discount": discount}),
            ("policy_inner_test", {"zero": None, "trace": paths.ScoreTrace(decay)}),
        )
    )
    policy = build_family("policy", settings.policy)
    return Method(
        task=task,
        policy=policy,
        critic=build_family("critic", settings.critic),
        regularizer=_regularizer(settings.regularizer, task, policy),
        critic_method=critic_method,
        critic_test=xi,
        policy_outer_test=eta,
        policy_inner_test=None if zeta is None else paths.Lagged(zeta),
        baseline=_baseline(settings.baseline),
    )


def build_rule(task: Task, online: bool, settings: GradientSettings) -> GradientRule:
    def rate(own: float | None, fallback: float) -> float:
        return fallback if own is None else own

    critic_rate = rate(settings.critic_learning_rate, settings.learning_rate)
    average_rate = rate(settings.average_reward_learning_rate, critic_rate)
    clock = "time" if online and task.objective != "episodic" else "batches"
    method = _method(task, online, settings)
    return GradientRule(
        method=method,
        optimizer=build_optimizer(settings.optimizer, task, method.policy),
        critic_learning_rate=critic_rate,
        policy_learning_rate=rate(settings.policy_learning_rate, settings.learning_rate),
        average_reward_learning_rate=average_rate * (task.objective == "ergodic"),
        schedule=build_schedule(settings),
        clock="updates" if callable(settings.schedule) else clock,
        multiplier=build_multiplier_rule(settings),
    )
