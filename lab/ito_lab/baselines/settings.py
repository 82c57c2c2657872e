"""A baseline's settings: Stable-Baselines3's own, with its defaults, and those that fit it to a task."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

from ito_agents.core.checks import check_choice, check_count, check_number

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
_ACTION_RANGE_OF_TASK = {"mean-variance": 5.0, "linear-quadratic": 3.0}
_SB3_DISCOUNT = 0.99
_STAND_IN_RATE = 1.0  # SB3's discount, at the linear-quadratic task's dt of 0.01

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


def full_settings(name: str, metadata: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of the baseline, checked, with the defaults of this task for those not given."""
    if "gamma" in given:
        raise ValueError("Set discount_rate instead of gamma: a step is discounted by exp(-discount_rate * dt).")
    signature = inspect.signature(algorithm(name)).parameters
    defaults: dict[str, Any] = {
        "copies": 1,
        "discount_rate": _default_discount_rate(metadata),
        "action_range": _ACTION_RANGE_OF_TASK.get(metadata.get("task") or ""),
        "normalize_observations": True,
        "normalize_rewards": True,
        "net_arch": None,
        "anneal_steps": None,
        **_OWN_OF_BASELINE.get(name, {}),
        **{key: signature[key].default for key in SB3_SETTINGS[name]},
    }
    if "log_std_init" in defaults and metadata.get("task") == "linear-quadratic":
        # SB3's spread of 1 in the task's own units. Stretched over the action range, it shakes the system too hard.
        defaults["log_std_init"] = -math.log(defaults["action_range"])
    if metadata.get("constraint"):
        # Copies that end together make one update, so the paper's step for 10 episodes grows with them.
        defaults["multiplier_step_size"] = min(0.5, 0.005 * max(10, check_count("copies", given.get("copies", 1))))
    for key in given:
        check_choice(f"setting of {name}", key, defaults)
    return {**defaults, **{key: _checked(key, value, defaults[key]) for key, value in given.items()}}


def _default_discount_rate(metadata: Mapping[str, Any]) -> float:
    if "objective" not in metadata:
        return -math.log(_SB3_DISCOUNT) / time_step(metadata)
    return _STAND_IN_RATE if metadata["objective"] == "ergodic" else metadata["discount_rate"] or 0.0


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
