"""The compiled engine's cost per step against hand-fused numba loops, with fresh noise drawn on both sides.

Run: python benchmarks/engines.py
Each loop must first give the agent's parameters from the agent's noise. Exits with 1 if a ratio is above 4.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import ito_envs
import numba_loops as loops
from ito_agents import ErgodicActorCritic, OfflineActorCritic, OnlineActorCritic
from ito_agents.base.agent import Agent
from ito_agents.experience.seeds import Seeds, bulk_normals
from ito_lab.rendering import markdown_table
from timing import compare

gym.register_envs(ito_envs)

MOST_RATIO, TOLERANCE, ROUNDS = 4.0, 1e-8, 7
SEEDS = Seeds(0)
BATCH = loops.STEPS * loops.EPISODES
PRICES = np.exp(np.cumsum(np.random.default_rng(0).normal(0.001, 0.02, 20 * loops.STEPS + 1)))


def _markets(count: int, as_agent: bool) -> list[np.random.Generator]:
    """An agent seeds each batch anew. A timed loop is spared that cost: it keeps one generator."""
    if as_agent:
        return [np.random.default_rng(SEEDS.env(batch)) for batch in range(count)]
    return [np.random.default_rng(0)] * count


def offline(draw: Callable[[np.random.Generator], np.ndarray], steps: int, as_agent: bool) -> np.ndarray:
    learned, actions = np.array([0.0] * 6 + [loops.TARGET, 0.0]), SEEDS.actions()
    for batch, market in enumerate(_markets(steps // BATCH, as_agent), 1):
        loops.offline_batch(learned, batch, bulk_normals(actions, (loops.STEPS, loops.EPISODES)), draw(market))
    return learned[:-1]


def online(steps: int, as_agent: bool) -> np.ndarray:
    learned, actions, episodes = np.array([0.0] * 6 + [loops.TARGET]), SEEDS.actions(), steps // loops.STEPS
    calls = episodes if as_agent else 1
    for first, market in enumerate(_markets(calls, as_agent), 1):
        loops.online_episodes(learned, first, episodes // calls, actions, market)
    return learned


def ergodic(steps: int, as_agent: bool) -> np.ndarray:
    learned = np.zeros(6)
    loops.ergodic_steps(learned, steps, SEEDS.actions(), *_markets(1, as_agent))
    return learned


class Case(NamedTuple):
    agent: Agent
    loop: Callable[[int, bool], np.ndarray]
    parameters: tuple[str, ...]
    steps: int  # in one round


def cases() -> dict[str, Case]:
    def agent(kind: type[Agent], env_id: str, **arguments: object) -> Agent:
        return kind(gym.make(env_id, **arguments), seed=SEEDS.seed, engine="compiled")

    on_prices, names = agent(OfflineActorCritic, "MeanVariance-v0", prices=PRICES), loops.PORTFOLIO_PARAMETERS
    windows = partial(loops.window_returns, history=on_prices.env.unwrapped.returns.ravel())
    return {
        "offline, simulated market": Case(
            agent(OfflineActorCritic, "MeanVariance-v0"), partial(offline, loops.simulated_returns), names, 800 * BATCH
        ),
        "offline, price history": Case(on_prices, partial(offline, windows), names, 1600 * BATCH),
        "online": Case(agent(OnlineActorCritic, "MeanVariance-v0"), online, names, 10_000 * loops.STEPS),
        "ergodic": Case(
            agent(ErgodicActorCritic, "ErgodicLQ-v0", truncate_after=None), ergodic, loops.LQ_PARAMETERS, 4_000_000
        ),
    }


def difference(case: Case) -> float:
    """The largest relative difference of a parameter, after a tenth of a round from the same start and noise."""
    history = case.agent.learn(case.steps // 10).history
    learned = np.array([history[name][-1] for name in case.parameters])
    return float(np.abs(case.loop(case.steps // 10, True) / learned - 1).max())


def measure(name: str, case: Case) -> list[str | float]:
    if not (gap := difference(case)) <= TOLERANCE:
        sys.exit(f"{name}: the loop and the agent differ by {gap:.1e}, so they no longer do the same update.")

    def engine() -> int:
        before = case.agent.num_timesteps
        return case.agent.learn(case.steps).num_timesteps - before

    def by_hand() -> int:
        case.loop(case.steps, False)
        return case.steps

    ours, theirs, ratio = compare(engine, by_hand, ROUNDS)
    return [name, f"{gap:.0e}", round(ours * 1e9, 1), round(theirs * 1e9, 1), round(ratio, 2)]


def main() -> None:
    rows = [measure(name, case) for name, case in cases().items()]
    print(markdown_table(["agent", "difference", "engine, ns", "numba, ns", "ratio"], rows))
    sys.exit(any(float(row[-1]) > MOST_RATIO for row in rows))


if __name__ == "__main__":
    main()
