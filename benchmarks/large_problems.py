"""Problems of many states whose optimum is known on their own time grid, each with its share missed."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, optimize, stats

from ito_envs import Diffusion, DiffusionEnv, Jump, array_namespace, solutions
from random_problems import Problem, Units, draw

Value = Callable[[float, np.ndarray], np.ndarray]


def shortfall(
    env: DiffusionEnv, act: Callable[[np.ndarray], np.ndarray], value: Value, paths: int, rate: float = 0
) -> float:
    """By how much `act` falls short of the optimum whose `value` is given, or of its long-run reward `rate`.

    It sums each step's loss against that value, averaged over a noise and its opposite, which leaves little scatter.
    """
    simulator, metadata, rng = env.simulator, env.metadata, np.random.default_rng(1)
    dynamics, params, dt = simulator.dynamics, simulator.params, metadata["dt"]
    kept, is_ergodic = math.exp(-metadata["discount_rate"] * dt), metadata["objective"] == "ergodic"
    steps = simulator.horizon_steps or math.ceil((40 if is_ergodic else 6 / metadata["discount_rate"]) / dt)
    states, losses = np.array(dynamics.start(params, rng.standard_normal((paths, dynamics.noise_size)))), []
    for count in range(steps):
        time, noise = count * dt, rng.standard_normal((paths, dynamics.noise_size))
        actions = act(dynamics.observe(params, time, states)).clip(env.action_space.low, env.action_space.high)
        both = [dynamics.step(params, time, states, actions, side * noise) for side in (1, -1)]
        later = [each.reward + (0 if each.terminated else kept * value(each.time, each.state)) for each in both]
        losses.append(kept**count * np.mean(value(time, states) + rate * dt - sum(later) / 2))
        states = both[0].state
    return float(np.mean(losses[steps // 2 :]) / dt if is_ergodic else np.sum(losses))


def _rotation(size: int, seed: int) -> np.ndarray:
    return stats.ortho_group.rvs(size, random_state=seed)


class Product:
    """Independent problems side by side, whose states are mixed by a rotation. Each keeps its own action."""

    def __init__(self, parts: list[Problem], seed: int) -> None:
        self.parts, edges = parts, itertools.accumulate((len(each.start) for each in parts), initial=0)
        self.columns = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.rotation = _rotation(self.columns[-1].stop, seed)

    @staticmethod
    def draw(seed: int) -> "Product":
        """Of 3 to 12 states, from two or three random problems of one state, without exits or rare jumps."""
        rng, base = np.random.default_rng([seed, 1]), draw(seed)
        natural, dt = Units(np.zeros(1), np.ones(1), 1.0, 1.0, 1.0), max(base.dt, 0.02)
        shared = {"dt": dt, "steps": base.steps, "discount_rate": base.discount_rate and max(base.discount_rate, 0.2)}
        found = (draw(3 * each) for each in rng.integers(10**6, 10**7, 30))
        kinds = [
            dataclasses.replace(each, **shared, low=-np.inf, high=np.inf, units=natural)
            for each in found
            if not each.far_cost
        ]
        return Product([kinds[index % (2 + seed % 2)] for index in range(rng.integers(3, 13))], seed)

    def describe(self) -> str:
        return f"{len(self.parts)} of: " + "; ".join(each.describe() for each in dict.fromkeys(self.parts))

    def env(self) -> DiffusionEnv:
        parts, rotation, first = self.parts, self.rotation, self.parts[0]

        def each(x: Any, a: Any) -> Any:
            own = x @ rotation.T
            return (
                (part, own[..., column], a[..., index])
                for index, (part, column) in enumerate(zip(parts, self.columns, strict=True))
            )

        def drift(p: Any, t: Any, x: Any, a: Any) -> Any:
            return array_namespace(x).concatenate([part.drift(*own) for part, *own in each(x, a)], axis=-1) @ rotation

        def jump(part: Problem, direction: np.ndarray) -> Jump:
            def size(p: Any, t: Any, x: Any, a: Any, z: Any) -> Any:
                return part.jump_mean * array_namespace(x).exp(part.jump_spread * z) * direction

            return Jump(lambda p, t, x, a: part.intensity, size, noise_size=1)

        def final(p: Any, x: Any) -> Any:
            return sum(part.prize(own[..., 0]) for part, own, _ in each(x, x)) / 2

        bounds = np.array([part.bound or np.inf for part in parts])
        diffusion = Diffusion(
            drift,
            lambda p, t, x, a: rotation.T * np.concatenate([part.noise for part in parts]),
            lambda p, t, x, a: sum(part.reward_rate(*own) for part, *own in each(x, a)),
            np.concatenate([part.start for part in parts]) @ rotation,
            action_size=len(parts),
            noise_size=len(rotation),
            jumps=[
                jump(part, rotation[column.start])
                for part, column in zip(parts, self.columns, strict=True)
                if part.intensity
            ],
            action_low=-bounds,
            action_high=bounds,
            **({"terminal_reward": final} if first.steps else {}),
        )
        horizon = first.steps and first.steps * first.dt
        return DiffusionEnv(diffusion, first.dt, horizon=horizon, discount_rate=first.discount_rate, max_action=None)

    @cached_property
    def _solved(self) -> dict[Problem, tuple[Any, float]]:
        """Each kind's solution, and its gain over the best constant action."""
        envs = {part: part.env() for part in dict.fromkeys(self.parts)}
        plain = {part: solutions.score(env, solutions.plain_policy(env), episodes=256) for part, env in envs.items()}
        return {part: (solutions.solve(env), plain[part].regret) for part, env in envs.items()}

    def missed(self, policy: Any) -> float:
        found, first = [self._solved[part] for part in self.parts], self.parts[0]

        def value(time: float, states: np.ndarray) -> np.ndarray:
            own = states @ self.rotation.T
            seen = (np.insert(own[:, each], 0, time, axis=1) if first.steps else own[:, each] for each in self.columns)
            return sum(best.value(each) for (best, _), each in zip(found, seen, strict=True))

        rate = sum(best.objective for best, _ in found) if first.ergodic else 0.0
        return shortfall(self.env(), policy.mean_action, value, 256, rate) / sum(gain for _, gain in found)


