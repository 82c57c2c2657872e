"""A baseline's settings: Stable-Baselines3's own, with its defaults, and those that fit it to a task."""

import inspect
import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from gymnasium.spaces import Box, flatdim

from ito_agents.core.checks import check_choice, check_count, check_number
from ito_lab.problems import Problem

_ON_POLICY = ("learning_rate", "n_steps", "gae_lambda", "ent_coef", "vf_coef", "max_grad_norm", "normalize_advantage")
_OFF_POLICY = ("learning_rate", "buffer_size", "learning_starts", "batch_size", "tau", "train_freq", "gradient_steps")
SB3_SETTINGS = {
    "ppo": (*_ON_POLICY, "batch_size", "n_epochs", "clip_range", "target_kl", "use_sde", "sde_sample_freq"),
    "a2c": (*_ON_POLICY, "use_rms_prop", "use_sde", "sde_sample_freq"),
    "sac": (*_OFF_POLICY, "n_steps", "ent_coef", "target_entropy", "use_sde", "sde_sample_freq"),
    "td3": (*_OFF_POLICY, "n_steps", "policy_delay", "target_policy_noise", "target_noise_clip"),
}
BASELINES = tuple(SB3_SETTINGS)

_OWN_OF_BASELINE = {"ppo": {"log_std_init": 0.0}, "a2c": {"log_std_init": 0.0}, "td3": {"action_noise": 0.1}}
_SB3_DISCOUNT = 0.99
MOST_WEIGHTS = 10_000_000  # of one network
MOST_KEPT_NUMBERS = 200_000_000  # in a rollout, a replay buffer or one layer's output for a minibatch

_COUNTS = {"copies", "anneal_steps", "n_steps", "batch_size", "n_epochs", "buffer_size", "train_freq", "policy_delay"}
_LEAST_OF_COUNT = {**dict.fromkeys(_COUNTS, 1), "learning_starts": 0, "gradient_steps": -1, "sde_sample_freq": -1}
_POSITIVE = {"learning_rate", "action_range", "clip_range", "tau", "max_grad_norm", "multiplier_step_size"}
_SIGNED = {"log_std_init", "target_entropy"}
_AT_MOST_ONE = {"gae_lambda", "tau"}


def algorithm(name: str) -> Any:
    import stable_baselines3

    return getattr(stable_baselines3, name.upper())


def time_step(metadata: Mapping[str, Any]) -> float:
    """Where the environment declares no time step, time is counted in steps."""
    return metadata.get("dt") or 1.0


def problem_defaults(name: str, problem: Problem, *, follows: bool = True) -> dict[str, Any]:
    """The settings that suit a problem. Only if `follows` is the range of actions fitted to its parameters."""
    preset = problem.defaults(name, action_scale=None if follows else 1.0)
    return {"action_range": problem.useful_action_range if follows and "action_range" not in preset else None, **preset}


