"""The ergodic linear-quadratic task of the paper's Section 5.2, in any dimension."""

from functools import partial
from typing import Any, Literal

import numpy as np

from ito_envs import checks, limits
from ito_envs.arrays import Array, array_namespace
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import ConstantPolicy, DiffusionEnv
from ito_envs.labels import match_labels
from ito_envs.vector import make_copies

_STATE_AXES = {
    "A": (0, 1), "B": (0,), "C": (0, 1), "D": (0,), "state_cost": (0, 1), "cross_cost": (0,),
    "state_linear_cost": (0,), "initial_state": (0,), "additive_noise": (0,),
}  # fmt: skip
_ACTION_AXES = {"B": (1,), "D": (1,), "action_cost": (0, 1), "cross_cost": (1,), "action_linear_cost": (0,)}

# Matrices are stored transposed, to act on rows. On small arrays `dot` costs half of what `@` does.


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return state.dot(params["A"]) + action.dot(params["B"])


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    """C and D are flattened to (rows, states * Brownian motions)."""
    controlled = (state.dot(params["C"]) + action.dot(params["D"])).reshape(*state.shape, -1)
    additive, xp = params["additive_noise"], array_namespace(state)
    if not additive.size:
        return controlled
    return xp.concatenate((controlled, xp.broadcast_to(additive, (*state.shape, additive.shape[1]))), axis=-1)


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    xp = array_namespace(state)
    both = xp.concatenate((state, action), axis=-1)
    return xp.vecdot(both, both.dot(params["quadratic_reward"]) + params["linear_reward"])


