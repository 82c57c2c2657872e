"""Jumps that too few paths would meet. The paths are followed without them, and their cost is measured apart."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from ito_envs.solutions.grid.visits import visit
from ito_envs.solutions.ledger import standard_error
from ito_envs.solutions.model import Model
from ito_envs.solutions.paths import Policy, walk
from ito_envs.solutions.returns import Returns
from ito_envs.solutions.solution import Solution

_RARE = 0.03  # jumps expected on a path. A second one is then rare enough to leave to the error.
_PAIRS = 512
_NEVER, _SURELY = 40.0, -40.0  # as the normal number that decides whether a jump happens


def _chances(model: Model, policy: Policy, states: np.ndarray) -> list[float]:
    actions = np.clip(np.reshape(policy(model.observe(0.0, states)), (len(states), -1)), model.low, model.high)
    return [float(np.mean(each)) for each in model.dynamics.jump_probabilities(model.params, 0.0, states, actions)]


def rare_kinds(model: Model, policy: Policy) -> list[int]:
    if not model.dynamics.jumps or model.dynamics.irregular:
        return []
    span = model.steps or (1 / (1 - model.discount) if model.discount < 1 else None)
    if span and min(_chances(model, policy, np.tile(model.start, (2, 1)))) * span > 4 * _RARE:
        return []
    states, pilot = visit(model, policy)
    chances = _chances(model, policy, states[:: 1 + len(states) // 4096])
    return [kind for kind, chance in enumerate(chances) if 0 < chance * (span or pilot.steps) < _RARE]


def without(model: Model, kinds: list[int], count: int, noise: np.ndarray) -> None:
    noise[:, [model.dynamics.smooth_noise_size + kind for kind in kinds]] = _NEVER


def with_jump(
    found: Returns, model: Model, solution: Solution | None, policy: Policy, kinds: list[int], kind: int, seed: int
) -> Returns:
    """Add what one of the rare `kinds` brings, from pairs of paths that differ only in one such jump.

    Advantages have already counted what a solution's value expects of it, so that part is left out.
    """
    steps, rng = model.steps or max(int(found.steps), 256), np.random.default_rng(seed)
    density = model.discount ** np.arange(steps) * (np.arange(steps) >= steps // 2 * model.ergodic)
    due = rng.choice(steps, _PAIRS, p=density / density.sum())
    whole = (
        1 / model.dt
        if model.ergodic
        else density.sum()
        if model.steps or model.discount == 1
        else 1 / (1 - model.discount)
    )

    def rig(count: int, noise: np.ndarray) -> None:
        without(model, kinds, count, noise)
        noise[_PAIRS:] = noise[:_PAIRS]
        noise[_PAIRS + np.flatnonzero(due == count), model.dynamics.smooth_noise_size + kind] = _SURELY

    chances, gains, late = np.zeros(_PAIRS), np.zeros(_PAIRS), np.zeros(_PAIRS)
    for tick in islice(walk(model, policy, 2 * _PAIRS, seed, rig=rig), 3 * steps):
        if tick.failure is not None:
            return replace(found, values=found.values * math.nan, failure=f"After a rare jump, {tick.failure()}.")
        amounts = np.where(tick.live, tick.rewards, 0.0)
        if len(rows := np.flatnonzero((due == tick.count) & tick.live[:_PAIRS])):
            arguments = (model.params, tick.time, tick.states[rows], tick.actions[rows])
            chances[rows] = model.dynamics.jump_probabilities(*arguments)[kind]
            if solution is not None:
                both = np.append(rows, rows + _PAIRS)
                goes_on = ~model.ended(np.full(len(both), tick.count + 1), tick.reached[both])
                amounts[both] = 0.0
                if goes_on.any():
                    reached = solution._values((tick.count + 1) * bool(model.steps), tick.reached[both[goes_on]])
                    amounts[both[goes_on]] = -model.discount * reached
        change = (amounts[_PAIRS:] - amounts[:_PAIRS]) * model.discount ** np.maximum(tick.count - due, 0)
        gains += change
        late += change * (tick.count >= 2 * steps)
        if tick.count >= steps and abs(change).max() <= 1e-7 * abs(gains).mean() / steps:
            break
    added = whole * chances * gains
    # What is still coming at the end, and second jumps, are not known.
    unknown = abs(float((whole * chances * late).mean())) + _RARE / 3 * abs(float(added.mean()))
    return replace(
        found, values=found.values + added.mean(), doubt=math.hypot(found.doubt, standard_error(added), unknown)
    )
