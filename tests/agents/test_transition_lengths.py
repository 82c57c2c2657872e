"""Every part of an update uses each step's own length, as a plain loop written from the equations does."""

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from agent_problems import Recorder
from ito_agents import ErgodicActorCritic, OfflineActorCritic, OnlineActorCritic
from uneven import Uneven

LENGTHS, TEMPERATURE, DISCOUNT, DECAY, RATE = [0.02, 0.4, 0.1, 0.25, 0.05], 0.3, 0.7, 0.2, 0.1
ENTROPY = {"regularizer": {"name": "entropy", "temperature": TEMPERATURE}}
SMALL = {"policy": "affine", "critic": "quadratic", "optimizer": "sgd", "learning_rate": RATE, "seed": 0}
TRACES = {"critic_test": "trace", "policy_inner_test": "trace", "policy_outer_test": "one", "trace_decay": DECAY}


def by_hand(steps, lengths, online):
    """The critic (quadratic, linear, constant) and the policy (slope, intercept, log variance) after an episode."""
    critic, policy = np.array([0.3, -0.2, 0.5]), np.zeros(3)
    sums, xi, zeta, last_score, last_dt, clock = np.zeros(6), np.zeros(3), np.zeros(3), np.zeros(3), 0.1, 0.0
    for step, dt in zip(steps, lengths, strict=True):
        (x,), (after,), (action,) = step.before, step.after, step.action
        features, value_after = np.array([x * x / 2, x, 1]), critic @ [after * after / 2, after, 1]
        entropy = (policy[2] + np.log(2 * np.pi * np.e)) / 2
        delta = value_after - critic @ features * (1 + DISCOUNT * dt) + step.reward + TEMPERATURE * entropy * dt
        miss, variance = action - policy[0] * x - policy[1], np.exp(policy[2])
        score, kept = np.array([x * miss, miss, (miss**2 - variance) / 2]) / variance, DECAY**last_dt
        xi, zeta = kept * xi + (1 - kept * (1 - last_dt)) * features, kept * (zeta + last_score * last_dt)
        direction = np.r_[xi * delta, (score + zeta) * delta + [0, 0, TEMPERATURE * dt / 2]]
        if online:
            change = RATE * max(1.0, clock / 0.05) ** -0.5 * direction
            critic, policy = critic + change[:3], policy + change[3:]
        sums, last_score, last_dt, clock = sums + direction, score, dt, clock + dt
    return np.r_[critic, policy] + (0 if online else RATE * sums)


@pytest.mark.parametrize("online", [True, False])
def test_discount_entropy_traces_and_the_schedule_follow_the_lengths(online):
    env = Recorder(Uneven(LENGTHS, discount_rate=DISCOUNT, **ENTROPY))
    own = {"decay_after": 0.05} if online else {"batch_size": 1, "episode_steps": 5, "decay_after": 1.0}
    agent = (OnlineActorCritic if online else OfflineActorCritic)(env, decay_exponent=0.5, **SMALL, **TRACES, **own)
    agent.set_parameters(critic={"quadratic": [0.3], "linear": [-0.2], "constant": 0.5})
    critic, policy = agent.learn(5).parameters[:2]
    learnt = np.r_[critic["quadratic"], critic["linear"], critic["constant"], policy["slope"][0], policy["intercept"]]
    learnt = np.r_[learnt, policy["log_variance"]]
    np.testing.assert_allclose(learnt, by_hand(env.steps, LENGTHS, online), rtol=1e-10)
    assert not np.allclose(learnt, by_hand(env.steps, [0.1] * 5, online), rtol=1e-2)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_history_divides_by_the_time_that_passed_in_every_autoreset_mode(mode):
    env = SyncVectorEnv([lambda: Uneven([0.3, 0.5]), lambda: Uneven([0.1, 0.2, 0.9])], autoreset_mode=mode)
    agent = ErgodicActorCritic(env, **SMALL).learn(6, callback=lambda agent: False)
    steps, time = (5, 2.0) if mode is AutoresetMode.NEXT_STEP else (6, 2.3)
    assert agent.num_timesteps == steps
    assert agent.history["running_reward_rate"][-1] == pytest.approx(steps / time)


@pytest.mark.parametrize("is_vector", [False, True])
def test_short_steps_are_not_cut_before_the_horizon_nor_played_beyond_it(is_vector):
    def new():
        return Uneven([0.02] * 100, horizon=0.5)

    env = SyncVectorEnv([new]) if is_vector else new()
    assert OfflineActorCritic(env, batch_size=2, **SMALL).learn(1).num_timesteps == 50


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("length", [0.0, -0.1, np.nan, np.inf, "soon"])
def test_a_length_that_is_none_is_refused(length, is_vector):
    env = SyncVectorEnv([lambda: Uneven([length] * 2)] * 2) if is_vector else Uneven([length])
    with pytest.raises(ValueError, match=r"info\['dt'\] is the length"):
        ErgodicActorCritic(env, **SMALL).learn(1)
