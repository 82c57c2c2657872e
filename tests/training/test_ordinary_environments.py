"""`itogym train` on Gymnasium environments that know nothing of continuous time."""

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHORT = "--steps 20 --env max_episode_steps=10"
PARTS = """
import gymnasium as gym
import numpy as np

def make(max_episode_steps):
    inner = gym.make("Pendulum-v1", max_episode_steps)
    space = gym.spaces.Dict(angle=gym.spaces.Box(-1, 1, (2,)), speed=gym.spaces.Tuple([gym.spaces.Box(-8, 8, (1,))]))
    return gym.wrappers.TransformObservation(inner, lambda seen: {"angle": seen[:2], "speed": (seen[2:],)}, space)
"""


def test_a_stated_dt_is_enough_and_results_are_in_the_environment_s_own_return(itogym):
    done = itogym(f"train Pendulum-v1 {SHORT} --out run --json")
    assert done.json["agent"] == "fitted" and "step as 0.05 units" in done.err and "discount rate of 2," in done.err
    assert -80 < done.json["objective"] < -30  # ten steps of doing nothing, without a discount
    assert itogym("train --resume run --steps 30 --json").json["steps"] == 30
    assert itogym("evaluate run --json").json["objective"] == done.json["objective"]


def test_dt_and_the_discount_can_be_given(itogym):
    done = itogym(f"train MountainCarContinuous-v0 --dt 2 --discount-rate 0.25 {SHORT} --json")
    assert done.json["objective"] == 0 and "step as 2 units" in done.err and "discount rate of 0.25," in done.err


def test_dict_and_tuple_observations_are_flattened(itogym, tmp_path):
    (tmp_path / "parts.py").write_text(PARTS)
    flat, plain = (itogym(f"train {name} {SHORT} --json").json for name in ("parts.py:make", "Pendulum-v1"))
    assert flat["objective"] == plain["objective"]


@pytest.mark.slow
def test_it_balances_a_simulated_pendulum(itogym):
    pytest.importorskip("mujoco")
    assert itogym("train InvertedPendulum-v5 --steps 1000 --set updates=100 --json").json["objective"] > 950
