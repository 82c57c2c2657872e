"""Paths of a model under a planned policy. Every simulation shares one compiled block of steps."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.experience.seeds import bulk_normals
from ito_agents.families import planned
from ito_agents.models.environment import is_over, outcome_of, paid
from ito_agents.models.model import Model, Step, Visits
from ito_agents.networks.positions import positions

PATHS, BLOCK = 256, 32
_SURELY = 1 - 1e-9  # a path that stops goes on with the rest of its weight, to show what it gave up
_MOST_STEPS, _DISCOUNT_TIMES = 300, 4  # of a short look at a policy


class Move(NamedTuple):
    """One step, in which the chance of an end is a weight, and one of the branches that go on has been drawn.

    Attributes:
        earned: The expected reward, of which `lump` is from the branches that end.
        kept: The discount times the chance to go on.
        exits: The chance to end before the horizon. `met` is the part in which the first branch has met a boundary.
        ends: The chance to end at all. `outcome` is that times what a constraint or a risk is on, if there is one.
        others: The state of each branch that may go on, and `shares` their discounted chances.
        is_drawn: 1 for the branch that was drawn.
    """

    time: Array
    state: Array
    length: Array
    shock: Array
    earned: Array
    lump: Array
    kept: Array
    exits: Array
    met: Array
    ends: Array
    outcome: Array
    others: Array
    shares: Array
    is_drawn: Array


class Odds(NamedTuple):
    """Departures from a model's own chances, which show a plan more."""

    boost: Array = None  # the chance with which far rarer branches are drawn. A path's weight makes up for it.
    hesitation: Array = 0.0  # the chance that a wish to stop is put off


_TRUE = Odds()


def _odd_part(step: Step, mirrored: Step) -> tuple[Array, Array]:
    luck = jnp.where(step.terminated | mirrored.terminated, 0.0, step.reward - mirrored.reward)
    return (step.state - mirrored.state) / 2, luck / 2


def _ways(
    model: Model, time: Array, state: Array, action: Array, noise: Array, hesitation: Array
) -> tuple[Any, Array, Array]:
    """The branches, the action under which they go on, and the chance of that. A stop is one more branch.

    Its chance is 0 or 1, but has a slope of one in the action, so the gradient is what stopping would gain.
    """
    if not model.task.can_stop:
        return model.branches(time, state, action, noise), action, 1.0
    stops = _SURELY * (1 - hesitation) * (action[-1] > 0.5) + (action[-1] - jax.lax.stop_gradient(action[-1]))
    going_on, stopped = action.at[-1].set(0), model.step(time, state, action.at[-1].set(1), noise)
    ways = [(chance * (1 - stops), step) for chance, step in model.branches(time, state, going_on, noise)]
    return [*ways, (stops, stopped._replace(terminated=True))], going_on, 1 - stops


def _drawn(chances: Array, noise: Array, boost: Array) -> tuple[Array, Array]:
    """Which branch is drawn, and a factor on the path's weight."""
    odds = chances
    if boost is not None and len(chances) > 1:
        is_rare = (chances > 0) & (chances < boost / 4)
        odds = jnp.where(is_rare, boost / jnp.maximum(is_rare.sum(), 1), chances)
        odds = odds / jnp.maximum(odds.sum(), 1e-30)
    is_drawn = jnp.arange(len(chances)) == (jnp.cumsum(odds)[:-1] < ndtr(noise)).sum()
    return is_drawn, 1.0 if odds is chances else jnp.sum(is_drawn * chances / jnp.maximum(odds, 1e-300))


