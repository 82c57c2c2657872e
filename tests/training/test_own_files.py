"""A problem, a reference policy and an agent in a user's own file."""

import json
from pathlib import Path

import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from ito_envs import DiffusionVectorEnv
from ito_lab.environments import make_vector_env

PROBLEM = """
import gymnasium as gym
import numpy as np
from ito_envs import Diffusion, DiffusionEnv

def make(noise=0.5):
    plant = Diffusion(
        drift=lambda params, t, x, a: a,
        volatility=lambda params, t, x, a: noise + 0 * x,
        reward_rate=lambda params, t, x, a: -x[..., 0] ** 2 - a[..., 0] ** 2,
        initial_state=[1.0],
    )
    return DiffusionEnv(plant, dt=0.25, horizon=1.0, max_action=5)

def wrapped():
    return gym.wrappers.TransformReward(make(), lambda reward: 2 * reward)

def cautious(observations):
    return -0.5 * observations[..., 1:]

def broken():
    return 1 / 0

def forgetful():
    make()

class Constant:
    def __init__(self, env, seed=None, action=0.0):
        self.action, self.num_timesteps = action, 0

    def learn(self, steps):
        self.action += 3 * bool(steps)
        self.num_timesteps += steps

    def predict(self, observation, deterministic=True):
        return np.full((*np.shape(observation)[:-1], 1), self.action), None

    def save(self, path):
        np.savez(path, action=self.action, steps=self.num_timesteps)

    @classmethod
    def load(cls, path, env):
        agent = cls(env, action=float(np.load(path)["action"]))
        agent.num_timesteps = int(np.load(path)["steps"])
        return agent
"""
NAMED = "problem.py:make --agent problem.py:Constant"


@pytest.fixture(autouse=True)
def problem(itogym):
    Path("problem.py").write_text(PROBLEM)


def test_a_problem_in_a_file_is_learnt_scored_and_plotted(itogym):
    trained = itogym("train problem.py:make --agent newton --steps 4000 --env noise=0.25 --json").json
    folder = Path("runs/problem-newton-1")
    assert trained["regret"] == pytest.approx(trained["optimal_objective"] - trained["objective"])
    assert 0 <= trained["share_missed"] < 0.5
    assert trained["share_missed_error"] < 0.05
    assert (folder / "policy.png").exists()

    Path("problem.py").rename("moved.py")
    again = itogym(f"evaluate {folder} moved.py:make --out again --json")
    assert (again.json, again.err.count("has changed")) == ({**trained, "env": "moved.py:make"}, 0)
    assert json.loads(Path("again/result.json").read_text())["regret"] == trained["regret"]
    assert Path("again/policy.png").exists()


def test_an_agent_in_a_file_resumes_and_is_told_that_it_got_worse(itogym):
    for command in (f"train {NAMED} --steps 10 --out run", f"evaluate run {NAMED}"):
        run = itogym(command)
        assert run.code == 0
        assert "worse than it began" in run.err and "worse than the plain" in run.err
        assert all(row in run.out for row in ("objective", "regret", "share missed"))
    Path("problem.py").write_text(f"{PROBLEM}# edited\n")
    resumed = itogym(f"train --resume run {NAMED} --steps 30 --json")
    assert (resumed.json["steps"], "has changed since run was trained" in resumed.err) == (30, True)


def test_an_edit_is_remembered_after_a_resumption_even_if_it_is_undone(itogym):
    itogym(f"train {NAMED} --steps 10 --out run")
    Path("problem.py").write_text(PROBLEM.replace("noise=0.5", "noise=2"))
    itogym(f"train --resume run {NAMED} --steps 20")
    for source in (PROBLEM.replace("noise=0.5", "noise=2"), PROBLEM):
        Path("problem.py").write_text(source)
        later = itogym(f"evaluate run {NAMED} --json")
        assert "problem.py:make has changed since the run began" in later.err
        assert any("earlier version" in warning for warning in later.json["warnings"])


def test_a_run_notices_a_change_in_the_data_that_its_problem_reads(itogym):
    Path("noise.txt").write_text("0.5")
    Path("problem.py").write_text(PROBLEM.replace("noise=0.5", "noise=float(np.loadtxt('noise.txt'))"))
    itogym(f"train {NAMED} --steps 10 --out run")
    assert "has changed" not in itogym(f"evaluate run {NAMED}").err
    Path("noise.txt").write_text("2")
    assert "a file that problem.py:make uses has changed" in itogym(f"evaluate run {NAMED}").err


def test_a_reference_stands_in_where_the_solver_has_no_optimum(itogym):
    command = "train problem.py:wrapped --agent problem.py:Constant --set action=-3 --steps 1 --json"
    assert itogym(command).json["regret"] is None
    result = itogym(f"{command} --reference problem.py:cautious").json

    def objective(gain):  # from the recursion of the second moment, with the wrapper's factor of 2
        square, total = 1.0, 0.0
        for _ in range(4):
            square, total = square * (1 - gain / 4) ** 2 + 0.25 / 4, total - 2 * (1 + gain**2) * square / 4
        return total

    assert abs(result["regret"] - (objective(0.5) - objective(0))) < 4 * result["regret_error"] < 0.3


def test_copies_are_native_unless_the_file_wraps_its_environment():
    for name, kind in (("make", DiffusionVectorEnv), ("wrapped", SyncVectorEnv)):
        copies = make_vector_env(f"problem.py:{name}", {"autoreset_mode": AutoresetMode.SAME_STEP}, 3)
        assert (type(copies), copies.num_envs, copies.metadata["autoreset_mode"]) == (kind, 3, AutoresetMode.SAME_STEP)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("problem.py", "as in problem.py:make"),
        ("absent.py:make", "Cannot read absent.py"),
        ("problem.py:mak", "It defines: make, wrapped"),
        ("problem.py:np", "must be a function"),
        ("problem.py:broken", "problem.py, line 22: ZeroDivisionError"),
        ("problem.py:forgetful", "returned NoneType"),
        ("problem.py:make --env nois=1", "Did you mean 'noise'"),
        ("typo.py:make", "SyntaxError"),
        (f"{NAMED} --reference problem.py:make", "problem.py"),
        ("problem.py:make --agent problem.py:make", "no learn method"),
    ],
)
def test_a_fault_in_the_file_gets_one_line_and_leaves_no_run(itogym, arguments, message):
    Path("typo.py").write_text("def make(:\n")
    run = itogym(f"train {arguments} --out run")
    assert (run.code, len(run.err.splitlines()), Path("run").exists()) == (2, 1, False)
    assert message in run.err
