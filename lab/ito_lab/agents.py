"""Agents by their command-line names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

import ito_agents
from ito_lab.environments import WRAPPER_KEY, make_env, make_vector_env

_CLASSES = {
    "newton": "NewtonActorCritic",
    "offline": "OfflineActorCritic",
    "online": "OnlineActorCritic",
    "ergodic": "ErgodicActorCritic",
    "emv": "EMV",
}
BASELINES = ("ppo", "a2c", "sac", "td3")
AGENTS = (*_CLASSES, "network", *BASELINES)
_PAPER_AGENTS = {"episodic": "offline", "discounted": "online", "ergodic": "ergodic"}
_NETWORK_COPIES = 32
_SMALL_NETWORKS = {role: {"name": "network", "hidden": [16]} for role in ("policy", "critic")}
# What `network` means on the paper's two tasks: one small layer, which compiles and runs fast.
_NETWORK_SETUPS: dict[str | None, dict[str, Any]] = {
    "linear-quadratic": {
        **_SMALL_NETWORKS,
        "copies": 256,
        "optimizer": "rmsprop",
        "learning_rate": 0.03,
        "policy_learning_rate": 0.003,
        "decay_after": 5.0,
        "decay_exponent": 1.0,
    },
    "mean-variance": {
        **_SMALL_NETWORKS,
        "learning_rate": 0.03,
        "policy_learning_rate": 0.01,
        "decay_after": 20.0,
        "decay_exponent": 1.0,
        "multiplier_learning_rate": 0.1,
    },
}
PAPER_OFFLINE_STEPS = 20_000 * 128 * 252
PAPER_ERGODIC_STEPS = 100_000_000


def paper_agent(metadata: Mapping[str, Any]) -> str:
    """The paper's algorithm for this kind of task."""
    return _PAPER_AGENTS.get(metadata.get("objective") or "", "online")


def _uses_network(settings: Mapping[str, Any]) -> bool:
    families = (settings.get(role) for role in ("policy", "critic"))
    return any((family.get("name") if isinstance(family, Mapping) else family) == "network" for family in families)


def default_agent(metadata: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """Newton wherever it applies: a small Gaussian family and a positive temperature."""
    small = (metadata.get("task") or "policy" in settings) and not _uses_network(settings)
    regularizer = metadata.get("regularizer") or {}
    entropy = settings.get("regularizer", regularizer.get("name")) in ("entropy", "sampled")
    return "newton" if small and entropy and regularizer.get("temperature", 0) > 0 else paper_agent(metadata)


def default_steps(name: str, agent: Any) -> int:
    """The paper's budget for the paper's agents, and elsewhere one that takes well under a few minutes."""
    if name in BASELINES:
        return 100_000 if name in ("ppo", "a2c") else 20_000
    task = agent.task
    if name == "newton":
        # The error grows with the square of the number of actions. Steps beyond the replay's limit add little.
        share = min(max(1.0, task.action_size**2 / 8), 12.5)
        return round(512 * share) * task.horizon_steps if task.horizon_steps else round(500 * share / task.dt)
    if agent.engine == "gym":
        return 300_000
    if _uses_network(agent.settings):
        return 10_000_000
    if name in ("offline", "emv"):
        return PAPER_OFFLINE_STEPS if task.action_size == 1 else PAPER_OFFLINE_STEPS // 10
    return PAPER_ERGODIC_STEPS if name == "ergodic" else 5_040_000


def _environment(name: str, env_id: str, env_arguments: Mapping[str, Any], copies: Any) -> Any:
    env = make_env(env_id, env_arguments)
    if env.metadata.get("dt") is None:
        raise ValueError(
            f"{env_id} has no 'dt' in its metadata, so its time step is unknown. Wrap it in ContinuousTime: "
            f"""--env '{WRAPPER_KEY}={{"dt": 0.05, "discount_rate": 1}}'"""
        )
    if copies is None and name == "network" and paper_agent(env.metadata) != "offline":
        copies = _NETWORK_SETUPS.get(env.metadata.get("task"), {}).get("copies", _NETWORK_COPIES)
    elif copies is None:
        copies = 1
    if not isinstance(copies, int) or not 1 <= copies <= 65_536:
        raise ValueError(f"copies must be a whole number from 1 to 65,536, not {copies!r}.")
    return env if copies == 1 else make_vector_env(env_id, env_arguments, copies)


def make_agent(
    name: str, env_id: str, env_arguments: Mapping[str, Any], *, seed: int, settings: Mapping[str, Any]
) -> Any:
    """Besides an agent's own settings, ours take `engine`, and `copies` to learn on a vector environment."""
    if name not in AGENTS:
        raise ValueError(f"Unknown agent {name!r}. The choices are: {', '.join(AGENTS)}.")
    if "seed" in settings:
        raise ValueError("The seed is no setting of an agent. Use --seed.")
    if name in BASELINES:
        from ito_lab.baselines import Baseline

        return Baseline(name, env_id, dict(env_arguments), seed=seed, settings=dict(settings))
    env: gym.Env[Any, Any] = _environment(name, env_id, env_arguments, settings.get("copies"))
    if name == "network":
        setup = _NETWORK_SETUPS.get(env.metadata.get("task"), {"policy": "network", "critic": "network"})
        if "learning_rate" in settings:  # it stands for every rate that is not given too
            setup = {key: value for key, value in setup.items() if key != "policy_learning_rate"}
        name, settings = paper_agent(env.metadata), {**setup, **settings}
    settings = {key: value for key, value in settings.items() if key != "copies"}
    return getattr(ito_agents, _CLASSES[name])(env, seed=seed, **settings)


def load_agent(
    path: Path, name: str, env_id: str, env_arguments: Mapping[str, Any], settings: Mapping[str, Any]
) -> Any:
    """Open what `make_agent` made from the same arguments, ready to learn further."""
    if name in BASELINES:
        from ito_lab.baselines import load_baseline

        return load_baseline(path, env_id, dict(env_arguments))
    env = _environment(name, env_id, env_arguments, settings.get("copies"))
    return ito_agents.load(path, env, engine=settings.get("engine", "auto"))
