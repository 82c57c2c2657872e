"""Try a diffusion's functions once, so that a mistake in them is named before any episode runs."""

from typing import Any

import numpy as np

from ito_envs.arrays import per_state
from ito_envs.diffusion import EulerMaruyama
from ito_envs.failures import check_jumps
from ito_envs.simulator import Simulator

_ADVICE = "See help(ito_envs.Diffusion) for the shape that each function returns."


def _outputs(simulator: Simulator, t: Any, state: np.ndarray, action: np.ndarray, noise: np.ndarray) -> dict[str, Any]:
    """What each function returns."""
    dynamics, params = simulator.dynamics, simulator.params
    outputs = {}
    if dynamics.irregular:
        params = dynamics.irregular_clock(params, t, state, action, noise)[0]
        outputs["step_scale"] = params["dt"]
    moved, outputs["reward"] = dynamics.transition(params, t, state, action, noise[..., : dynamics.brownian_size])
    outputs["next state"], outputs["terminal_reward"] = moved, dynamics.terminal_reward(params, state)
    if dynamics.random_start is not None:
        outputs["random_start"] = dynamics.start(params, noise)
    if dynamics.observation is not None:
        outputs["observe"] = dynamics.observation(params, state)
        if dynamics.state_of is not None:
            outputs["state_of"] = dynamics.state_of(params, outputs["observe"])
    for name in ("exit", "exit_reward", "stop_reward"):
        if function := getattr(dynamics, name):
            outputs[name] = function(params, t, state)
    for number, (jump, columns) in enumerate(zip(dynamics.jumps, dynamics.jump_columns, strict=True), 1):
        outputs[f"intensity of jump {number}"] = jump.intensity(params, t, state, action)
        size = per_state(jump.size(params, t, state, action, noise[..., columns]), state)
        outputs[f"state after jump {number}"] = state + size
        if jump.reward is not None:
            outputs[f"reward of jump {number}"] = jump.reward(params, t, state, action, noise[..., columns])
    return outputs


def _due_shape(name: str, value: Any, states: int) -> tuple[int, ...]:
    if name == "observe":
        return (np.size(value),)
    return (states,) if "state" in name or name == "random_start" else ()


def _check_volatility(simulator: Simulator, action: np.ndarray) -> None:
    """A row in place of the matrix would broadcast, and give every state variable the same shock."""
    dynamics, transition = simulator.dynamics, simulator.transition
    if isinstance(transition, EulerMaruyama) and not transition.diagonal:
        shape = np.shape(transition.volatility(simulator.params, 0.0, simulator.initial_state, action))
        due = (dynamics.state_size, dynamics.brownian_size)
        if due not in (shape, (1, *shape)):
            raise ValueError(
                f"volatility has shape {shape}, but with noise_size it must be the matrix {due}. "
                "Drop noise_size to give each state variable a Brownian motion of its own"
            )


def check_one_copy(simulator: Simulator, action: np.ndarray) -> None:
    """Check the functions at the initial state, under `action`."""
    dynamics, start = simulator.dynamics, simulator.initial_state
    try:
        with np.errstate(all="ignore"):
            _check_volatility(simulator, action)
            outputs = _outputs(simulator, 0.0, start, action, np.zeros(dynamics.noise_size))
    except (ValueError, IndexError, TypeError) as error:
        raise ValueError(f"The diffusion fails on its initial state ({error}). {_ADVICE}") from error
    if np.shape(outputs["next state"]) != start.shape:
        raise ValueError(
            f"The diffusion's drift and volatility give a state of shape {np.shape(outputs['next state'])}, "
            f"but it must be {start.shape}. {_ADVICE}"
        )
    for name, value in outputs.items():
        due = _due_shape(name, value, len(start))
        if isinstance(value, list | tuple):
            raise ValueError(f"The diffusion's {name} must be an array. Join its entries with ito_envs.stack.")
        if np.shape(value) != due:
            raise ValueError(f"The diffusion's {name} has shape {np.shape(value)}, but must be {due}. {_ADVICE}")
    if np.asarray(outputs.get("exit", False)).dtype != bool:
        raise ValueError("The diffusion's exit must return True or False, as abs(state[..., 0]) >= 1 does.")
    if outputs.get("exit"):
        raise ValueError("initial_state lies beyond the exit. exit must be true where the episode ends.")
    if "state_of" in outputs and not np.allclose(dynamics.wrap(outputs["state_of"] - start), 0.0, atol=1e-6):
        raise ValueError(f"state_of must undo observe, but the two turn {start} into {outputs['state_of']}.")
    check_jumps(dynamics, simulator.params, 0.0, start, action)


def check_many_copies(simulator: Simulator, action: np.ndarray) -> None:
    """A function that indexes `state[0]` works on one copy and would silently mix up many."""
    rng, sizes = np.random.default_rng(0), (simulator.dynamics.state_size, len(action), simulator.dynamics.noise_size)
    copies = max(*sizes[:2], simulator.dynamics.brownian_size) + 1  # unlike any axis, so that a mix-up shows
    states, actions, noise = (rng.uniform(0.01, 0.1, (copies, size)) for size in sizes)
    inputs = (np.arange(copies) * simulator.params["dt"], simulator.initial_state + states, action + actions, noise)
    with np.errstate(all="ignore"):
        rows = [_outputs(simulator, *row) for row in zip(*inputs, strict=True)]
        try:
            together = _outputs(simulator, *inputs)
            agree = all(_agree(together[name], [row[name] for row in rows]) for name in together)
        except (ValueError, IndexError, TypeError):
            agree = False
    if not agree:
        raise ValueError(
            "The diffusion's functions give other results on many copies than on one. Index the last axis, as in "
            "state[..., 0] (t has one entry per copy), or use gymnasium.vector.SyncVectorEnv."
        )


def _agree(together: Any, rows: list[Any]) -> bool:
    one_by_one = np.array(rows, dtype=float)
    fits = np.shape(together) in (one_by_one.shape, one_by_one.shape[1:])  # a constant needs no axis of copies
    return fits and np.allclose(together, one_by_one, equal_nan=True)
