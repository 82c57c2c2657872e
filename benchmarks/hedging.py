"""`plan` against pfhedge on `Hedging-v0`, scored on the same paths.

    pip install --no-deps pfhedge==0.23.0    # it asks for an old NumPy, and runs with ours
    python benchmarks/hedging.py [--seed N] [--epochs N]

pfhedge trains its default network on its own simulator of the same market, with its default 1,000 paths an epoch and
Adam. It has settled at the first check from which its score stays within 0.5% of its best.
"""

import argparse
import copy
import time
from typing import Any

import gymnasium as gym
import numpy as np

from ito_agents import plan
from ito_envs import solutions
from ito_lab.rendering import markdown_table

_PATHS, _SEEDS, _CHECKS, _SETTLED = 20_000, 5, 12, 0.005


def scored(env: Any, policy: Any, seeds: int = _SEEDS) -> tuple[float, float]:
    scores = [solutions.score(env, policy, episodes=_PATHS, seed=seed) for seed in range(seeds)]
    return float(np.mean([each.objective for each in scores])), (scores[0].objective_error or 0.0) / seeds**0.5


def pfhedge_run(env: Any, seed: int, epochs: int) -> tuple[Any, float, float]:
    """Its policy at its best check, and the CPU seconds until it settled and in all."""
    import torch
    from pfhedge.instruments import EuropeanOption, HestonStock
    from pfhedge.nn import ExpectedShortfall, Hedger, MultiLayerPerceptron

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    params, horizon, level = env.unwrapped.diffusion.params, env.metadata["horizon"], env.metadata["risk"]["level"]
    market = [params[name] for name in ("reversion", "mean_variance", "variance_volatility", "correlation")]
    option = EuropeanOption(HestonStock(*market, cost=params["cost"], dt=env.metadata["dt"]), maturity=horizon)
    inputs = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]
    hedger = Hedger(MultiLayerPerceptron(), inputs, ExpectedShortfall(1 - level))
    hedger.compute_loss(option, n_paths=1)  # gives its layers their sizes

    def as_policy(network: Any) -> Any:
        def policy(seen: np.ndarray) -> np.ndarray:
            columns = [np.log(seen[:, 1] / params["strike"]), horizon - seen[:, 0], seen[:, 2] ** 0.5, seen[:, 3]]
            return network(torch.tensor(np.column_stack(columns), dtype=torch.float32)).detach().numpy()

        return policy

    optimizer, seconds, checks = torch.optim.Adam(hedger.parameters()), 0.0, []
    for _ in range(_CHECKS):
        started = time.process_time()
        hedger.fit(option, n_epochs=epochs // _CHECKS, optimizer=optimizer, validation=False, verbose=False)
        seconds += time.process_time() - started
        policy = as_policy(copy.deepcopy(hedger.model))
        checks.append((scored(env, policy, 1)[0], seconds, policy))
        print(f"pfhedge after {seconds:.0f} s: {checks[-1][0]:.3f}", flush=True)
    best, _, policy = max(checks, key=lambda each: each[0])
    last_poor = max((index for index, each in enumerate(checks) if each[0] < best - _SETTLED * abs(best)), default=-1)
    return policy, checks[min(last_poor + 1, _CHECKS - 1)][1], seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--epochs", type=int, default=6_000)
    arguments, env = parser.parse_args(), gym.make("Hedging-v0")
    started = time.process_time()
    entrants = {"plan": (plan(env, seed=arguments.seed), time.process_time() - started)}
    theirs, settled, whole = pfhedge_run(env, arguments.seed, arguments.epochs)
    entrants |= {
        f"pfhedge, at its best in {whole:.0f} s": (theirs, settled),
        "the delta hedge": (solutions.plain_policy(env), 0),
    }
    rows = [
        [name, "{:.3f} ± {:.3f}".format(*scored(env, policy)), round(seconds)]
        for name, (policy, seconds) in entrants.items()
    ]
    print(markdown_table(["policy", "mean of the worst 5%", "CPU seconds to settle"], rows))


if __name__ == "__main__":
    main()
