"""Networks on the paper's two tasks, with the settings and budgets that `itogym train` gives them.

python benchmarks/networks.py [--first-seed N] [--seeds N]
"""

import argparse
import warnings
from statistics import median

from ito_lab.agents import default_steps, make_agent
from ito_lab.evaluation import evaluate

NETWORKS = {"policy": "network", "critic": "network"}
SETUPS = (
    ("ErgodicLQ-v0", "network", {}),
    ("ErgodicLQ-v0", "ergodic", NETWORKS),
    ("MeanVariance-v0", "network", {}),
    ("MeanVariance-v0", "offline", NETWORKS),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=0, help="settings were chosen on seeds from 1000 up")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for env_id, name, settings in SETUPS:
        scores = []
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            agent = make_agent(name, env_id, {}, seed=seed, settings=settings)
            figures = evaluate(agent.learn(default_steps(name, agent)), env_id, {}).figures
            scores.append(
                figures["regret"] if "sharpe" not in figures else figures["sharpe"] / figures["optimal_sharpe"]
            )
        what = "regret" if "sharpe" not in figures else "share of the optimal Sharpe ratio"
        each = ", ".join(f"{score:.4f}" for score in scores)
        print(f"{env_id}, {name}, {agent.num_timesteps:,} steps: {what} {median(scores):.4f} ({each})", flush=True)


if __name__ == "__main__":
    main()
