"""What the fitted agent reaches with its default settings, beyond `itogym compare suite`.

    python benchmarks/fitted.py [PART]... [--first-seed N] [--seeds N]

Each line gives the share missed of each seed, and how many of the runs warned. The method was developed on seeds from
1000 up. Times are CPU seconds; they include compilation.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import jax
import numpy as np

from fitted_problems import OWN, OtherUnits, poor_log
from ito_agents import FittedActorCritic
from ito_agents.experience.excursions import Explorer
from ito_envs import solutions
from known_forms import ESTIMATORS

STEPS = 25_000
THREE = ("DoubleWell-v0", "Execution-v0", "ErgodicLQ-v0")


def learnt(env: gym.Env, seed: int, steps: int = STEPS) -> FittedActorCritic:
    return FittedActorCritic(env, seed=seed).learn(steps)


def show(
    label: str, env: gym.Env, agents: Sequence[Any], as_policy: Callable[[Any], Any] = lambda agent: agent
) -> None:
    shares = [solutions.score(env, as_policy(agent), episodes=256).share_missed for agent in agents]
    warned = sum(bool(agent.notes) for agent in agents)
    print(f"{label}: median {statistics.median(shares):.4f} of {np.round(shares, 4)}, {warned} warned", flush=True)


def own(seeds: range) -> None:
    for name, make in OWN.items():
        show(name, make(), [learnt(make(), seed) for seed in seeds])


def believed_optimum(name: str, agent: Any) -> Any:
    told = gym.make(name).unwrapped.simulator.params
    return solutions.solve(gym.make(name, **ESTIMATORS[name](agent.state.replay.rows(), told)))


def known_form(seeds: range) -> None:
    for name in ESTIMATORS:
        env = gym.make(name)
        agents = [learnt(env, seed) for seed in seeds]
        show(name, env, agents)
        show(f"{name}, by its known form on the same steps", env, agents, partial(believed_optimum, name))


def balance(seeds: range) -> None:
    show("Balance-v0", gym.make("Balance-v0"), [learnt(gym.make("Balance-v0"), seed) for seed in seeds])


def ten_wells(seeds: range) -> None:
    env = gym.make("DoubleWell-v0", dimensions=10)
    show("ten double wells", env, [learnt(env, seed, 100_000) for seed in seeds])


def units(seeds: range) -> None:
    for name in THREE:
        env = gym.make(name)
        other = OtherUnits(env, state=1e-3, origin=7.0, action=250.0, reward=1e6, time=3600.0)
        show(f"{name} in other units", env, [learnt(other, seed) for seed in seeds], other.in_first_units)


def logs(seeds: range) -> None:
    for name in THREE[:2]:
        env = gym.make(name)
        agents = [FittedActorCritic(env, seed=seed).learn_from(poor_log(env, STEPS, seed)) for seed in seeds]
        show(f"{name} from a log", env, agents)


def thinking(env: gym.Env, seed: int, steps: int) -> tuple[FittedActorCritic, float]:
    """An agent, and its time without that of collecting."""
    collect, spent = Explorer.collect, []
    jax.clear_caches()

    def timed(explorer: Explorer, *request: Any) -> Any:
        started = time.process_time()
        batch = collect(explorer, *request)
        spent.append(time.process_time() - started)
        return batch

    Explorer.collect, started = timed, time.process_time()
    agent = learnt(env, seed, steps)
    Explorer.collect = collect
    return agent, time.process_time() - started - sum(spent)


def time_step(seeds: range) -> None:
    for name in THREE:
        usual = gym.make(name)
        fine, ratios, agents = gym.make(name, dt=usual.metadata["dt"] / 10), [], []
        for seed in seeds:
            agent, seconds = thinking(fine, seed, 10 * STEPS)
            agents.append(agent)
            ratios.append(seconds / thinking(usual, seed, STEPS)[1])
        show(f"{name} at a tenth of dt, thinking {statistics.median(ratios):.2f} times as long", fine, agents)


def seconds_of(work: Callable[[], Any]) -> float:
    jax.clear_caches()
    started = time.process_time()
    work()
    return time.process_time() - started


def sizes(seeds: range) -> None:
    env = gym.make("DoubleWell-v0")
    usual = seconds_of(partial(learnt, env, seeds[0]))
    for label, own, count in (
        ("ten times the steps", env, 10 * STEPS),
        ("ten wells", gym.make("DoubleWell-v0", dimensions=10), STEPS),
    ):
        seconds = seconds_of(partial(learnt, own, seeds[0], count))
        print(f"{label}: {seconds:.0f} s against {usual:.0f} s, {seconds / usual:.1f} times as long", flush=True)


PARTS = {part.__name__: part for part in (own, known_form, balance, ten_wells, units, logs, time_step, sizes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts or PARTS:
        PARTS[part](range(arguments.first_seed, arguments.first_seed + arguments.seeds))
