"""The engines' shortcuts give what the plain ways give, and give way to them where they are not safe."""

import os
import subprocess
import sys

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ito_envs
from agent_problems import flat, new_agent
from ito_agents import OfflineActorCritic, OnlineActorCritic
from ito_agents.core import fusion

gym.register_envs(ito_envs)
pytestmark = pytest.mark.full_compilation


@pytest.mark.parametrize(
    ("kind", "settings", "batch", "batches"),
    [(OfflineActorCritic, {"batch_size": 8192}, 8192 * 4, 900), (OnlineActorCritic, {}, 4, 1000)],
)
def test_batches_that_share_a_call_equal_batches_one_by_one(kind, settings, batch, batches):
    env = gym.make("MeanVariance-v0", dt=0.25, prices=np.exp(np.random.default_rng(0).normal(0.02, 0.1, 50).cumsum()))
    together, alone = (kind(env, seed=0, learning_rate=0.01, **settings) for _ in range(2))
    together.learn(batch * batches)
    for _ in range(batches):
        alone.learn(batch)
    jax.tree.map(np.testing.assert_array_equal, together.parameters, alone.parameters)


def test_an_optimiser_that_leaves_a_kernels_inputs_unread_does_not_abort_the_interpreter():
    script = "import optax, agent_problems as p; p.new_agent('offline', optimizer=optax.adafactor(1e-3)).learn(600)"
    subprocess.run(
        [sys.executable, "-c", script], env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}, check=True
    )


def test_an_unknown_compiler_option_is_left_out(monkeypatch):
    known = fusion._known_options()
    monkeypatch.setattr(fusion, "_COMPILER_OPTIONS", {**known, "xla_cpu_no_such_option": True})
    monkeypatch.setattr(fusion, "_known_options", fusion._known_options.__wrapped__)
    assert fusion._known_options() == known
    assert fusion.fast_jit(lambda x: x + 1)(1.0) == 2.0


@pytest.mark.parametrize("change", ["release", "platform", "flags"])
def test_an_untested_set_up_gets_no_marked_kernel(change, monkeypatch):
    def is_marked():
        return "small_call" in jax.jit(lambda x: fusion.as_one_kernel(jnp.sin, x)).lower(1.0).as_text()

    assert is_marked() == fusion.kernels_are_safe()
    if change == "release":
        monkeypatch.setattr(jax, "__version__", "9.0.0")
    elif change == "platform":
        monkeypatch.setattr(fusion.platform, "machine", lambda: "arm64")
    else:
        monkeypatch.setenv("XLA_FLAGS", "--xla_disable_all_hlo_passes")
    assert not is_marked()


@pytest.mark.parametrize("engine", ["compiled", "gym"])
def test_learning_without_jit_gives_the_same_parameters(engine):
    with jax.disable_jit():
        eager = new_agent("ergodic", engine=engine).learn(3)
    np.testing.assert_allclose(flat(eager.parameters), flat(new_agent("ergodic").learn(3).parameters), rtol=1e-10)
