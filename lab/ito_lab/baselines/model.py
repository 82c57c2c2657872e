"""Building an SB3 model on a wrapped environment, and turning all that it has learnt into plain arrays and back."""

import math
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecNormalize

from ito_lab.baselines.adapter import VecEnvAdapter
from ito_lab.baselines.settings import SB3_SETTINGS, algorithm, time_step

Arrays = dict[str, np.ndarray]

_REPLAY_FIELDS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_MOMENTS = ("mean", "var", "count")


def build_model(
    name: str, env: VecEnvAdapter, settings: Mapping[str, Any], seed: int, learning_rate: Callable[[float], float]
) -> Any:
    discount = math.exp(-settings["discount_rate"] * time_step(env.metadata))
    normalized = VecNormalize(
        env,
        norm_obs=settings["normalize_observations"] and hasattr(env.observation_space, "low"),
        norm_reward=settings["normalize_rewards"],
        clip_reward=math.inf,  # a lump sum after many zeros lies beyond SB3's usual bound, which would bias the goal
        gamma=discount,
    )
    policy = {key: settings[key] for key in ("net_arch", "log_std_init") if settings.get(key) is not None}
    if not settings.get("use_rms_prop"):  # SB3's Adam, in torch's faster form
        policy["optimizer_kwargs"] = {"fused": True, **({"eps": 1e-5} if name in ("ppo", "a2c") else {})}
    keywords = {**{key: settings[key] for key in SB3_SETTINGS[name]}, "learning_rate": learning_rate}
    if settings.get("action_noise"):
        shape = env.action_space.shape or ()
        keywords["action_noise"] = NormalActionNoise(np.zeros(shape), np.full(shape, settings["action_noise"]))
    try:
        model = algorithm(name)(
            "MlpPolicy", normalized, gamma=discount, policy_kwargs=policy, seed=seed, device="cpu", **keywords
        )
    except AssertionError as error:
        raise ValueError(f"Stable-Baselines3's {name.upper()} refuses this environment or setting: {error}") from None
    model.set_logger(Logger(None, []))  # the default one makes a folder at every call
    return model


class OwnRandomness:
    """SB3 seeds Python's, NumPy's and torch's global generators. Inside `active()` they are this model's own."""

    def __init__(self) -> None:
        self._state = _global_state()

    @contextmanager
    def active(self) -> Iterator[None]:
        outside = _global_state()
        _set_global_state(self._state)
        try:
            yield
        finally:
            self._state = _global_state()
            _set_global_state(outside)


def _global_state() -> dict[str, Any]:
    return {"python": random.getstate(), "numpy": np.random.get_state(), "torch": torch.get_rng_state()}  # noqa: NPY002


def _set_global_state(state: dict[str, Any]) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])  # noqa: NPY002
    torch.set_rng_state(state["torch"])


def _tensors(model: Any) -> dict[str, torch.Tensor]:
    tensors = {f"policy.{key}": tensor for key, tensor in model.policy.state_dict().items()}
    if getattr(model, "log_ent_coef", None) is not None:
        tensors["log_ent_coef"] = model.log_ent_coef.detach()
    return tensors


def _optimizers(model: Any) -> dict[str, torch.optim.Optimizer]:
    if not hasattr(model, "actor"):
        return {"policy": model.policy.optimizer}
    entropy = getattr(model, "ent_coef_optimizer", None)
    return {
        "actor": model.actor.optimizer,
        "critic": model.critic.optimizer,
        **({"entropy": entropy} if entropy else {}),
    }


def _statistics(model: Any) -> dict[str, Any]:
    normalizer = model.get_vec_normalize_env()
    return {"returns": normalizer.ret_rms, **({"observations": normalizer.obs_rms} if normalizer.norm_obs else {})}


def learnt_arrays(model: Any) -> Arrays:
    """A copy of the weights, the optimizers' moments and the normalisation."""
    arrays = {name: tensor.numpy().copy() for name, tensor in _tensors(model).items()}
    for name, optimizer in _optimizers(model).items():
        for index, moments in optimizer.state_dict()["state"].items():
            arrays.update({f"optimizer.{name}.{index}.{key}": item.numpy().copy() for key, item in moments.items()})
    for name, statistics in _statistics(model).items():
        arrays.update({f"normalizer.{name}.{key}": np.array(getattr(statistics, key)) for key in _MOMENTS})
    return arrays


def set_learnt_arrays(model: Any, arrays: Arrays) -> None:
    for name, tensor in _tensors(model).items():
        if arrays[name].shape != tensor.shape:
            raise ValueError(
                f"The saved {name} has shape {arrays[name].shape}, but this environment needs {tuple(tensor.shape)}. "
                "Use an environment with the spaces that the agent learnt on."
            )
        tensor.copy_(torch.tensor(arrays[name]))
    for name, optimizer in _optimizers(model).items():
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key, array in arrays.items():
            if key.startswith(f"optimizer.{name}."):
                index, moment = key.split(".")[2:]
                state.setdefault(int(index), {})[moment] = torch.tensor(array)
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    for name, statistics in _statistics(model).items():
        for key in _MOMENTS:
            setattr(statistics, key, arrays[f"normalizer.{name}.{key}"].copy())


def replay_arrays(model: Any) -> Arrays:
    """The filled part of the replay buffer, oldest first. Empty for an on-policy model."""
    buffer = getattr(model, "replay_buffer", None)
    if buffer is None:
        return {}
    return {
        f"replay.{field}": np.roll(getattr(buffer, field)[: buffer.size()], -buffer.pos, axis=0)
        for field in _REPLAY_FIELDS
    }


def set_replay_arrays(model: Any, arrays: Arrays) -> None:
    buffer = getattr(model, "replay_buffer", None)
    if buffer is not None:
        rows = len(arrays["replay.rewards"])
        for field in _REPLAY_FIELDS:
            getattr(buffer, field)[:rows] = arrays[f"replay.{field}"]
        buffer.pos, buffer.full = rows % buffer.buffer_size, rows == buffer.buffer_size


def restart_episodes(model: Any, seed: int) -> None:
    """Make the next `learn` begin with a seeded reset."""
    model.set_random_seed(seed)
    model._last_obs = None
    buffer = getattr(model, "replay_buffer", None)
    if buffer is not None and buffer.size():  # so that no n-step return runs on into the new episodes
        running = buffer.dones[buffer.pos - 1] == 0
        buffer.dones[buffer.pos - 1, running] = buffer.timeouts[buffer.pos - 1, running] = 1
