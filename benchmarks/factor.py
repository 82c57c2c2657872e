"""`plan` and Newton on the mean-variance portfolio with a factor.

python benchmarks/factor.py [--seeds 3]
"""

import argparse
import time

import gymnasium as gym

from ito_agents import plan
from ito_lab.agents import agent_for, default_steps
from ito_lab.problems import open_problem
from ito_lab.rendering import markdown_table

MARKET = {"mu": 0.12, "sigma": 0.2, "factor_volatility": 0.2, "factor_correlation": -0.5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    problem, rows = open_problem("MeanVariance-v0", MARKET), []

    def newton(seed: int) -> object:
        agent = agent_for("newton", problem, seed=seed, settings={})
        return agent.learn(default_steps("newton", agent))

    learners = {"plan": lambda seed: plan(gym.make("MeanVariance-v0", **MARKET), seed=seed), "newton": newton}
    for name, learn in learners.items():
        for seed in range(30, 30 + parser.parse_args().seeds):
            started, policy = time.process_time(), learn(seed)
            seconds, figures = time.process_time() - started, problem.evaluate(policy, episodes=8192).figures
            share = figures["sharpe"] / figures["optimal_sharpe"]
            rows.append(
                [name, seed, f"{figures['mean']:.3f}", f"{figures['sharpe']:.3f}", f"{share:.1%}", round(seconds)]
            )
    print(markdown_table(["policy", "seed", "mean wealth", "Sharpe ratio", "of the best", "CPU seconds"], rows))


if __name__ == "__main__":
    main()