def move(
    model: Model, multiplier: Array, time: Array, state: Array, action: Array, noise: Array, odds: Odds = _TRUE
) -> Move:
    """For one path. The last entry of `noise` draws the branch."""
    ways, action, going_on = _ways(model, time, state, action, noise[:-1], odds.hesitation)
    (chances, steps), ended, outcome = zip(*ways, strict=True), 0.0, 0.0
    length = jnp.asarray(model.step_length if steps[0].dt is None else steps[0].dt, state.dtype)
    at_horizon, earned, lump, exits, met, onward = is_over(model, time + length), 0.0, 0.0, 0.0, 0.0, []
    for chance, step in zip(chances, steps, strict=True):
        reward = paid(model, step, length, at_horizon, multiplier)
        has_exited = step.terminated & jnp.logical_not(at_horizon)
        if step is steps[0] and not isinstance(step.terminated, bool):
            # The path's gradient cannot tell where a boundary is met. The planner's critic stands in for it.
            met, reward = chance * has_exited, jnp.where(has_exited, jax.lax.stop_gradient(reward), reward)
        ends = step.terminated | at_horizon
        earned, lump, exits = earned + chance * reward, lump + chance * ends * reward, exits + chance * has_exited
        if model.task.has_multiplier:
            ended, outcome = ended + chance * ends, outcome + chance * ends * outcome_of(model, step)
        if step.terminated is not True or step is steps[0]:
            onward.append((step.state, jnp.where(ends, 0.0, chance)))
    others, shares = (jnp.stack(column).astype(state.dtype) for column in zip(*onward, strict=True))
    is_drawn, correction = _drawn(shares / jnp.maximum(shares.sum(), 1e-30), noise[-1], odds.boost)
    reached = others[0] if len(shares) == 1 else jnp.where(is_drawn[:, None], others, 0.0).sum(axis=0)
    shares = shares * jnp.exp(-model.task.discount_rate * length)
    shock, luck = steps[0].shock or _odd_part(steps[0], model.branches(time, state, action, -noise[:-1])[0][1])
    shock, earned = going_on * shock, earned - going_on * luck * (model.task.risk_level is None)
    numbers = (
        jnp.asarray(each, state.dtype)
        for each in (shock, earned, lump, correction * shares.sum(), exits, met, ended, outcome)
    )
    return Move(time + length, reached, length, *numbers, others, shares, 1.0 * is_drawn)  # type: ignore[call-arg]


def moves(
    model: Model, multiplier: Array, time: Array, state: Array, action: Array, noise: Array, odds: Odds = _TRUE
) -> Move:
    return jax.vmap(partial(move, model, multiplier, odds=odds))(time, state, action, noise)


def onward(time: Array, state: Array, moved: Move) -> tuple[Array, Array]:
    """A path that has ended or overflowed stays where it was, so that it computes nothing wild."""
    goes_on = (moved.kept > 0) & jnp.isfinite(moved.state).all(axis=-1)
    return jnp.where(goes_on, moved.time, time), jnp.where(goes_on[..., None], moved.state, state)


def located(model: Model, multiplier: Array, time: Array, state: Array) -> Array:
    """What the networks see of these states."""
    seen = jax.vmap(model.observe)(state.reshape(-1, state.shape[-1]))
    return positions(model.task, time, seen.reshape(*state.shape[:-1], -1), multiplier)


def mirrored_noise(model: Model, rng: np.random.Generator, *shape: int) -> np.ndarray:
    """What `move` takes, of this leading `shape`. The second half along the last of those axes mirrors the first."""
    half = bulk_normals(rng, (*shape[:-1], shape[-1] // 2, model.noise_size + 1))
    return np.concatenate([half, -half], axis=-2)


class Paths(NamedTuple):
    """Leading axes are (steps, paths). `weight` is a step's discount times the chance to reach it."""

    time: np.ndarray
    state: np.ndarray
    action: np.ndarray
    weight: np.ndarray
    move: Move

    @property
    def gains(self) -> np.ndarray:
        """What each step adds to its path's objective. A path that overflows earns minus infinity."""
        is_finite = np.isfinite(self.move.earned) & np.isfinite(self.move.state).all(axis=-1)
        with np.errstate(invalid="ignore"):
            return np.where(self.weight > 0, np.where(is_finite, self.weight * self.move.earned, -np.inf), 0.0)

    @property
    def total(self) -> np.ndarray:
        return self.gains.sum(axis=0)

    def visits(self, chosen: Any) -> Visits:
        return Visits(self.time, self.state, self.action, self.move.state).at(chosen)


@partial(quick_jit, static_argnums=0)
def _block(task: Task, model: Model, policy: Tree, multiplier: Array, boost: Array, now: Any, rows: Any) -> Any:
    """`rows` are the nudges of the actions, the noise, and whether the step is wanted at all."""

    def step(now: Any, nudges: Array, noise: Array) -> Any:
        time, state, weight = now
        action: Array = planned.action(task, policy, located(model, multiplier, time, state))
        action = jnp.clip(action + nudges, *model.trusted_actions)
        moved = moves(model, multiplier, time, state, action, noise.astype(float), Odds(boost))
        is_finite = jnp.isfinite(moved.state.sum(axis=-1) + moved.earned + moved.kept)
        after = *onward(time, state, moved), jnp.where(is_finite, weight * moved.kept, 0.0)
        return after, Paths(time, state, action, weight, moved)

    traced = jax.jit(step)  # so that asking for its shapes does not trace it twice

    def skip(now: Any, *row: Array) -> Any:
        return now, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), traced.eval_shape(now, *row)[1])

    return jax.lax.scan(lambda now, row: jax.lax.cond(row[2] & now[2].any(), traced, skip, now, *row[:2]), now, rows)


