"""Where episodes end before their horizon: a logistic regression on the state reached."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ito_agents.core.task import Array, Task
from ito_agents.core.trees import namespace
from ito_agents.models.fitted.regression import Regression
from ito_agents.models.fitted.terms import Term

_RIDGE = 1e-3  # keeps the coefficients finite where a boundary parts the rows perfectly
_MOST_STEPS = 40
_EVIDENCE = 8.0  # twice the log likelihood that each further term must bring
_LIKELY, _FEWEST_EXITS = 0.05, 4  # a few exits tell no place, and leaving them out biases little
_BLUR = 0.5  # of a typical step. A wall has no gradient to plan with, so the states reached are shaken by this much.
MOST_MERGED = 16  # steps at once
_OVERSHOOT = 0.5826  # Siegmund's: watching a boundary only at steps is as if it lay so many deviations further out
_NEAR, _SHARP, _BEND = -4.0, 0.5, 6.0  # log odds: of a row at a boundary; what a step changes there; what is softened


class Watch(NamedTuple):
    """Turns the log odds of an exit in one step into those in several at once."""

    shift: Array = 0.0
    softness: Array = 1.0  # divides them near zero

    def of(self, odds: Array) -> Array:
        odds, bend = odds + self.shift, _BEND * self.softness
        return odds - (1 - 1 / self.softness) * bend * namespace(odds).tanh(odds / bend)


def watch_of(odds: np.ndarray, shaken: np.ndarray, moved: np.ndarray, merged: int) -> Watch:
    """From the log odds in the states reached, after a further step's noise, and after that and its drift."""
    is_near = odds >= min(_NEAR, np.quantile(odds, 0.999))
    by_noise, in_all = (np.median(np.abs(each - odds)[is_near]) / 0.6745 for each in (shaken, moved))
    if in_all < _SHARP:  # a hazard, and no boundary
        return Watch(math.log(merged))
    return Watch(_OVERSHOOT * by_noise * (merged**0.5 - 1), merged**0.5)


def _logistic(terms: list[Term], reached: np.ndarray, exits: np.ndarray) -> tuple[float, Regression]:
    """Newton's method with halved steps. Returns twice the loss with the penalty for the terms, and the fit."""
    columns = np.array([term.at(reached) for term in terms])
    sizes = np.sqrt(np.mean(columns**2, axis=1)) + 1e-12
    columns, signs = columns / sizes[:, None], np.where(exits, -1.0, 1.0)

    def loss(coefficients: np.ndarray) -> float:
        return float(2 * np.logaddexp(0, signs * (coefficients @ columns)).sum() + _RIDGE * coefficients @ coefficients)

    coefficients = np.eye(len(terms))[0] * np.log(exits.mean())
    now = loss(coefficients)
    for _ in range(_MOST_STEPS):
        chance = expit(coefficients @ columns)
        inverse = np.linalg.inv((columns * (chance * (1 - chance))) @ columns.T + _RIDGE * np.eye(len(terms)))
        step = inverse @ (columns @ (exits - chance) - _RIDGE * coefficients)
        while (after := loss(coefficients + step)) > now + 1e-9:
            step /= 2
        coefficients, gain, now = coefficients + step, now - after, after
        if gain < 0.1:
            break
    return now + _EVIDENCE * len(terms), Regression(
        tuple(terms), coefficients / sizes, inverse / np.outer(sizes, sizes)
    )


def fit_exit(task: Task, left: np.ndarray, reached: np.ndarray, exits: np.ndarray) -> Regression:
    """`left` and `reached` are the variables before and after each step, of shape (variables, rows)."""
    steps = np.abs(reached - left)
    blur = _BLUR * np.minimum(np.median(steps, axis=1), np.median(steps[:, exits], axis=1))
    reached = reached + blur[:, None] * np.random.default_rng(0).standard_normal(reached.shape)
    states = range(1, 1 + task.observation_size)
    actions = range(states.stop, states.stop + task.action_size)
    groups = [
        *([Term((each,) * degree) for degree in range(1, top + 1)] for top in (1, 2, 4) for each in states),
        *([Term((i,)), Term((j,)), Term((i, j))] for i, j in itertools.combinations(states, 2) if len(states) <= 4),
        *([Term((each,))] for each in actions),
    ]
    score, best = _logistic([Term()], reached, exits)
    for group in groups:
        trial_score, trial = _logistic(list(dict.fromkeys([*best.terms, *group])), reached, exits)
        if trial_score < score:
            score, best = trial_score, trial
    return best


def whole_steps(task: Task, left: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Weights of 0 for the steps that were likely to exit, and 1 for the others.

    An exit cuts its step short, which would pass for a weaker drift and less noise. Leaving out just the steps that did
    exit would bias both too, since the noise chose them.
    """
    if exits.sum() < _FEWEST_EXITS:
        return 1.0 - exits
    is_whole = expit(fit_exit(task, left, left, exits).at(left)) < _LIKELY
    return is_whole * 1.0 if is_whole.mean() > 0.5 else np.ones(len(exits))
