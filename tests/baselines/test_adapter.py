import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from stable_baselines3.common.vec_env import DummyVecEnv

from ito_envs import DiffusionVectorEnv
from ito_lab.baselines.adapter import VecEnvAdapter, same_step_copies
from ito_lab.problems import open_problem

SHORT_LQ = {"dt": 0.1, "truncate_after": 0.5}


def transitions(env, seed, steps=45):
    """Everything that SB3's algorithms read, under the same random actions."""
    env.seed(seed)
    env.action_space.seed(0)
    record = {"observations": [env.reset()], "rewards": [], "dones": [], "truncated": [], "last": []}
    for _ in range(steps):
        actions = np.array([env.action_space.sample() for _ in range(env.num_envs)])
        observations, rewards, dones, infos = env.step(actions)
        record["observations"].append(observations)
        record["rewards"].append(rewards)
        record["dones"].append(dones)
        record["truncated"].append([info["TimeLimit.truncated"] for info in infos])
        record["last"] += [info["terminal_observation"] for info in infos if "terminal_observation" in info]
    return {name: np.array(values, dtype=float) for name, values in record.items()}


@pytest.mark.parametrize(
    ("env_id", "arguments", "copies", "terminates", "truncates"),
    [
        ("ErgodicLQ-v0", SHORT_LQ, 1, False, True),
        ("MeanVariance-v0", {"dt": 0.25}, 1, True, False),
        ("MeanVariance-v0", {"dt": 0.25, "max_episode_steps": 4}, 1, True, False),  # both at once is a termination
        ("ErgodicLQ-v0", {**SHORT_LQ, "D": 0.0, "B": 1.0}, 3, False, True),  # native copies share one generator
        ("CartPole-v1", {"max_episode_steps": 15}, 3, True, True),
    ],
)
def test_transitions_are_those_of_dummy_vec_env(env_id, arguments, copies, terminates, truncates):
    ours = transitions(VecEnvAdapter(same_step_copies(open_problem(env_id, arguments), copies)), seed=3)
    theirs = transitions(DummyVecEnv([lambda: gym.make(env_id, **arguments)] * copies), seed=3)
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-6, atol=1e-12, err_msg=name)
    assert ours["truncated"].any() == truncates
    assert (ours["dones"] > ours["truncated"]).any() == terminates


def test_another_seed_gives_other_transitions():
    first, second = (
        transitions(VecEnvAdapter(same_step_copies(open_problem("ErgodicLQ-v0", SHORT_LQ), 1)), seed) for seed in (3, 4)
    )
    assert not np.allclose(first["observations"], second["observations"])


def test_our_environments_are_stepped_natively():
    assert isinstance(same_step_copies(open_problem("MeanVariance-v0", {}), 4).unwrapped, DiffusionVectorEnv)


def test_filler_steps_are_refused():
    with pytest.raises(ValueError, match="SAME_STEP"):
        VecEnvAdapter(gym.make_vec("ErgodicLQ-v0", 2))
