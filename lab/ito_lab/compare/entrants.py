"""Who takes part in a comparison, and with which settings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ito_agents.core.checks import check_choice
from ito_lab.agents import AGENTS, BASELINES, default_agent, paper_agent
from ito_lab.files import read_versioned_json

TUNED_FILE = Path(__file__).with_name("tuned.json")
TUNED_FORMAT_VERSION = 1
UNTUNED = "-default"

_VARIANTS = {"ppo-linear": ("ppo", {"net_arch": {"pi": [], "vf": [64, 64]}})}
NAMES = ("paper", *AGENTS, *_VARIANTS)


@dataclass(frozen=True)
class Entrant:
    """`name` labels the rows, `agent` is what `make_agent` takes, and `origin` says where the settings come from."""

    name: str
    agent: str
    settings: dict[str, Any]
    origin: str


def default_names(metadata: Mapping[str, Any], continuous_actions: bool) -> list[str]:
    """Each kind of agent that can learn this task."""
    ours = []
    if metadata.get("dt") is not None:
        ours = ["newton", "paper", "network"] if default_agent(metadata, {}) == "newton" else ["network"]
    return [*ours, "ppo", "ppo-linear", "sac" if continuous_actions else "a2c"]


def full_name(name: str, metadata: Mapping[str, Any]) -> str:
    """Check a name, and replace `paper` by that of the paper's agent for this task."""
    base = check_choice("agent", name.removesuffix(UNTUNED), NAMES)
    return name.replace("paper", paper_agent(metadata)) if base == "paper" else name


def untuned(name: str) -> tuple[str, dict[str, Any]]:
    """The agent behind a name, and the settings that the name itself stands for."""
    base = name.removesuffix(UNTUNED)
    return _VARIANTS.get(base, (base, {}))


def entrant(name: str, metadata: Mapping[str, Any], steps: int, given: Mapping[str, Any] | None = None) -> Entrant:
    """The settings are the tuned ones if this task has any and the name does not end in `-default`, then `given`."""
    agent, settings = untuned(name)
    task = read_versioned_json(TUNED_FILE, TUNED_FORMAT_VERSION)["tasks"].get(metadata.get("task"))
    tuned = task["agents"].get(name) if task else None
    if tuned is not None and agent in BASELINES:
        tuned = at_time_step(agent, tuned, task["dt"] / metadata["dt"], steps)
    elif tuned is not None and "copies" in tuned:  # the same number of updates, each from as much simulated time
        copies = max(1, round(tuned["copies"] * task["dt"] / metadata["dt"]))
        tuned = {**tuned, "copies": copies, "decay_after": tuned["decay_after"] * tuned["copies"] / copies}
    origin = "given" if given else "default" if tuned is None else "tuned"
    return Entrant(name, agent, {**settings, **(tuned or {}), **(given or {})}, origin)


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
