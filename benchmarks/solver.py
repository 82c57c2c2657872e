"""The solver's accuracy and speed: `python benchmarks/solver.py [suite] [grid] [own] [score]`.

suite: each problem's optimum against a plain simulation, perturbations of itself, and the plain policy.
grid: the grid against the closed form, wherever there is one.
own: problems in odd units, which are not in the suite.
score: `score` against a closed form, over time steps and discount rates. This part takes about ten minutes.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, Jump, solutions, stack
from ito_envs.solutions.grid.solver import solve_on_grid
from ito_envs.solutions.model import model_of

SUITE = [
    "MeanVariance", "ErgodicLQ", "Merton", "KimOmberg", "Execution", "MarketMaking", "Harvest", "DoubleWell",
    "SwingUp", "Balance", "Escape",
]  # fmt: skip


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def simulate(env: Any, best: solutions.Solution, copies: int = 4000) -> tuple[float, float]:
    """The objective and its standard error from the vector environment's rewards alone."""
    dt, rate, ergodic = env.metadata["dt"], env.metadata["discount_rate"], env.metadata["objective"] == "ergodic"
    vector = DiffusionVectorEnv(env.unwrapped, copies)
    observations, _ = vector.reset(seed=7, options={} if best.multiplier is None else {"multiplier": best.multiplier})
    steps = round(10 / rate / dt) if rate else 1600
    totals, live = np.zeros(copies), np.ones(copies, dtype=bool)
    for step in range(steps):
        observations, rewards, terminated, _, _ = vector.step(best.predict(observations)[0])
        totals += live * rewards * ((step >= steps // 2) * 2 / (steps * dt) if ergodic else np.exp(-rate * dt * step))
        live &= ~terminated
        if not live.any():
            break
    return totals.mean(), totals.std(ddof=1) / copies**0.5


def report(name: str, env: Any, perturb: bool) -> None:
    best, solving = timed(partial(solutions.solve, env))
    own, scoring = timed(partial(solutions.score, env, best))
    gain, (simulated, error) = own.best - own.plain, simulate(env, best)
    line = (
        f"{name:13} {best.objective:11.6g} error/gain {best.error / gain:7.1e}  solve {solving:4.1f} s  "
        f"score {scoring:3.1f} s  gain/se {gain / max(own.plain_error, 1e-6 * gain):7.0f}  "
        f"simulation z {(simulated - best.objective) / error:5.2f}"
    )
    if perturb:
        shift = (env.action_space.high - env.action_space.low) / 200
        changes = [(0.9, 0), (1.1, 0), (1, shift), (1, -shift)]
        others = [lambda x, a=a, b=b: a * best.predict(x)[0] + b for a, b in changes]
        scores = [solutions.score(env, other) for other in others]
        line += (
            f"  least regret/se of a perturbation {min(s.regret / (s.regret_error + 1e-6 * gain) for s in scores):.0f}"
        )
    print(f"{line}  {best.method}", flush=True)


def suite() -> None:
    for name in SUITE:
        continuing = gym.make(f"{name}-v0").metadata["horizon"] is None
        report(name, gym.make(f"{name}-v0", **({"truncate_after": None} if continuing else {})), perturb=True)


def grid() -> None:
    liquidation = Diffusion(
        lambda p, t, x, a: stack(-a[..., 0], -2 * x[..., 1]),
        lambda p, t, x, a: np.array([0.0, 1.5]),
        lambda p, t, x, a: x[..., 0] * x[..., 1] - 0.5 * x[..., 0] ** 2 - 0.1 * a[..., 0] ** 2,
        [1.0, 0.0],
        terminal_reward=lambda p, x: -(x[..., 0] ** 2),
    )
    oscillator = {"A": [[0, 1], [-0.5, -0.2]], "B": [[0], [1]], "D": 0, "additive_noise": [0.2, 0.5], "dt": 0.05}
    for name, env in {
        "MeanVariance": gym.make("MeanVariance-v0"),
        "with jumps": gym.make("MeanVariance-v0", jump_intensity=3, dt=0.02),
        "ErgodicLQ": gym.make("ErgodicLQ-v0"),
        "additive noise": gym.make("ErgodicLQ-v0", B=1, additive_noise=0.5),
        "two states": gym.make("ErgodicLQ-v0", **oscillator),
        "Merton": gym.make("Merton-v0"),
        "KimOmberg": gym.make("KimOmberg-v0"),
        "MarketMaking": gym.make("MarketMaking-v0"),
        "liquidation": DiffusionEnv(liquidation, 0.02, horizon=1.0),
    }.items():
        exact = solutions.solve(env)
        found, seconds = timed(partial(solve_on_grid, model_of(env)))
        print(
            f"{name:15} share missed {solutions.score(env, found).share_missed:8.1e}  "
            f"objective off by {abs(found.objective - exact.objective):7.1e}  stated {found.error:7.1e}  "
            f"{seconds:4.1f} s  {found.method}",
            flush=True,
        )


def own() -> None:
    room = Diffusion(  # kelvin, watts and seconds
        lambda p, t, x, a: (278 - x) / 7200 + a / 4e5,
        lambda p, t, x, a: 0.02,
        lambda p, t, x, a: -(2e-5 * abs(x - 294) ** 1.5 + 3e-8 * a)[..., 0],
        [285.0],
        action_low=0,
        action_high=3000,
    )
    reservoir = Diffusion(  # cubic metres and days, with storms
        lambda p, t, x, a: 2e4 - a,
        lambda p, t, x, a: 1e4,
        lambda p, t, x, a: (np.sqrt(a / 1e4) * (x / 1e6).clip(0) ** 0.3 - 20 * (x / 1e6 - 2).clip(0) ** 2)[..., 0],
        [1e6],
        action_low=0,
        action_high=2e5,
        jumps=[Jump(lambda p, t, x, a: 0.05, lambda p, t, x, a, z: 2e5 * np.exp(0.4 * z), noise_size=1)],
        exit=lambda p, t, x: x[..., 0] <= 0,
        exit_reward=lambda p, t, x: -50.0,
    )
    bead = Diffusion(  # metres and seconds. The default bound is a billion times a good action.
        lambda p, t, x, a: 1e3 * (a - 3e-7 * np.sin(x / 2e-7)),
        lambda p, t, x, a: 3e-6,
        lambda p, t, x, a: -1e-3 * (a[..., 0] / 1e-7) ** 2,
        [0.0],
        terminal_reward=lambda p, x: -1e-5 * (x[..., 0] / 1e-7 - 12.5) ** 2,
    )
    report("room", DiffusionEnv(room, 60.0, max_action=None), perturb=False)
    report("reservoir", DiffusionEnv(reservoir, 1.0, discount_rate=0.01, max_action=None), perturb=False)
    report("bead", DiffusionEnv(bead, 1e-4, horizon=0.005), perturb=False)


def score() -> None:
    """The action `-0.2 x` on `dX = (a - 0.1 X) dt + dW` from 1, whose second moment is a geometric series."""
    plant = Diffusion(
        lambda p, t, x, a: a - 0.1 * x, lambda p, t, x, a: 1.0, lambda p, t, x, a: -(x**2 + a**2)[..., 0], [1.0]
    )
    for dt, rate in product((1.0, 0.1, 1e-2, 1e-3, 1e-4), (10.0, 1.0, 0.1, 0.01)):
        discount, kept = np.exp(-rate * dt), (1 - 0.3 * dt) ** 2
        exact = -1.04 * dt / (1 - discount * kept) * (1 + dt * discount / (1 - discount))
        with warnings.catch_warnings(record=True, action="always") as said:
            found, seconds = timed(
                partial(solutions.score, DiffusionEnv(plant, dt, discount_rate=rate), lambda x: -0.2 * x)
            )
        print(
            f"dt {dt:6g} rate {rate:4g}  exact {exact:9.5g}  "
            f"z {(found.objective - exact) / found.objective_error:5.2f}  "
            f"error {found.objective_error / -exact:7.2%}  {seconds:5.1f} s{'  announced' * bool(said)}",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["suite", "grid", "own", "score"]:
        {"suite": suite, "grid": grid, "own": own, "score": score}[part]()
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
