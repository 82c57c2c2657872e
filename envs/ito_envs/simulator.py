"""Everything about an environment but its position. Single, vector and compiled stepping all read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ito_envs import checks, limits
from ito_envs.actions import Actions, hiding_stop
from ito_envs.arrays import Array
from ito_envs.diffusion import Diffusion, Jump, OfArray, Params, Transition, no_terminal_reward
from ito_envs.dynamics import DISCOUNT_RATE, START, Dynamics
from ito_envs.labels import Labels, in_order
from ito_envs.step_lengths import read_step_lengths

# (generator, index of the first episode, episodes, steps) -> (episodes, steps, noise size)
NoiseSource = Callable[[np.random.Generator, int, int, int], np.ndarray]


@dataclass(frozen=True)
class NormalNoise:
    size: int

    def __call__(self, rng: np.random.Generator, first_episode: int, episodes: int, steps: int) -> np.ndarray:
        return rng.standard_normal((episodes, steps, self.size))


def with_multiplier(params: Params, multiplier: Array) -> Params:
    return {**params, "multiplier": multiplier}


@dataclass(frozen=True, eq=False)
class Simulator:
    """What `env.simulator` offers a compiled engine, which must treat `params` as a black box.

    `horizon_steps` is set where a horizon lies a fixed number of steps away. An episode's noise is then drawn whole
    at its reset, and its first row gives the start, so the episodes after a seed are the same however many copies
    play them. Otherwise noise is drawn step by step, and the row of a copy's last step gives its next start.
    """

    dynamics: Dynamics
    actions: Actions
    with_multiplier: Callable[[Params, Array], Params]
    draw_noise: NoiseSource
    params: Params
    horizon_steps: int | None
    truncation_steps: int | None

    @property
    def initial_state(self) -> np.ndarray:
        return self.params[START]

    @property
    def transition(self) -> Transition:
        """The continuous move alone, without jumps or an end."""
        return self.dynamics.transition

    @property
    def terminal_reward(self) -> OfArray:
        return self.dynamics.terminal_reward

    def after_reset(self, seed: int | None, options: Mapping[str, Any], next_episode: int) -> tuple["Simulator", int]:
        """Apply `reset`'s arguments. Returns the simulator and the index of the episode to start."""
        known = ["episode", "multiplier", "state"] if "multiplier" in self.params else ["episode", "state"]
        for name in options:
            if name not in known:
                raise ValueError(f"Unknown reset option {name!r}. This environment takes: {', '.join(known)}.")
        episode = options.get("episode", next_episode if seed is None else 0)
        if not isinstance(episode, int | np.integer) or episode < 0:
            raise ValueError(f"The reset option 'episode' must be a whole number from 0, not {episode!r}.")
        if "multiplier" not in options:
            return self, int(episode)
        multiplier = checks.number("multiplier", options["multiplier"])
        return replace(self, params=self.with_multiplier(self.params, multiplier)), int(episode)

    def chosen_start(
        self, options: Mapping[str, Any], labels: Labels | None, copies: tuple[int, ...] = ()
    ) -> np.ndarray | None:
        """The states, `(*copies, n)`, that `reset(options={"state": ...})` asks for, if it does."""
        if "state" not in options:
            return None
        name, shape = "The reset option 'state'", (*copies, self.dynamics.state_size)
        state = np.atleast_1d(checks.array(name, in_order(name, options["state"], labels), 2))
        if state.shape not in (shape, shape[-1:]):
            remedy = (
                "the state, and then the reward so far" if self.dynamics.tallies else "the state, not the observation"
            )
            raise ValueError(f"{name} has shape {state.shape}, not {shape}. Give {remedy}.")
        state = self.dynamics.wrap(np.broadcast_to(state, shape).copy())
        if self.dynamics.exit is not None and np.any(self.dynamics.exit(self.params, 0.0, state)):
            raise ValueError(f"{name} lies beyond the exit, where no episode runs. Give a state inside.")
        if (self.dynamics.confined(state) != state).any():
            raise ValueError(f"{name} lies beyond state_low or state_high. Give a state inside.")
        return state


