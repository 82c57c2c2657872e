"""A policy's mean action as an ONNX file."""

import importlib.util
import json
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Task, Tree
from ito_agents.networks import filtering
from ito_agents.policies.storage import replacing

FORMAT_VERSION = 1

_MEMORY = (
    "Call it once every dt. Set episode_start for the first call, when state may be zeros. After that, pass the last "
    "call's next_state as state. It ends with the action: if another was carried out, write that there. "
    "Set points are clipped to their ranges. A NaN in gives NaN out: then keep the state from before the call."
)


def _names(kind: str, given: Sequence[str] | None, usual: list[str]) -> list[str]:
    if given is None:
        return usual
    if isinstance(given, str) or len(given) != len(usual):
        raise ValueError(f"{kind}_names must be a list of {len(usual)} names, one for each entry, not {given!r:.80}.")
    return list(map(str, given))


def _described(task: Task, own: Tree | None, observation: Sequence[str] | None, action: Sequence[str] | None) -> Any:
    entries = ["time" if each == task.time_index else f"observation[{each}]" for each in range(task.observation_size)]
    actions = [f"action[{each}]" for each in range(1 if task.is_discrete else task.action_size)]
    names = _names("observation", observation, entries)
    about = {"itogym_format_version": FORMAT_VERSION, "dt": task.dt, "observation": names}
    about["action"] = _names("action", action, actions)
    if not task.is_discrete:
        bounds = {"action_low": task.action_low or (), "action_high": task.action_high or ()}
        about |= {name: [each if np.isfinite(each) else None for each in bound] for name, bound in bounds.items()}
    if own is not None and "range" in own:
        about["ranges"] = dict(zip(names[filtering.readings_of(own) :], own["range"].T.tolist(), strict=True))
    return about


def _carried_out(task: Task, action: Array, is_bounded: bool) -> Array:
    if task.first_choice is not None:
        return jnp.argmax(action, keepdims=True) + task.first_choice
    action = action if is_bounded else task.clip(action)  # each operation takes half a microsecond
    return action if np.dtype(task.action_dtype).kind == "f" else jnp.round(action)


def write_onnx(
    path: str | os.PathLike[str],
    task: Task,
    mode: Callable[[Array, Array, Array], tuple[Array, Array]],
    own: Tree | None,
    observation_names: Sequence[str] | None,
    action_names: Sequence[str] | None,
) -> None:
    """`mode` takes rows of observations, memories and starts, and gives actions and memories. `own` is its filter."""
    about = _described(task, own, observation_names, action_names)
    if importlib.util.find_spec("jax2onnx") is None:
        raise ModuleNotFoundError(f'Exporting needs the [onnx] extra. Run: "{sys.executable}" -m pip install jax2onnx')
    import onnx
    from jax2onnx import to_onnx

    def act(observation: Array, *memory: Array) -> Any:
        state, is_start = (memory[0][None], memory[1][None]) if memory else (None, None)
        with jax.disable_jit():
            action, state = mode(observation[None], state, is_start)
        action = _carried_out(task, action[0], is_bounded=bool(memory))
        return (action, state[0]) if memory else action

    inputs = {"observation": jax.ShapeDtypeStruct((task.observation_size,), np.float64)}
    if own is not None:
        inputs["state"] = jax.ShapeDtypeStruct((filtering.memory_size(own),), np.float64)
        inputs["episode_start"] = jax.ShapeDtypeStruct((1,), np.bool_)
    model = to_onnx(
        act,
        list(inputs.values()),
        model_name="itogym_policy",
        input_names=list(inputs),
        output_names=["action", *["next_state"] * (own is not None)],
    )
    model.doc_string = " ".join(
        [
            f"The mean action of a policy. observation holds {', '.join(about['observation'])}.",
            f"action holds {', '.join(about['action'])}.",
            *[_MEMORY] * (own is not None),
        ]
    )
    onnx.helper.set_model_props(model, {name: json.dumps(value) for name, value in about.items()})
    with replacing(path) as file:
        file.write(model.SerializeToString())