def _scalar_step(params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
    """The same Euler-Maruyama step for the paper's scalar task: on numbers it is twice as fast."""
    # `[()]` turns an array without axes into a number, and leaves others alone.
    x, a, dt = state[..., 0][()], action[..., 0][()], params["dt"]
    drift = params["A"][0, 0] * x + params["B"][0, 0] * a
    volatility = params["C"][0, 0] * x + params["D"][0, 0] * a
    square, linear = params["quadratic_reward"], params["linear_reward"]
    rate = x * (square[0, 0] * x + linear[0]) + a * (square[1, 1] * a + (2 * square[0, 1] * x + linear[1]))
    moved = x + drift * dt + volatility * (noise[..., 0][()] * dt**0.5)
    if params["additive_noise"].size:
        moved = moved + params["additive_noise"][0, 0] * (noise[..., 1][()] * dt**0.5)
    return moved[..., None], rate * dt


def _shaped(name: str, value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A number stands for itself times the identity, or for a constant vector."""
    if value.ndim == 0:
        return value * (np.ones(shape) if len(shape) == 1 else np.eye(shape[0], shape[1]))
    if value.shape != shape:
        raise ValueError(f"{name} has shape {value.shape}, but the other coefficients need a number or {shape}.")
    return value


def _per_motion(name: str, value: np.ndarray, shape: tuple[int, int], motions: int) -> np.ndarray:
    if value.ndim < 3 and (motions == 1 or not value.any()):
        return np.tile(_shaped(name, value, shape), (motions, 1, 1))
    if value.shape != (motions, *shape):
        raise ValueError(
            f"{name} has shape {value.shape}. Give 0, or a matrix per Brownian motion: {(motions, *shape)}."
        )
    return value


def _additive(value: np.ndarray, n: int) -> np.ndarray:
    """A column per Brownian motion. A number or a vector gives each state a motion of its own."""
    if value.ndim > 2 or value.shape[:1] not in ((), (n,)):
        raise ValueError(f"additive_noise has shape {value.shape}. Give a number, {n} of them, or {n} rows.")
    if not value.any():
        return np.zeros((n, 0))
    return value if value.ndim == 2 else value * np.eye(n)


def _params(given: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Bring numbers and matrices to one size. Returns the parameters and the initial state."""

    def size(*candidates: tuple[str, int]) -> int:
        return next((given[name].shape[axis] for name, axis in candidates if given[name].ndim >= -axis), 1)

    n = size(*((name, -2) for name in ("A", "B", "C", "D", "state_cost", "cross_cost")),
             ("state_linear_cost", -1), ("initial_state", -1),
             ("additive_noise", -2), ("additive_noise", -1))  # fmt: skip
    action_axes = [(name, -1) for name in ("B", "D", "action_cost", "cross_cost", "action_linear_cost")]
    m = size(*action_axes) if any(given[name].ndim for name, _ in action_axes) else n
    motions = size(("C", -3), ("D", -3))
    limits.check("The number of states or actions", max(n, m), limits.LINEAR_SYSTEM, "Use a smaller system.")
    limits.check("The number of entries of C", motions * n * max(n, m), limits.STEP_NUMBERS, "Use fewer motions.")
    shapes = {
        "A": (n, n), "B": (n, m), "state_cost": (n, n), "action_cost": (m, m), "cross_cost": (n, m),
        "state_linear_cost": (n,), "action_linear_cost": (m,), "initial_state": (n,),
    }  # fmt: skip
    full = {name: _shaped(name, given[name], shape) for name, shape in shapes.items()}
    for name in ("state_cost", "action_cost"):
        if not np.allclose(full[name], full[name].T):
            raise ValueError(f"{name} must be symmetric. Average it with its transpose.")
    cost = np.block([[full["state_cost"], full["cross_cost"]], [full["cross_cost"].T, full["action_cost"]]])
    params = {
        "A": full["A"].T.copy(),
        "B": full["B"].T.copy(),
        "C": _per_motion("C", given["C"], (n, n), motions).T.reshape(n, -1),
        "D": _per_motion("D", given["D"], (n, m), motions).T.reshape(m, -1),
        "additive_noise": _additive(given["additive_noise"], n),
        "quadratic_reward": -cost / 2,
        "linear_reward": -np.concatenate([full["state_linear_cost"], full["action_linear_cost"]]),
    }
    return params, full["initial_state"]


class ErgodicLQEnv(DiffusionEnv):
    """Maximise the long-run average reward of `dX = (A X + B a) dt + sum_j (C_j X + D_j a) dW_j + G dZ`.

    The observation is the state `X`, `n` numbers, and the action is `m` numbers. The reward rate is
    `-(x' M x / 2 + x' R a + a' N a / 2 + P' x + Q' a)`. Each coefficient is a number or an array. Beside matrices, a
    number stands for itself times the identity, or for a constant vector. Series and frames are matched by label.

    Args:
        A: how the state moves the drift, `(n, n)`.
        B: how the action moves the drift, `(n, m)`.
        C: how the state moves the noise, `(n, n)`, or a stack with a matrix per Brownian motion.
        D: how the action moves the noise, `(n, m)`, or such a stack.
        state_cost: the matrix M, `(n, n)`.
        action_cost: the matrix N, `(m, m)`.
        cross_cost: the matrix R, `(n, m)`.
        state_linear_cost: the vector P, `(n,)`.
        action_linear_cost: the vector Q, `(m,)`.
        dt: the length of a step.
        initial_state: where each episode starts, `(n,)`.
        truncate_after: the time after which an episode is cut off, or None. It never terminates.
        temperature: the weight of the entropy bonus that agents add.
        max_action: the bound on each action, or None. `"auto"` is 10, times the largest entry of `initial_state` if
            that is beyond 1.
        render_mode: `"rgb_array"` or None.
        additive_noise: the matrix G. Give a volatility per state, or `(n, motions)`.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    plain_description = "the action zero"

    def __init__(
        self,
        A: Any = -1.0,
        B: Any = 0.0,
        C: Any = 0.0,
        D: Any = 1.0,
        state_cost: Any = 2.0,
        action_cost: Any = 2.0,
        cross_cost: Any = 1.0,
        state_linear_cost: Any = 1.0,
        action_linear_cost: Any = 2.0,
        dt: float = 0.01,
        initial_state: Any = 0.0,
        truncate_after: float | None = 100.0,
        temperature: float = 0.1,
        max_action: float | Literal["auto"] | None = "auto",
        render_mode: str | None = None,
        *,
        additive_noise: Any = 0.0,
        step_lengths: Any = None,
    ) -> None:
        given = {
            "A": A, "B": B, "C": C, "D": D, "state_cost": state_cost, "action_cost": action_cost,
            "cross_cost": cross_cost, "state_linear_cost": state_linear_cost,
            "action_linear_cost": action_linear_cost, "initial_state": initial_state, "additive_noise": additive_noise,
        }  # fmt: skip
        given, state_labels = match_labels(given, _STATE_AXES)
        given, action_labels = match_labels(given, _ACTION_AXES)
        params, start = _params({name: checks.array(name, value, 3) for name, value in given.items()})
        additive = params["additive_noise"].shape[1]
        diffusion = Diffusion(
            drift=_drift,
            volatility=_volatility,
            reward_rate=_reward_rate,
            initial_state=start,
            params=params,
            action_size=len(params["B"]),
            noise_size=params["C"].shape[1] // len(start) + additive,
            exact_transition=_scalar_step if params["C"].size == params["D"].size == 1 >= additive else None,
        )
        super().__init__(
            diffusion,
            dt,
            truncate_after=truncate_after,
            temperature=temperature,
            max_action=10 * max(1.0, np.abs(start).max()) if max_action == "auto" else max_action,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )
        self.state_labels, self.action_labels = state_labels, action_labels
        self.plain_policy = ConstantPolicy(np.zeros(diffusion.action_size))
        self.metadata["task"] = "linear-quadratic"


make_vector = partial(make_copies, ErgodicLQEnv)