def _backwards(steps: int, last: np.ndarray, earlier: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
    return list(itertools.accumulate(range(steps), lambda later, _: earlier(later), initial=last))[::-1]


@dataclasses.dataclass
class Wells:
    """Double wells behind a rotation of the states and of the actions, for 50 steps."""

    size: int = 50
    steps, dt = 50, 0.04

    def _move(self, y: Any, push: Any, noise: Any) -> tuple[Any, Any]:
        reached = y + (2 * y * (1 - y * y) + push) * self.dt + self.dt**0.5 * noise / 2
        return reached.clip(-2.5, 2.5), -((y - 1) ** 2 + push**2 / 2) * self.dt

    def env(self) -> DiffusionEnv:
        rotation = _rotation(self.size, 0)

        def transition(p: Any, t: Any, x: Any, a: Any, noise: Any) -> tuple[Any, Any]:
            reached, rewards = self._move(x @ rotation.T, 3 * array_namespace(a).tanh(a @ rotation.T / 3), noise)
            return reached @ rotation, rewards.mean(axis=-1)

        start = -np.ones(self.size) @ rotation
        diffusion = Diffusion(initial_state=start, exact_transition=transition, action_size=self.size)
        return DiffusionEnv(diffusion, self.dt, horizon=self.steps * self.dt)

    def missed(self, policy: Any) -> float:
        grid, (nodes, weights), rotation = (
            np.linspace(-2.5, 2.5, 1001),
            np.polynomial.hermite_e.hermegauss(9),
            _rotation(self.size, 0),
        )

        def values(pushes: np.ndarray) -> list[np.ndarray]:
            reached, rewards = self._move(grid[:, None, None], pushes[:, None], nodes)
            return _backwards(
                self.steps,
                0 * grid,
                lambda later: ((rewards + np.interp(reached, grid, later)) @ weights).max(axis=1) / weights.sum(),
            )

        best = values(np.linspace(-3, 3, 241))
        plain = max(np.interp(-1, grid, values(np.array([each]))[0]) for each in np.linspace(0, 2, 41))

        def value(time: float, states: np.ndarray) -> np.ndarray:
            return np.interp(states @ rotation.T, grid, best[round(time / self.dt)]).mean(axis=1)

        return shortfall(self.env(), policy.mean_action, value, 1024) / (np.interp(-1, grid, best[0]) - plain)


@dataclasses.dataclass
class Quadratic:
    """dX = (X + a) dt + dW costs |X|^2 + |a|^2 / 2, and |X|^2 / 2 after one unit of time in 50 steps."""

    size: int = 20
    steps, dt = 50, 0.02

    def env(self) -> DiffusionEnv:
        diffusion = Diffusion(
            lambda p, t, x, a: x + a,
            lambda p, t, x, a: 1.0,
            lambda p, t, x, a: -(x**2 + a**2 / 2).sum(axis=-1),
            np.zeros(self.size),
            terminal_reward=lambda p, x: -(x**2).sum(axis=-1) / 2,
            action_size=self.size,
            random_start=lambda p, noise: noise / 2,
        )
        return DiffusionEnv(diffusion, self.dt, horizon=1.0)

    def missed(self, policy: Any) -> float:
        dt = self.dt

        def costs(is_controlled: bool) -> list[np.ndarray]:
            """Of one state: the factor of its square, and a constant."""

            def earlier(later: np.ndarray) -> np.ndarray:
                left = later[0] / (1 + 2 * dt * later[0] * is_controlled)
                return np.array([dt + left * (1 + dt) ** 2, later[1] + dt * later[0]])

            return _backwards(self.steps, np.array([0.5, 0.0]), earlier)

        best = costs(True)

        def value(time: float, states: np.ndarray) -> np.ndarray:
            square, constant = best[round(time / dt)]
            return -(square * states**2 + constant).sum(axis=1)

        gain = self.size * (costs(False)[0] - best[0]) @ [0.25, 1]
        return shortfall(self.env(), policy.mean_action, value, 8192) / gain


@dataclasses.dataclass
class Hjb:
    """Han, Jentzen and E's equation: dX = 2 a dt + sqrt(2) dW costs |a|^2, and log((1 + |X|^2) / 2) after 20 steps."""

    size: int = 100
    steps, dt = 20, 0.05

    def env(self) -> DiffusionEnv:
        diffusion = Diffusion(
            lambda p, t, x, a: 2 * a,
            lambda p, t, x, a: 2**0.5,
            lambda p, t, x, a: -(a**2).sum(axis=-1),
            np.zeros(self.size),
            terminal_reward=lambda p, x: -array_namespace(x).log((1 + (x**2).sum(axis=-1)) / 2),
            action_size=self.size,
        )
        return DiffusionEnv(diffusion, self.dt, horizon=1.0)

    def missed(self, policy: Any) -> float:
        """Only the state's length matters. After a step its square is a noncentral chi-square, taken by quadrature."""
        dt, lengths = self.dt, np.linspace(0, 3 * self.size**0.5 + 10, 161)
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        across = stats.chi2.ppf(stats.norm.cdf(nodes), self.size - 1)
        weights = np.outer(weights, weights) / weights.sum() ** 2

        def values(is_controlled: bool) -> list[Any]:
            def earlier(later: Any) -> Any:
                def worth(push: Any, length: Any) -> np.ndarray:
                    along = (length - 2 * dt * push)[..., None, None] + (2 * dt) ** 0.5 * nodes[:, None]
                    return (later(np.sqrt(along**2 + 2 * dt * across)) * weights).sum(axis=(-2, -1)) - dt * push**2

                def slope(push: np.ndarray) -> np.ndarray:
                    return worth(push + 1e-4, lengths) - worth(push - 1e-4, lengths)

                pushes = optimize.newton(slope, 0 * lengths, tol=1e-7) if is_controlled else 0 * lengths
                return interpolate.CubicSpline(lengths, worth(pushes, lengths))

            return _backwards(self.steps, lambda length: -np.log((1 + length**2) / 2), earlier)

        best = values(True)

        # The action's loss is taken against the optimum's on the same noise, since the gain is so small.
        def loss(observations: np.ndarray) -> np.ndarray:
            count, states = round(observations[0, 0] / dt), observations[:, 1:]
            actions = policy.mean_action(observations)
            along = np.linalg.norm(states + 2 * dt * actions, axis=1)[:, None, None] + (2 * dt) ** 0.5 * nodes[:, None]
            later = (best[count + 1](np.sqrt(along**2 + 2 * dt * across)) * weights).sum(axis=(1, 2))
            losses.append(np.mean(best[count](np.linalg.norm(states, axis=1)) - later + dt * (actions**2).sum(axis=1)))
            return actions

        losses: list[float] = []
        shortfall(self.env(), loss, lambda time, states: 0.0, 1024)
        return sum(losses) / float(best[0](0.0) - values(False)[0](0.0))


LARGE = {"50 wells": Wells(), "20-state quadratic": Quadratic(), "100-state HJB": Hjb()}
