"""Seeded random control problems of one and two states: `draw(seed).env()`.

They mix several peaks, kinks, thresholds, frequent and rare jumps, exits, slow and fast time scales, and every kind of
objective. A `Problem` is written in natural units, and its environment in odd ones. JAX arrays pass through.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ito_envs import Diffusion, DiffusionEnv, Jump, array_namespace, stack


class Units(NamedTuple):
    """The environment's state is `origin + state * x`, and its action, time and reward are multiples likewise."""

    origin: np.ndarray
    state: np.ndarray
    action: float
    time: float
    reward: float


@dataclass(frozen=True, eq=False)
class Problem:
    """The first state earns the reward, jumps and exits. A second one is its velocity, or a factor that pushes it."""

    second: str | None
    second_pull: float
    pull: float
    ripple: float
    noise: np.ndarray
    shape: str
    centres: np.ndarray
    widths: np.ndarray
    heights: np.ndarray
    action_cost: float
    has_linear_cost: bool
    bound: float | None
    intensity: float
    jump_mean: float
    jump_spread: float
    far_cost: float
    low: float
    high: float
    exit_pay: float
    start: np.ndarray
    dt: float
    steps: int | None
    discount_rate: float
    units: Units

    @property
    def can_exit(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    @property
    def ergodic(self) -> bool:
        return not (self.steps or self.discount_rate or self.can_exit)

    def describe(self) -> str:
        jumps = "" if not self.intensity else "rare jumps" if self.far_cost else "jumps"
        kind = f"{self.steps} steps" if self.steps else "ergodic" if self.ergodic else f"rate {self.discount_rate:.2g}"
        parts = [self.second, self.shape, "|a|" * self.has_linear_cost, jumps, "exit" * self.can_exit]
        return ", ".join([*filter(None, parts), f"bound {self.bound}", kind, f"dt {self.dt:.2g}"])

    def drift(self, x: Any, a: Any) -> Any:
        own = -self.pull * x[..., 0] + self.ripple * array_namespace(x).sin(2 * x[..., 0])
        if self.second is None:
            return stack(own + a)
        if self.second == "factor":
            return stack(own + a + x[..., 1], -self.second_pull * x[..., 1])
        return stack(x[..., 1], own + a - self.second_pull * x[..., 1])

    def prize(self, y: Any) -> Any:
        """What the first state earns per unit of time. Half of that is paid again at a horizon."""
        xp, gap = array_namespace(y), y - self.centres[0]
        if self.shape == "peaks":
            prize = (self.heights * xp.exp(-(((y[..., None] - self.centres) / self.widths) ** 2) / 2)).sum(axis=-1)
        elif self.shape == "kink":
            prize = -xp.maximum(self.heights[0] * gap, -self.heights[1] * gap)
        else:
            prize = self.heights[0] * (gap > 0) - 0.2 * y**2
        return prize - self.far_cost * xp.clip(y - 10, 0.0, 3.0) if self.far_cost else prize

    def reward_rate(self, x: Any, a: Any) -> Any:
        cost = self.action_cost * (abs(a) if self.has_linear_cost else a**2)
        return self.prize(x[..., 0]) - cost - (3.0 + self.heights.sum()) * (self.can_exit and not self.discount_rate)

    def exit_reward(self, y: Any) -> Any:
        return self.exit_pay + 0.3 * y

    def env(self, **arguments: Any) -> DiffusionEnv:
        origin, state, action, time, reward = self.units

        def natural(x: Any) -> Any:
            return (x - origin) / state

        def first(x: Any) -> Any:
            return natural(x)[..., 0]

        def jump_size(p: Any, t: Any, x: Any, a: Any, z: Any) -> Any:
            size = self.jump_mean * array_namespace(x).exp(self.jump_spread * z[..., 0])
            return stack(size, *[0.0] * (len(state) - 1)) * state

        parts: dict[str, Any] = {}
        if self.intensity:
            parts["jumps"] = [Jump(lambda p, t, x, a: self.intensity / time, jump_size, noise_size=1)]
        if self.can_exit:
            parts["exit"] = lambda p, t, x: (first(x) <= self.low) | (first(x) >= self.high)
            parts["exit_reward"] = lambda p, t, x: reward * self.exit_reward(first(x))
        if self.steps:
            parts["terminal_reward"] = lambda p, x: reward * self.prize(first(x)) / 2
        diffusion = Diffusion(
            drift=lambda p, t, x, a: self.drift(natural(x), a[..., 0] / action) * state / time,
            volatility=lambda p, t, x, a: self.noise * state / time**0.5,
            reward_rate=lambda p, t, x, a: self.reward_rate(natural(x), a[..., 0] / action) * reward / time,
            initial_state=origin + state * self.start,
            **parts,
        )
        settings = {
            "horizon": self.steps and self.steps * self.dt * time,
            "discount_rate": self.discount_rate / time,
            "max_action": self.bound and self.bound * action,
        }
        return DiffusionEnv(diffusion, self.dt * time, **{**settings, **arguments})


def draw(seed: int) -> Problem:
    """Two seeds in three give one state."""
    rng = np.random.default_rng(seed)

    def scale(low: float, high: float, *shape: int) -> Any:
        return np.exp(rng.uniform(np.log(low), np.log(high), shape or None))

    def one_of(*options: Any) -> Any:
        return options[rng.integers(len(options))]

    second = one_of("factor", "velocity") if seed % 3 == 2 else None
    size, shape = 1 + bool(second), one_of("peaks", "peaks", "kink", "threshold")
    has_linear_cost, jumps = rng.random() < 0.25, one_of(None, None, "frequent", "rare")
    low, high = one_of(*[(-np.inf, np.inf)] * 3, (-rng.uniform(1.2, 2.5), np.inf), (-rng.uniform(1.2, 3), 3.0))
    kind = one_of("discounted", "discounted", "horizon", "undiscounted")
    dt = scale(0.02, 0.1) if kind == "horizon" else scale(0.002, 0.1)
    second_pull = scale(0.05, 5.0) if second == "factor" else scale(0.5, 3.0)
    second_noise = rng.uniform(0.3, 0.8) * (2 * second_pull) ** 0.5
    first_noise = 0.0 if second == "velocity" else scale(0.25, 1.0)
    peaks = rng.integers(2, 4)
    is_odd = rng.random() < 0.6
    state = scale(1e-3, 1e4, size) ** is_odd
    return Problem(
        second=second,
        second_pull=second_pull,
        pull=scale(0.2, 2.0),
        ripple=one_of(0.0, rng.uniform(0.3, 1.0)),
        noise=np.array([first_noise, second_noise][:size]),
        shape=shape,
        centres=np.append(rng.uniform(-1, 1.5), rng.uniform(2, 6, peaks - 1) * rng.choice([-1, 1], peaks - 1)),
        widths=scale(0.25, 0.8, peaks),
        heights=np.append(rng.uniform(0.5, 1.5), scale(1.0, 6.0, peaks - 1)),
        action_cost=scale(0.02, 0.5),
        has_linear_cost=has_linear_cost,
        bound=one_of(1.0, 3.0, 5.0) if has_linear_cost else one_of(2.0, 5.0, 100.0, None),
        intensity={None: 0.0, "frequent": scale(0.3, 2.0), "rare": scale(1e-5, 1e-3)}[jumps],
        jump_mean=rng.uniform(12, 16) if jumps == "rare" else -scale(0.2, 0.6),
        jump_spread=0.05 if jumps == "rare" else 0.5,
        far_cost=scale(1e2, 1e4) if jumps == "rare" else 0.0,
        low=low,
        high=high,
        exit_pay=rng.uniform(-3, 1),
        start=np.array([rng.uniform(-1, 0.5), 0.0][:size]),
        dt=dt,
        steps=int(rng.integers(20, 120)) if kind == "horizon" else None,
        discount_rate=max(scale(0.05, 1.5), 5e-4 / dt) if kind == "discounted" else 0.0,
        units=Units(state * rng.uniform(-50, 300, size) * is_odd, state, *(scale(1e-3, 1e3, 3) ** is_odd)),
    )
