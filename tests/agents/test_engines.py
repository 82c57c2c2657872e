"""One seed gives one result: on either engine, in any autoreset mode, and in another process."""

import json
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from agent_problems import DT, KINDS, QUIET_EMV, PlainMarket, flat, market, new_agent, system
from ito_agents import OnlineActorCritic
from ito_envs import Diffusion, DiffusionEnv, MeanVarianceEnv

pytestmark = pytest.mark.filterwarnings(QUIET_EMV)
PRICES = np.exp(np.random.default_rng(0).normal(0.02, 0.1, 46).cumsum())


def learnt(kind, env=None, steps=300, **settings):
    return flat(new_agent(kind, env, **settings).learn(steps).parameters)


@pytest.mark.parametrize(
    ("kind", "make_env"),
    [
        *((kind, make_env) for kind, (_, make_env, _) in KINDS.items()),
        ("offline", lambda: market(4)),
        ("offline", lambda: market(prices=PRICES)),
        ("offline", lambda: market(prices=PRICES, windows="sequential")),
        ("offline", lambda: market(mu=[0.1, 0.3], correlation=0.5, max_action=0.5)),
        ("online", lambda: market(3)),
        ("ergodic", lambda: system(3)),
        ("ergodic", lambda: system(max_episode_steps=25)),
    ],
    ids=[*KINDS, "copies", "history", "sequential", "clipped assets", "online copies", "ergodic copies", "time limit"],
)
def test_both_engines_give_the_same_parameters(kind, make_env):
    compiled, plain = (new_agent(kind, make_env(), engine=engine).learn(300) for engine in ("auto", "gym"))
    assert (compiled.engine, plain.engine) == ("compiled", "gym")
    assert compiled.num_timesteps == plain.num_timesteps == 300
    np.testing.assert_allclose(flat(compiled.parameters), flat(plain.parameters), rtol=1e-8, atol=1e-14)
    assert not np.allclose(learnt(kind, make_env(), seed=1), flat(compiled.parameters))


def test_the_batch_size_is_the_agents_whatever_the_number_of_copies():
    np.testing.assert_allclose(learnt("offline", market(4), engine="gym"), learnt("offline"), rtol=1e-8)


@pytest.mark.full_compilation
def test_another_process_gives_the_same_parameters():
    script = "from agent_problems import *; print(flat(new_agent('offline').learn(300).parameters).tolist())"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "7"}
    printed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True).stdout
    assert json.loads(printed) == learnt("offline").tolist()


@pytest.mark.parametrize("kind", ["offline", "online"])
def test_every_autoreset_mode_gives_the_same_parameters(kind):
    first, *others = (learnt(kind, SyncVectorEnv([PlainMarket] * 3, autoreset_mode=mode)) for mode in AutoresetMode)
    assert first.all(where=np.arange(len(first)) != 6)  # all but the average reward have moved
    np.testing.assert_allclose(others, [first] * 2, rtol=1e-12)


class Staircase(gym.Env):
    """Climbs from 0 by dt a step and earns at the rate 1, for `length` steps. The action does nothing."""

    observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, length, terminates):
        self.metadata = {"dt": DT, "discount_rate": 1.0}
        self.length, self.terminates = length, terminates

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return np.zeros(1), {}

    def step(self, action):
        self.count += 1
        ended = self.count == self.length
        return np.array([self.count * DT]), DT, ended and self.terminates, ended and not self.terminates, {}


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
@pytest.mark.parametrize("terminates", [False, True])
def test_only_truncation_bootstraps_and_no_restart_is_taken_for_a_step(mode, terminates):
    """J = 1 + x / 2 would be changed by a jump to the start, by the wrong last observation, or by a reward of 0."""
    lengths = [3] if mode is None else [3, 5]
    makers = [lambda length=length: Staircase(length, terminates) for length in lengths]
    env = makers[0]() if mode is None else SyncVectorEnv(makers, autoreset_mode=mode)
    steps = {"optimizer": "sgd", "schedule": "constant", "critic_learning_rate": 1e-7, "policy_learning_rate": 0.0}
    agent = OnlineActorCritic(env, policy="affine", critic="quadratic", seed=0, **steps)
    agent.set_parameters(critic={"constant": 1.0, "linear": [0.5], "quadratic": [0.0]})
    agent.learn(6 * len(lengths), callback=lambda agent: False)

    summed = 0.0
    for length in lengths:
        counts = np.arange(6) % (length + (mode is AutoresetMode.NEXT_STEP))
        x = counts[counts < length] * DT
        next_value = np.where(terminates & np.isclose(x, (length - 1) * DT), 0.0, 1 + (x + DT) / 2)
        summed += np.sum(next_value - (1 + x / 2) * (1 + DT) + DT)
    assert (agent.parameters.critic["constant"] - 1) / 1e-7 == pytest.approx(summed / len(lengths), rel=1e-4)


def test_copies_in_spawned_processes_teach_what_copies_in_this_one_do():
    apart = market(2, vectorization_mode="async", vector_kwargs={"context": "spawn"})
    try:
        np.testing.assert_array_equal(learnt("offline", apart), learnt("offline", market(2, vectorization_mode="sync")))
    finally:
        apart.close()


class Taxed(MeanVarianceEnv):
    def step(self, action):
        return super().step(0.9 * action)


def needs_numpy():
    diffusion = Diffusion(lambda p, t, x, a: np.sin(x), lambda p, t, x, a: a, lambda p, t, x, a: 0.0, [0.0])
    return DiffusionEnv(diffusion, DT, horizon=1.0)


@pytest.mark.parametrize(
    ("make_env", "reason"),
    [
        (PlainMarket, "no pure transition"),
        (lambda: gym.wrappers.TransformReward(market(), np.tanh), "wrapper TransformReward"),
        (lambda: Taxed(dt=DT), "overrides step"),
        (needs_numpy, "array_namespace"),
    ],
)
def test_what_cannot_be_compiled_runs_on_the_gym_engine_and_says_why(make_env, reason):
    agent = new_agent("offline", make_env())
    assert agent.engine == "gym"
    assert reason in agent.engine_reason
    with pytest.raises(ValueError, match=reason):
        new_agent("offline", make_env(), engine="compiled")


@pytest.mark.parametrize("kind", ["offline", "online"])
def test_an_episode_that_outlasts_its_horizon_is_cut_there(kind):
    class Endless(PlainMarket):
        def step(self, action):
            assert self.count < 10, "stepped past the horizon"
            observation, reward, _, _, info = super().step(action)
            return observation, reward, False, False, info

    assert new_agent(kind, Endless()).learn(60).num_timesteps == 60
