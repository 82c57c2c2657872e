"""How long does our network agent take to reach the final result of tuned PPO? There is no step budget.

    python benchmarks/race.py [--env ID] [--seeds N] [--ppo-steps N] [--set key=value]...

Both get one thread. Building and compiling count; imports and evaluation do not. Run it on a quiet machine.
"""

import os

os.environ.update(dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))

import argparse
import math
import warnings
from statistics import median
from typing import Any

from ito_lab.commands.options import add_settings, whole_number
from ito_lab.compare.entrants import entrant
from ito_lab.compare.trial import timed_agent
from ito_lab.evaluation import evaluate
from ito_lab.problems import open_problem
from ito_lab.rendering import terminal_table

PPO_STEPS = {"ErgodicLQ-v0": 600_000, "MeanVariance-v0": 4096 * 252}
MORE_COPIES = 8  # with steps for free, PPO is much faster on more copies and larger minibatches
FIRST_CHECK, GROWTH = 20_000, 1.5


def merit(agent: Any, env_id: str, score: str) -> float:
    """The score, with the sign that makes more better."""
    value = evaluate(agent, env_id, {}).figures[score]
    return -math.inf if value is None else -value if score == "regret" else value


def run_ppo(env_id: str, score: str, steps: int, seed: int) -> tuple[float, float, float]:
    """The merit after three quarters of the budget, which shows whether it has settled, the final one, and the time."""
    settings = entrant("ppo", open_problem(env_id, {}), steps).settings
    settings.update(copies=settings["copies"] * MORE_COPIES, batch_size=settings["batch_size"] * MORE_COPIES)
    _, agent, clock = timed_agent("ppo", env_id, {}, seed, settings)
    merits = []
    for mark in (steps * 3 // 4, steps):
        with clock.running():
            agent.learn(max(0, mark - agent.num_timesteps))
        merits.append(merit(agent, env_id, score))
    return merits[0], merits[1], clock.seconds


def chase(env_id: str, score: str, goal: float, limit: float, seed: int, settings: dict[str, Any]) -> list[float]:
    """Seconds, steps and merit at the first check that meets the goal, if the next does too: a lucky pass is no win."""
    _, agent, clock = timed_agent("network", env_id, {}, seed, settings)
    reached, now = None, -math.inf
    while reached or clock.seconds < limit:
        try:
            with clock.running():
                agent.learn(max(FIRST_CHECK, round(agent.num_timesteps * (GROWTH - 1))))
        except FloatingPointError:
            break
        now = merit(agent, env_id, score)
        if reached and now >= goal:
            return reached
        reached = [clock.seconds, agent.num_timesteps, now] if now >= goal else None
    return [math.inf, agent.num_timesteps, now]


def race(env_id: str, seeds: range, steps: int, settings: dict[str, Any]) -> None:
    score = open_problem(env_id, {}).score
    sign = -1 if score == "regret" else 1
    ppo = [run_ppo(env_id, score, steps, seed) for seed in seeds]
    _, goal, ppo_seconds = map(median, zip(*ppo, strict=True))
    ours = [chase(env_id, score, goal, ppo_seconds, seed, settings) for seed in seeds]
    header = ["seed", f"ppo {score} at 3/4", "at the end", "seconds", f"network {score}", "steps", "seconds"]
    rows = [
        [seed, sign * earlier, sign * final, seconds, sign * reached, own_steps, own_seconds]
        for seed, (earlier, final, seconds), (own_seconds, own_steps, reached) in zip(seeds, ppo, ours, strict=True)
    ]
    ratio = median(each[0] for each in ours) / ppo_seconds
    outcome = f"in {ratio:.2f} of that time" if math.isfinite(ratio) else "not within that time"
    print(f"{env_id}\n{terminal_table(header, rows)}")
    print(f"Medians: PPO ends at {score} {sign * goal:.4g} after {steps:,} steps and {ppo_seconds:.1f} s.")
    print(f"The network agent gets there {outcome}.\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--env", choices=PPO_STEPS, help="race on this environment only")
    parser.add_argument("--seeds", type=whole_number(1), default=3)
    parser.add_argument("--ppo-steps", type=whole_number(1), help=f"PPO's budget (default: {PPO_STEPS})")
    add_settings(parser, "--set", "a setting of the network agent")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # those of half-trained agents
    for env_id in [arguments.env] if arguments.env else PPO_STEPS:
        race(env_id, range(arguments.seeds), arguments.ppo_steps or PPO_STEPS[env_id], dict(arguments.set))


if __name__ == "__main__":
    main()
