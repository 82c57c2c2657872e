"""Searches among actions that are held. They need no gradient, so they can find a distant reward."""

import itertools

import numpy as np

from ito_agents.core.transitions import Parameters
from ito_agents.families.planned import holding
from ito_agents.models.model import Model
from ito_agents.models.rollout import BLOCK, PATHS, Paths, Shake, blocks, natural_steps, simulate
from ito_agents.networks.positions import resting_action
from ito_agents.networks.scaling import frame_of, standardised

_ROUNDS, _ELITE = 6, PATHS // 8
_FEWEST_SWEEPS, _SEARCHES, _MOST_GROUPS = 2, 6, 12
_AWAY = 3.0  # spreads
_RUSH = 2.5  # times the action that is held afterwards


def best_constant(model: Model, blank: Parameters, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By the cross-entropy method. Each path holds its own action, at first as widely spread as `actions`."""
    still = holding(blank, 0 * actions[0])
    for _ in range(_ROUNDS):
        noise = rng.standard_normal((PATHS, actions.shape[1]))
        tried = np.clip(actions.mean(axis=0) + 1.2 * actions.std(axis=0) * noise, *model.trusted_actions)
        paths = simulate(model, still, shake=lambda _, shape, held=tried: np.broadcast_to(held, shape))  # type: ignore[misc]
        actions = tried[np.argsort(-np.nan_to_num(paths.total, nan=-np.inf))[:_ELITE]]
    return actions.mean(axis=0)


def _rushing(rest: np.ndarray, held: np.ndarray, rushed_steps: np.ndarray) -> Shake:
    firsts = itertools.count(0, BLOCK)
    return lambda *_: np.where(
        next(firsts) + np.arange(BLOCK)[:, None, None] < rushed_steps, rest + _RUSH * (held - rest), held
    )


def _tries(best: np.ndarray, actions: np.ndarray, lasting: float, rng: np.random.Generator) -> np.ndarray:
    """Rushes that hold one of `actions`, or anything within their range, and others that are close to the `best`."""
    shape, kind = (PATHS, actions.shape[1]), np.arange(PATHS)[:, None] % 3
    held = np.where(kind == 0, rng.choice(actions, PATHS), rng.uniform(actions.min(axis=0), actions.max(axis=0), shape))
    drawn = np.stack([held, lasting * rng.random(shape) ** 2])
    return np.where(kind < 2, drawn, best[:, None] + (drawn - best[:, None]) * 0.3 * rng.random((2, *shape)) ** 2)


def best_rush(
    model: Model, blank: Parameters, actions: np.ndarray, known: np.ndarray, rng: np.random.Generator
) -> Paths:
    """Paths that rush to where it pays most, away from the `known` states if they can, and then hold an action.

    The search has no noise, since a policy will take out most of that, and so one path judges each try. It
    changes one entry of the action at a time.
    """
    task, still, steps = model.task, holding(blank, 0 * actions[0]), natural_steps(model)
    lasting = steps / 2 if task.horizon is None else task.horizon / float(model.step_length)
    best = np.stack([np.median(actions, axis=0), np.zeros(task.action_size)])  # what is held, and the steps of the rush
    home = frame_of(known)
    groups = np.array_split(np.arange(task.action_size), min(task.action_size, _MOST_GROUPS))
    for entries in max(_FEWEST_SWEEPS, _SEARCHES // len(groups)) * groups:
        tried = np.tile(best[:, None], (1, PATHS, 1))
        tried[:, 1:, entries] = _tries(best, actions, lasting, rng)[:, 1:, entries]
        totals = np.zeros(PATHS)
        for block in blocks(model, still, steps, shake=_rushing(resting_action(task), *tried), is_noisy=False):
            totals, last = totals + block.total, block.state[-1]
        is_away = (abs(standardised(home, last)).max(axis=1) > _AWAY) & np.isfinite(totals)
        best = tried[:, np.argmax(np.where(is_away | ~is_away.any(), totals, -np.inf))]
    return simulate(model, still, shake=_rushing(resting_action(task), *np.tile(best[:, None], (1, PATHS, 1))))
