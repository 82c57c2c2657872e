"""A few of the problems of benchmarks/solver_trial.py, against its plain solver and simulation."""

import pytest

from ito_envs import solutions
from random_problems import draw
from solver_trial import CHECKS, trial


@pytest.mark.parametrize("seed", [19, 33, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (4, 23))])
def test_the_stated_error_holds(seed):
    row = trial(seed, paths=128)
    assert all(row.get(name, True) for name in CHECKS) and row["error"] < 0.02 * row["gain"]


def test_a_wrong_optimum_would_be_noticed(monkeypatch):
    best = solutions.solve(draw(33).env())
    best.objective -= 0.01 * abs(best.objective)
    monkeypatch.setattr(solutions, "solve", lambda env: best)
    assert not any(map(trial(33, paths=128).get, CHECKS))