def _check_parts(diffusion: Diffusion, horizon: float | None) -> None:
    """Refuse what would be ignored."""
    if not isinstance(diffusion, Diffusion):
        raise ValueError(f"diffusion must be an ito_envs.Diffusion, not {diffusion!r:.80}.")
    if diffusion.initial_state is None:
        raise ValueError("The Diffusion needs an initial_state, such as [0.0]. With random_start, give a typical one.")
    for name in ("drift", "volatility", "reward_rate", "terminal_reward", "exit", "exit_reward", "stop_reward"):
        if not (callable(given := getattr(diffusion, name)) or given is None):
            raise ValueError(
                f"{name} must be a function, not {given!r:.80}. For a constant, use a lambda that returns it."
            )
    if "dt" in diffusion.params:
        raise ValueError("The environment sets params['dt'] itself. Drop it, and pass DiffusionEnv(..., dt=...).")
    if not isinstance(diffusion.jumps, list | tuple) or not all(isinstance(jump, Jump) for jump in diffusion.jumps):
        raise ValueError(f"jumps must be a list of ito_envs.Jump, not {diffusion.jumps!r:.80}.")
    if diffusion.terminal_reward is not no_terminal_reward and horizon is None:
        if diffusion.exit is None:
            raise ValueError("terminal_reward would never be paid. Give a horizon or an exit, or drop it.")
        if diffusion.exit_reward is not None:
            raise ValueError("terminal_reward would never be paid, as exit_reward is. Give a horizon, or drop one.")
    for name, needed in (("exit_reward", "exit"), ("exit_on_dates", "exit"), ("state_of", "observe")):
        if getattr(diffusion, name) and getattr(diffusion, needed) is None:
            raise ValueError(f"{name} has no effect without {needed}. Give the Diffusion both, or neither.")


def _size(name: str, value: Any) -> int:
    limits.check(name, checks.count(name, value), limits.VARIABLES, "Use a smaller system.")
    return int(value)


def _periods(given: Any, size: int) -> tuple[float, ...] | None:
    if given is None:
        return None
    periods = np.atleast_1d(checks.array("periods", given, 1))
    if len(periods) != size or (periods < 0).any():
        raise ValueError(f"periods must hold {size} number(s): each state variable's period, or 0. It is {given!r}.")
    return tuple(periods.tolist()) if periods.any() else None


def _walls(diffusion: Diffusion, start: np.ndarray) -> tuple[tuple[float, ...], ...] | None:
    sides = []
    for name, endless in (("state_low", -np.inf), ("state_high", np.inf)):
        given = getattr(diffusion, name)
        try:
            side = np.broadcast_to(np.array(given, dtype=object), len(start))
            sides.append(np.array([endless if each is None else each for each in side], dtype=float))
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number, or {len(start)} of them, not {given!r:.80}.") from None
    low, high = sides
    if not ((low <= start) & (start <= high) & (low < high)).all():
        raise ValueError(f"initial_state must lie between state_low and state_high, unlike {start} in {low} to {high}.")
    return None if np.isinf(sides).all() else (tuple(low.tolist()), tuple(high.tolist()))


def build_simulator(
    diffusion: Diffusion,
    dt: float,
    horizon: float | None,
    discount_rate: float,
    truncate_after: float | None,
    step_lengths: Any,
    max_action: float | None,
    tallies: bool = False,
) -> Simulator:
    _check_parts(diffusion, horizon)
    if horizon is not None and truncate_after is not None:
        raise ValueError("truncate_after is for continuing tasks. Give either it or horizon.")
    start = np.atleast_1d(checks.array("initial_state", diffusion.initial_state, 1))
    actions = Actions.of(diffusion, max_action)
    diffusion = hiding_stop(diffusion) if actions.stops else diffusion
    for jump in diffusion.jumps:
        if jump.noise_size != 0:
            _size("A jump's noise_size", jump.noise_size)
    steps = None if horizon is None else checks.whole_steps("horizon", horizon, dt)
    dynamics = Dynamics(
        transition=diffusion.transition,
        terminal_reward=diffusion.terminal_reward,
        state_size=_size("The number of state variables", len(start)),
        brownian_size=len(start) if diffusion.noise_size is None else _size("noise_size", diffusion.noise_size),
        horizon=None if steps is None else steps * dt,
        random_start=diffusion.random_start,
        exit=diffusion.exit,
        watches_path=diffusion.exit is not None and not diffusion.exit_on_dates,
        exit_reward=diffusion.exit_reward,
        jumps=tuple(diffusion.jumps),
        observation=diffusion.observe,
        state_of=diffusion.state_of,
        periods=_periods(diffusion.periods, len(start)),
        step_lengths=read_step_lengths(step_lengths),
        step_scale=diffusion.step_scale,
        stop_reward=diffusion.stop_reward,
        choices=None if actions.choices is None else tuple(map(tuple, actions.choices.tolist())),
        walls=_walls(diffusion, start),
        tallies=tallies,
    )
    noise = (steps or 1) * dynamics.noise_size
    limits.check("The count of random numbers in an episode", noise, limits.EPISODE_NUMBERS, "Use a larger dt.")
    return Simulator(
        dynamics=dynamics,
        actions=actions,
        with_multiplier=with_multiplier,
        draw_noise=NormalNoise(dynamics.noise_size),
        params={**diffusion.params, "dt": dt, DISCOUNT_RATE: discount_rate, START: dynamics.wrap(start)},
        horizon_steps=None if dynamics.irregular else steps,
        truncation_steps=(
            None
            if truncate_after is None
            else checks.whole_steps("truncate_after", truncate_after, dt, limits.TRUNCATION_STEPS)
        ),
    )