def full_settings(name: str, problem: Problem, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of the baseline, checked, with the defaults of this problem for those not given."""
    metadata = problem.metadata
    if "gamma" in given:
        raise ValueError("Set discount_rate instead of gamma: a step is discounted by exp(-discount_rate * dt).")
    signature = inspect.signature(algorithm(name)).parameters
    defaults: dict[str, Any] = {
        "copies": 1,
        "discount_rate": _default_discount_rate(metadata),
        "normalize_observations": True,
        "normalize_rewards": True,
        "net_arch": None,
        "anneal_steps": None,
        **_OWN_OF_BASELINE.get(name, {}),
        **{key: signature[key].default for key in SB3_SETTINGS[name]},
        **problem_defaults(name, problem, follows="action_range" not in given),
    }
    if metadata.get("constraint"):
        # Copies that end together make one update, so the paper's step for 10 episodes grows with them.
        defaults["multiplier_step_size"] = min(0.5, 0.005 * max(10, check_count("copies", given.get("copies", 1))))
    if metadata.get("dt") and metadata.get("horizon") is None and isinstance(problem.env.observation_space, Box):
        defaults["restart_runaways"] = True
    for key in given:
        check_choice(f"setting of {name}", key, defaults)
    settings = {**defaults, **{key: _checked(key, value, defaults[key]) for key, value in given.items()}}
    _check_sizes(settings, problem.env)
    return settings


def _check_sizes(settings: Mapping[str, Any], env: Any) -> None:
    observed, actions = flatdim(env.observation_space), flatdim(env.action_space)
    layers = settings["net_arch"] or [256, 256]
    networks = list(layers.values()) if isinstance(layers, Mapping) else [layers]
    for widths in networks:
        if (weights := sum(a * b for a, b in pairwise([observed, *widths, actions]))) > MOST_WEIGHTS:
            raise ValueError(
                f"net_arch gives a network of {weights:,} weights, and the limit is {MOST_WEIGHTS:,}. Use fewer units."
            )
    row, units = 2 * observed + actions + 3, max(map(sum, networks), default=0) + 1
    rollout = settings["n_steps"] * settings["copies"]
    if "buffer_size" in settings:
        batch = settings["batch_size"]
        kept = {"buffer_size": settings["buffer_size"] * row, "n_steps": batch * settings["n_steps"] * row}
    else:
        batch = min(rollout, settings.get("batch_size", rollout))
        kept = {"n_steps": rollout * row}
    for key, numbers in {**kept, "batch_size" if "batch_size" in settings else "copies": batch * units}.items():
        if numbers > MOST_KEPT_NUMBERS:
            raise ValueError(
                f"{key}={settings[key]:,} would keep {numbers:.3g} numbers in memory, and the limit is "
                f"{MOST_KEPT_NUMBERS:.3g}. Lower it."
            )


def _default_discount_rate(metadata: Mapping[str, Any]) -> float:
    """SB3 cannot learn a long-run average, so its usual discount stands in for one."""
    if metadata.get("objective", "ergodic") == "ergodic":
        return -math.log(_SB3_DISCOUNT) / time_step(metadata)
    return 0.0 if metadata.get("risk") else metadata["discount_rate"] or 0.0  # a risk's sum is discounted already


def _checked(key: str, value: Any, default: Any) -> Any:
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise ValueError(f"{key} must be true or false, not {value!r}.")
        return value
    if value == default or (value is None and key == "action_range"):
        return value if value is None else default
    if key == "net_arch":
        return _checked_layers(value)
    if key in _LEAST_OF_COUNT:
        return check_count(key, value, _LEAST_OF_COUNT[key])
    if key == "ent_coef" and default == "auto" and isinstance(value, str) and value.startswith("auto_"):
        return value
    number = check_number(
        key, value, above=0 if key in _POSITIVE else -math.inf, at_least=-math.inf if key in _SIGNED else 0
    )
    if key in _AT_MOST_ONE and number > 1:
        raise ValueError(f"{key} must be at most 1, not {value!r}.")
    return number


def _checked_layers(value: Any) -> Any:
    if isinstance(value, Mapping):
        parts = ("pi", "vf", "qf")
        return {check_choice("part of net_arch", part, parts): _checked_layers(item) for part, item in value.items()}
    if not isinstance(value, list | tuple):
        raise ValueError(f"net_arch must list the layers' widths, such as [64,64], not {value!r}.")
    return [check_count("A width in net_arch", width) for width in value]


def at_time_step(agent: str, settings: Mapping[str, Any], ratio: float, steps: int) -> dict[str, Any]:
    """A baseline's settings for `ratio` times as many steps per unit of time, and a budget of `steps`.

    Rollouts, traces and n-step returns keep their length in time, and a unit of time keeps its gradient steps
    and SAC's entropy bonus.
    """

    def scaled(key: str, default: int = 1) -> int:
        return max(1, round(settings.get(key, default) * ratio))

    moved = {key: scaled(key) for key in ("n_steps", "learning_starts") if key in settings}
    new: dict[str, Any] = {**settings, **moved}
    if "anneal_steps" in settings:
        new["anneal_steps"] = steps
    if "gae_lambda" in settings:
        new["gae_lambda"] = round(settings["gae_lambda"] ** (1 / ratio), 6)
    if agent == "ppo" and {"batch_size", "n_steps"} <= settings.keys():
        new["batch_size"] = max(2, math.ceil(settings["batch_size"] * new["n_steps"] / settings["n_steps"]))
    if agent == "sac" and settings.get("ent_coef", "auto") != "auto":
        learnt, _, weight = str(settings["ent_coef"]).rpartition("_")  # "auto_0.01" learns it, starting from 0.01
        new["ent_coef"] = f"auto_{float(weight) / ratio:.6g}" if learnt else float(weight) / ratio
    if agent in ("sac", "td3"):
        new["train_freq"] = scaled("train_freq")
        per_step = settings.get("gradient_steps", 1) / (settings.get("train_freq", 1) * ratio)
        new["gradient_steps"] = max(1, round(per_step * new["train_freq"]))
    return new
