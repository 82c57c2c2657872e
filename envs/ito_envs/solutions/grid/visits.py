"""Where a policy goes, by a sketch of its paths."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ito_envs.solutions.grid.domain import Domain, Focus
from ito_envs.solutions.model import Model
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.paths import Policy, Tick, walk
from ito_envs.solutions.returns import BRIEF, Returns, returns_of

_PATHS = 256


def visit(model: Model, policy: Policy) -> tuple[np.ndarray, Returns]:
    """A sample of the states that a policy visits, and its returns."""
    seen = []

    def recorded() -> Iterator[Tick]:
        for index, tick in enumerate(walk(model, policy, _PATHS, 1, pace=Pace(0.1))):
            if index < 256 or index % 2 == 0:
                seen.append(tick.states[tick.live])
            yield tick

    returns = returns_of(recorded(), model.metadata, patience=BRIEF)
    return np.concatenate(seen), returns


def with_landings(domain: Domain, policy: Policy, visited: np.ndarray) -> Domain:
    """Add where the jumps that no path met would lead, and the way on from there."""
    model, chart = domain.model, domain.chart
    states = np.random.default_rng(0).choice(visited, _PATHS)
    actions = np.clip(policy(model.observe(0.0, states)), model.low, model.high)
    for landings in model.landings(states, actions):
        places = chart.places(landings)
        if ((places < domain.box[0]) | (places > domain.box[1]))[:, chart.periods == 0].any(axis=1).mean() > 0.02:
            ticks = islice(walk(model, policy, len(landings), 1, pace=Pace(0.1), starts=landings), 128)
            onward = chart.places(np.concatenate([tick.states[tick.live] for tick in ticks]))
            lower, centre, upper = np.quantile(places, [0.25, 0.5, 0.75], axis=0)
            span = np.ptp(np.vstack([places, domain.visited]), axis=0)
            is_away = abs(centre - domain.centre) > 2 * domain.scale
            focus = Focus(
                centre, np.where(is_away, np.maximum(upper - lower, np.maximum(domain.scale, span / 8)), np.inf)
            )
            ends = np.quantile(onward, [0, 1], axis=0).clip(
                places.min(axis=0) - span / 2, places.max(axis=0) + span / 2
            )
            domain = replace(domain.with_foci(focus, ends=ends), landings=domain.landings + 1)
    return domain
