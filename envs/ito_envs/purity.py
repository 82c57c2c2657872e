"""Whether an environment's simulator may stand in for its `step` and `reset`."""

from collections.abc import Iterator
from typing import Any

from gymnasium.vector import VectorEnv

# By name, because most of these cannot be imported here.
_LIBRARIES = ("gymnasium", "ito_wrappers", "stable_baselines3")
CHECKERS = frozenset({"OrderEnforcing", "PassiveEnvChecker"})
WATCHERS = CHECKERS | {  # they watch, cut or restart an environment, and leave its problem alone
    "Autoreset", "DictInfoToList", "HumanRendering", "Monitor", "RecordEpisodeStatistics", "RecordTimeAverage",
    "RecordVideo", "RenderCollection", "SyncVectorEnv", "TimeLimit",
}  # fmt: skip


def layers(env: Any) -> Iterator[Any]:
    """The environment and everything inside it, from the outside in, and on into the first copy of a vector."""
    while env is not None:
        yield env
        if _stepper(env) and not isinstance(env, VectorEnv):
            return
        copies = getattr(env, "envs", None) if env is getattr(env, "unwrapped", None) else None
        env = copies[0] if copies else vars(env).get("env", vars(env).get("single_env"))


def _stepper(layer: Any) -> type | None:
    """Our class whose `step` and `reset` follow the simulator, if `layer` is of one."""
    ours = (kind for kind in type(layer).__mro__ if kind.__module__.startswith("ito_envs."))
    return next((kind for kind in ours if "move_to" in vars(kind)), None)


def obstacle(env: Any, allowed: frozenset[str] = CHECKERS) -> str | None:
    """Why the simulator would not do what `env` does, or None. Wrappers of the `allowed` names do not count."""
    if not _stepper((found := list(layers(env)))[-1]):
        return f"{type(found[-1]).__name__} is not built on an ito_envs.Diffusion, so its dynamics are unknown"
    for layer in found:
        kind, stepper = type(layer), _stepper(layer)
        if stepper is None and (kind.__module__.split(".")[0] not in _LIBRARIES or kind.__name__ not in allowed):
            return f"the wrapper {kind.__name__} may change the problem"
        for name in ("step", "reset"):
            if name in vars(layer) or getattr(kind, name) is not getattr(stepper or kind, name):
                return f"{kind.__name__} overrides {name}"
    return None


def obstacle_for_agents(env: Any, *, may_skip_watchers: bool = False) -> str | None:
    """Why the simulator cannot stand in for `env`, which is this environment or one around it.

    Args:
        env: The outermost layer.
        may_skip_watchers: Whether wrappers that only watch, such as `RecordEpisodeStatistics`, may miss the steps.

    Returns:
        The reason, or None. A `TimeLimit` is none: the caller must keep to it.
    """
    return obstacle(env, WATCHERS if may_skip_watchers else CHECKERS | {"TimeLimit"})
