"""What the Newton actor-critic reaches with its default settings. The paper's grid is `itogym reproduce`'s.

    python benchmarks/newton.py [PART]... [--first-seed N]

Try changes to the method on seeds from 1000 up, so that those reported stay unseen. Run
`speed` on a quiet machine.
"""

import argparse
import itertools
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ito_agents import NewtonActorCritic
from ito_envs import ErgodicLQEnv, MeanVarianceEnv, solutions
from ito_lab.agents import default_steps
from ito_lab.evaluation import affine_policy
from newton_problems import (
    CART_POLE,
    POOR,
    Plant,
    best_within,
    irregular_logs,
    learnt_quietly,
    logged_scores,
    portfolio_run,
)

STEPS = 512 * 252
OTHER_COEFFICIENTS = (
    {"A": -0.5, "B": -1.0, "C": 0.2, "D": 2.0},
    {"A": -2.0, "B": 1.0, "C": 0.5, "D": 0.5},
    {"A": -1.0, "B": 0.5, "C": -0.3, "D": 1.0, "state_cost": 4.0, "action_cost": 1.0},
)


def learnt(env: Any, seed: int, steps: int, **settings: Any) -> NewtonActorCritic:
    return NewtonActorCritic(env, seed=seed, **settings).learn(steps)


def wealth(market: MeanVarianceEnv, agent: NewtonActorCritic) -> Any:
    return solutions.mean_variance_value(market, affine_policy(agent))


def covered(agent: NewtonActorCritic, truth: dict[str, dict[str, float]]) -> dict[str, bool]:
    """Whether each 95% interval holds the true value. A run without intervals misses."""
    errors = agent.standard_errors
    return {
        f"{role}.{name}": errors is not None
        and bool(abs(getattr(agent.parameters, role)[name] - value) <= 1.96 * getattr(errors, role)[name])
        for role, values in truth.items()
        for name, value in values.items()
    }


def regret(env: ErgodicLQEnv, agent: NewtonActorCritic) -> float:
    best = solutions.linear_quadratic_optimum(env).average_reward
    return best - solutions.linear_quadratic_value(env, affine_policy(agent)).average_reward


def linear_quadratic(first: int) -> None:
    for arguments in ({}, {"dt": 0.1}, {"dt": 0.001}, *OTHER_COEFFICIENTS):
        env = ErgodicLQEnv(**arguments)
        agents = [learnt(env, seed, round(500 / env.metadata["dt"])) for seed in range(first, first + 20)]
        regrets = [regret(env, agent) for agent in agents]
        earned = np.median([agent.history["running_reward_rate"][-1] for agent in agents])
        best = solutions.linear_quadratic_optimum(env).average_reward
        print(
            f"{arguments or 'defaults'}: regret median {np.median(regrets):.5f}, worst of 20 {max(regrets):.5f}; "
            f"reward per unit of time while learning {earned:.2f}, best {best:.2f}"
        )


def coverage(first: int) -> None:
    lq, market = ErgodicLQEnv(), MeanVarianceEnv()
    best, ideal = solutions.linear_quadratic_optimum(lq), solutions.mean_variance_optimum(market)
    lq_truth = {
        "policy": {
            "slope": best.policy.slope,
            "intercept": best.policy.intercept,
            "log_variance": np.log(best.policy.covariance),
        },
        "critic": {"quadratic": best.critic_quadratic, "linear": best.critic_linear},
    }
    market_truth = {
        "policy": {"slope": ideal.slope, "log_variance": np.log(ideal.covariance), "variance_decay": ideal.decay},
        "critic": dict(zip(("linear", "quadratic", "decay"), ideal.critic, strict=True)),
    }
    for env, steps, truth in ((lq, 50_000, lq_truth), (market, STEPS, market_truth)):
        runs = [covered(learnt(env, seed, steps), truth) for seed in range(first, first + 200)]
        shares = ", ".join(f"{name} {np.mean([run[name] for run in runs]):.1%}" for name in runs[0])
        print(f"{type(env).__name__}, 200 runs: {shares}")


def ten_assets(first: int) -> None:
    mu, sigma = np.linspace(0.1, 0.3, 10), np.linspace(0.2, 0.4, 10)
    market = MeanVarianceEnv(mu=mu, sigma=sigma, correlation=0.3 + 0.7 * np.eye(10))
    loadings = sigma[:, None] * np.linalg.cholesky(0.3 + 0.7 * np.eye(10))
    pairs = []
    for seed in range(first, first + 20):
        noise = np.random.default_rng(seed).standard_normal((5040, 10)) @ loadings.T
        prices = np.exp(np.cumsum(np.vstack([np.zeros(10), (mu - sigma**2 / 2) / 252 + noise / 252**0.5]), axis=0))
        agent = NewtonActorCritic(MeanVarianceEnv(prices=prices), seed=seed)
        ours = wealth(market, agent.learn(default_steps("newton", agent)))
        pairs.append(
            (ours.sharpe, solutions.mean_variance_value(market, solutions.plug_in_policy(market, prices)).sharpe)
        )
        print(f"seed {seed}: Sharpe ratio {pairs[-1][0]:.3f}, plug-in {pairs[-1][1]:.3f}", flush=True)
    ours, plug_in = np.transpose(pairs)
    share = ours.mean() / plug_in.mean()
    error = np.std(ours - share * plug_in, ddof=1) / len(ours) ** 0.5 / plug_in.mean()
    print(
        f"Sharpe ratio {ours.mean():.3f}, plug-in {plug_in.mean():.3f}: {share:.1%} +- {error:.1%}; "
        f"worst of 20 runs {min(ours / plug_in):.1%}"
    )


