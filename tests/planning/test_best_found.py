"""Where the solver cannot follow, the commands measure against a plan."""

import functools
from pathlib import Path

import numpy as np
import pytest

from ito_agents import load, plan

pytestmark = pytest.mark.slow

PROBLEM = """
import numpy as np
from ito_envs import Diffusion, DiffusionEnv, array_namespace


def make(plain=False):
    def drift(params, t, x, a):
        xp = np if plain else array_namespace(x)
        return xp.sin(xp.roll(x, 1, axis=-1)) - x + a

    def reward_rate(params, t, x, a):
        return -(x**2).sum(axis=-1) - 0.1 * a[..., 0] ** 2

    diffusion = Diffusion(
        initial_state=[1.0] * 5,
        drift=drift,
        volatility=lambda params, t, x, a: 0.3,
        reward_rate=reward_rate,
        action_low=-2.0,
        action_high=2.0,
    )
    return DiffusionEnv(diffusion, dt=0.1, horizon=2.0)
"""


@pytest.fixture(autouse=True)
def ring(itogym):
    Path("ring.py").write_text(PROBLEM)


def test_solve_reports_the_best_found_and_train_measures_against_it(itogym, monkeypatch):
    solved = itogym("solve ring.py:make --budget 0.25 --out best")
    assert "The best found earns" in solved.out and "The optimum is" not in solved.out
    assert {path.name for path in Path("best").iterdir()} >= {"policy.npz", "policy.png", "policy.csv", "solution.json"}
    policy = load("best/policy.npz")
    assert policy.mean_action(np.append(0.0, np.ones(5)))[0] < -1

    monkeypatch.setattr("ito_lab.problems.general.plan", functools.partial(plan, budget=0.25))
    figures = itogym("train ring.py:make --agent q-learning --steps 200 --json").json
    assert figures["best_found_objective"] == pytest.approx(policy.objective, rel=0.05)
    assert figures["optimal_objective"] is None and figures["regret"] > 0


def test_plain_numpy_is_shown_the_change_to_make(itogym):
    refused = itogym("solve ring.py:make --env plain=true")
    assert refused.code and "array_namespace" in refused.err and "xp.roll" in refused.err
