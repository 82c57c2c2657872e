"""What kind each state variable is, found by trying the step, and the coordinates in which the grid holds it."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.paths import walk
from ito_envs.solutions.returns import natural_steps
from ito_envs.solutions.search import ladder

_PATHS = 512


def trial_actions(model: Model, rng: np.random.Generator, size: int, rungs: int = 8) -> np.ndarray:
    """None of them stops."""
    allowed, bounds = model.actions, zip(model.low, model.high, strict=True)
    if allowed.choices is not None:
        return rng.choice(allowed.choices[: len(allowed.choices) - allowed.stops], size)
    actions = np.column_stack([rng.choice(ladder(low, high, rungs), size) for low, high in bounds])
    return actions * (np.arange(len(model.low)) < model.controls)


def explore(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """States reached by the better half of constant actions of every size, and by all of them and by random swings."""
    rng = np.random.default_rng(0)
    constant = np.arange(2 * _PATHS) < _PATHS
    actions = np.vstack([trial_actions(model, rng, _PATHS), trial_actions(model, rng, _PATHS, 0)])
    chances = np.where(constant, 0.0, 2 ** -rng.uniform(2, 7, len(actions)))

    def policy(_: np.ndarray) -> np.ndarray:
        changing = rng.random(len(actions)) < chances
        actions[changing] = rng.permutation(actions[~constant])[: changing.sum()]
        return actions

    ticks = list(islice(walk(model, policy, len(actions), 0, pace=Pace(0.2, own_steps=16)), 384))
    ticks = [tick for tick in ticks if tick.count <= natural_steps(model.metadata)]
    states, live = np.array([tick.states for tick in ticks]), np.array([tick.live for tick in ticks])
    totals = np.where(live, [tick.rewards for tick in ticks], 0.0).sum(axis=0)
    finite = np.isfinite(totals)
    if not (finite & constant).any():
        raise Unsolvable("Every constant action leads to states or rewards that are not finite. Try a smaller dt.")
    better = finite & constant & (totals >= np.median(totals[finite & constant]))
    return states[live & better], states[live & finite]


def _stays_positive(model: Model, states: np.ndarray, index: int) -> bool:
    """Whether a variable moves in proportion to itself, or has no reward below zero, as wealth often does."""
    rng = np.random.default_rng(0)
    states = rng.choice(states, 256)
    if model.start[index] <= 0 or (states[:, index] <= 0).mean() > 0.02:
        return False
    actions, noise = trial_actions(model, rng, 256), rng.standard_normal((256, model.dynamics.noise_size))
    tiny, negative = states.copy(), states.copy()
    tiny[:, index] *= 1e-6
    negative[:, index] *= -1
    growth = model.step(0.0, tiny, actions, noise).state[:, index] / tiny[:, index]
    last = model.step(((model.steps or 1) - 1) * model.dt, negative, actions, noise)
    return bool(((growth > 0) & (growth < 3) & (growth != 1)).mean() > 0.8 or np.isnan(last.reward).mean() > 0.6)


@dataclass(frozen=True, eq=False)
class Chart:
    """An entry per state variable. One with a `floor` above zero is held as the logarithm of at least that much."""

    whole: np.ndarray
    periods: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(cls, model: Model, better: np.ndarray, reached: np.ndarray) -> "Chart":
        periods = np.array(model.dynamics.periods or np.zeros(len(model.start)))
        whole = (reached == reached.round()).all(axis=0) & (np.ptp(reached, axis=0) > 0) & (periods == 0)
        positive = [not (whole[i] or periods[i]) and _stays_positive(model, better, i) for i in range(len(whole))]
        return cls(whole=whole, periods=periods, floor=1e-30 * model.start * positive)

    def places(self, states: np.ndarray) -> np.ndarray:
        if not self.floor.any():
            return states
        return np.where(self.floor > 0, np.log(np.maximum(states, np.where(self.floor > 0, self.floor, 1.0))), states)

    def states(self, places: np.ndarray) -> np.ndarray:
        return np.where(self.floor > 0, np.exp(places * (self.floor > 0)), places)