def _advanced(
    model: Model, parameters: Parameters, now: Any, nudges: Array, noise: Array, steps: int, boost: float = 0.0
) -> tuple[Any, Paths]:
    model, multiplier, boost, now = in_double((model, parameters.multiplier, boost, now))
    rows = nudges, noise, np.arange(BLOCK) < steps
    return jax.device_get(_block(model.task, model, in_single(parameters.policy), multiplier, boost, now, rows))


def in_double(tree: Tree) -> Tree:
    """NumPy's arrays throughout. Python's own numbers would cause another compilation."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float if np.asarray(leaf).dtype.kind == "f" else None), tree)


def in_single(params: Tree) -> Tree:
    """A network that computes quickly. Its frame stays exact, to tell apart states that are far from zero."""
    return {
        "frame": in_double(params["frame"]),
        "net": jax.tree.map(lambda leaf: np.asarray(leaf, "f4"), params["net"]),
    }


Shake = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]


def blocks(
    model: Model,
    parameters: Parameters,
    steps: int,
    seed: Any = 0,
    shake: Shake | None = None,
    is_noisy: bool = True,
    boost: float = 0.0,
) -> Iterator[Paths]:
    """At most `steps` steps of `PATHS` paths in mirrored pairs. A `seed` gives every policy the same noise.

    `shake` draws what is added to the actions of a block. Unless it `is_noisy`, nothing else tells the paths apart.
    """
    rng, shaker = np.random.default_rng(seed).spawn(2)
    starts = model.starts(rng, PATHS // 2)
    starts = np.tile(starts, (2, 1)) if is_noisy else np.tile(starts[0], (PATHS, 1))
    now = np.full(PATHS, float(model.start_time)), starts, np.ones(PATHS)
    shape = BLOCK, PATHS, model.task.action_size
    for done in range(0, steps, BLOCK):
        nudges = np.zeros(shape) if shake is None else shake(shaker, shape)
        noise = mirrored_noise(model, rng, BLOCK, PATHS) * is_noisy
        now, block = _advanced(model, parameters, now, nudges, noise, steps - done, boost)
        yield jax.tree.map(itemgetter(slice(block.weight.any(axis=1).sum())), block)
        if not now[2].any():
            return


def natural_steps(model: Model, discount_times: float = _DISCOUNT_TIMES, most: int = _MOST_STEPS) -> int:
    """Those to the horizon, with room for uneven ones. Or those in which the discount fades, up to `most`."""
    task, length = model.task, float(model.step_length)
    if task.horizon is not None:
        return 4 * math.ceil(task.horizon / length)
    return math.ceil(min(discount_times / task.discount_rate / length if task.discount_rate else most, most))


def simulate(
    model: Model, parameters: Parameters, steps: int | None = None, seed: Any = 0, shake: Shake | None = None
) -> Paths:
    played = blocks(model, parameters, steps or natural_steps(model), seed, shake)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *played)


def probe(model: Model, parameters: Parameters, time: Array, state: Array, action: Array, noise: Array) -> Move:
    """One step from each row. `parameters` give the multiplier, and the shapes of code that is compiled already."""
    count, still = len(time), planned.holding(parameters, 0 * action[0])
    pieces = []
    for first in range(0, count, PATHS):
        rows = (first + np.arange(PATHS)) % count
        inputs = (
            np.broadcast_to(each[rows], (BLOCK, PATHS, each.shape[1])) for each in (action, noise.astype(np.float32))
        )
        block = _advanced(model, still, (time[rows], state[rows], np.ones(PATHS)), next(inputs), next(inputs), 1)[1]
        pieces.append(jax.tree.map(lambda column: column[0], block.move))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


def forecast(model: Model, parameters: Parameters, rows: Visits, draws: int) -> np.ndarray:
    """Three rows: each step's reward, the critic's discounted value after it, and its length, over so many `draws`."""
    noise = mirrored_noise(model, np.random.default_rng(0), len(rows.time), draws).reshape(draws * len(rows.time), -1)
    time, state, action = (np.repeat(each, draws, axis=0) for each in rows[:3])
    moved = probe(model, parameters, time, state, action, noise)
    seen = model.observed(moved.others.reshape(-1, rows.state.shape[1])).reshape(*moved.shares.shape, -1)
    times = np.broadcast_to(moved.time[:, None], moved.shares.shape)
    later = planned.whole_value(model.task, parameters.critic, times, seen, parameters.multiplier)
    return np.reshape([moved.earned, (moved.shares * later).sum(axis=1), moved.length], (3, -1, draws)).mean(axis=2)