def merton(first: int) -> None:
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "merton.py"))
    families = {"policy": example["POLICY"], "critic": example["CRITIC"]}
    agents = (learnt(example["make_env"](), seed, 1_000_000, **families) for seed in range(first, first + 10))
    fractions, log_rates = np.transpose([agent.mean_action([0.0]) for agent in agents])
    for name, values in (("RISKY_FRACTION", fractions), ("CONSUMPTION_RATE", np.exp(log_rates))):
        errors = abs(values / example[name] - 1)
        print(f"{name.lower()}: error median {np.median(errors):.1%}, worst of 10 {errors.max():.1%}")


def _report_plant(name: str, plant: Plant, steps: int, seeds: range) -> None:
    env = plant.env()
    agents = [learnt_quietly(env, seed, steps) for seed in seeds]
    excess = np.array([plant.excess_cost(agent.parameters.policy["slope"]) for agent in agents])
    warned = np.array([bool(agent.notes) for agent in agents])
    print(
        f"{name}, {len(seeds)} runs: {np.isfinite(excess).sum()} stabilise, {(excess < POOR).sum()} are within "
        f"{POOR:.0%} of the least cost, {warned.sum()} warn, {((excess >= POOR) & ~warned).sum()} are poor without a "
        f"warning; median excess cost {np.median(excess):.2%}",
        flush=True,
    )


def unstable_plants(first: int) -> None:
    for name, plant in (("A=1", Plant()), ("A=2, B=-0.5, costs of 3 and 0.2", Plant(2.0, -0.5, 0.3, 3.0, 0.2))):
        for rate in (0.0, 0.5):
            label = f"{name}, {f'discount rate {rate}' if rate else 'ergodic'}"
            _report_plant(label, plant._replace(discount_rate=rate), 50_000, range(first, first + 20))


def cart_pole(first: int) -> None:
    for seconds in (1.0, 2.0):
        plant = CART_POLE._replace(truncate_after=seconds)
        _report_plant(f"episodes of {seconds:g}", plant, 25_000, range(first, first + 10))


def sweep(first: int) -> None:
    dt, runs = 1 / 252, []
    cells = itertools.product(enumerate((1e-5, 1e-3, 0.1, 10.0)), enumerate((100.0, 2.0, 0.5)))
    for index, ((row, temperature), (column, bound)) in enumerate(cells):
        unit = (1e6, 1e3, 1.0)[(row + column) % 3]  # each wealth meets each temperature and each bound
        for seed in range(first + 4 * index, first + 4 * index + 4):
            reached, notes = portfolio_run(temperature, unit, bound, seed, dt)
            best = best_within(bound, dt)
            runs.append((bound, reached.is_poor_beside(best), bool(notes), *np.divide(reached, best)))
            if reached.is_poor_beside(best):
                print(f"temperature {temperature:g}, wealth {unit:g}, bound {bound:g}, seed {seed}: {reached} {notes}")
    for bound, group in itertools.groupby(sorted(runs), key=lambda run: run[0]):
        _, poor, warned, gain, sharpe = map(np.array, zip(*group, strict=True))
        print(
            f"bound {bound:g} times the wealth, {len(poor)} runs: {poor.sum()} poor, {(poor & ~warned).sum()} of them "
            f"without a warning; {(~poor & warned).sum()} good ones warn; gain {gain.min():.1%} to {gain.max():.1%} "
            f"of the best, Sharpe ratio at least {sharpe.min():.1%}"
        )


def irregular_log(first: int) -> None:
    runs: dict[str, list[dict[str, float]]] = {"own gaps": [], "gaps taken as equal": []}
    for start in range(first, first + 100, 25):
        for log in irregular_logs(range(start, start + 25), 60_000):
            runs["own gaps"].append(logged_scores(log))
            runs["gaps taken as equal"].append(logged_scores({**log, "dt": log["dt"].mean()}))
    for label, group in runs.items():
        for name in group[0]:
            scores = np.array([run[name] for run in group])
            bias = scores[np.isfinite(scores)].mean()
            print(f"{label}, {name}: {(abs(scores) < 1.96).sum()} of 100 cover; mean error {bias:+.2f} standard errors")


def speed(first: int) -> None:
    learnt(ErgodicLQEnv(), first, 50_000)  # compiles
    for steps in (100_000, 400_000, 1_600_000, 6_400_000):
        started = time.perf_counter()
        learnt(ErgodicLQEnv(), first, steps)
        print(f"{steps:,} steps: {(time.perf_counter() - started) / steps * 1e6:.1f} microseconds a step")

    def seconds(*options: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            command = [sys.executable, "-m", "ito_lab", "train", "MeanVariance-v0", *options]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - started

    default, paper = np.median([(seconds(), seconds("--agent", "offline")) for _ in range(3)], axis=0)
    print(f"itogym train: {default:.1f} s; with the paper's algorithm and budget {paper:.1f} s: {default / paper:.2f}")


PARTS: dict[str, Callable[[int], None]] = {
    part.__name__: part
    for part in (
        *(linear_quadratic, coverage, ten_assets, merton, speed),
        *(unstable_plants, cart_pole, sweep, irregular_log),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.parts or PARTS:
        print(f"\n{name}", flush=True)
        PARTS[name](arguments.first_seed)


if __name__ == "__main__":
    main()
