"""Five problems from engineering and economics, in their own units."""

from typing import Any

import numpy as np

from ito_envs import Diffusion, DiffusionEnv, array_namespace, stack, uniform


def _between(low: list[float], high: list[float]) -> dict[str, Any]:
    least, most = np.array(low), np.array(high)
    return {"initial_state": (least + most) / 2, "random_start": lambda p, noise: uniform(noise, least, most)}


def _in_substeps(drift: Any, volatility: Any, rate: Any, count: int, least: float = -np.inf) -> Any:
    """A step whose drift is integrated in `count` parts. The state stops at `least`."""

    def transition(p: Any, t: Any, x: Any, a: Any, noise: Any) -> tuple[Any, Any]:
        xp, reached = array_namespace(x), x
        for _ in range(count):
            reached = xp.maximum(reached + drift(reached, a) * p["dt"] / count, least)
        return xp.maximum(reached + volatility(x) * p["dt"] ** 0.5 * noise, least), rate(x, a) * p["dt"]

    return transition


def reactor() -> DiffusionEnv:
    """Henson and Seborg's stirred tank: start it, and hold its unstable steady state by the coolant's temperature."""

    def drift(p: Any, t: Any, x: Any, a: Any) -> Any:
        xp, concentration, heat = array_namespace(x), x[..., 0], x[..., 1]
        reacted = -concentration * xp.expm1(-0.02 * 7.2e10 * xp.exp(-8750 / heat)) / 0.02
        return stack(1 - concentration - reacted, 350 - heat + 209.2 * reacted + 2.092 * (a[..., 0] - heat))

    diffusion = Diffusion(
        drift,
        lambda p, t, x, a: stack(0.02 * x[..., 0], 2.0),
        lambda p, t, x, a: -100 * (x[..., 0] - 0.5) ** 2 - (x[..., 1] - 350) ** 2 / 100 - (a[..., 0] - 300) ** 2 / 200,
        action_low=280.0,
        action_high=320.0,
        **_between([0.5, 320.0], [0.9, 345.0]),
    )
    return DiffusionEnv(diffusion, 0.02, discount_rate=0.5, truncate_after=4.0)


def hill() -> DiffusionEnv:
    """Moore's car, which must roll back before it can climb."""

    def drift(x: Any, a: Any) -> Any:
        place, speed = x[..., 0], x[..., 1]
        slope = array_namespace(x).where(place < 0, 2 * place + 1, (1 + 5 * place**2) ** -1.5)
        return stack(speed, (a[..., 0] - 9.81 * slope) / (1 + slope**2) - speed / 10)

    diffusion = Diffusion(
        exact_transition=_in_substeps(drift, lambda x: np.array([0.0, 0.3]), lambda x, a: -0.002 * a[..., 0] ** 2, 4),
        exit=lambda p, t, x: x[..., 0] >= 1,
        exit_on_dates=True,
        exit_reward=lambda p, t, x: np.exp(0.5 * 0.05),  # 1 at the start of its step
        action_low=-4.0,
        action_high=4.0,
        **_between([-1.0, -1.5], [0.6, 1.5]),
    )
    return DiffusionEnv(diffusion, 0.05, discount_rate=0.5, truncate_after=6.0)


def inventory() -> DiffusionEnv:
    """Stock and demand. A backlog costs nine times as much as stock, and overtime begins at 110 a day."""

    def rate(p: Any, t: Any, x: Any, a: Any) -> Any:
        xp = array_namespace(x)
        return xp.minimum(-x[..., 0], 9 * x[..., 0]) + 4 * xp.minimum(110 - a[..., 0], 0)

    diffusion = Diffusion(
        lambda p, t, x, a: stack(a[..., 0] - x[..., 1], (100 - x[..., 1]) / 5),
        lambda p, t, x, a: np.array([20.0, 10.0]),
        rate,
        action_low=0.0,
        action_high=180.0,
        **_between([-50.0, 75.0], [150.0, 125.0]),
    )
    return DiffusionEnv(diffusion, 0.25, discount_rate=0.1, truncate_after=30.0)


def fishery() -> DiffusionEnv:
    """Rosenzweig and MacArthur's prey and predator, with an effort for each."""

    def drift(x: Any, a: Any) -> Any:
        prey, predators = x[..., 0], x[..., 1]
        eaten = 2 * prey * predators / (30 + prey)
        return stack(prey * (1 - prey / 100) - eaten, 0.4 * eaten - predators / 5) - a * x

    def rate(x: Any, a: Any) -> Any:
        return (a * (x * np.array([1.0, 6.0]) - 20 * a)).sum(axis=-1)

    diffusion = Diffusion(
        exact_transition=_in_substeps(drift, lambda x: 0.15 * x, rate, 1, least=0.0),
        action_size=2,
        action_low=0.0,
        action_high=1.0,
        **_between([10.0, 3.0], [90.0, 30.0]),
    )
    return DiffusionEnv(diffusion, 0.1, discount_rate=0.1, truncate_after=20.0)


def masses() -> DiffusionEnv:
    """Three masses on springs, seen through sensors that compress large readings and have crosstalk."""
    springs = np.array([[-4.0, 2, 0], [2, -4, 2], [0, 2, -2]])
    motion, push = np.block([[np.zeros((3, 3)), np.eye(3)], [springs, -np.eye(3) / 5]]), np.eye(6)[[3, 5]]

    def read(p: Any, x: Any) -> Any:
        xp = array_namespace(x)
        return xp.arcsinh(x) + 0.3 * xp.tanh(x) @ np.eye(6, k=1)

    def behind(p: Any, reading: Any) -> Any:
        xp, x = array_namespace(reading), 0 * reading
        for _ in range(6):
            x = xp.sinh(reading - 0.3 * xp.tanh(x) @ np.eye(6, k=1))
        return x

    def rate(x: Any, a: Any) -> Any:
        return -(x**2).sum(axis=-1) - (a**2).sum(axis=-1)

    diffusion = Diffusion(
        exact_transition=_in_substeps(lambda x, a: x @ motion.T + a @ push, lambda x: np.repeat([0, 0.5], 3), rate, 2),
        initial_state=np.zeros(6),
        random_start=lambda p, noise: 0.8 * noise,
        action_size=2,
        observe=read,
        state_of=behind,
    )
    return DiffusionEnv(diffusion, 0.05, discount_rate=0.3, truncate_after=8.0, max_action=4.0)


APPLIED = {each.__name__: each for each in (reactor, hill, inventory, fishery, masses)}
