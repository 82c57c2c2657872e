"""What the two kinds of update share: their interface, and the compiled loop that runs either."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ito_agents.core.fusion import fast_jit
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.families import Family

UPDATES = 32  # in one compiled call
_MULTIPLIER_RATE = 0.03  # per call
_FARTHEST_MULTIPLIER = 20.0  # from the target, in distances from the start to the target


class Learning(NamedTuple):
    """`working` learns quickly and acts. The agent reports `parameters`, which are averages of it."""

    parameters: Parameters
    working: Any


class Draw(NamedTuple):
    """What `Replay.draw_windows` gives, and a standard normal for each entry of an action."""

    step: Any
    window: Any
    noise: Array


class Rule(Protocol):
    """It must be hashable: equal rules share compiled code."""

    @property
    def task(self) -> Task: ...

    @property
    def policy(self) -> Family: ...

    @property
    def critic(self) -> Family: ...

    @property
    def explorer(self) -> Family:
        """The policy that collects transitions."""

    @property
    def window(self) -> int:
        """The steps over which the value's increments are summed."""

    def start(self, parameters: Parameters, rng: Any) -> Any:
        """The first `working`."""

    def adopting(self, learning: Learning, parts: set[str]) -> Any:
        """`working`, after the user has replaced these `parts` of the parameters."""

    def acting(self, learning: Learning) -> Tree:
        """The parameters of `explorer`."""

    def reframed(self, learning: Learning, recent: Transitions, share: float) -> Learning:
        """With its units moved by `share` of the way to those of `recent`."""

    def update(self, learning: Learning, draw: Draw, count: Array) -> Learning:
        """One update, after `count` others."""


def blend(old: Tree, new: Tree, share: Array) -> Tree:
    return jax.tree.map(lambda before, after: before + share * (after - before), old, new)


def _next_multiplier(rule: Rule, parameters: Parameters, start: Array) -> Array:
    """The value's slope in the multiplier is twice the gap of the constraint, whichever policy made the data."""
    task, target = rule.task, rule.task.target or 0.0
    slope = jax.grad(
        lambda multiplier: rule.critic.apply(parameters.critic, Point(task, jnp.zeros(()), start, multiplier))
    )
    reach = _FARTHEST_MULTIPLIER * jnp.abs(start[task.target_state_index] - target)
    return jnp.clip(
        parameters.multiplier - _MULTIPLIER_RATE * slope(parameters.multiplier) / 2, target - reach, target + reach
    )


@partial(fast_jit, static_argnums=0)
def updated(rule: Rule, learning: Learning, draws: Draw, count: Array, start: Array) -> Learning:
    """An update from each of the packed `draws`. `start` is the state in which episodes begin."""

    def update(learning: Learning, row: tuple[Draw, Array]) -> tuple[Learning, None]:
        draw, count = row
        step, window = jax.tree.map(partial(Transitions.unpacked, rule.task), (draw.step, draw.window))
        return rule.update(learning, Draw(step, window, draw.noise), count), None

    parameters, working = jax.lax.scan(update, learning, (draws, count + jnp.arange(UPDATES)))[0]
    if rule.task.target is not None:
        parameters = parameters._replace(multiplier=_next_multiplier(rule, parameters, start))
    return Learning(parameters, working)
