import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ito_agents
import ito_envs  # noqa: F401

pytest.importorskip("jax2onnx")
onnxruntime = pytest.importorskip("onnxruntime")
SAMPLES = Path(__file__).parents[1] / "samples"
STORED = sorted(SAMPLES.glob("agents-v[23]/*.npz"))


def check(policy, path, observations):
    session, state, memory = onnxruntime.InferenceSession(path), None, {}
    if policy.has_memory:
        memory = {"state": np.zeros(session.get_inputs()[1].shape), "episode_start": np.array([True])}
    own, exported = [], []
    for observation in observations:
        action, state = policy.predict(observation, state, deterministic=True)
        outputs = session.run(None, {"observation": observation, **memory})
        memory = memory and {"state": outputs[1], "episode_start": np.array([False])}
        own.append(np.ravel(action)), exported.append(outputs[0])
    assert np.abs(np.subtract(own, exported)).max() <= 1e-5 * np.ptp(own)
    return np.ptp(own)


def observations_for(policy):
    return np.random.default_rng(0).uniform(-1, 1, (30, policy.task.observation_size))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_policy_acts_the_same_when_exported(path, tmp_path):
    policy = ito_agents.load(path)
    policy.export(tmp_path / "policy.onnx")
    assert check(policy, tmp_path / "policy.onnx", observations_for(policy)) > 0


def test_a_plan_acts_the_same_over_a_whole_episode(tmp_path):
    policy, env = ito_agents.load(SAMPLES / "policy-v1" / "execution.npz"), gym.make("Execution-v0")
    seen, is_over = [env.reset(seed=0)[0]], False
    while not is_over:
        observation, _, is_over, *_ = env.step(policy.predict(seen[-1], deterministic=True)[0])
        seen.append(observation)
    policy.export(tmp_path / "policy.onnx")
    assert check(policy, tmp_path / "policy.onnx", seen) > 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_discrete_policy_gives_its_choice(tmp_path):
    from ito_wrappers import ContinuousTime

    agent = ito_agents.QLearning(ContinuousTime(gym.make("CartPole-v1"), discount_rate=1.0), seed=0)
    agent.export(tmp_path / "policy.onnx")
    check(agent, tmp_path / "policy.onnx", observations_for(agent))


def test_a_controller_is_exported_with_its_memory_and_its_names(itogym):
    assert "h, rain, aim" in itogym("export", SAMPLES / "controller-v1", "out.onnx").out
    controller = ito_agents.load(SAMPLES / "controller-v1" / "agent.npz")
    assert check(controller, "out.onnx", observations_for(controller) / 10) > 0
    about = onnxruntime.InferenceSession("out.onnx").get_modelmeta().custom_metadata_map
    assert (json.loads(about["observation"]), json.loads(about["action"])) == (["h", "rain", "aim"], ["pump"])


@pytest.mark.parametrize(
    ("sample", "code", "message"),
    [("run-v3-log", 0, "Saved"), ("run-v2-baseline", 2, "torch.onnx"), ("solution-v1", 2, "no agent and no plan")],
)
def test_the_command_takes_runs_and_says_what_it_cannot_export(itogym, sample, code, message):
    result = itogym("export", SAMPLES / sample, "out.onnx")
    assert (result.code, message in result.out + result.err, Path("out.onnx").exists()) == (code, True, code == 0)
