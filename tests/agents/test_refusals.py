"""Bad input gets one error that names the cause and the remedy. So does divergence."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import optax
import pytest

from agent_problems import SMALL_NETWORK, flat, market, new_agent, system
from ito_agents import EMV, DivergenceError, ErgodicActorCritic, Gaussian, OfflineActorCritic, OnlineActorCritic, Task


@pytest.mark.parametrize(
    ("agent", "make_env", "message"),
    [
        (ErgodicActorCritic, market, "episodic. Use OfflineActorCritic or OnlineActorCritic"),
        (OfflineActorCritic, system, "ergodic. Use ErgodicActorCritic"),
        (OnlineActorCritic, system, "ergodic. Use ErgodicActorCritic"),
        (OnlineActorCritic, lambda: gym.make("Pendulum-v1"), "no 'dt' in its metadata.*ContinuousTime"),
        (OfflineActorCritic, lambda: "MeanVarianc-v0", "Did you mean .MeanVariance-v0"),
        (OfflineActorCritic, lambda: 3, r"gym\.make"),
        (EMV, lambda: market(mu=[0.1, 0.2]), "one asset.*Use OfflineActorCritic"),
        (EMV, lambda: market(temperature=0.0), "positive temperature"),
        (OfflineActorCritic, lambda: market(dt=1e-6), "smaller batch_size.*or a larger dt"),
        (
            OfflineActorCritic,
            lambda: market(2, vectorization_mode="sync", prices=np.ones(30), windows="sequential"),
            "same windows",
        ),
    ],
)
def test_the_wrong_kind_of_environment(agent, make_env, message):
    with pytest.raises(ValueError, match=message):
        agent(make_env())


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("offline", {"learning_rat": 0.1}, "Did you mean 'learning_rate'"),
        ("offline", {"learning_rate": -1}, "learning_rate must be at least 0"),
        ("offline", {"learning_rate": np.nan}, "learning_rate must be a finite number"),
        ("offline", {"batch_size": 2.5}, "batch_size must be a whole number"),
        ("offline", {"seed": -1}, "seed must be at least 0"),
        ("offline", {"engine": "jax"}, "choices are: auto, gym, compiled"),
        ("offline", {"policy": "netwrk"}, "Did you mean 'network'"),
        ("offline", {"policy": {"name": "network", "hiden": [8]}}, "Did you mean 'hidden'"),
        ("offline", {"optimizer": print}, "optax optimiser"),
        ("offline", {"optimizer": optax.lbfgs()}, "more than a gradient, as optax.lbfgs"),
        ("offline", {"temperature": -1}, "temperature must be at least 0"),
        ("offline", {"scale_networks": "no"}, "scale_networks must be True or False"),
        ("offline", {"policy": {"name": "network", "hidden": [20_000] * 2}}, "limit is 10,000,000. Use narrower"),
        ("offline", {"critic": {"name": "network", "hidden": [1] * 10**6}}, "layers, and the limit is 100"),
        ("offline", {"critic": {"name": "network", "hidden": [10**5]}, "batch_size": 10**4}, "An update would hold"),
        ("online", {"critic_method": "martingale-loss"}, "whole episodes.*OfflineActorCritic"),
        ("ergodic", {"trace_decay": 2}, "trace_decay.*at most 1"),
        ("ergodic", {"policy": "mean-variance"}, "need a horizon.*use 'affine'"),
        ("emv", {"sign": 2}, "sign must be 1, -1"),
    ],
)
def test_a_bad_setting(kind, settings, message):
    with pytest.raises(ValueError, match=message):
        new_agent(kind, **settings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Task(0.1, 10**9, 1), "observation_size is 1,000,000,000, and the limit"),
        (lambda: ErgodicActorCritic(Task(0.1, 10**4, 1), policy="affine", critic="quadratic"), "A quadratic critic"),
        (lambda: ErgodicActorCritic(Task(0.1, 1, 10**4), policy="affine"), "The covariance"),
        (lambda: ErgodicActorCritic(system(200_000), critic="network", critic_test="trace"), "An update would hold"),
    ],
)
def test_an_oversized_problem(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("kind", ["offline", "online", "ergodic", "emv"])
def test_an_on_policy_agent_refuses_a_log_and_names_those_that_take_one(kind):
    agent = new_agent(kind)
    assert not agent.takes_logs()
    with pytest.raises(ValueError, match="Use FittedActorCritic, QLearning or NewtonActorCritic"):
        agent.learn_from({})


def test_episodes_that_terminate_without_a_horizon_or_discount():
    def cart_pole(**metadata):
        env = gym.make("CartPole-v1")
        env.metadata = {"dt": 0.02, **metadata}
        return env

    small, remedy = {"policy": SMALL_NETWORK, "critic": SMALL_NETWORK, "seed": 0}, '"objective": "episodic"'
    with pytest.raises(ValueError, match=remedy):
        OnlineActorCritic(cart_pole())
    with pytest.raises(ValueError, match=f"An episode terminated.*{remedy}"):
        new_agent("ergodic").update([0.0], [0.0], 0.0, [0.0], terminated=True)
    lengths = OnlineActorCritic(cart_pole(objective="episodic"), **small).learn(300).history["episode_reward"]
    assert 8 <= lengths.min() <= lengths.max() <= 500


def part(apply):
    return SimpleNamespace(init=lambda task, rng: np.zeros(2), apply=apply)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"policy": part(lambda phi, at: phi[:1])}, "must return a distribution"),
        ({"policy": part(lambda phi, at: Gaussian(phi, 0.0))}, r"policy's mean has shape \(2,\)"),
        ({"critic": part(lambda theta, at: theta[0] * at.state)}, r"critic has shape \(1,\).*one number"),
        ({"regularizer": lambda distribution, action, at: action}, "regularizer has shape"),
        ({"baseline": lambda at: at.state}, "baseline has shape"),
        ({"critic_test": lambda at, gradient: 1.0}, "test function must return the form"),
    ],
)
def test_a_part_of_your_own_that_would_broadcast(settings, message):
    with pytest.raises(ValueError, match=message):
        new_agent("ergodic", **settings).learn(10)


@pytest.mark.parametrize(
    ("observation", "message"), [([1.0], r"shape \(1,\).*\(2,\)"), ([0.0, np.nan], "NaN"), ("rich", "of numbers")]
)
def test_a_bad_observation(observation, message):
    with pytest.raises(ValueError, match=message):
        new_agent("offline").predict(observation)


@pytest.mark.parametrize("engine", ["compiled", "gym"])
@pytest.mark.parametrize(
    ("kind", "make_env", "settings"),
    [
        ("offline", market, {"learning_rate": 100 * 0.1}),
        ("online", market, {"learning_rate": 100 * 0.1}),
        ("ergodic", lambda: system(A=1.0, truncate_after=None), {}),
    ],
)
def test_divergence_says_when_and_keeps_the_last_good_parameters(kind, make_env, settings, engine):
    agent, seen = new_agent(kind, make_env(), engine=engine, **settings), []
    seen.append(flat(agent.parameters))
    with pytest.raises(DivergenceError, match="smaller learning_rate") as caught:
        agent.learn(20_000, callback=lambda agent: seen.append(flat(agent.parameters)))
    assert f"after step {agent.num_timesteps:,}" in str(caught.value)
    assert np.isfinite(seen[-1]).all()
    np.testing.assert_array_equal(flat(agent.parameters), seen[-1])


def test_the_ergodic_agent_diverges_at_a_hundred_times_the_papers_step_size():
    with pytest.raises(DivergenceError):
        ErgodicActorCritic(gym.make("ErgodicLQ-v0"), learning_rate=100 * 0.001, seed=0).learn(10_000_000)


def test_an_unstable_system_is_noticed_under_adam_whose_steps_stay_finite():
    with pytest.raises(DivergenceError):
        new_agent("networks", system(A=30.0)).learn(20_000)
